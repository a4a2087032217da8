"""Count bad values on the device, example by example, so that they can be reported later without waiting now."""

import math

import torch
from torch import Tensor

from lightning_crc.functional.limits import ROUNDING

NOT_ONE_HOT = -math.inf
"""The bad label that stands for an item of a one-hot target that is not one-hot."""

_SPOT_CHECKS = 16

# The in-place comparisons below keep their 0/1 result in float32, where CPU kernels are vectorised.


def audit_preds(preds: Tensor) -> tuple[Tensor, Tensor]:
    """Count each example's NaN values, and those outside [0, 1]. ``preds`` is float32 of shape ``(N, ...)``."""
    rest = tuple(range(1, preds.ndim))
    scratch = preds.clamp(-ROUNDING, 1 + ROUNDING)
    outside = scratch.ne_(preds).sum(rest).long()
    return scratch.copy_(preds).ne_(preds).sum(rest).long(), outside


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
    given = (target.view(torch.uint8) if target.dtype == torch.bool else target).to(torch.float32, copy=True)
    keep = None
    if ignore_index is not None:
        keep = given.clone().ne_(ignore_index)
        given.mul_(keep)
    labels = given.clamp(0, classes - 1)
    if target.is_floating_point():
        labels.nan_to_num_(0.0).floor_()
    bad = labels.clone().ne_(given)
    given.mul_(bad)
    lowest, highest = given.amin(rest), given.amax(rest)
    return labels, keep, bad.sum(rest).long(), torch.where(highest > 0, highest, lowest)
