"""Recall as a NumPy array, for ``tradeoff`` and for the command's reports and studies."""

import numpy as np
from numpy.typing import NDArray

from lightning_crc.losses.loss_curves import LossCurves, mean_losses


def recall_at(misses: LossCurves, thresholds: NDArray) -> NDArray:
    """Give the mean recall, shape ``(C, k)``, from the curves of ``FNRLoss``.

    Examples without the class are left out: their FNR is 0 by convention, which would flatter a rare class.
    """
    grid = misses.thresholds.numpy(force=True)
    flag_none = np.inf if misses.scale == "raw" else 1
    columns = np.searchsorted(grid, thresholds).clip(max=len(grid) - 1)
    if not np.all((grid[columns] == thresholds) | (thresholds >= flag_none)):
        raise ValueError("`misses` was measured at other thresholds. Give both losses the same `thresholds`.")
    # Only a grid that reaches flag-none tells an empty target from one that is always found.
    has_class = None
    if grid[-1] >= flag_none:
        has_class = misses.losses[..., -1].numpy(force=True) > 0
    return np.where(thresholds >= flag_none, 0.0, 1 - mean_losses(misses, has_class)[:, columns])
