"""Count bad values on the device, example by example, so that they can be reported later without waiting now."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_crc.functional.limits import ROUNDING, is_free_to_read
from lightning_crc.functional.scratch import scratch

NOT_ONE_HOT = -math.inf
"""The bad label that stands for an item of a one-hot target that is not one-hot."""

_SPOT_CHECKS = 16
_INTEGERS = (torch.uint8, torch.int8, torch.int16, torch.int32, torch.int64)  # Those that have all operations.
_LARGEST_INT32 = 2**31 - 1

# The in-place comparisons below keep their 0/1 result in float32, where CPU kernels are vectorised.


def audit_preds(preds: Tensor) -> tuple[Tensor, Tensor]:
    """Count each example's NaN values, and those outside [0, 1]. ``preds`` is float32 of shape ``(N, ...)``."""
    rest = tuple(range(1, preds.ndim))
    spare = preds.clamp(-ROUNDING, 1 + ROUNDING)
    outside = spare.ne_(preds).sum(rest).long()
    return spare.copy_(preds).ne_(preds).sum(rest).long(), outside


def labels_of_one_hot(target: Tensor, ignore_index: int | None) -> Tensor:
    """Turn a one-hot target ``(N, C, P)`` into float32 labels ``(N, 1, P)``, with ``NOT_ONE_HOT`` for any other item.

    An item that holds ``ignore_index`` in every channel gets that label, unless it is 0 or 1, which name classes.

    >>> labels_of_one_hot(torch.tensor([[[0, 1, 9], [1, 1, 9]]]), ignore_index=9).tolist()
    [[[1.0, -inf, 9.0]]]
    """
    given = target.float()
    classes = torch.arange(given.shape[1], device=given.device, dtype=torch.float32)[:, None]
    one_hot = (given.clone().ne_(0).sum(1, keepdim=True) == 1) & (given.sum(1, keepdim=True) == 1)
    labels = torch.where(one_hot, (given * classes).sum(1, keepdim=True), NOT_ONE_HOT)
    if ignore_index is None or ignore_index in (0, 1):
        return labels
    return labels.masked_fill_((given == ignore_index).all(1, keepdim=True), ignore_index)


def looks_one_hot(target: Tensor, ignore_index: int | None) -> Tensor:
    """Tell for each example of ``(N, C, P)`` whether its channels sum to 1, or are ignored, at a few spread places."""
    sample = target[..., :: math.ceil(target.shape[2] / _SPOT_CHECKS)].float()
    passed = sample.sum(1) == 1
    if ignore_index is not None:
        passed |= (sample == ignore_index).all(1)
    return passed.all(1)


def _as_numbers(target: Tensor) -> Tensor:
    """View bools as bytes, which convert to other types faster."""
    if target.dtype == torch.bool:
        return target.view(torch.uint8)
    return target


def _extremes(values: Tensor) -> tuple[float, float]:
    """Give the least and the largest value. One pass finds both, but only contiguous values need no copy for it."""
    if values.is_contiguous():
        low, high = values.aminmax()
        return float(low), float(high)
    return float(values.amin()), float(values.amax())


def read_labels(target: Tensor, classes: int, ignore_index: int | None) -> tuple[Tensor, Tensor | None, Tensor, Tensor]:
    """Bring labels of any type to float32 whole numbers below ``classes``, and count those that were not.

    Args:
        target: Shape ``(N, ...)``.
        classes: Number of labels allowed.
        ignore_index: A label that marks items to leave out.

    Returns:
        The labels; 1 for items to keep and 0 for ignored ones (None without ``ignore_index``); and for each example
        the number of bad labels and one of them.
    """
    rest = tuple(range(1, target.ndim))
    given = _as_numbers(target).to(torch.float32, copy=True)
    keep = None
    if ignore_index is not None:
        keep = given.clone().ne_(ignore_index)
        given.mul_(keep)
    labels = given.clamp(0, classes - 1)
    if target.is_floating_point():
        labels.nan_to_num_(0.0).floor_()
    bad = labels.clone().ne_(given)
    given.mul_(bad)
    lowest = given.amin(rest)
    highest = given.amax(rest)
    return labels, keep, bad.sum(rest).long(), torch.where(highest > 0, highest, lowest)


class Audit(NamedTuple):
    """Valid labels and which items to ignore, to be used before the next audit, and a bound on the scores' size."""

    labels: Tensor  # Integers, and 0 for an ignored item.
    ignored: Tensor | None  # 0/1.
    reach: float = math.inf  # Where it is finite, no score is NaN.


def _count(marked: Tensor) -> Tensor:
    """Count each example's marks in a chunk ``(N, C, P)``. A sum first converts all of them to its own type."""
    return marked.sum((1, 2), dtype=torch.int32)


