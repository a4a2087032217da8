"""The common mistakes in boxes and their labels, and what to tell the user. ``detection.py`` calls these.

``update`` counts the signs of each mistake for every image, and ``compute`` judges their totals. A verdict thus rests
on all the data, and not on one batch.
"""

import math
from itertools import islice, product
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_crc.functional.boxes import BOX_FORMATS, BoxFormat, overlaps, to_xywh
from lightning_crc.functional.matching import Boxes, Objects
from lightning_crc.losses.box_inputs import DetectionBatch

_LARGEST_NORMALISED = 1.5  # A box in [0, 1] may stick out of its image.
_SMALLEST_IN_PIXELS = 4
# So many swapped boxes are only warned of. Published annotations have a few, and so do detectors that clip boxes.
_STRAY_BOXES = 5
_STRAY_SHARE = 0.01
_HIT_IOU = 0.5
_ENOUGH_FOR_A_PATTERN = 30  # Objects.
_AT_THE_EDGE = 0.03  # The share of objects that touch the left or top edge of their image, at the least.
_STICKING_OUT = 0.1  # The share of objects beyond those edges that is suspect.

_LABEL_SHIFTS = (1, -1)
_FORMAT_PAIRS = tuple(product(BOX_FORMATS, BOX_FORMATS))  # Of the boxes and of the objects.


class _Geometry(NamedTuple):
    """How many of the boxes, or of the objects, are of each kind. The last three go by the numbers as they came."""

    total: int
    not_finite: int
    swapped: int
    normalised: int
    in_pixels: int
    could_be_corners: int  # The third and fourth are above the first and second.
    centre_at_edge: int  # Read as a centre and a size, it touches the left or top edge.
    centre_sticks_out: int  # Read so, it lies clearly beyond that edge.


class _Signs(NamedTuple):
    """The totals of all images. A *hit* is an image whose best box lies on an object of its class."""

    boxes: _Geometry
    objects: _Geometry
    images_with_both: int
    hits_by_shift: dict[int, int]  # With this added to the boxes' labels.
    hits_by_formats: dict[tuple[BoxFormat, BoxFormat], int]


def count_by_image(image: Tensor, marks: Tensor, images: int) -> Tensor:
    """Count the true marks of each image, from a row of marks for each box."""
    return image.new_zeros(images, *marks.shape[1:]).index_add_(0, image, marks.long())


def count_signs(batch: DetectionBatch, box_format: BoxFormat) -> Tensor:
    """Give a row for each image, with the fields of ``_Signs`` side by side."""
    boxes = count_by_image(batch.boxes.image, _geometry_marks(batch.boxes.coordinates, box_format), batch.images)
    objects = count_by_image(batch.objects.image, _geometry_marks(batch.objects.coordinates, box_format), batch.images)
    return torch.cat([boxes, objects, _hits(batch, box_format)], 1)


def _totals(signs: Tensor) -> _Signs:
    totals = iter(signs.sum(0).tolist())

    def following(count: int) -> list[int]:
        return list(islice(totals, count))

    return _Signs(
        boxes=_Geometry(*following(len(_Geometry._fields))),
        objects=_Geometry(*following(len(_Geometry._fields))),
        images_with_both=next(totals),
        hits_by_shift=dict(zip(_LABEL_SHIFTS, following(len(_LABEL_SHIFTS)), strict=True)),
        hits_by_formats=dict(zip(_FORMAT_PAIRS, following(len(_FORMAT_PAIRS)), strict=True)),
    )


def _geometry_marks(coordinates: Tensor, box_format: BoxFormat) -> Tensor:
    """Give the fields of ``_Geometry`` for each box."""
    first, second = coordinates.chunk(2, 1)
    reach = coordinates.abs().amax(1)
    edge = first - second / 2
    marks = [
        torch.ones_like(reach, dtype=torch.bool),
        ~coordinates.isfinite().all(1),
        (to_xywh(coordinates, box_format)[:, 2:] < 0).any(1),
        (reach <= _LARGEST_NORMALISED) & (coordinates != coordinates.round()).any(1),
        reach > _SMALLEST_IN_PIXELS,
        (second > first).all(1),
        (edge.abs() < 0.01 * second).any(1),
        (edge < -0.1 * second).any(1),
    ]
    return torch.stack(marks, 1)


