"""How much each row of a table of losses counts at each threshold: the d of ``functional/ratio.py``.

``classes_of`` makes one for each class, from the loss's description. Calibration, evaluation and plots all follow it.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc.functional.ratio import exact_sum


class Counting(NamedTuple):
    """d for n rows, as the product of a weight and of whether the row is skipped.

    Attributes:
        weights: Shape ``(n,)``, or None if all are 1.
        skipped_from: Shape ``(n,)``, the index of the first threshold at which the row is skipped. None if none is.
    """

    weights: Tensor | None = None
    skipped_from: Tensor | None = None

    @property
    def is_plain(self) -> bool:
        """Whether d is always 1, so that the risk is a plain mean."""
        return self.weights is None and self.skipped_from is None

    def select(self, rows: Tensor | slice) -> "Counting":
        return Counting(*(None if column is None else column[rows] for column in self))

    def weights_on_host(self) -> NDArray | None:
        if self.weights is None:
            return None
        return self.weights.cpu().numpy()

    def at(self, index: int, n: int) -> NDArray:
        """Give d at one threshold, shape ``(n,)``."""
        counts = self.weights_on_host()
        if counts is None:
            counts = np.ones(n)
        if self.skipped_from is None:
            return counts
        return counts * (index < self.skipped_from.cpu().numpy())

    def beside(self, losses: Tensor) -> Tensor:
        """Give d in a shape that broadcasts to that of the rows' losses, ``(n, m)``."""
        counts = losses.new_ones(len(losses), 1) if self.weights is None else self.weights[:, None]
        if self.skipped_from is None:
            return counts
        return counts * (torch.arange(losses.shape[1], device=losses.device) < self.skipped_from[:, None])

    def totals(self, n: int, m: int) -> NDArray:
        """Give Σ d at each of the m thresholds."""
        weights = self.weights_on_host()
        if self.skipped_from is None:
            return np.full(m, float(n) if weights is None else exact_sum(weights))
        leaving = np.bincount(self.skipped_from.cpu().numpy(), weights, m + 1)
        return np.cumsum(leaving[::-1], dtype=float)[::-1][1:]
