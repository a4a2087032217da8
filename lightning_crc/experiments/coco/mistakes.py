"""Finding the reading that the two COCO files were written for, and refusing to go on with another.

The annotations' format shows in whether the objects fit in their images. All else shows in the *hits*: the images whose
highest-scoring box lies on an object of its class. ``datasets/saved_boxes.py`` calls this.
"""

import math
from collections.abc import Mapping
from itertools import product

import torch
from torch import Tensor

from lightning_crc.experiments.coco import reading as readings
from lightning_crc.experiments.coco.files import Annotations, Results
from lightning_crc.experiments.coco.reading import (
    CHOICES,
    CLASS_NUMBERS,
    FILE_FORMATS,
    IMAGE_IDS,
    NORMALIZED,
    UNKNOWN,
    PlacedBoxes,
    Reading,
)
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.functional.boxes import overlaps

_HIT_IOU = 0.5
_FEW_HITS = 0.1  # Of the images with results.
_MARGIN = 0.05  # Of an image's size. A box may stick out by that much.
_MANY_MISFITS = 0.1
_FEW_SWAPPED = 0.01  # The loss warns of so few.
_LARGEST_NORMALIZED = 1.5
_ENOUGH_FOR_A_PATTERN = 30
_LAYOUTS = {"xywh": "a corner and a size", "xyxy": "two corners", "cxcywh": "a centre and a size"}


def checked_reading(
    results: Results, annotations: Annotations, settings: Mapping[str, str | None], notes: list[str]
) -> Reading:
    """Give the reading of the settings. Where another fits far better, raise, or add a note if the user chose this."""
    chosen = {key: value for key, value in settings.items() if value is not None}
    for key, value in chosen.items():
        if value not in CHOICES[key]:
            raise InputError(f"data.{key} must be one of {', '.join(CHOICES[key])}, but it is {value!r}.")
    given = readings.usual_reading(results, annotations)._replace(**chosen)
    _require_sizes(annotations, given)

    likely = given._replace(labels_box_format=_likely_labels_format(annotations, given.labels_box_format))
    evidence = []
    if likely != given:
        evidence.append("the objects fit in their images")
    hits = _count_hits(results, annotations, likely.labels_box_format)
    as_given = hits[likely]
    best = max(hits, key=lambda reading: (hits[reading], -len(_differences(likely, reading))))
    images = len(set(results.boxes.image_ids))
    if _is_clearly_more(hits[best], as_given, images):
        likely = best
        evidence.append(
            f"the top box lies on an object of its class in {hits[best]:,} of {images:,} images, against {as_given:,}"
        )

    changes = _differences(given, likely)
    if changes:
        causes = "; ".join(_cause(key, value) for key, value in changes.items())
        message = f"It seems that {causes}. Read so, {', and '.join(evidence)}. Set {_as_settings(changes)}."
        if not set(changes) <= set(chosen):
            as_read = {key: getattr(given, key) for key in changes}
            raise InputError(f"{message} If the files are right as they were read, set {_as_settings(as_read)}.")
        notes.append(message)
    _refuse_swapped_corners(results, annotations, given)
    _check_images(results, annotations, given, notes)
    _check_classes(results, annotations, given, "class_numbers" in chosen, notes)
    if not changes and as_given < _FEW_HITS * images:
        notes.append(
            f"The top box lies on an object of its class in only {as_given:,} of {images:,} images. Check that the "
            "results are in the pixels of the annotated images, and not of resized ones, and check data.box_format, "
            "data.class_numbers and data.image_ids."
        )
    return given


def _differences(given: Reading, other: Reading) -> dict[str, str]:
    return {key: value for key, value in other._asdict().items() if value != getattr(given, key)}


def _as_settings(values: Mapping[str, str]) -> str:
    return " ".join(f"data.{key}={value}" for key, value in values.items())


def _cause(key: str, value: str) -> str:
    if key == "image_ids":
        return f"the results' image ids are {IMAGE_IDS[value]}"
    if key == "class_numbers":
        return f"the results' class numbers are {CLASS_NUMBERS[value]}"
    layout = _LAYOUTS[value.removeprefix(NORMALIZED)]
    scale = "in [0, 1]" if value.startswith(NORMALIZED) else "in pixels"
    side = "results" if key == "box_format" else "annotations"
    return f"the {side}' boxes are {layout}, {scale}"


def _require_sizes(annotations: Annotations, reading: Reading) -> None:
    is_normalized = NORMALIZED in reading.box_format + reading.labels_box_format
    if is_normalized and annotations.sizes().isnan().any():
        raise InputError(
            f"Boxes in [0, 1] need each image's width and height, which {annotations.path} does not give for all. Add "
            "them there, or give the boxes in pixels and leave data.box_format and data.labels_box_format out."
        )


def _likely_labels_format(annotations: Annotations, given: str) -> str:
    """Give a format in which far more of the objects fit in their images, or else the given one."""
    bboxes = annotations.boxes.bboxes
    sizes = annotations.sizes()[readings.place_objects(annotations, given).image]
    if sizes.isnan().any():
        are_corners = len(bboxes) >= _ENOUGH_FOR_A_PATTERN and bool((bboxes[:, 2:] > bboxes[:, :2]).all())
        return "xyxy" if are_corners else given
    misfits = {name: _count_misfits(readings.in_pixels(bboxes, name, sizes), sizes) for name in FILE_FORMATS}
    best = min(misfits, key=misfits.__getitem__)
    if misfits[given] > max(2, _MANY_MISFITS * len(bboxes), 5 * misfits[best]):
        return best
    return given