def _hits(batch: DetectionBatch, box_format: BoxFormat) -> Tensor:
    """Tell for each image whether it has boxes and objects, and whether it is a hit under each other reading."""
    if not len(batch.boxes.image):
        return batch.boxes.image.new_zeros(batch.images, 1 + len(_LABEL_SHIFTS) + len(_FORMAT_PAIRS))
    objects = batch.objects
    best = _best_box_for(objects, batch.boxes, batch.images)
    has_box = best.image == objects.image
    box_forms = {name: to_xywh(best.coordinates, name) for name in BOX_FORMATS}
    object_forms = {name: to_xywh(objects.coordinates, name) for name in BOX_FORMATS}
    pair_boxes = torch.stack([box_forms[of_boxes] for of_boxes, _ in _FORMAT_PAIRS])
    pair_objects = torch.stack([object_forms[of_objects] for _, of_objects in _FORMAT_PAIRS])
    iou = overlaps(pair_boxes, pair_objects, is_crowd=torch.zeros_like(objects.is_crowd))
    is_close = dict(zip(_FORMAT_PAIRS, iou >= _HIT_IOU, strict=True))
    marks = [has_box]
    marks += [is_close[box_format, box_format] & (best.labels + shift == objects.labels) for shift in _LABEL_SHIFTS]
    has_same_label = best.labels == objects.labels
    marks += [is_close[formats] & has_same_label for formats in _FORMAT_PAIRS]
    return count_by_image(objects.image, torch.stack(marks, 1) & has_box[:, None], batch.images).clamp_(max=1)


def _best_box_for(objects: Objects, boxes: Boxes, images: int) -> Boxes:
    """Give for each object the highest-scoring box of its image, or a box of another image where that has none."""
    by_score = boxes.scores.argsort(stable=True)
    ranks = torch.arange(len(by_score), device=by_score.device)
    best_ranks = ranks.new_zeros(images).scatter_reduce_(0, boxes.image[by_score], ranks, "amax")
    rows = by_score[best_ranks[objects.image]]
    return Boxes(*(column[rows] for column in boxes))


def review_boxes(signs: Tensor, box_format: BoxFormat) -> list[str]:
    """Raise for boxes that cannot be right, and give a warning about those that are only suspect."""
    totals = _totals(signs)
    _refuse_broken(totals.boxes, "preds", box_format)
    _refuse_broken(totals.objects, "target", box_format)
    _refuse_two_scales(totals.boxes, totals.objects, "`preds`", "`target`")
    _refuse_two_scales(totals.objects, totals.boxes, "`target`", "`preds`")
    suspicions = [
        _swapped(totals.boxes, "preds", box_format),
        _swapped(totals.objects, "target", box_format),
        _shifted_labels(totals, box_format),
        _two_formats(totals, box_format),
        _other_format(totals, box_format),
    ]
    return [suspicion for suspicion in suspicions if suspicion is not None]


def _refuse_broken(geometry: _Geometry, name: str, box_format: BoxFormat) -> None:
    if geometry.not_finite:
        raise ValueError(
            f"{geometry.not_finite:,} of the {geometry.total:,} boxes in `{name}` have a NaN or infinite coordinate. "
            "Check the model for divergence and the annotations for gaps, or drop those boxes."
        )
    if geometry.swapped > max(_STRAY_BOXES, _STRAY_SHARE * geometry.total):
        raise ValueError(_swapped(geometry, name, box_format))


def _swapped(geometry: _Geometry, name: str, box_format: BoxFormat) -> str | None:
    if not geometry.swapped:
        return None
    fix = "Give the width and the height as positive numbers."
    if box_format == "xyxy":
        fix = "If the last two numbers are a size, set `box_format='xywh'` or `'cxcywh'`. Otherwise sort the corners."
    return (
        f"{geometry.swapped:,} of the {geometry.total:,} boxes in `{name}` have swapped corners: with "
        f"`box_format={box_format!r}`, their width or height is negative, so they match nothing. {fix}"
    )


def _refuse_two_scales(small: _Geometry, large: _Geometry, small_name: str, large_name: str) -> None:
    is_normalised = not small.in_pixels and small.normalised > small.total / 2
    if is_normalised and large.in_pixels > large.total / 2:
        raise ValueError(
            f"The boxes in {small_name} are normalised to [0, 1], but those in {large_name} are in pixels, so none "
            f"can match. Multiply those in {small_name} by their image's width and height."
        )


