"""Images, volumes or score maps as ``NewExamples``, in the order of their names, prepared as a finished run's were."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import cast

import torch
from omegaconf import DictConfig, OmegaConf
from torch import Tensor, nn

from lightning_crc.experiments.arriving.examples import NewExamples, is_sorted_by_label, order_by_unit, sorted_note
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.finished_run import FinishedRun
from lightning_crc.experiments.imaging import nnunet_outputs
from lightning_crc.experiments.imaging.class_layout import masks_among
from lightning_crc.experiments.imaging.examples import Example, Examples, ReadingLog
from lightning_crc.experiments.imaging.file_units import file_units
from lightning_crc.experiments.imaging.folder_search import FolderPair, find_folder_pairs
from lightning_crc.experiments.imaging.folders import check_same_size, list_files
from lightning_crc.experiments.imaging.formats import content_of, image_suffixes, is_volume
from lightning_crc.experiments.imaging.images import read_image
from lightning_crc.experiments.imaging.map_datasets import MapFiles, read_map
from lightning_crc.experiments.imaging.mask_colours import Colours, class_colours, note_order_of_colours
from lightning_crc.experiments.imaging.mask_layout import paired_examples
from lightning_crc.experiments.imaging.masks import read_joined_masks
from lightning_crc.experiments.imaging.preparing import resize_labels
from lightning_crc.experiments.imaging.table_layout import LabelSettings, table_examples
from lightning_crc.experiments.imaging.volumes import check_same_space
from lightning_crc.experiments.inputs.module import digest
from lightning_crc.experiments.inputs.names import name_key, names_masks
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.tabular.cells import label_key
from lightning_crc.experiments.tasks.apply_images import Predictor, checked_suffixes, find_files

_NO_LABEL = -1


def read_new_files(run: FinishedRun, model: nn.Module | None, source: Path, data_cfg: DictConfig) -> NewExamples:
    """List the files with their masks or classes, if they have any. Without a model they are score maps."""
    log = ReadingLog()
    examples = _list_examples(run, source, data_cfg, log, has_model=model is not None)
    units: Sequence[str] = ()
    unit = data_cfg.unit or run.data.get("unit")
    if unit is not None:
        if data_cfg.unit is None and run.reading.get("unit_is_column") and examples[0].unit is None:
            raise InputError(
                f"The run took its units from the column {unit!r}. Give a table with that column in data.labels, or "
                "set data.unit to folder or a regular expression."
            )
        units, _ = file_units(examples, unit, log)
        order = order_by_unit(units, len(examples))
        examples = [examples[index] for index in order]
        units = [units[index] for index in order]
    elif model is not None and run.is_of_volumes:
        units = [example.name for example in examples]
    labels = [_label_of(example) for example in examples]
    if run.is_of_class_folders and is_sorted_by_label(labels, units):
        log.notes.append(f"{sorted_note('label')} Files are read by name, so let each name begin with its time.")
    reader = _FileReader(run, model, examples, _mask_colours(run, examples, log))
    return NewExamples(
        names=[example.name for example in examples],
        contents=[digest(_content(example)) for example in examples],
        labels=labels,
        units=units,
        read_outputs=reader.outputs,
        read_target=reader.target,
        batch_size=1,
        log=log,
    )


class _FileReader:
    """Gives the scores or the truth of a list of one index, since files may differ in size."""

    def __init__(self, run: FinishedRun, model: nn.Module | None, examples: Examples, colours: Colours) -> None:
        self._colours = colours
        self._examples = examples
        self._num_classes = run.map_classes
        self._ignore_index = run.ignore_index
        self._predictor = None if model is None else Predictor(run, model)
        self._scores = lru_cache(1)(self._read_scores)  # Both alarms take a file, and the model runs once.

    def outputs(self, indices: list[int]) -> Tensor:
        return self._scores(self._examples[indices[0]].path)

    def target(self, indices: list[int]) -> Tensor:
        example = self._examples[indices[0]]
        if isinstance(example.target, int):
            return torch.tensor([example.target])
        if self._predictor is None:
            maps = MapFiles([cast(Example[Path], example)], self._num_classes, self._ignore_index, self._colours)
            return torch.as_tensor(maps.read_batch([0])[1])
        paths = [example.target, *example.further_masks]
        mask = torch.from_numpy(read_joined_masks(paths, self._num_classes, self._ignore_index, self._colours))
        if is_volume(example.path):
            check_same_space(example.path, example.target)
            return resize_labels(mask, self._predictor.preparation.size).long()
        check_same_size(example.path, read_image(example.path, 1).shape, example.target, mask.shape)
        return resize_labels(mask, self._predictor.preparation.size)[None]

    def _read_scores(self, path: Path) -> Tensor:
        if self._predictor is None:
            return torch.from_numpy(read_map(path, self._num_classes))[None]
        return self._predictor.scores(path)


def _mask_colours(run: FinishedRun, examples: Examples, log: ReadingLog) -> Colours:
    """Keep the run's colours, since the new masks need not hold every class."""
    masked = [cast(Example[Path], example) for example in examples if isinstance(example.target, Path)]
    run_colours = run.reading.get("mask_colours")
    colours = class_colours(masked, run_colours, run.map_classes, run.ignore_index, log)
    if not run_colours:
        note_order_of_colours(colours, log)
    return colours


