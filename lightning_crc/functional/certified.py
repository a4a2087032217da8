"""The level at which a scan from the safe end provably controls the expected loss. See docs/guarantees.md."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.stats import binom
from torch import Tensor

from lightning_crc.functional.candidates import first_true
from lightning_crc.functional.limits import TOLERANCE

_POINTS = 16384
_KNOT_EVERY = 256


def scan_from_safe_end(passes: Tensor) -> int:
    """Give the last threshold reached from the safe end, which is the last entry, before the first that fails."""
    if len(passes) <= 1:
        return 0
    steps = int(first_true(~passes[:-1].flip(0)))
    return len(passes) - 1 - steps


def _markov_bound(t: NDArray, n: int, risks: NDArray, total: float) -> NDArray:
    """Give E(t − Binomial(n, r))₊ / (t − total) for whole numbers t above ``total``."""
    others_below = binom.cdf(t - 2, n - 1, risks) if n > 1 else t >= 2  # P(Binomial(n − 1, r) ≤ t − 2)
    shortfall = t * binom.cdf(t - 1, n, risks) - n * risks * others_below
    return np.maximum(shortfall, 0.0) / (t - total)


def _best_t(n: int, risks: NDArray, total: float) -> NDArray:
    """Bisect for the t that minimises the bound. It falls and then rises in t, and is monotone between integers."""
    low = np.full(len(risks), np.floor(total) + 1)
    high = np.maximum(low, n)
    while (low < high).any():
        middle = (low + high) // 2
        falling = (_markov_bound(middle + 1, n, risks, total) < _markov_bound(middle, n, risks, total)) & (low < high)
        low = np.where(falling, middle + 1, low)
        high = np.where(falling, high, middle)
    return low


def risk_bound(level: float, n: int) -> float:
    """Give an upper bound on U(level, n): any t is valid, and a left Riemann sum of a falling function errs upward."""
    if level <= 0:
        return 1 / (n + 1)
    total = n * level + TOLERANCE
    spread = np.sqrt(level * (1 - level) / n) + 1 / n
    risks = level + spread * np.sinh(np.linspace(0, np.arcsinh((1 - level) / spread), _POINTS + 1))
    risks[-1] = 1.0
    knots = np.arange(0, _POINTS + 1, _KNOT_EVERY)
    t = np.floor(np.interp(np.arange(_POINTS), knots, _best_t(n, risks[knots], total)))
    tail = np.minimum(_markov_bound(t, n, risks[:-1], total), _markov_bound(t + 1, n, risks[:-1], total))
    return float(level + np.minimum.accumulate(np.minimum(tail, 1.0)) @ np.diff(risks))


@lru_cache(maxsize=256)
def certified_level(alpha: float, n: int) -> float | None:
    """Give the largest level whose bound is at most ``alpha``, or None where even level 0 is too high."""
    if risk_bound(0.0, n) > alpha:
        return None
    step = 1e-7
    level = float(brentq(lambda a: risk_bound(a, n) - alpha, 0.0, alpha, xtol=step))
    while risk_bound(level, n) > alpha:  # The root may lie on either side, and only one side is proved.
        level = max(0.0, level - step)
        step = 2 * step
    return level
