"""Count bad values on the device, example by example, so that they can be reported later without waiting now."""

import torch
from torch import Tensor

from lightning_crc.functional.limits import ROUNDING

# The in-place comparisons below keep their 0/1 result in float32, where CPU kernels are vectorised.


def audit_preds(preds: Tensor) -> tuple[Tensor, Tensor]:
    """Count each example's NaN values, and those outside [0, 1]. ``preds`` is float32 of shape ``(N, ...)``."""
    rest = tuple(range(1, preds.ndim))
    scratch = preds.clamp(-ROUNDING, 1 + ROUNDING)
    outside = scratch.ne_(preds).sum(rest).long()
    return scratch.copy_(preds).ne_(preds).sum(rest).long(), outside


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