def _extremes_by_example(values: Tensor) -> tuple[Tensor, Tensor]:
    """Give each example's least and largest value in a chunk ``(N, C, P)``, in one pass and with no copy."""
    lowest, highest = values.aminmax(dim=2)
    return lowest.amin(1), highest.amax(1)


def _are_within(labels: Tensor, lowest: int, highest: int) -> bool:
    low, high = _extremes(labels)
    return lowest <= low and high <= highest


class Faults:
    """Each example's NaN scores, scores outside [0, 1] and bad labels, and one of those labels.

    Unless the scores are probabilities, only whether any lies outside matters, and that is all that is counted.
    """

    def __init__(self, examples: int, device: torch.device, *, probabilities: bool) -> None:
        self.counts = torch.zeros(examples, 3, dtype=torch.long, device=device)
        self.bad_label = torch.zeros(examples, dtype=torch.float32, device=device)
        self._probabilities = probabilities

    def audit(self, preds: Tensor, target: Tensor, classes: int, ignore_index: int | None) -> Audit:
        """Add those of float32 scores ``(N, C, P)`` and their labels."""
        target = _as_numbers(target)
        if is_free_to_read(preds):
            screened = self._screen(preds, target, classes, ignore_index)
            if screened is not None:
                return screened
        self._add_scores(preds)
        if target.dtype in _INTEGERS:
            return self._add_integers(target, classes, ignore_index)
        labels, keep, bad, example = read_labels(target, classes, ignore_index)
        self._add_bad_labels(bad, example)
        return Audit(labels.int(), None if keep is None else keep == 0)

    def _add_scores(self, preds: Tensor) -> None:
        self.counts[:, 0].add_(_count(preds.isnan()))
        if self._probabilities:
            self.counts[:, 1].add_(_count(preds.clamp(-ROUNDING, 1 + ROUNDING) != preds))
            return
        lowest, highest = _extremes_by_example(preds)
        inside = (lowest >= -ROUNDING) & (highest <= 1 + ROUNDING)
        self.counts[:, 1].masked_fill_(~inside, 1)

    def _add_integers(self, target: Tensor, classes: int, ignore_index: int | None) -> Audit:
        """Check labels in their own type, in which none can wrap round. A number that it cannot hold would."""
        held = torch.iinfo(target.dtype)
        ignored = None
        if ignore_index is not None and held.min <= ignore_index <= held.max:
            ignored = target == ignore_index
            target = target.masked_fill(ignored, 0)
        last = min(classes - 1, held.max)
        labels = target.clamp(0, last)
        lowest, highest = _extremes_by_example(target)
        example = torch.where(highest > last, highest, lowest)
        self._add_bad_labels(_count(labels != target), example.float())
        return Audit(labels, ignored)

    def _add_bad_labels(self, count: Tensor, example: Tensor) -> None:
        self.counts[:, 2].add_(count)
        self.bad_label = torch.where(count > 0, example, self.bad_label)

    def _screen(self, preds: Tensor, target: Tensor, classes: int, ignore_index: int | None) -> Audit | None:
        """Show from a few extremes that there is nothing to count, or give None."""
        low, high = _extremes(preds)
        outside = not -ROUNDING <= low <= high <= 1 + ROUNDING
        if math.isnan(low) or (outside and self._probabilities):
            return None
        screened = _screen_labels(target, classes, ignore_index)
        if screened is None:
            return None
        if outside:
            self.counts[:, 1] = 1
        return screened._replace(reach=max(-low, high))


def _screen_labels(target: Tensor, classes: int, ignore_index: int | None) -> Audit | None:
    """Give labels as int32, which a CPU adds with vector instructions, or None if some may be bad."""
    if ignore_index is not None and abs(ignore_index) > _LARGEST_INT32:
        return None
    labels = scratch("labels", target, torch.int32).copy_(target)
    if target.is_floating_point() and scratch("spare", labels).copy_(labels).ne_(target).amax():
        return None
    if ignore_index is None and target.dtype in _INTEGERS:
        return Audit(labels, None) if _are_within(target, 0, classes - 1) else None
    # Narrowing wraps a huge label round to a valid one.
    if target.dtype == torch.long and not _are_within(target, -_LARGEST_INT32, _LARGEST_INT32):
        return None
    ignored = None
    if ignore_index is not None:
        ignored = torch.eq(labels, ignore_index, out=scratch("ignored", labels, torch.int32))
        labels.sub_(ignored, alpha=ignore_index)
    return Audit(labels, ignored) if _are_within(labels, 0, classes - 1) else None
