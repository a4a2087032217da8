"""A finished run's rule on new images, volumes or score maps: ``experiment=apply`` for files that are no table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path

import torch
from torch import Tensor, nn

from lightning_crc.calibration.outputs import scores_in
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.finished_run import FinishedRun
from lightning_crc.experiments.imaging import nnunet_outputs
from lightning_crc.experiments.imaging.class_layout import masks_among
from lightning_crc.experiments.imaging.dicom import advising_on_dicom
from lightning_crc.experiments.imaging.folders import check_all, list_files, prevailing_suffixes
from lightning_crc.experiments.imaging.formats import image_suffixes, is_volume, map_suffixes, suffix, volume_suffixes
from lightning_crc.experiments.imaging.images import read_image_files
from lightning_crc.experiments.imaging.map_datasets import hard_scores_error, is_hard, read_map
from lightning_crc.experiments.imaging.nnunet_channels import case_name, channel_files, first_channels
from lightning_crc.experiments.imaging.preparing import Preparation, resize_labels
from lightning_crc.experiments.imaging.volumes import read_channels
from lightning_crc.experiments.tasks.image_outputs import write_decisions, write_masks
from lightning_crc.losses.inputs import as_scores

MASKS = "masks"
DECISIONS = "decisions.csv"
_DEFAULT_BATCH_SIZE = 16


@dataclass(frozen=True)
class NewFiles:
    """The files to decide on.

    Attributes:
        names: Each file with its path from what the user gave.
        facts: What was read and what was not, to print.
    """

    names: dict[Path, Path]
    facts: dict[str, str]


def apply_to_images(run: FinishedRun, model: nn.Module | None, source: Path, folder: Path) -> dict[str, str]:
    """Decide on a file or a folder, write masks or a table under ``folder``, and give the facts to print.

    Args:
        model: In eval mode on its device, or None where ``source`` holds score maps.
    """
    if model is None:
        return _apply_to_score_maps(run, source, folder)
    return _apply_with_model(run, model, source, folder)


def _apply_to_score_maps(run: FinishedRun, source: Path, folder: Path) -> dict[str, str]:
    # A confident score map looks like a mask, and is often named as one.
    suffixes = checked_suffixes(run, source, has_model=False)
    files = find_files(source, suffixes, folder, skip_masks=False)
    are_hard = check_all(list(files.names), lambda path: is_hard(read_map(path, run.map_classes)))
    if len(are_hard) > 1 and all(are_hard):
        raise hard_scores_error(source)
    measured = "The guarantee was measured on each score map at its own size"
    if "sizes" in run.reading:
        measured += f", which was {run.reading['sizes']}"
    facts = files.facts | {"Size": f"{measured}."}
    return facts | write_masks(run, partial(_decide_on_map, run), files.names, folder / MASKS)


def _apply_with_model(run: FinishedRun, model: nn.Module, source: Path, folder: Path) -> dict[str, str]:
    suffixes = checked_suffixes(run, source, has_model=True)
    files = find_files(source, suffixes, folder, skip_masks=True, channels=run.channel_files)
    predictor = Predictor(run, model)
    check_all(list(files.names), predictor.check)
    facts = files.facts | {
        "Size": f"The guarantee was measured at {predictor.preparation} pixels, where the rule decides."
    }
    if run.is_of_class_folders:
        return facts | write_decisions(run, predictor.decide_on_image, files.names, folder / DECISIONS)
    facts["Size"] += " Its decisions are resized to each input's own size, at which the risk was not measured."
    return facts | write_masks(run, predictor.decide_on_pixels, files.names, folder / MASKS)


class Predictor:
    """A run's model between its preparation and its rule."""

    def __init__(self, run: FinishedRun, model: nn.Module) -> None:
        self.preparation = _preparation_of(run)
        self._run = run
        self._model = model
        self._device = _device_of(model)
        batch_size = run.data.get("batch_size")
        self._batch_size = batch_size if isinstance(batch_size, int) else _DEFAULT_BATCH_SIZE

    def check(self, path: Path) -> None:
        """Refuse a file that cannot be read, before anything is written."""
        self._read(path)

    def decide_on_image(self, path: Path) -> Tensor:
        """Give a classifier's decision: one value, or one for each class."""
        decisions, _ = self._decide(path)
        return decisions[0]

    def decide_on_pixels(self, path: Path) -> Tensor:
        """Give decisions at the file's own size, shape ``(classes, H, W)`` or ``(classes, slices, H, W)``."""
        decisions, size = self._decide(path)
        has_class_axis = decisions.ndim != 3
        by_class = decisions.movedim(self._run.calibration.class_dim, 0) if has_class_axis else decisions[None]
        if not is_volume(path):
            by_class = by_class[:, 0]
        return torch.stack([resize_labels(of_class, size) for of_class in by_class])

    def scores(self, path: Path) -> Tensor:
        """Give the model's scores, on the CPU, for a batch of one image or of all slices."""
        pixels, _ = self._read(path)
        place = self._run.calibration.scores_at
        return torch.cat([as_scores(scores_in(outputs, place)).cpu() for outputs in self._outputs(pixels)])

    def _decide(self, path: Path) -> tuple[Tensor, Sequence[int]]:
        """Give the decisions on a batch of one image or of all slices, with the file's height and width."""
        pixels, size = self._read(path)
        decisions = [self._run.rule.predict(outputs).cpu().short() for outputs in self._outputs(pixels)]
        return torch.cat(decisions), size

    @torch.inference_mode()
    def _outputs(self, pixels: Tensor) -> Iterator[object]:
        for batch in pixels.split(self._batch_size):
            yield self._model(self.preparation.standardised(batch).to(self._device))

    def _read(self, path: Path) -> tuple[Tensor, Sequence[int]]:
        """Give a resized batch of one image or of all slices, with the file's height and width."""
        files = channel_files(path, self._run.channel_files)
        if not is_volume(path):
            image = read_image_files(files, self.preparation.shape[0])
            return self.preparation.resized(image)[None], image.shape[-2:]
        volume = read_channels(files)
        channels = self._run.reading["channels"]
        if len(volume) != channels:
            raise InputError(f"{path} has {len(volume)} channel(s), and the model was calibrated on {channels}.")
        return self.preparation.slices(volume, path), volume.shape[-2:]


