"""The rule and the test for an error among the taken examples, at a stated prevalence. See docs/guarantees.md.

Of n₊ right and n₋ wrong calibration examples, C and W are above a cut. π is the share of right examples in use. The
counts are arrays with an entry for each cut.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv

from lightning_crc.functional.limits import TOLERANCE

_BISECTIONS = 40


class TakenCounts(NamedTuple):
    right: NDArray  # C
    wrong: NDArray  # W
    all_right: int  # n₊
    all_wrong: int  # n₋

    def at(self, cuts: NDArray) -> "TakenCounts":
        return self._replace(right=self.right[cuts], wrong=self.wrong[cuts])


def wrong_per_right(alpha: float, right_share: float) -> float:
    """Give the largest ratio of the shares taken, of wrong to right examples, at which the error is at most α."""
    return alpha * right_share / ((1 - alpha) * (1 - right_share))


def last_within(counts: TakenCounts, alpha: float, right_share: float) -> int:
    """Give the last cut with C > 0 and (1 − π)(1 − α)(W + 1)/(n₋ + 1) ≤ α π C/n₊, or −1."""
    allowed = wrong_per_right(alpha, right_share) * (counts.all_wrong + 1) * counts.right / max(counts.all_right, 1)
    return int(np.flatnonzero(counts.wrong + 1 <= allowed + TOLERANCE).max(initial=-1))


def prevalence_p_values(counts: TakenCounts, alpha: float, right_share: float, levels: tuple[float, float]) -> NDArray:
    """Give the least level at which each cut passes: Clopper-Pearson bounds, each at half of it, give an error ≤ α.

    ``levels`` has the lowest and the highest level that a procedure may use. Beyond them only the side is found.
    """
    limit = wrong_per_right(alpha, right_share)
    lowest, highest = levels
    p_values = np.where(_passes(counts, limit, lowest), lowest, 1.0)
    in_between = np.flatnonzero((p_values == 1) & _passes(counts, limit, highest))
    failing = np.full(len(in_between), lowest)
    passing = np.full(len(in_between), highest)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(failing * passing)
        passes = _passes(counts.at(in_between), limit, middle)
        failing = np.where(passes, failing, middle)
        passing = np.where(passes, middle, passing)
    p_values[in_between] = passing
    return p_values


def _passes(counts: TakenCounts, limit: float, level: NDArray | float) -> NDArray:
    least_right = least_share(counts.right, counts.all_right, level / 2)
    most_wrong = 1 - least_share(counts.all_wrong - counts.wrong, counts.all_wrong, level / 2)
    return most_wrong <= limit * least_right


def least_share(successes: NDArray, trials: NDArray | float, level: NDArray | float) -> NDArray:
    """Give the one-sided Clopper-Pearson bound from below, which is above the true share with a chance ≤ ``level``."""
    has_any = successes > 0
    return np.where(has_any, betaincinv(np.where(has_any, successes, 1), trials - successes + 1, level), 0.0)
