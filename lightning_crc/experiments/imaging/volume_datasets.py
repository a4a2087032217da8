"""Volumes with their masks, as axial slices whose unit is the volume. ``mask_folders`` hands volumes on to this."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging import facts
from lightning_crc.experiments.imaging.examples import Example, ReadingLog, mask_files
from lightning_crc.experiments.imaging.facts import ExampleStatistics
from lightning_crc.experiments.imaging.folders import check_all
from lightning_crc.experiments.imaging.formats import content_of
from lightning_crc.experiments.imaging.masks import class_numbers, read_joined_masks
from lightning_crc.experiments.imaging.preparing import PERCENTILES, Preparation, mirrored_at_random, resize_labels
from lightning_crc.experiments.imaging.splitting import check_for_copies, split_files
from lightning_crc.experiments.imaging.volumes import check_same_labels, check_same_space, read_channels, volume_shape
from lightning_crc.experiments.inputs.module import DataInfo, SplitData, digest
from lightning_crc.experiments.inputs.splits import Sizes, Splits

CACHE_BYTES = 2 * 2**30
LARGEST_DEFAULT_SIDE = 256
_SIDE_MULTIPLE = 32  # Encoders halve a side five times.


class SliceIndex(NamedTuple):
    """A slice's volume, and its position there from the bottom."""

    volume: int
    position: int


class SliceStore:
    """Prepared volumes, each decoded once. Past ``CACHE_BYTES`` they go to temporary files, read a slice at a time."""

    def __init__(self) -> None:
        self._volumes: list[np.ndarray | Path] = []
        self._bytes = 0
        self._folder: Path | None = None

    def add(self, slices: np.ndarray) -> None:
        if self._bytes + slices.nbytes <= CACHE_BYTES // 2:  # Images and masks have a store each.
            self._bytes += slices.nbytes
            self._volumes.append(slices)
            return
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="lightning-crc-"))
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        path = self._folder / f"{len(self._volumes)}.npy"
        np.save(path, slices)
        self._volumes.append(path)

    def get(self, index: SliceIndex) -> Tensor:
        stored = self._volumes[index.volume]
        if isinstance(stored, Path):
            return torch.tensor(np.load(stored, mmap_mode="r")[index.position])
        return torch.tensor(stored[index.position])


@dataclass
class Slices(Dataset):
    """Each example is one slice, with its mask."""

    indices: Sequence[SliceIndex]
    images: SliceStore
    masks: SliceStore
    preparation: Preparation
    flip: bool = False

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        image = self.preparation.standardised(self.images.get(self.indices[index]))
        mask = self.masks.get(self.indices[index]).long()
        if self.flip:
            return mirrored_at_random(image, mask)
        return image, mask


@dataclass(frozen=True)
class _StoredVolume:
    """What was seen of a volume as it was stored."""

    statistics: ExampleStatistics
    slices_with_foreground: int


def volume_slices(
    examples: Sequence[Example[Path]],
    info: DataInfo,
    log: ReadingLog,
    *,
    size: int | Sequence[int] | None,
    mean: Sequence[float],
    std: Sequence[float],
    flip: bool,
    split: Sizes,
    split_file: str | None,
    seed: int,
    unit: str | None = None,
    **loader: Any,
) -> SplitData:
    """Split whole volumes, and then cut them up. ``loader`` goes to ``SplitData``."""
    shapes = check_all(examples, _shape)
    check_same_labels(mask_files(examples))
    channels = _common_channels(examples, shapes)
    if size is None:
        size = _default_size(shapes)
    preparation = Preparation.checked(size, mean, std).for_channels(channels)
    files = split_files(examples, log, unit=unit, split=split, split_file=split_file, seed=seed)
    depths = [shape[1] for shape in shapes]
    indices = [SliceIndex(volume, position) for volume, depth in enumerate(depths) for position in range(depth)]
    names = [f"{examples[index.volume].name}, slice {index.position}" for index in indices]
    units = files.units
    unit_name = files.unit_name
    if not units:
        units = [example.name for example in examples]
        unit_name = "volume"
    info = replace(
        _with_classes_of_masks(info, examples, log),
        description=f"{info.description}, in axial slices resized to {preparation}",
        shape=preparation.shape,
        names=names,
        units=[units[index.volume] for index in indices],
        unit_name=unit_name,
        reading=info.reading | {"input": "volumes", "channels": channels, **asdict(preparation)},
    )

    dataset = Slices(indices, SliceStore(), SliceStore(), preparation)
    volumes = check_all(examples, lambda example: _check_and_store(example, info, dataset))
    statistics = [volume.statistics for volume in volumes]
    facts.require_foreground(statistics)
    _describe_volumes(volumes, channels, dataset, log)
    facts.describe_masks(statistics, info.num_classes, log)
    check_for_copies(files, statistics, lambda volume: read_channels(examples[volume].files).mean(0), log)

    volume_digests = [digest(content_of(example.files)) for example in examples]
    return SplitData(
        dataset,
        _splits_of_slices(files.splits, depths),
        info,
        seed=seed,
        digests=[volume_digests[index.volume] for index in indices],
        augmented=replace(dataset, flip=flip),
        **loader,
    )


