"""NIfTI volumes with their masks, as axial slices whose unit is the volume."""

import math
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging import facts
from lightning_crc.experiments.imaging.dealing import deal
from lightning_crc.experiments.imaging.folders import Example, Findings, check_all
from lightning_crc.experiments.imaging.masks import class_numbers, read_mask
from lightning_crc.experiments.imaging.preparing import PERCENTILES, Preparation, mirrored_at_random, resize_labels
from lightning_crc.experiments.imaging.volumes import check_same_space, read_volume, volume_shape
from lightning_crc.experiments.inputs.module import DataInfo, SplitData, digest
from lightning_crc.experiments.inputs.splits import Sizes

CACHE_BYTES = 2 * 2**30
LARGEST_SIDE = 256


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
        np.save(path := self._folder / f"{len(self._volumes)}.npy", slices)
        self._volumes.append(path)

    def get(self, volume: int, index: int) -> Tensor:
        kept = self._volumes[volume]
        return torch.tensor((np.load(kept, mmap_mode="r") if isinstance(kept, Path) else kept)[index])


@dataclass
class Slices(Dataset):
    """Each example is one slice. ``places`` has its volume and its position there."""

    places: Sequence[tuple[int, int]]
    images: SliceStore
    masks: SliceStore
    preparation: Preparation
    flip: bool = False

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        image = self.preparation.standardised(self.images.get(*self.places[index]))
        mask = self.masks.get(*self.places[index]).long()
        return mirrored_at_random(image, mask) if self.flip else (image, mask)


def volume_slices(
    examples: Sequence[Example],
    info: DataInfo,
    found: Findings,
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
    """Split whole volumes, and then cut them up."""
    shapes = check_all(examples, lambda example: volume_shape(example.path))
    preparation = _preparation(examples, shapes, size, mean, std)
    dealt = deal(examples, found, unit=unit, split=split, split_file=split_file, seed=seed)
    places = [(volume, index) for volume, shape in enumerate(shapes) for index in range(shape[1])]
    units = dealt.units or [example.name for example in examples]
    info = replace(
        _with_classes(info, examples),
        description=f"{info.description}, in axial slices resized to {preparation}",
        shape=preparation.shape,
        names=[f"{examples[volume].name}, slice {index}" for volume, index in places],
        units=[units[volume] for volume, _ in places],
        unit_name=dealt.unit_name if dealt.units else "volume",
        reading={"input": "volumes", "channels": shapes[0][0], **asdict(preparation)},
    )
    dataset = Slices(places, SliceStore(), SliceStore(), preparation)
    summaries, labelled = zip(*check_all(examples, lambda example: _load(example, info, dataset)), strict=True)
    facts.require_foreground(summaries)
    sides = facts.sizes([shape[1:] for shape in shapes])
    found.facts["Volumes"] = f"{len(examples):,}, of {sides} voxels in {shapes[0][0]} channel(s)"
    found.facts["Slices"] = (
        f"{len(places):,} axial, counted from 0 at the bottom and resized to {preparation}; "
        f"{sum(labelled) / len(places):.0%} have any foreground"
    )
    found.facts["Intensities"] = "Each volume's percentiles {} and {} become 0 and 1".format(*PERCENTILES)
    facts.describe_masks(summaries, info.num_classes, found)
    dealt.doubt_copies(summaries, lambda index: read_volume(examples[index].path).mean(0))
    starts = np.cumsum([0, *(shape[1] for shape in shapes)]).tolist()
    splits = {
        part: [index for volume in volumes for index in range(starts[volume], starts[volume + 1])]
        for part, volumes in dealt.splits.items()
    }
    contents = [digest(example.path.read_bytes()) for example in examples]
    digests = [contents[volume] for volume, _ in places]
    return SplitData(dataset, splits, info, seed=seed, digests=digests, augmented=replace(dataset, flip=flip), **loader)


def _preparation(
    examples: Sequence[Example], shapes: Sequence[tuple[int, ...]], size: Any, mean: Any, std: Any
) -> Preparation:
    channels = shapes[0][0]
    for example, shape in zip(examples, shapes, strict=True):
        if shape[0] != channels:
            raise InputError(
                f"{example.path} has {shape[0]} channel(s), but {examples[0].path} has {channels}. Save all alike."
            )
    if size is None:
        # Encoders halve a side five times.
        size = [min(32 * math.ceil(side / 32), LARGEST_SIDE) for side in np.median(shapes, 0)[2:]]
    preparation = Preparation.checked(size, mean, std)
    if channels in (1, len(preparation.mean)):
        return preparation
    return replace(preparation, mean=[float(np.mean(mean))] * channels, std=[float(np.mean(std))] * channels)


def _with_classes(info: DataInfo, examples: Sequence[Example]) -> DataInfo:
    """Take the classes from masks that hold 0, 1, 2 and so on without a gap."""
    if info.num_classes is not None:
        return info
    values = class_numbers((Path(str(example.target)) for example in examples), info.ignore_index)
    if not values or values != list(range(len(values))):
        return info
    info.facts["Labels"] = f"The masks hold 0 to {values[-1]}, which are read as data.num_classes={len(values)}"
    return replace(info, task="multiclass", num_classes=len(values))


def _load(example: Example, info: DataInfo, dataset: Slices) -> tuple[facts.Summary, int]:
    """Check and keep one volume. Give its summary, and how many of its slices have any foreground."""
    mask_path, preparation = Path(str(example.target)), dataset.preparation
    check_same_space(example.path, mask_path)
    volume, mask = read_volume(example.path), read_mask(mask_path, info.num_classes, info.ignore_index)
    dataset.images.add(preparation.slices(volume, example.path).numpy())
    dataset.masks.add(resize_labels(torch.from_numpy(mask).int(), preparation.size).numpy())
    labelled = ((mask != 0) & (mask != info.ignore_index)).any((1, 2))
    return facts.Summary.of(volume.mean(0), mask, info.ignore_index), int(labelled.sum())