def _preparation_of(run: FinishedRun) -> Preparation:
    if "mean" in run.reading:
        return Preparation(run.reading["size"], run.reading["mean"], run.reading["std"])
    # A run of the first release has only its settings.
    if "mean" in run.data:
        return Preparation.checked(run.data["size"], run.data["mean"], run.data["std"])
    raise InputError(
        f"The run in {run.folder} read no image files, so it is not known how to prepare them. "
        "Apply its rule in Python, with load_calibration and wrap."
    )


def _device_of(model: nn.Module) -> torch.device:
    for tensor in chain(model.parameters(), model.buffers()):
        return tensor.device
    return torch.device("cpu")


def checked_suffixes(run: FinishedRun, source: Path, *, has_model: bool) -> frozenset[str]:
    """Give the endings of files like the run's. Without a model they hold scores, and nnU-Net's folder is checked."""
    if has_model:
        return volume_suffixes() if run.is_of_volumes else image_suffixes()
    suffixes = _score_map_suffixes(run, source)
    nnunet_outputs.check_folder(source, suffixes)
    return suffixes


def _score_map_suffixes(run: FinishedRun, source: Path) -> frozenset[str]:
    if run.is_of_volumes:
        return volume_suffixes()
    if run.reading.get("input") == "score maps":
        return map_suffixes()
    # One array of examples may have held either.
    if source.is_dir():
        return prevailing_suffixes(source, map_suffixes())
    return map_suffixes() | volume_suffixes()


def find_files(
    source: Path, suffixes: frozenset[str], output: Path, *, skip_masks: bool, channels: int = 1
) -> NewFiles:
    """List a file or a folder, without the masks that an earlier call wrote under ``output``.

    Args:
        channels: The number of files of a case. Its first is listed, under the name of the case.
    """
    if source.is_file():
        if suffix(source) not in suffixes:
            with advising_on_dicom([source]):
                raise InputError(f"This run takes files ending in {', '.join(sorted(suffixes))}, and not {source}.")
        return NewFiles(_case_names([source], source.parent, channels), {"Read": str(source)})
    notes: list[str] = []
    written = (output / MASKS).resolve()
    files = [path for path in list_files(source, notes, suffixes) if written not in path.resolve().parents]
    masks = masks_among(files, source) if skip_masks else set()
    if masks:
        notes.append(f"Masks were passed over: {some(path.relative_to(source) for path in sorted(masks))}.")
    names = _case_names([path for path in files if path not in masks], source, channels)
    facts = {"Read": f"{len(names) * channels:,} files in {source}"}
    if notes:
        facts["Not read"] = " ".join(notes)
    return NewFiles(names, facts)


def _case_names(files: list[Path], root: Path, channels: int) -> dict[Path, Path]:
    if channels == 1:
        return {path: path.relative_to(root) for path in files}
    return {path: case_name(path).relative_to(root) for path in first_channels(files, channels)}


def _decide_on_map(run: FinishedRun, path: Path) -> Tensor:
    """Give decisions in the shape of the scores: ``(classes, H, W)`` or ``(classes, slices, H, W)``."""
    scores = torch.from_numpy(read_map(path, run.map_classes))
    return run.rule.predict(scores[None]).reshape(scores.shape).short()
