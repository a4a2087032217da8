"""What the numbers in COCO files mean: which image, which class and which box. ``mistakes.py`` compares readings."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath
from typing import NamedTuple, cast

import torch
from torch import Tensor

from lightning_crc.experiments.coco.files import Annotations, BoxEntries, Results, as_id
from lightning_crc.functional.boxes import BOX_FORMATS, BoxFormat, to_xywh

UNKNOWN = -1
NORMALIZED = "normalized_"
FILE_FORMATS = ("xywh", "xyxy", "cxcywh", *(NORMALIZED + name for name in BOX_FORMATS))
CLASS_NUMBERS = {
    "ids": "the annotations' category ids",
    "ids-1": "one below the annotations' category ids",
    "ids+1": "one above the annotations' category ids",
    "from_0": "the categories counted from 0",
    "from_1": "the categories counted from 1",
}
IMAGE_IDS = {"id": "the annotations' image ids", "file_name": "the names of the image files"}


class Reading(NamedTuple):
    """One way to read the two files. Each field is a setting under ``data``."""

    image_ids: str
    class_numbers: str
    box_format: str
    labels_box_format: str


CHOICES = {
    "image_ids": tuple(IMAGE_IDS),
    "class_numbers": tuple(CLASS_NUMBERS),
    "box_format": FILE_FORMATS,
    "labels_box_format": FILE_FORMATS,
}


class PlacedBoxes(NamedTuple):
    """Each entry's image and class, as places in the annotations or ``UNKNOWN``, and its box as xywh in pixels."""

    image: Tensor
    labels: Tensor
    xywh: Tensor


def usual_reading(results: Results, annotations: Annotations) -> Reading:
    """Give COCO's own reading, but name images by their files where more of the results are then known."""
    named = set(results.boxes.image_ids)
    image_ids = max(IMAGE_IDS, key=lambda choice: len(named & set(image_places(annotations, choice))))
    return Reading(image_ids=image_ids, class_numbers="ids", box_format="xywh", labels_box_format="xywh")


def image_places(annotations: Annotations, image_ids: str) -> dict[str, int]:
    """Give each image's place by what the results call it. A name that several images share stands for none."""
    if image_ids == "id":
        return {key: place for place, key in enumerate(annotations.images)}
    spellings = []
    for place, name in enumerate(annotations.file_names()):
        path = PurePosixPath(name)
        spellings += [(as_id(spelling), place) for spelling in (name, path.name, path.stem)]
    distinct = set(spellings)
    counts = Counter(spelling for spelling, _ in distinct)
    return {spelling: place for spelling, place in distinct if counts[spelling] == 1}


def class_places(annotations: Annotations, class_numbers: str) -> dict[str, int]:
    """Give each class's place by the ``category_id`` that the results have for it."""
    places = {key: place for place, key in enumerate(annotations.categories)}
    if class_numbers == "ids":
        return places
    if class_numbers.startswith("from_"):
        first = int(class_numbers.removeprefix("from_"))
        return {str(first + place): place for place in places.values()}
    shift = int(class_numbers.removeprefix("ids"))
    return {str(int(key) + shift): place for key, place in places.items() if key.isdecimal()}


def look_up(keys: Sequence[str], places: Mapping[str, int]) -> Tensor:
    return torch.tensor([places.get(key, UNKNOWN) for key in keys], dtype=torch.long)


def in_pixels(bboxes: Tensor, file_format: str, sizes: Tensor) -> Tensor:
    """Give boxes as xywh in pixels, from the width and height of each one's image."""
    xywh = to_xywh(bboxes, cast(BoxFormat, file_format.removeprefix(NORMALIZED)))
    if file_format.startswith(NORMALIZED):
        return xywh * sizes.repeat(1, 2)
    return xywh


def place_results(boxes: BoxEntries, annotations: Annotations, reading: Reading) -> PlacedBoxes:
    image = look_up(boxes.image_ids, image_places(annotations, reading.image_ids))
    labels = look_up(boxes.category_ids, class_places(annotations, reading.class_numbers))
    return PlacedBoxes(image, labels, in_pixels(boxes.bboxes, reading.box_format, annotations.sizes()[image]))


def place_objects(annotations: Annotations, file_format: str) -> PlacedBoxes:
    reading = Reading(image_ids="id", class_numbers="ids", box_format=file_format, labels_box_format=file_format)
    return place_results(annotations.boxes, annotations, reading)


def by_image(placed: PlacedBoxes, image_count: int, **columns: Tensor) -> list[dict[str, Tensor]]:
    """Give the dicts that a detection loss takes, without the entries of an unknown image or class."""
    rows = ((placed.image != UNKNOWN) & (placed.labels != UNKNOWN)).nonzero()[:, 0]
    rows = rows[placed.image[rows].argsort(stable=True)]
    counts = placed.image[rows].bincount(minlength=image_count).tolist()
    columns = {"boxes": placed.xywh, "labels": placed.labels, **columns}
    pieces = [column[rows].split(counts) for column in columns.values()]
    return [dict(zip(columns, of_image, strict=True)) for of_image in zip(*pieces, strict=True)]