def _is_clearly_better(hits: int, totals: _Signs, box_format: BoxFormat) -> bool:
    """Tell whether another reading has far more hits than the user's: by a sign test, or most against none."""
    as_given = totals.hits_by_formats[box_format, box_format]
    if not as_given and hits > max(1, totals.images_with_both / 2):
        return True
    return hits > 2 * as_given and hits - as_given > 3 * math.sqrt(hits + as_given)


def _evidence(hits: int, totals: _Signs, box_format: BoxFormat) -> str:
    return (
        f"the best box lies on an object of its class in {hits:,} of {totals.images_with_both:,} images, against "
        f"{totals.hits_by_formats[box_format, box_format]:,} as given"
    )


def _shifted_labels(totals: _Signs, box_format: BoxFormat) -> str | None:
    shift, hits = max(totals.hits_by_shift.items(), key=lambda item: item[1])
    if not _is_clearly_better(hits, totals, box_format):
        return None
    return (
        f"The class numbers of `preds` and `target` seem to differ by one: with {shift:+d} added to the labels of "
        f"`preds`, {_evidence(hits, totals, box_format)}. Number the classes of both alike."
    )


def _two_formats(totals: _Signs, box_format: BoxFormat) -> str | None:
    mixed = {formats: hits for formats, hits in totals.hits_by_formats.items() if len(set(formats)) > 1}
    (of_boxes, of_objects), hits = max(mixed.items(), key=lambda item: item[1])
    if not _is_clearly_better(hits, totals, box_format):
        return None
    return (
        f"`box_format={box_format!r}` seems wrong for one side: with `preds` read as {of_boxes!r} and `target` as "
        f"{of_objects!r}, {_evidence(hits, totals, box_format)}. Convert both to one format, as with "
        "`torchvision.ops.box_convert`."
    )


def _other_format(totals: _Signs, box_format: BoxFormat) -> str | None:
    """Notice a format that is wrong for both sides. The boxes then still match, so only their numbers can tell."""
    objects = totals.objects
    if objects.total < _ENOUGH_FOR_A_PATTERN or box_format == "xyxy":  # Sizes that are read as corners are refused.
        return None
    looks_centred = not objects.centre_sticks_out and objects.centre_at_edge >= max(10, _AT_THE_EDGE * objects.total)
    if objects.could_be_corners == objects.total and totals.boxes.could_be_corners == totals.boxes.total:
        likely = "xyxy"
        sign = "in every box, the last two numbers are above the first two, as with corners"
    elif box_format == "xywh" and looks_centred:
        likely = "cxcywh"
        sign = "read as centres, many objects touch the image's edge and none lies beyond it"
    elif box_format == "cxcywh" and objects.centre_sticks_out > _STICKING_OUT * objects.total:
        likely = "xywh"
        sign = f"{objects.centre_sticks_out:,} of {objects.total:,} objects reach beyond the image's left or top edge"
    else:
        return None
    return f"`box_format={box_format!r}` may be wrong: {sign}. If so, the IoUs are too: set `box_format={likely!r}`."


def bad_labels_error(count: int, value: float, num_classes: int | None) -> str:
    if num_classes is None:
        return f"The labels of boxes and objects must be whole numbers, but {count:,} are not, such as {value:g}."
    return (
        f"With `num_classes={num_classes}`, the labels of boxes and objects must be whole numbers from 0 to "
        f"{num_classes - 1}, but {count:,} are not, such as {value:g}. If the classes are numbered from 1, as in "
        f"torchvision, set `num_classes={num_classes + 1}, classes=range(1, {num_classes + 1})`. Check that the class "
        "numbers of `preds` and `target` do not differ by one."
    )


def no_objects_warning(classes: list[int] | None) -> str:
    """Word the warning for data with nothing to find. ``classes`` is None where all share one threshold."""
    if classes is None:
        return "No image in `target` has an object that is not a crowd. Check the annotations and `iscrowd`."
    return (
        f"No image in `target` has an object of the classes {classes}. List the others in `classes=`, and leave out "
        "any number that is no class, such as torchvision's background, 0."
    )