def _count_misfits(xywh: Tensor, sizes: Tensor) -> int:
    start, extent = xywh.chunk(2, 1)
    sticks_out = (start < -_MARGIN * sizes) | (start + extent > (1 + _MARGIN) * sizes)
    is_in_first_pixel = (xywh.abs().amax(1) <= _LARGEST_NORMALIZED) & (sizes.amin(1) > _LARGEST_NORMALIZED)
    return int(((sticks_out | (extent < 0)).any(1) | is_in_first_pixel).sum())


def _count_hits(results: Results, annotations: Annotations, labels_format: str) -> dict[Reading, int]:
    """Count the hits under every reading of the results."""
    objects = readings.place_objects(annotations, labels_format)
    objects = PlacedBoxes(*(column[objects.image != UNKNOWN] for column in objects))
    sizes = annotations.sizes()[objects.image]
    no_crowd = torch.zeros_like(objects.image, dtype=torch.bool)
    # In the order of the scores, an image's last box replaces the others.
    top_rows = {results.boxes.image_ids[row]: row for row in results.scores.argsort(stable=True).tolist()}
    hits = {}
    for image_ids in IMAGE_IDS:
        places = readings.image_places(annotations, image_ids)
        top_by_place = {places.get(key): row for key, row in top_rows.items()}
        rows = torch.tensor([top_by_place.get(place, UNKNOWN) for place in objects.image.tolist()], dtype=torch.long)
        categories = [results.boxes.category_ids[row] for row in rows.tolist()]
        is_same_class = {
            name: readings.look_up(categories, readings.class_places(annotations, name)) == objects.labels
            for name in CLASS_NUMBERS
        }
        ious = {
            name: overlaps(readings.in_pixels(results.boxes.bboxes[rows], name, sizes), objects.xywh, no_crowd)
            for name in FILE_FORMATS
        }
        for class_numbers, box_format in product(CLASS_NUMBERS, FILE_FORMATS):
            is_hit = (rows != UNKNOWN) & is_same_class[class_numbers] & (ious[box_format] >= _HIT_IOU)
            hits[Reading(image_ids, class_numbers, box_format, labels_format)] = len(objects.image[is_hit].unique())
    return hits


def _is_clearly_more(hits: int, as_given: int, images: int) -> bool:
    """Tell it by a sign test, or by most images against none."""
    if not as_given and hits > max(1, images / 2):
        return True
    return hits > 1.25 * as_given and hits - as_given > 3 * math.sqrt(hits + as_given)


def _refuse_swapped_corners(results: Results, annotations: Annotations, reading: Reading) -> None:
    for file, key in ((results, "box_format"), (annotations, "labels_box_format")):
        bboxes = file.boxes.bboxes
        file_format = getattr(reading, key)
        xywh = readings.in_pixels(bboxes, file_format, torch.ones_like(bboxes[:, :2]))
        swapped = (xywh[:, 2:] < 0).any(1).nonzero()[:, 0]
        if len(swapped) > _FEW_SWAPPED * len(bboxes):
            raise InputError(
                f"{len(swapped):,} of the {len(bboxes):,} boxes in {file.path} have swapped corners: with "
                f"data.{key}={file_format}, their width or height is negative, as in {bboxes[swapped[0]].tolist()} for "
                f"the image {file.boxes.image_ids[int(swapped[0])]}. Sort the corners, or correct data.{key}."
            )


def _check_images(results: Results, annotations: Annotations, reading: Reading, notes: list[str]) -> None:
    places = readings.image_places(annotations, reading.image_ids)
    unknown = [key for key in results.boxes.image_ids if key not in places]
    unknown_images = dict.fromkeys(unknown)
    if len(unknown) == len(results.entries):
        raise InputError(
            f"None of the results is for an image of {annotations.path}. They have the ids {some(unknown_images)}, "
            f"and the annotations the ids {some(annotations.images)} and the files {some(annotations.file_names())}. "
            "Set data.labels to the annotations of the images that the detector was run on."
        )
    if unknown:
        notes.append(
            f"{len(unknown):,} results are for {len(unknown_images):,} images that the annotations do not list, and "
            f"are left out: {some(unknown_images)}. Check that data.labels is the file of these results."
        )
    unlisted = [key for key in annotations.boxes.image_ids if key not in annotations.images]
    if unlisted:
        notes.append(
            f'{len(unlisted):,} objects are of images that "images" in {annotations.path} does not list, and are left '
            f"out: {some(dict.fromkeys(unlisted))}."
        )


def _check_classes(
    results: Results, annotations: Annotations, reading: Reading, is_chosen: bool, notes: list[str]
) -> None:
    """Classes that were not annotated are left out only at the user's word, since they may be misnumbered."""
    places = readings.class_places(annotations, reading.class_numbers)
    unknown = [key for key in results.boxes.category_ids if key not in places]
    if not unknown:
        return
    named = dict.fromkeys(unknown)
    finding = f"{len(unknown):,} results have a category_id that stands for no annotated class: {some(named)}."
    if is_chosen:
        notes.append(f"{finding} They are left out, here and by experiment=apply.")
        return
    used = set(results.boxes.category_ids)
    fixes = [
        f"If the results' class numbers are {meaning}, set data.class_numbers={name}."
        for name, meaning in CLASS_NUMBERS.items()
        if used <= set(readings.class_places(annotations, name))
    ]
    fixes.append("If the detector has classes that were not annotated, data.class_numbers=ids leaves them out.")
    raise InputError(f"{finding} The annotations have the ids {some(annotations.categories, 10)}. {' '.join(fixes)}")
