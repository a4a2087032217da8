"""Reading a detector's lists of dicts, as torchmetrics' ``MeanAveragePrecision`` takes them, for ``detection.py``.

Only keys, types and shapes are checked here. No value is read from a device.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_crc.functional.boxes import BoxFormat
from lightning_crc.functional.matching import Boxes, Objects
from lightning_crc.losses.inputs import ShapeError, as_tensor

_KEYS = {"preds": ("boxes", "scores", "labels"), "target": ("boxes", "labels")}

_Image = dict[str, Tensor]
"""One image's tensors, each with a row for every box."""


class DetectionBatch(NamedTuple):
    """The boxes and objects of some images, with coordinates as the user gave them, in float64."""

    images: int
    boxes: Boxes
    objects: Objects


def read_images(preds: object, target: object, box_format: BoxFormat) -> tuple[list[_Image], list[_Image]]:
    """Give each image's boxes and each image's objects, or raise a ``ShapeError``."""
    found = _read_list(preds, "preds", box_format)
    true = _read_list(target, "target", box_format)
    if len(found) != len(true):
        raise ShapeError(
            f"`preds` and `target` must hold the same number of images, but they hold {len(found):,} and "
            f"{len(true):,}. Give an image without boxes or objects a dict of empty tensors."
        )
    return found, true


def join_images(found: Sequence[_Image], true: Sequence[_Image]) -> DetectionBatch:
    """Put the rows of at least one image together, on the device of the boxes."""
    device = max(found, key=lambda image: image["boxes"].shape[0])["boxes"].device
    boxes = Boxes(
        image=_image_numbers(found, device),
        coordinates=_joined(found, "boxes", device).double(),
        labels=_joined(found, "labels", device).double(),
        scores=_joined(found, "scores", device).double(),
    )
    objects = Objects(
        image=_image_numbers(true, device),
        coordinates=_joined(true, "boxes", device).double(),
        labels=_joined(true, "labels", device).double(),
        is_crowd=_joined(true, "iscrowd", device) != 0,
    )
    return DetectionBatch(len(found), boxes, objects)


def _image_numbers(images: Sequence[_Image], device: torch.device) -> Tensor:
    sizes = torch.tensor([image["boxes"].shape[0] for image in images])
    return torch.repeat_interleave(sizes).to(device)


def _joined(images: Sequence[_Image], key: str, device: torch.device) -> Tensor:
    columns = [image[key] for image in images]
    if len({(column.device, column.dtype) for column in columns}) > 1:
        # Torch would join whole numbers and half-precision floats in half precision.
        columns = [column.to(device).double() for column in columns]
    return torch.cat(columns).to(device)


def _read_list(images: object, name: str, box_format: BoxFormat) -> list[_Image]:
    rule = f"For `task='detection'`, `{name}` must be a list with a dict of {', '.join(_KEYS[name])} for each image"
    if isinstance(images, Mapping):
        raise ShapeError(
            f"{rule}, but it is one dict, with the keys {list(images)}. Put a single image's dict in a list. If these "
            "are a model's losses or raw outputs, run it in evaluation mode, and post-process them into boxes."
        )
    if not isinstance(images, list | tuple):
        raise ShapeError(f"{rule}, but it is a {type(images).__name__}.")
    for index, image in enumerate(images):
        if not isinstance(image, Mapping):
            raise ShapeError(f"{rule}, but item {index} is a {type(image).__name__}.")
        if any(key not in image for key in _KEYS[name]):
            raise ShapeError(f"{rule}, but item {index} has the keys {list(image)}. Rename or add them.")
        _check_stated_format(image["boxes"], name, box_format)
    return [_read_image(image, name, index) for index, image in enumerate(images)]


def _check_stated_format(boxes: object, name: str, box_format: BoxFormat) -> None:
    """Hold the loss's format against the one that torchvision's ``BoundingBoxes`` state of themselves."""
    stated = getattr(getattr(boxes, "format", None), "name", box_format).lower()
    if stated != box_format:
        raise ValueError(
            f"The boxes of `{name}` state their format as {stated!r}, but `box_format` is {box_format!r}. Give `preds` "
            "and `target` in one format, as with torchvision's `ConvertBoundingBoxFormat`, and name it in `box_format`."
        )


def _read_image(image: Mapping[str, object], name: str, index: int) -> _Image:
    where = f"{name}[{index}]"
    boxes = as_tensor(image["boxes"], f"{where}['boxes']")
    if boxes.numel() == 0:
        boxes = boxes.reshape(0, 4)
    if boxes.shape[1:] != (4,):
        raise ShapeError(f"`{where}['boxes']` must have the shape (k, 4), but it has {tuple(boxes.shape)}.")
    count = boxes.shape[0]
    tensors = {"boxes": boxes, "labels": _read_column(image, "labels", where, count)}
    if name == "preds":
        tensors["scores"] = _read_column(image, "scores", where, count)
    elif image.get("iscrowd") is None:
        tensors["iscrowd"] = torch.zeros_like(tensors["labels"])
    else:
        tensors["iscrowd"] = _read_column(image, "iscrowd", where, count)
    return tensors


def _read_column(image: Mapping[str, object], key: str, where: str, boxes: int) -> Tensor:
    column = as_tensor(image[key], f"{where}[{key!r}]")
    if column.shape == (boxes,):
        return column
    if column.numel() != boxes:
        raise ShapeError(
            f"`{where}[{key!r}]` must have one number for each of the image's {boxes:,} boxes, but it has the shape "
            f"{tuple(column.shape)}. Whatever drops a box must drop its entry here too."
        )
    return column.reshape(boxes)
