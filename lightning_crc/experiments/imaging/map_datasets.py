"""A folder of saved score maps or score volumes, with a folder of their masks, for ``experiment=predictions``."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging import facts, nnunet_outputs
from lightning_crc.experiments.imaging.dicom import advising_on_dicom
from lightning_crc.experiments.imaging.examples import Example, ReadingLog, mask_files
from lightning_crc.experiments.imaging.facts import ExampleStatistics
from lightning_crc.experiments.imaging.folder_search import FolderPair
from lightning_crc.experiments.imaging.folders import check_all, check_same_size, prevailing_suffixes, walk
from lightning_crc.experiments.imaging.formats import all_suffixes, is_volume, map_suffixes, suffix
from lightning_crc.experiments.imaging.images import read_scores
from lightning_crc.experiments.imaging.mask_colours import Colours, class_colours, note_order_of_colours
from lightning_crc.experiments.imaging.mask_layout import paired_examples
from lightning_crc.experiments.imaging.masks import read_joined_masks
from lightning_crc.experiments.imaging.nnunet_labels import class_names, declared_labels
from lightning_crc.experiments.imaging.splitting import check_for_copies, split_files
from lightning_crc.experiments.imaging.volumes import check_same_labels, check_same_space, volume_shape
from lightning_crc.experiments.inputs.module import DataInfo, mask_task
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.inputs.splits import Sizes, Splits

Reader = Callable[[list[int]], tuple[np.ndarray, np.ndarray]]
"""Gives the scores and the truth of some examples, as a batch."""


@dataclass(frozen=True)
class _CheckedMap:
    statistics: ExampleStatistics
    is_hard: bool


@dataclass(frozen=True)
class MapFiles:
    """Score maps with their masks, read on demand."""

    examples: Sequence[Example[Path]]
    num_classes: int | None
    ignore_index: int | None
    colours: Colours = ()

    def read_batch(self, indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
        scores, mask = self._read(self.examples[indices[0]])
        return scores[None], mask[None]

    def read_last_class(self, index: int) -> np.ndarray:
        example = self.examples[index]
        return read_map(example.path, self.num_classes, example.target)[-1]

    def check(self, example: Example[Path]) -> _CheckedMap:
        scores, mask = self._read(example)
        return _CheckedMap(ExampleStatistics.of(scores[-1], mask, self.ignore_index), is_hard(scores))

    def _read(self, example: Example[Path]) -> tuple[np.ndarray, np.ndarray]:
        mask_path = example.target
        if is_volume(example.path):
            check_same_space(example.path, mask_path)
        scores = read_map(example.path, self.num_classes, mask_path)
        mask = read_joined_masks(mask_files([example]), self.num_classes, self.ignore_index, self.colours)
        check_same_size(example.path, scores.shape, mask_path, mask.shape)
        if mask.shape != scores.shape[1:]:
            raise InputError(f"{mask_path} has shape {mask.shape}, and its scores need a mask of {scores.shape[1:]}.")
        return scores, mask


def from_folder(
    folder: Path,
    masks: str | None,
    num_classes: int | None,
    ignore_index: int | None,
    *,
    unit: str | None,
    mask_pattern: str | None,
    split: Sizes,
    seed: int,
    mask_colours: Sequence[object] | None = None,
) -> tuple[DataInfo, Splits, Reader]:
    """Pair and check the maps. The reader takes a list of one index, since maps may differ in size."""
    if masks is None:
        raise InputError(f"{folder} is a folder of score maps, so set data.masks to the folder of their masks.")
    log = ReadingLog()
    examples = _list_maps(folder, existing(masks), mask_pattern, log)
    are_volumes = is_volume(examples[0].target)
    if are_volumes:
        check_same_labels(mask_files(examples))
    if num_classes is None:
        num_classes = _classes_from_channels(examples[0], log)
    names: tuple[str, ...] = ()
    declared = declared_labels(examples[0], log)
    if declared is not None:
        names = class_names(declared, num_classes, log)
        if ignore_index is None:
            ignore_index = declared.ignore_index
    task = mask_task(num_classes)
    files = split_files(examples, log, unit=unit, split=split, split_file=None, seed=seed)

    colours = class_colours(examples, mask_colours, num_classes, ignore_index, log)
    if not mask_colours:
        note_order_of_colours(colours, log)
    maps = MapFiles(examples, num_classes, ignore_index, colours)
    checked_maps = check_all(examples, maps.check)
    if all(checked.is_hard for checked in checked_maps):
        raise hard_scores_error(folder)
    statistics = [checked.statistics for checked in checked_maps]
    sizes = facts.size_range([example.shape for example in statistics])
    plural = "volumes" if are_volumes else "maps"
    log.facts[f"Score {plural}"] = f"{len(examples):,}, of {sizes}, each measured whole at its own size"
    facts.describe_masks(statistics, num_classes, log)
    check_for_copies(files, statistics, maps.read_last_class, log)

    each_volume_is_a_unit = are_volumes and not files.units
    info = DataInfo(
        f"Score {plural} in {folder}",
        task,
        num_classes,
        ignore_index,
        from_logits=False,
        class_names=names,
        names=[example.name for example in examples],
        units=files.units,
        unit_name="volume" if each_volume_is_a_unit else files.unit_name,
        reading={
            "input": f"score {plural}",
            "sizes": sizes,
            "num_classes": num_classes,
            "ignore_index": ignore_index,
            "mask_colours": colours,
        },
        notes=log.notes,
        facts=log.facts,
        checks=log.checks,
    )
    return info, files.splits, maps.read_batch


def _list_maps(folder: Path, masks: Path, pattern: str | None, log: ReadingLog) -> list[Example[Path]]:
    found = set(map(suffix, walk(folder)))
    has_only_archives = nnunet_outputs.ARCHIVE in found and found.isdisjoint(all_suffixes())
    if has_only_archives:
        suffixes = prevailing_suffixes(masks, map_suffixes()) | {nnunet_outputs.ARCHIVE}
        log.notes.append(
            "No segmentation lies beside the .npz files, so their axes could not be checked. They were read as "
            "nnU-Net saves them: (C, Z, Y, X) on the grid of each mask."
        )
    else:
        suffixes = prevailing_suffixes(folder, map_suffixes())
    nnunet_outputs.check_folder(folder, suffixes)
    with advising_on_dicom(walk(masks)):
        examples = paired_examples(folder, [FolderPair(folder, masks)], pattern, suffixes, log)
    if nnunet_outputs.archive_of(examples[0].path):
        log.facts["Scores"] = "nnU-Net's probabilities, from the .npz file of each case"
    return examples


def read_map(path: Path, num_classes: int | None, mask_path: Path | None = None) -> np.ndarray:
    """Give scores with the classes first, or with one channel there. Those without a header lie as their mask does."""
    stored = nnunet_outputs.read_probabilities(path, mask_path)
    if stored is None:
        stored = read_scores(path)
    scores = stored[None] if stored.ndim == 2 else stored
    needed = num_classes or 1
    if is_volume(mask_path or path):
        if len(scores) != needed:
            raise InputError(f"{path} has {len(scores)} score(s) a voxel, where {needed} are needed.")
    elif scores.ndim != 3 or len(scores) != needed:
        raise InputError(f"{path} has shape {stored.shape}. Several classes need (C, H, W) and data.num_classes=C.")
    if np.isnan(scores).any():
        raise InputError(f"{path} holds NaN. Check the model that wrote it.")
    return scores


def is_hard(scores: np.ndarray) -> bool:
    """Tell whether scores are only 0 and 1, and so were thresholded already."""
    if ((scores == 0) | (scores == 1)).all():
        return True
    # An 8-bit file of 0 and 1 arrives here divided by 255.
    return bool(((scores == 0) | (scores == np.float32(1) / 255)).all())


def hard_scores_error(folder: Path) -> InputError:
    return InputError(
        f"{folder} holds only 0 and 1, so these are decisions and not scores. Save the model's probabilities or "
        "logits. nnU-Net saves them with --save_probabilities."
    )


def _classes_from_channels(example: Example[Path], log: ReadingLog) -> int | None:
    """Give the number of classes of a score volume or of nnU-Net's output. Other maps are binary, which is None."""
    probabilities = nnunet_outputs.read_probabilities(example.path, example.target)
    if probabilities is not None:
        channels = len(probabilities)
    elif is_volume(example.path):
        channels = volume_shape(example.path)[0]
    else:
        channels = 1
    if channels == 1:
        return None
    log.facts["Labels"] = f"The channels are read as the classes, as with data.num_classes={channels}"
    return channels