def _shape(example: Example[Path]) -> tuple[int, ...]:
    shapes = [volume_shape(path) for path in example.files]
    return sum(shape[0] for shape in shapes), *shapes[0][1:]


def _common_channels(examples: Sequence[Example[Path]], shapes: Sequence[tuple[int, ...]]) -> int:
    channels = shapes[0][0]
    for example, shape in zip(examples, shapes, strict=True):
        if shape[0] != channels:
            raise InputError(
                f"{example.path} has {shape[0]} channel(s), but {examples[0].path} has {channels}. Save all alike."
            )
    return channels


def _default_size(shapes: Sequence[tuple[int, ...]]) -> list[int]:
    """Give about the median height and width."""
    sides = np.median(shapes, 0)[2:]
    return [min(_SIDE_MULTIPLE * math.ceil(side / _SIDE_MULTIPLE), LARGEST_DEFAULT_SIDE) for side in sides]


def _with_classes_of_masks(info: DataInfo, examples: Sequence[Example[Path]], log: ReadingLog) -> DataInfo:
    """Take the classes from masks that hold 0, 1, 2 and so on without a gap."""
    if info.num_classes is not None:
        return info
    values = class_numbers(mask_files(examples), info.ignore_index)
    if not values or values != list(range(len(values))):
        return info
    log.facts["Labels"] = f"The masks hold 0 to {values[-1]}, which are read as data.num_classes={len(values)}"
    return replace(info, task="multiclass", num_classes=len(values))


def _check_and_store(example: Example[Path], info: DataInfo, dataset: Slices) -> _StoredVolume:
    check_same_space(example.path, example.target)
    volume = read_channels(example.files)
    mask = read_joined_masks(mask_files([example]), info.num_classes, info.ignore_index)
    dataset.images.add(dataset.preparation.slices(volume, example.path).numpy())
    dataset.masks.add(resize_labels(torch.from_numpy(mask).int(), dataset.preparation.size).numpy())
    has_foreground = ((mask != 0) & (mask != info.ignore_index)).any((1, 2))
    return _StoredVolume(ExampleStatistics.of(volume.mean(0), mask, info.ignore_index), int(has_foreground.sum()))


def _describe_volumes(volumes: Sequence[_StoredVolume], channels: int, dataset: Slices, log: ReadingLog) -> None:
    sides = facts.size_range([volume.statistics.shape for volume in volumes])
    with_foreground = sum(volume.slices_with_foreground for volume in volumes)
    log.facts["Volumes"] = f"{len(volumes):,}, of {sides} voxels in {channels} channel(s)"
    log.facts["Slices"] = (
        f"{len(dataset):,} axial, counted from 0 at the bottom and resized to {dataset.preparation}; "
        f"{with_foreground / len(dataset):.0%} have any foreground"
    )
    log.facts["Intensities"] = "Each volume's percentiles {} and {} become 0 and 1".format(*PERCENTILES)


def _splits_of_slices(volume_splits: Splits, depths: list[int]) -> Splits:
    """Put each slice in the split of its volume."""
    starts = np.cumsum([0, *depths]).tolist()
    splits = {}
    for part, volumes in volume_splits.items():
        splits[part] = [index for volume in volumes for index in range(starts[volume], starts[volume + 1])]
    return splits
