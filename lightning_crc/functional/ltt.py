"""Learn-then-Test: p-values for "the risk is above α", and procedures that control the family-wise error."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import rel_entr
from scipy.stats import binom

from lightning_crc.functional.limits import TOLERANCE


def binomial_p_values(sums: NDArray, n: NDArray | int, alpha: float) -> NDArray:
    """Give P(Binomial(n, α) ≤ ⌈sum⌉), exact for 0/1 losses. With no trials it is 1."""
    return np.where(np.asarray(n) > 0, binom.cdf(np.ceil(sums - TOLERANCE), np.maximum(n, 1), alpha), 1.0)


def hoeffding_bentkus_p_values(sums: NDArray, n: NDArray | int, alpha: float) -> NDArray:
    """Give the smaller of Hoeffding's and Bentkus's bounds, valid for any losses in [0, 1]."""
    mean = np.minimum(sums / np.maximum(n, 1), alpha)
    hoeffding = np.exp(-n * (rel_entr(mean, alpha) + rel_entr(1 - mean, 1 - alpha)))
    return np.minimum(hoeffding, np.e * binomial_p_values(sums, n, alpha))


def fixed_sequence(p_values: NDArray, delta: float) -> NDArray:
    """Reject in order, each at level δ, until one fails."""
    return np.logical_and.accumulate(p_values <= delta)


def holm(p_values: NDArray, delta: float) -> NDArray:
    """Reject from the smallest p-value up, each at δ over the number left, until one fails."""
    order = np.argsort(p_values, kind="stable")
    rejected = np.zeros(len(order), dtype=bool)
    rejected[order] = np.logical_and.accumulate(p_values[order] <= delta / np.arange(len(order), 0, -1))
    return rejected


def fallback(p_values: NDArray, delta: float) -> NDArray:
    """Give each hypothesis δ/m. A rejection hands its budget to the next, and a failure loses it."""
    rejected = np.zeros(len(p_values), dtype=bool)
    shares = 1
    for index, p_value in enumerate(p_values):
        rejected[index] = p_value <= delta * shares / len(p_values)
        if not rejected[index]:
            shares = 0
        shares += 1
    return rejected


def ladder_sizes(n: int, alpha: float, delta: float) -> list[int]:
    """Give n, 5n/8 and so on, for as long as that many examples without an error could pass at the level δ.

    >>> ladder_sizes(100, 0.1, 0.05)
    [100, 62, 38]
    """
    sizes = []
    size = n
    while (1 - alpha) ** size <= delta:
        sizes.append(size)
        size = 5 * size // 8
    return sizes


# From sums alone. On losses of 0 and 1 Gaffke's test is the binomial one; on others it needs each loss.
P_VALUES = {"hoeffding-bentkus": hoeffding_bentkus_p_values, "binomial": binomial_p_values, "gaffke": binomial_p_values}
PROCEDURES = {"fixed-sequence": fixed_sequence, "holm": holm, "fallback": fallback}
