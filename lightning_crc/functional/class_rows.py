"""Counts and checks for a classifier's outputs ``(N, C)``, in few passes over a device's memory.

The losses of classifiers call this in ``update``. Their scores come from ``scores.py``, as those of ``predict`` do.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_crc.functional.audit import audit_preds, read_labels
from lightning_crc.functional.counts import count_flagged
from lightning_crc.functional.grid import Grid
from lightning_crc.functional.limits import ROUNDING, chunk_size, counting_type, is_free_to_read

_LOWEST = torch.finfo(torch.float32).min
_MEMORY_PER_INPUT_BYTE = 2.5
_NEGLIGIBLE_BYTES = 2**20  # To split less working memory than this would only add launches.


def split_rows(preds: Tensor, target: Tensor, bytes_per_row: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Split a batch into runs of examples, given the working memory that one example needs.

    A CPU takes what fits its cache. Another device takes what fits in a small multiple of the batch's own memory.
    """
    rows = chunk_size(preds.device) // math.prod(preds.shape[1:])
    if preds.device.type != "cpu":
        input_bytes = preds.numel() * preds.element_size() + target.numel() * target.element_size()
        budget = max(_NEGLIGIBLE_BYTES, int(_MEMORY_PER_INPUT_BYTE * input_bytes))
        rows = min(rows, budget // bytes_per_row)
    if rows >= len(preds):
        return iter([(preds, target)])
    rows = max(1, rows)
    return zip(preds.split(rows), target.split(rows), strict=True)


def cuts_that_flag(scores: Tensor, grid: Grid) -> Tensor:
    """Count the cuts that flag each float32 score, which are the lowest so many."""
    # A cut of −inf flags every score, and no other cut flags −inf or NaN.
    comparable = scores.nan_to_num(nan=_LOWEST, posinf=math.inf, neginf=_LOWEST)
    return torch.bucketize(comparable.contiguous(), grid.tensor("cuts", scores))


def set_sizes(scores: Tensor, grid: Grid) -> Tensor:
    """Count the float32 scores of each row of ``(N, C)`` that each of m cuts flags, shape ``(N, 1, m)``."""
    if is_free_to_read(scores):  # A CPU is quicker at many passes of arithmetic than at one search.
        return count_flagged(scores, grid)
    examples, classes = scores.shape
    # A set starts with every class, and loses each at the first cut that does not flag it.
    changes = scores.new_zeros(examples, len(grid.cuts) + 1, dtype=torch.int32)
    changes[:, 0].fill_(classes)
    changes.scatter_add_(1, cuts_that_flag(scores, grid), changes.new_full((), -1).expand_as(scores))
    return changes[:, :-1].cumsum(1, dtype=torch.int32).to(counting_type(classes))[:, None]


def count_in_rows(mask: Tensor) -> Tensor:
    """Count what is true in each row of ``(N, C)``, in a narrow type. The result may share the mask's memory."""
    if mask.shape[1] == 1:
        return mask[:, 0].view(torch.uint8)
    return mask.sum(1, dtype=counting_type(mask.shape[1]))


def audit_rows(preds: Tensor) -> tuple[Tensor, Tensor]:
    """Count the NaN values of each row of float32 ``(N, C)``, and those outside [0, 1]."""
    if is_free_to_read(preds):  # A CPU is quicker at comparisons that give floats.
        return audit_preds(preds)
    is_inside = (preds >= -ROUNDING).logical_and_(preds <= 1 + ROUNDING)
    return count_in_rows(preds.isnan()), count_in_rows(is_inside.logical_not_())


def read_binary_labels(target: Tensor, ignore_index: int | None) -> tuple[Tensor, Tensor, Tensor]:
    """Read labels ``(N, C)`` of any type that should be 0 or 1.

    Returns:
        The labels as int8, with −1 where they are ignored; and for each example the number of bad labels and, where
        there are any, one of them.
    """
    if is_free_to_read(target):  # A CPU is quicker at comparisons that give floats.
        labels, is_labelled, bad_labels, bad_label = read_labels(target, 2, ignore_index)
        if is_labelled is not None:
            labels.add_(is_labelled).sub_(1)
        return labels.to(torch.int8), bad_labels, bad_label
    given = target.to(torch.float32, copy=True)
    is_ignored = None
    if ignore_index is not None:
        is_ignored = given == ignore_index
        given.masked_fill_(is_ignored, 0.0)
    is_positive = given >= 1
    is_bad = given != is_positive
    labels = is_positive.view(torch.int8)
    if is_ignored is not None:
        labels.sub_(is_ignored.view(torch.int8))
    return labels, count_in_rows(is_bad), _one_bad_label(given, is_bad)


def _one_bad_label(given: Tensor, is_bad: Tensor) -> Tensor:
    """Give each row's highest bad label, or its lowest if none is positive. It overwrites ``given``."""
    if given.shape[1] == 1:
        return given[:, 0]
    bad_labels = given.mul_(is_bad)
    highest = bad_labels.amax(1)
    return torch.where(highest > 0, highest, bad_labels.amin(1))
