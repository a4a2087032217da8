"""Images in a folder for each class, and images with their masks: the ``_target_`` of two settings of ``data``."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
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
from lightning_crc.experiments.imaging.dicom import advising_on_dicom
from lightning_crc.experiments.imaging.examples import Example, Examples, ReadingLog
from lightning_crc.experiments.imaging.facts import ExampleStatistics
from lightning_crc.experiments.imaging.folder_search import find_folder_pairs
from lightning_crc.experiments.imaging.folders import check_all, check_same_size, prevailing_suffixes, walk
from lightning_crc.experiments.imaging.formats import content_of, image_suffixes, is_volume
from lightning_crc.experiments.imaging.images import is_turned, read_image_files
from lightning_crc.experiments.imaging.mask_colours import class_colours, note_order_of_colours
from lightning_crc.experiments.imaging.mask_layout import paired_examples
from lightning_crc.experiments.imaging.masks import advising_classes, read_joined_masks
from lightning_crc.experiments.imaging.nnunet_channels import channel_files
from lightning_crc.experiments.imaging.nnunet_labels import with_declared_labels
from lightning_crc.experiments.imaging.preparing import Preparation, mirrored_at_random, resize_labels
from lightning_crc.experiments.imaging.splitting import check_for_copies, split_files
from lightning_crc.experiments.imaging.table_layout import LabelSettings, table_examples
from lightning_crc.experiments.imaging.volume_datasets import volume_slices
from lightning_crc.experiments.inputs.module import DataInfo, SplitData, digest, mask_task
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.inputs.splits import Sizes
from lightning_crc.experiments.tabular.prediction_file import Names

DEFAULT_SIZE = 256


@dataclass
class ImageFiles(Dataset):
    """Images read on demand, each with a class number or the path of a mask.

    Attributes:
        further_masks: By the path of a mask, those that are joined with it.
    """

    examples: Sequence[tuple[Path, int | Path]]
    info: DataInfo
    preparation: Preparation
    flip: bool = False
    further_masks: Mapping[int | Path, Sequence[Path]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        path, target = self.examples[index]
        image = self.preparation.image(self._files(path))
        if isinstance(target, int):
            if self.flip:
                image = v2.RandomHorizontalFlip()(image)
            return image, torch.tensor(target)
        labels = torch.from_numpy(self._read_mask(target))
        mask = resize_labels(labels, self.preparation.size)
        if self.flip:
            return mirrored_at_random(image, mask)
        return image, mask

    def read_grey(self, index: int) -> np.ndarray:
        """Give an image at its own size, shape ``(H, W)``."""
        path, _ = self.examples[index]
        return read_image_files(self._files(path), channels=1).mean(0)

    def _files(self, path: Path) -> list[Path]:
        return channel_files(path, self.info.reading.get("channel_files", 1))

    def check(self, index: int) -> ExampleStatistics:
        """Read one example whole, so that a bad file is found before training."""
        path, target = self.examples[index]
        grey = self.read_grey(index)
        if isinstance(target, int):
            return ExampleStatistics.of(grey)
        mask = self._read_mask(target)
        check_same_size(path, grey.shape, target, mask.shape)
        return ExampleStatistics.of(grey, mask, self.info.ignore_index)

    def _read_mask(self, path: Path) -> np.ndarray:
        paths = [path, *self.further_masks.get(path, ())]
        colours = tuple(self.info.reading.get("mask_colours", ()))
        return read_joined_masks(paths, self.info.num_classes, self.info.ignore_index, colours)


def class_folders(
    *,
    path: str,
    labels: str | None = None,
    id: str | None = None,
    target: Names = None,
    split_column: str | None = None,
    sheet: str | None = None,
    **options: Any,
) -> SplitData:
    """Read ``path/<class>/<image>``, or images with a table. Classes are numbered in the sorted order of their names.

    Args:
        path: The folder that holds one for each class, or those of the splits. With ``labels``, any images.
        labels: A table with a row for each image.
        id: Its column that names the images. None finds it, as for the next two.
        target: Its column of classes, or its one-hot columns.
        split_column: Its column of splits.
        sheet: Its sheet, if it is a workbook.
        options: The other settings of ``configs/data/class_folders.yaml``.

    Returns:
        The images in their splits, each with its class number.
    """
    root = existing(path)
    log = ReadingLog()
    if labels is not None:
        settings = LabelSettings(labels, id, target, split_column, options.get("unit"), sheet)
        examples, classes = table_examples(root, settings, log)
        if len(classes) < 2:
            raise InputError(
                f"{labels} must give two or more classes, but the images in {root} are all of {classes[0]!r}. "
                "Check data.target and data.path."
            )
    elif any(column is not None for column in (id, target, split_column, sheet)):
        raise InputError("data.id, data.target, data.split_column and data.sheet need a table. Set data.labels.")
    else:
        examples, classes = class_examples(root, log)
    log.facts["Classes"] = facts.class_counts((example.target for example in examples), classes)
    info = DataInfo(
        f"Images in {root}",
        "classification",
        len(classes),
        class_names=tuple(classes),
        columns=len(classes),
        reading={"unit_is_column": examples[0].unit is not None},
        notes=log.notes,
        facts=log.facts,
        checks=log.checks,
    )
    return _image_data(examples, info, log, **options)


def mask_folders(
    *,
    path: str,
    images: str | None,
    masks: str | None,
    num_classes: int | None,
    ignore_index: int | None,
    mask_pattern: str | None = None,
    mask_colours: Sequence[object] | None = None,
    **options: Any,
) -> SplitData:
    """Read images or volumes with their masks, matched by name.

    Args:
        path: The folder that holds them.
        images: The folder of the images, inside ``path`` unless it is absolute. None finds a usual name.
        masks: That of the masks, likewise.
        num_classes: None for binary masks, or to take the classes of volumes from their masks.
        ignore_index: The value of unlabelled pixels.
        mask_pattern: How a mask's name follows from its image's, as in ``{name}_1stHO``. None finds the one that fits.
        mask_colours: The colour of each class. None sorts the colours of masks that are painted.
        options: The other settings of ``configs/data/mask_folders.yaml``.

    Returns:
        The images, or the slices of the volumes, in their splits, each with its mask.
    """
    root = existing(path)
    task = mask_task(num_classes)
    if not root.is_dir():
        raise InputError(f"{root} is a file, where data.path needs a folder of images and masks.")
    log = ReadingLog()
    suffixes = _suffixes_to_read(root, images)
    with advising_on_dicom(walk(root)):
        folder_pairs = find_folder_pairs(root, images, masks, suffixes, log)
        examples = paired_examples(root, folder_pairs, mask_pattern, suffixes, log, join_channels=True)
    info = DataInfo(
        f"Images and masks in {root}",
        task,
        num_classes,
        ignore_index,
        notes=log.notes,
        facts=log.facts,
        checks=log.checks,
    )
    colours = class_colours(examples, mask_colours, num_classes, ignore_index, log)
    if colours:
        info = replace(info, class_names=colours if num_classes else (), reading={"mask_colours": colours})
    if not mask_colours and not options["split"].get("train"):
        note_order_of_colours(colours, log)
    info = with_declared_labels(info, examples, log)
    with advising_classes([example.target for example in examples], info.num_classes, info.ignore_index):
        if is_volume(examples[0].path):
            return volume_slices(examples, replace(info, description=f"Volumes and masks in {root}"), log, **options)
        data = _image_data(examples, info, log, **options)
    _note_images_turned_alone(examples, log)
    return data


def _suffixes_to_read(root: Path, images: str | None) -> frozenset[str]:
    """Choose between images and volumes by what the folder of the images holds, or else by all of ``root``."""
    folder = root / Path(str(images or "images")).expanduser()
    if not folder.is_dir():
        folder = root
    return prevailing_suffixes(folder, image_suffixes())


def _note_images_turned_alone(examples: Sequence[Example[Path]], log: ReadingLog) -> None:
    # Sizes cannot show a mismatch after a half turn, or in a square image.
    turned = [example.path.name for example in examples if is_turned(example.path) and not is_turned(example.target)]
    if turned:
        log.notes.append(f"An EXIF tag turns {some(turned)}, but not their masks. Check that those were drawn upright.")


def _image_data(
    examples: Examples,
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
    """Split the images, check each of them, and describe them. ``loader`` goes to ``SplitData``."""
    if size is None:
        size = DEFAULT_SIZE
    preparation = Preparation.checked(size, mean, std).for_channels(examples[0].channel_files)
    files = split_files(examples, log, unit=unit, split=split, split_file=split_file, seed=seed)
    info = replace(
        info,
        description=f"{info.description}, resized to {preparation}",
        shape=preparation.shape,
        names=[example.name for example in examples],
        units=files.units,
        unit_name=files.unit_name,
        reading={"input": "images", **asdict(preparation), **info.reading},
    )

    further_masks = {example.target: example.further_masks for example in examples if example.further_masks}
    targets = [(example.path, example.target) for example in examples]
    dataset = ImageFiles(targets, info, preparation, further_masks=further_masks)
    statistics = check_all(range(len(dataset)), dataset.check)
    sizes = facts.size_range([example.shape for example in statistics])
    log.facts["Images"] = f"{len(examples):,}, of {sizes} pixels, resized to {preparation}"
    if info.task != "classification":
        facts.require_foreground(statistics)
        facts.describe_masks(statistics, info.num_classes, log)
    check_for_copies(files, statistics, dataset.read_grey, log)

    digests = [digest(content_of(example.files)) for example in examples]
    augmented = replace(dataset, flip=flip)
    return SplitData(dataset, files.splits, info, seed=seed, digests=digests, augmented=augmented, **loader)
