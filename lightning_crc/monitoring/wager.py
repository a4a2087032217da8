"""The test behind both alarms: bets against "the mean is at most the limit", whose wealth may be read at any time.

Eight bets have the stakes λ_k = 2⁻ᵏ/L. A reserve r(t) = (1 + t/100)^(−1/2) pays a little into each at every step. For
the value x that comes after t others, and counts d::

    W_k ← (W_k + r(t) − r(t + 1)) (1 + λ_k d (x − L))

The wealth is the mean of the W_k plus r(t + 1). While the mean stays within the limit, the chance that it ever reaches
1/δ is at most δ. docs/guarantees.md has the proof.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

BETS = 8
_STAKES = 0.5 ** np.arange(1, BETS + 1)[:, None]
_RESERVE_STEPS = 100
_BLOCK = 512  # Every factor is at least ½, so the product of so many is still a normal float.


@dataclass(frozen=True, kw_only=True)
class Wager:
    """The state of one test.

    Within a block of steps, W_k is kept as a product of factors times a sum, which NumPy can advance for many values at
    once. Blocks go by the number of steps, so no bit depends on how the values were cut into batches.

    Attributes:
        limit: L.
        level: δ.
        is_mirrored: Whether it watches 1 − x, and so rings when x falls below 1 − L.
        steps: t.
        products: For each bet, the product of its factors in this block.
        sums: W_k divided by that product.
        rang_at: The number of examples that had come when it rang. Its other fields then stay as they are.
    """

    limit: float
    level: float
    is_mirrored: bool = False
    steps: int = 0
    products: tuple[float, ...] = (1.0,) * BETS
    sums: tuple[float, ...] = (0.0,) * BETS
    rang_at: int | None = None

    def after(self, values: NDArray, counts: NDArray, arrivals: NDArray) -> "Wager":
        """Give the state after more values, each with its d above 0 and the number of examples that had come."""
        if self.is_mirrored:
            values = 1 - values
        gains = counts * (values - self.limit) / self.limit
        wager = self
        start = 0
        while start < len(gains) and wager.rang_at is None:
            stop = start + _BLOCK - wager.steps % _BLOCK
            wager = wager._within_block(gains[start:stop], arrivals[start:stop])
            start = stop
        return wager

    def _within_block(self, gains: NDArray, arrivals: NDArray) -> "Wager":
        reserve = 1 / np.sqrt(1 + np.arange(self.steps, self.steps + len(gains) + 1) / _RESERVE_STEPS)
        payments = reserve[:-1] - reserve[1:]
        # A product overflows only long after the alarm has rung.
        with np.errstate(over="ignore", invalid="ignore"):
            products = np.column_stack([self.products, 1 + _STAKES * gains]).cumprod(1)
            sums = np.column_stack([self.sums, payments / products[:, :-1]]).cumsum(1)
            # Python's `sum` adds the bets in one order, whatever the number of values.
            wealth = sum(products * sums) / BETS + reserve
        ringing = np.flatnonzero(wealth[1:] >= 1 / self.level)
        if not len(ringing):
            return self._moved_on(len(gains), products[:, -1], sums[:, -1])
        taken = int(ringing[0]) + 1
        wager = self._moved_on(taken, products[:, taken], sums[:, taken])
        return replace(wager, rang_at=int(arrivals[taken - 1]))

    def _moved_on(self, taken: int, products: NDArray, sums: NDArray) -> "Wager":
        steps = self.steps + taken
        if steps % _BLOCK == 0:
            sums = products * sums
            products = np.ones(BETS)
        return replace(self, steps=steps, products=tuple(products.tolist()), sums=tuple(sums.tolist()))

    def is_sound(self) -> bool:
        """Tell whether a stored state could be one of ours."""
        has_all_bets = len(self.products) == len(self.sums) == BETS
        is_in_range = 0 < self.limit < 1 and 0 < self.level < 1 and self.steps >= 0
        return has_all_bets and is_in_range and min(self.products) > 0 and min(self.sums) >= 0
