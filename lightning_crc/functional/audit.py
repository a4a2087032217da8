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
    """Labels and what to keep as int32, valid until the next audit, and a bound on the size of the scores."""

    labels: Tensor
    keep: Tensor | None
    reach: float = math.inf  # Where it is finite, no score is NaN.


class Faults:
    """Each example's NaN scores, scores outside [0, 1] and bad labels, and one of those labels.

    Unless the scores are probabilities, only whether any lies outside matters, and that may be all that is counted.
    """

    def __init__(self, examples: int, device: torch.device, *, probabilities: bool) -> None:
        self.counts = torch.zeros(examples, 3, dtype=torch.long, device=device)
        self.bad_label = torch.zeros(examples, dtype=torch.float32, device=device)
        self._probabilities = probabilities

    def audit(self, preds: Tensor, target: Tensor, classes: int, ignore_index: int | None) -> Audit:
        """Add those of float32 scores ``(N, C, P)`` and their labels."""
        if is_free_to_read(preds):
            screened = self._screen(preds, target, classes, ignore_index)
            if screened is not None:
                return screened
        labels, keep, bad, example = read_labels(target, classes, ignore_index)
        self.counts += torch.stack([*audit_preds(preds), bad], 1)
        self.bad_label = torch.where(bad > 0, example, self.bad_label)
        return Audit(labels.int(), None if keep is None else keep.int())

    def _screen(self, preds: Tensor, target: Tensor, classes: int, ignore_index: int | None) -> Audit | None:
        """Show from a few extremes that there is nothing to count, or give None."""
        low, high = _extremes(preds)
        outside = not -ROUNDING <= low <= high <= 1 + ROUNDING
        if math.isnan(low) or (outside and self._probabilities):
            return None
        if ignore_index is not None and abs(ignore_index) >= 2**31:
            return None
        # Narrowing would wrap a huge label round to a valid one.
        if target.dtype == torch.long and not all(abs(int(end)) < 2**31 for end in target.aminmax()):
            return None
        labels = scratch("labels", target, torch.int32).copy_(_as_numbers(target))
        if target.is_floating_point() and scratch("spare", labels).copy_(labels).ne_(target).amax():
            return None
        keep = None
        if ignore_index is not None:
            keep = scratch("keep", labels, torch.int32).copy_(labels).ne_(ignore_index)
            labels.mul_(keep)
        if target.dtype != torch.bool and not all(0 <= int(end) < classes for end in labels.aminmax()):
            return None
        if outside:
            self.counts[:, 1] = 1
        return Audit(labels, keep, max(-low, high))
