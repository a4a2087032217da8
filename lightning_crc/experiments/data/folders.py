"""Images in a folder for each class, and images beside their masks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset
from torchvision import tv_tensors
from torchvision.transforms import InterpolationMode, v2

from lightning_crc.experiments.data.module import DataInfo, SplitData, digest
from lightning_crc.experiments.data.splits import Sizes, listed_splits, random_splits
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.readers import folders
from lightning_crc.experiments.readers.images import is_turned, read_image
from lightning_crc.experiments.readers.masks import read_mask
from lightning_crc.experiments.readers.paths import existing


@dataclass
class ImageFiles(Dataset):
    """Images read on demand, each with a class number or the path of a mask."""

    examples: Sequence[tuple[Path, int | Path]]
    info: DataInfo
    normalise: v2.Normalize
    flip: bool = False

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        path, target = self.examples[index]
        channels, *size = self.info.shape
        image = self.normalise(v2.functional.resize(torch.from_numpy(read_image(path, channels)), size))
        flip = v2.RandomHorizontalFlip(0.5 if self.flip else 0)
        if isinstance(target, int):
            return (flip(image) if self.flip else image), torch.tensor(target)
        labels = torch.from_numpy(read_mask(target, self.info.num_classes, self.info.ignore_index))
        # Plain "nearest" shifts a mask by half a pixel against its image.
        mask = v2.functional.resize(labels[None].float(), size, InterpolationMode.NEAREST_EXACT)[0].long()
        if self.flip:
            image, mask = flip(image, tv_tensors.Mask(mask))
        return image, mask.as_subclass(Tensor)

    def check(self, index: int) -> tuple[str, bool]:
        """Read one example whole. Give its digest, and whether it has a label other than 0."""
        path, target = self.examples[index]
        image = read_image(path, self.info.shape[0])
        if isinstance(target, int):
            return digest(path.read_bytes()), target > 0
        mask = read_mask(target, self.info.num_classes, self.info.ignore_index)
        folders.check_same_size(path, image.shape, target, mask.shape)
        return digest(path.read_bytes()), bool(((mask != 0) & (mask != self.info.ignore_index)).any())


def class_folders(*, path: str, **options: Any) -> SplitData:
    """Read ``path/<class>/<image>``. Classes are numbered in the sorted order of their names."""
    root, notes = existing(path), list[str]()
    files = folders.list_files(root, notes)
    if loose := [file for file in files if file.parent == root]:
        raise InputError(f"{loose[0]} is in no class folder. Arrange the images as {root}/<class>/<image>.")
    owners = [file.relative_to(root).parts[0] for file in files]
    classes = sorted(child.name for child in root.iterdir() if child.is_dir() and folders.is_visible(child.name))
    if {"images", "masks"} <= set(classes):
        raise InputError(f"{root} holds images and masks, not one folder for each class. Use experiment=segment.")
    if len(set(owners)) < 2 or {"train", "test"} <= set(classes):
        raise InputError(f"{root} must hold one folder for each of two or more classes, but it holds {classes}.")
    info = DataInfo(f"Images in {root}", "classification", len(classes), class_names=tuple(classes), notes=notes)
    names = [folders.name_key(file.relative_to(root).with_suffix("").as_posix()) for file in files]
    return _split(names, list(zip(files, map(classes.index, owners), strict=True)), info, **options)


def mask_folders(
    *, path: str, images: str, masks: str, num_classes: int | None, ignore_index: int | None, **options: Any
) -> SplitData:
    """Read ``path/images`` and ``path/masks``, matched by name."""
    root, notes = existing(path), list[str]()
    folder, mask_folder = (root / Path(str(name)).expanduser() for name in (images, masks))
    if not (folder.is_dir() and mask_folder.is_dir()):
        raise InputError(f"{folder} and {mask_folder} must be folders. Name yours with data.images and data.masks.")
    pairs = folders.pair_with_masks(folder, mask_folder, notes)
    info = DataInfo(f"Images and masks in {root}", mask_task(num_classes), num_classes, ignore_index, notes=notes)
    data = _split(list(pairs), list(pairs.values()), info, **options)
    # Sizes cannot show a mismatch after a half turn, or in a square image.
    if turned := [image.name for image, mask in pairs.values() if is_turned(image) and not is_turned(mask)]:
        notes.append(f"An EXIF tag turns {some(turned)}, but not their masks. Check that those were drawn upright.")
    return data


def mask_task(num_classes: int | None) -> str:
    if num_classes is not None and (not isinstance(num_classes, int) or num_classes < 2):
        raise InputError(f"data.num_classes must be 2 or more, or null for binary masks, but it is {num_classes!r}.")
    return "binary" if num_classes is None else "multiclass"


def _split(
    names: list[str],
    examples: Sequence[tuple[Path, int | Path]],
    info: DataInfo,
    *,
    size: int | Sequence[int],
    mean: Sequence[float],
    std: Sequence[float],
    flip: bool,
    split: Sizes,
    split_file: str | None,
    seed: int,
    **loader: Any,
) -> SplitData:
    sides = tuple(size) if isinstance(size, Sequence) else (size, size)
    if len(sides) != 2 or not all(isinstance(side, int) and 0 < side <= 8192 for side in sides):
        raise InputError(f"data.size must be a side or [height,width], from 1 to 8192 pixels, but it is {size!r}.")
    if not (isinstance(mean, Sequence) and isinstance(std, Sequence) and len(mean) == len(std) in (1, 3)):
        raise InputError("data.mean and data.std must be lists of three numbers for colour, or of one for grey.")
    description = f"{info.description}, resized to {sides[1]} x {sides[0]}"
    info = replace(info, description=description, shape=(len(mean), *sides))
    if split_file is None:
        splits = random_splits(len(names), split, seed, info.notes)
    else:
        splits = listed_splits(names, split_file, seed, info.notes)
    dataset = ImageFiles(examples, info, v2.Normalize(mean, std))
    digests, labelled = zip(*folders.check_all(range(len(dataset)), dataset.check), strict=True)
    if not any(labelled):
        raise InputError("No mask has any foreground. Check the masks, and that data.ignore_index is not their white.")
    return SplitData(dataset, splits, info, seed=seed, digests=digests, augmented=replace(dataset, flip=flip), **loader)
