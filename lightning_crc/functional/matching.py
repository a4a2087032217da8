"""COCO's matching of boxes to objects, for all images of a batch at once. A detection loss counts its result.

Within an image and a class, boxes take their turn from the highest score down. Each takes the free object with which
it has the highest IoU, if that is high enough. No box depends on one of lower score, so one matching serves every
threshold. A *pair* is a box and an object of the same image and class.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_crc.functional.boxes import overlaps

PAIRS_AT_ONCE = 2**18
_HIGHEST_IOU = 1 - 1e-10  # What a threshold of 1 stands for, since rounding can keep equal boxes below it.


class Boxes(NamedTuple):
    """What a detector found, with a row for each box of any image. ``coordinates`` has the shape ``(k, 4)``."""

    image: Tensor
    coordinates: Tensor
    labels: Tensor
    scores: Tensor


class Objects(NamedTuple):
    """What there is to find, likewise."""

    image: Tensor
    coordinates: Tensor
    labels: Tensor
    is_crowd: Tensor


class Verdicts(NamedTuple):
    """For each box. One that is neither lies in a crowd, and is not counted."""

    is_right: Tensor
    is_false: Tensor


class _Pairs(NamedTuple):
    box: Tensor
    object: Tensor

    def select(self, index: Tensor) -> "_Pairs":
        return _Pairs(self.box[index], self.object[index])


def match(boxes: Boxes, objects: Objects, iou_threshold: float) -> Verdicts:
    """Judge each box. Coordinates are float64, as left, top, width and height.

    Ties follow pycocotools: of equal scores the earlier box goes first, and of equal IoUs the later object is taken.
    """
    is_right = torch.zeros_like(boxes.image, dtype=torch.bool)
    is_in_crowd = torch.zeros_like(is_right)
    is_taken = torch.zeros_like(objects.is_crowd)
    for pairs in _pairs_in_turn(boxes, objects):
        is_crowd = objects.is_crowd[pairs.object]
        iou = overlaps(boxes.coordinates[pairs.box], objects.coordinates[pairs.object], is_crowd)
        is_close = iou >= min(iou_threshold, _HIGHEST_IOU)
        is_in_crowd.index_fill_(0, pairs.box[is_close & is_crowd], True)
        is_open = is_close & ~is_crowd & ~is_taken[pairs.object]
        _take_objects(_by_preference(pairs.select(is_open), iou[is_open]), is_right, is_taken)
    return Verdicts(is_right=is_right, is_false=~is_right & ~is_in_crowd)


def _pairs_in_turn(boxes: Boxes, objects: Objects) -> Iterator[_Pairs]:
    """Yield all pairs in chunks: boxes from the highest score down, and for each box its objects in their order."""
    if not len(boxes.image) or not len(objects.image):
        return
    classes, class_places = torch.cat([boxes.labels, objects.labels]).unique(return_inverse=True)
    groups = torch.cat([boxes.image, objects.image]) * len(classes) + class_places
    box_order = boxes.scores.argsort(descending=True, stable=True)
    box_groups = groups[box_order]
    object_groups, object_order = groups[len(box_order) :].sort(stable=True)
    first_objects = torch.searchsorted(object_groups, box_groups)
    object_counts = torch.searchsorted(object_groups, box_groups, right=True) - first_objects

    first_pairs = object_counts.cumsum(0) - object_counts
    _, chunk_sizes = (first_pairs // PAIRS_AT_ONCE).unique_consecutive(return_counts=True)
    start = 0
    for size in chunk_sizes.tolist():
        turns = torch.repeat_interleave(object_counts[start : start + size]) + start
        pair_numbers = torch.arange(len(turns), device=turns.device) + first_pairs[start]
        object_places = first_objects[turns] + pair_numbers - first_pairs[turns]
        yield _Pairs(box_order[turns], object_order[object_places])
        start += size


def _by_preference(pairs: _Pairs, iou: Tensor) -> _Pairs:
    """Keep the boxes in turn, and order the pairs of each by falling IoU, with the later object first among equals."""
    turns = _starts_a_box(pairs).cumsum(0)
    by_iou = iou.argsort(stable=True).flip(0)
    return pairs.select(by_iou[turns[by_iou].argsort(stable=True)])


def _take_objects(pairs: _Pairs, is_right: Tensor, is_taken: Tensor) -> None:
    """Mark the boxes that get an object, and their objects, in a few rounds that each settle many boxes.

    A box gets its favourite among the free objects once no unsettled box before it could take that object. This is
    what it would get in its turn. Each round settles at least the first box of every image and class.
    """
    while len(pairs.box):
        numbers = torch.arange(len(pairs.box), device=pairs.box.device)
        first_claims = numbers.new_full(is_taken.shape, len(numbers))
        first_claims.scatter_reduce_(0, pairs.object, numbers, "amin")
        settled = pairs.select(_starts_a_box(pairs) & (first_claims[pairs.object] == numbers))
        is_right.index_fill_(0, settled.box, True)
        is_taken.index_fill_(0, settled.object, True)
        pairs = pairs.select(~is_right[pairs.box] & ~is_taken[pairs.object])


def _starts_a_box(pairs: _Pairs) -> Tensor:
    """Tell which pairs are the first of their box."""
    starts = torch.ones_like(pairs.box, dtype=torch.bool)
    starts[1:] = pairs.box[1:] != pairs.box[:-1]
    return starts
