"""Images in a folder for each class, and images with their masks."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision.transforms import v2

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging import facts
from lightning_crc.experiments.imaging.class_layout import class_examples
from lightning_crc.experiments.imaging.dealing import deal
from lightning_crc.experiments.imaging.folders import Example, Findings, check_all, check_same_size, main_kind
from lightning_crc.experiments.imaging.images import SUFFIXES, is_turned, read_image
from lightning_crc.experiments.imaging.mask_layout import find_sites, paired_examples
from lightning_crc.experiments.imaging.masks import advising_classes, read_mask
from lightning_crc.experiments.imaging.preparing import Preparation, mirrored_at_random, resize_labels
from lightning_crc.experiments.imaging.volume_datasets import volume_slices
from lightning_crc.experiments.imaging.volumes import is_volume
from lightning_crc.experiments.inputs.module import DataInfo, SplitData, digest, mask_task
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.inputs.splits import Sizes

MASK_SIZE = 256


@dataclass
class ImageFiles(Dataset):
    """Images read on demand, each with a class number or the path of a mask."""

    examples: Sequence[tuple[Path, int | Path]]
    info: DataInfo
    preparation: Preparation
    flip: bool = False

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        path, target = self.examples[index]
        image = self.preparation.image(path)
        if isinstance(target, int):
            return (v2.RandomHorizontalFlip()(image) if self.flip else image), torch.tensor(target)
        labels = torch.from_numpy(read_mask(target, self.info.num_classes, self.info.ignore_index))
        mask = resize_labels(labels, self.preparation.size)
        return mirrored_at_random(image, mask) if self.flip else (image, mask)

    def grey(self, index: int) -> np.ndarray:
        return read_image(self.examples[index][0], 1)[0]

    def check(self, index: int) -> facts.Summary:
        """Read one example whole."""
        (path, target), grey = self.examples[index], self.grey(index)
        if isinstance(target, int):
            return facts.Summary.of(grey)
        mask = read_mask(target, self.info.num_classes, self.info.ignore_index)
        check_same_size(path, grey.shape, target, mask.shape)
        return facts.Summary.of(grey, mask, self.info.ignore_index)


def class_folders(*, path: str, **options: Any) -> SplitData:
    """Read ``path/<class>/<image>``. Classes are numbered in the sorted order of their names."""
    root, found = existing(path), Findings()
    examples, classes = class_examples(root, found)
    found.facts["Classes"] = facts.class_counts((example.target for example in examples), classes)
    count = len(classes)
    info = DataInfo(f"Images in {root}", "classification", count, class_names=tuple(classes), columns=count)
    return _images(examples, replace(info, **vars(found)), found, **options)


def mask_folders(
    *,
    path: str,
    images: str | None,
    masks: str | None,
    num_classes: int | None,
    ignore_index: int | None,
    mask_pattern: str | None = None,
    **options: Any,
) -> SplitData:
    """Read images or volumes with their masks, matched by name."""
    root, found, task = existing(path), Findings(), mask_task(num_classes)
    if not root.is_dir():
        raise InputError(f"{root} is a file, where data.path needs a folder of images and masks.")
    named = root / Path(str(images or "images")).expanduser()
    suffixes = main_kind(named if named.is_dir() else root, SUFFIXES)
    sites = find_sites(root, images, masks, suffixes, found)
    examples = paired_examples(root, sites, mask_pattern, suffixes, found)
    mask_paths = [Path(str(example.target)) for example in examples]
    info = DataInfo(f"Images and masks in {root}", task, num_classes, ignore_index, **vars(found))
    with advising_classes(mask_paths, num_classes, ignore_index):
        if is_volume(examples[0].path):
            return volume_slices(examples, replace(info, description=f"Volumes and masks in {root}"), found, **options)
        data = _images(examples, info, found, **options)
    # Sizes cannot show a mismatch after a half turn, or in a square image.
    pairs = zip(examples, mask_paths, strict=True)
    if turned := [example.path.name for example, mask in pairs if is_turned(example.path) and not is_turned(mask)]:
        found.notes.append(
            f"An EXIF tag turns {some(turned)}, but not their masks. Check that those were drawn upright."
        )
    return data


def _images(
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
    preparation = Preparation.checked(MASK_SIZE if size is None else size, mean, std)
    dealt = deal(examples, found, unit=unit, split=split, split_file=split_file, seed=seed)
    info = replace(
        info,
        description=f"{info.description}, resized to {preparation}",
        shape=preparation.shape,
        names=[example.name for example in examples],
        units=dealt.units,
        unit_name=dealt.unit_name,
        reading={"input": "images", **asdict(preparation)},
    )
    dataset = ImageFiles([(example.path, example.target) for example in examples], info, preparation)
    summaries = check_all(range(len(dataset)), dataset.check)
    shapes = facts.sizes([one.shape for one in summaries])
    found.facts["Images"] = f"{len(examples):,}, of {shapes} pixels, resized to {preparation}"
    if info.task != "classification":
        facts.require_foreground(summaries)
        facts.describe_masks(summaries, info.num_classes, found)
    dealt.doubt_copies(summaries, dataset.grey)
    digests = [digest(example.path.read_bytes()) for example in examples]
    augmented = replace(dataset, flip=flip)
    return SplitData(dataset, dealt.splits, info, seed=seed, digests=digests, augmented=augmented, **loader)
