"""The one form of every risk: E[d ℓ] / E[d], where d in [0, 1] says how much an example counts.

That ratio is at most α exactly when ℓ′ = d ℓ + (1 − d) α has a mean of at most α, and ℓ′ lies in [0, 1] again. So a
method that controls a plain mean controls the ratio if it is given ℓ′. The samples of ``methods/`` convert here, and
evaluation measures the ratio here.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


def to_plain_losses_(losses: Tensor, counts: Tensor, alpha: float) -> Tensor:
    """Turn ℓ into ℓ′ in place, in one pass. ``counts`` has d, and broadcasts. The result is exact where d is 0 or 1.

    >>> to_plain_losses_(torch.tensor([1.0, 1.0, 1.0]), torch.tensor([1.0, 0.5, 0.0]), 0.25).tolist()
    [1.0, 0.625, 0.25]
    """
    return torch.addcmul((1 - counts) * alpha, losses, counts, out=losses)


def plain_sums(weighted_sums: NDArray, total: float, n: int, alpha: float) -> NDArray:
    """Give Σ ℓ′ over n examples, from Σ d ℓ and the ``total`` Σ d."""
    return weighted_sums + (n - total) * alpha


def ratios(sums: NDArray, totals: NDArray | float, n: int, alpha: float) -> NDArray:
    """Give Σ d ℓ / Σ d over n examples, from Σ ℓ′ and Σ d. It is 0 where no example counts."""
    weighted_sums = sums - np.subtract(n, totals) * alpha
    return (weighted_sums / np.where(np.greater(totals, 0), totals, np.inf)).clip(0, 1)


def _in_fixed_point(values: NDArray) -> tuple[NDArray, float]:
    """Give values that are not negative as whole multiples of a step, which is as fine as their sum allows."""
    largest = float(values.max(initial=0))
    step = math.ldexp(1, max(-1000, math.frexp(largest)[1] + len(values).bit_length() - 62))
    multiples = values * (1 / step)
    return np.rint(multiples, out=multiples).astype(np.int64), step


def exact_sum(values: NDArray) -> float:
    """Add up values that are not negative in fixed point, so that their order does not change a bit."""
    multiples, step = _in_fixed_point(values)
    return int(multiples.sum()) * step


def exact_sums_by(values: NDArray, places: NDArray, count: int) -> NDArray:
    """Add up likewise the values that share a place, of which there are ``count``."""
    multiples, step = _in_fixed_point(values)
    sums = np.zeros(count, np.int64)
    np.add.at(sums, places, multiples)
    return sums * step


def exact_running_sums(values: NDArray) -> NDArray:
    """Give the sums of the first 0, 1, …, n values likewise."""
    multiples, step = _in_fixed_point(values)
    return np.append(0, multiples.cumsum()) * step


class Rate(NamedTuple):
    """A share, its standard error, and the number of whole examples that those behind it are worth."""

    share: float
    stderr: float
    weight: float


NO_RATE = Rate(math.nan, math.nan, 0.0)


def ratio_of_sums(parts: NDArray, wholes: NDArray) -> Rate:
    """Give Σ parts / Σ wholes over independent rows, with the usual standard error of such a ratio."""
    total = exact_sum(wholes)
    if total == 0:
        return NO_RATE
    share = exact_sum(parts) / total
    return Rate(share, math.sqrt(exact_sum((parts - share * wholes) ** 2)) / total, total)


def weighted_mean(losses: NDArray, counts: NDArray) -> Rate:
    """Give Σ d ℓ / Σ d. The row that counts most is worth one example, so the scale of d plays no part.

    >>> weighted_mean(np.array([1.0, 0.0, 0.0]), np.array([0.5, 0.25, 0.25])).share
    0.5
    """
    if not counts.any():
        return NO_RATE
    counts = counts / counts.max()
    return ratio_of_sums(counts * losses, counts)