def _list_examples(
    run: FinishedRun, source: Path, data_cfg: DictConfig, log: ReadingLog, *, has_model: bool
) -> Examples:
    suffixes = checked_suffixes(run, source, has_model=has_model)
    pattern = data_cfg.mask_pattern or run.data.get("mask_pattern")
    has_channel_files = run.channel_files > 1
    if data_cfg.masks is not None:
        if run.is_of_class_folders:
            raise InputError("This run's labels are folders of classes, so leave data.masks out.")
        folder_pairs = [FolderPair(source, existing(data_cfg.masks))]
        return paired_examples(source, folder_pairs, pattern, suffixes, log, join_channels=has_channel_files)
    if data_cfg.labels is not None:
        return _examples_of_table(run, source, data_cfg, log)
    if has_model and not run.is_of_class_folders and _holds_masks(source, suffixes):
        folder_pairs = find_folder_pairs(source, None, None, suffixes, log)
        return paired_examples(source, folder_pairs, pattern, suffixes, log, join_channels=has_channel_files)

    files = find_files(source, suffixes, source, skip_masks=has_model, channels=run.channel_files)
    log.facts.update(files.facts)
    examples = [_example(run, path, name) for path, name in files.names.items()]
    if run.is_of_class_folders:  # By their folders, they would be sorted by label.
        examples.sort(key=_place_in_time)
    else:
        log.facts["Truth"] = "none; data.masks names a folder of masks"
    return examples


def _examples_of_table(run: FinishedRun, source: Path, data_cfg: DictConfig, log: ReadingLog) -> list[Example[int]]:
    """Give the images that ``data.labels`` lists, with the run's numbers for their classes."""
    plain = cast(dict, OmegaConf.to_container(data_cfg, resolve=True))
    columns = {key: plain.get(key) or run.data.get(key) for key in ("id", "target", "unit")}
    settings = LabelSettings(plain["labels"], sheet=plain["sheet"], **columns)
    examples, classes = table_examples(source, settings, log)
    number_of = {label_key(name): number for number, name in enumerate(run.class_names)}
    unknown = [name for name in classes if label_key(name) not in number_of]
    if unknown:
        raise InputError(
            f"The classes in {settings.labels} must be the run's, {some(run.class_names, 20)}, but it has "
            f"{some(unknown)}. Correct them, or name their column in data.target."
        )
    if len(examples) < len(list_files(source, [], image_suffixes())):
        log.notes.append("Neither alarm takes images without a row, so those with one must be a random part.")
    renumbered = [replace(example, target=number_of[label_key(classes[example.target])]) for example in examples]
    return sorted(renumbered, key=_place_in_time)


def _place_in_time(example: Example[int]) -> str:
    return name_key("/".join([*example.folders, example.path.name]))


def _holds_masks(source: Path, suffixes: frozenset[str]) -> bool:
    if not source.is_dir():
        return False
    files = list_files(source, [], suffixes)
    for folder in {file.parent for file in files}:
        if any(map(names_masks, folder.relative_to(source).parts)):
            return True
    return bool(masks_among(files, source))


def _example(run: FinishedRun, path: Path, name: Path) -> Example[int]:
    """A file has a label if it lies in a folder that is named after one of the run's classes."""
    folders = list(name.parent.parts)
    label = _NO_LABEL
    class_folders = [folder for folder in folders if folder in run.class_names]
    if class_folders and run.is_of_class_folders:
        label = run.class_names.index(class_folders[0])
        folders.remove(class_folders[0])
    return Example(
        path, label, name_key(name.as_posix()), name.as_posix(), None, tuple(folders), channel_files=run.channel_files
    )


def _content(example: Example[int | Path]) -> bytes:
    archive = nnunet_outputs.archive_of(example.path)
    if archive is not None:  # Two cases may have the same segmentation, such as an empty one.
        return archive.read_bytes()
    return content_of(example.files)


def _label_of(example: Example[int | Path]) -> str | None:
    if isinstance(example.target, Path):
        return digest(content_of([example.target]))
    if example.target == _NO_LABEL:
        return None
    return str(example.target)
