"""The risk curve that a record keeps, where the threshold was chosen among the examples' own scores.

A record is shared, inside every checkpoint, so its curve must not be a list of patients' scores. Its thresholds are
round numbers with several examples between any two, and the chosen one.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from lightning_crc.calibration.result import Profile
from lightning_crc.functional.grid import Scale, to_thresholds
from lightning_crc.methods.choice import PROFILE_POINTS, Beta, make_profile

_FEWEST_BETWEEN = 5
_CANDIDATES = 512
_LARGEST_LOG_ODDS = 37  # Beyond it, float64 rounds a probability to 1.


class ScoreCurve(NamedTuple):
    """What taking the first 0, 1, …, G groups of equal score gives.

    Attributes:
        scores: Each group's, descending, shape ``(G,)``. They are negated where ``mirrored``.
        taken: The examples taken, shape ``(G + 1,)``.
        risks: The risk, likewise.
        mirrored: Whether to take an example is to leave it unflagged.
        abstains: Whether the record also keeps the share that is taken.
    """

    scores: NDArray
    taken: NDArray
    risks: NDArray
    scale: Scale
    mirrored: bool = False
    abstains: bool = False

    def groups_at(self, cuts: NDArray) -> NDArray:
        """Count the groups that finite cuts on the real scores take."""
        if self.mirrored:
            return np.searchsorted(-self.scores, cuts, side="right")
        return np.searchsorted(-self.scores, -cuts, side="left")


def profile_of(curve: ScoreCurve, threshold: float, groups: int, beta: Beta) -> Profile:
    """Give the curve at round thresholds, at both ends, and at the chosen one, which takes ``groups``."""
    cuts = _far_apart(curve, _round_cuts(curve), groups)
    every_group = len(curve.scores)
    ends = [0, every_group] if curve.mirrored else [every_group, 0]
    thresholds = np.append(to_thresholds([-np.inf, np.inf, *cuts], curve.scale), threshold)
    taken_groups = np.array([*ends, *curve.groups_at(cuts), groups])

    # Of equal thresholds the last stays, which is the chosen one.
    thresholds, places = np.unique(thresholds[::-1], return_index=True)
    taken_groups = taken_groups[::-1][places]
    acceptance = curve.taken[taken_groups] / curve.taken[-1] if curve.abstains else None
    chosen = int(np.searchsorted(thresholds, threshold))
    return make_profile(thresholds, curve.risks[taken_groups], chosen, beta, acceptance)


def _round_cuts(curve: ScoreCurve) -> NDArray:
    """Give ascending multiples of a power of two that span most scores. Probabilities are spanned as log-odds."""
    if curve.taken[-1] <= 2 * _FEWEST_BETWEEN:
        return np.zeros(0)
    inner = np.searchsorted(curve.taken[1:], [_FEWEST_BETWEEN, curve.taken[-1] - _FEWEST_BETWEEN + 1])
    span = curve.scores[inner].astype(float) * (-1 if curve.mirrored else 1)
    if curve.scale == "probability":
        span = logit(span)
    reach = float(np.finfo(np.float32).max) if curve.scale == "raw" else _LARGEST_LOG_ODDS
    lowest, highest = np.sort(span).clip(-reach, reach)
    if lowest == highest:
        return np.zeros(0)
    step = 2.0 ** math.ceil(math.log2((highest - lowest) / _CANDIDATES))
    cuts = step * np.arange(math.ceil(lowest / step), math.floor(highest / step) + 1)
    return expit(cuts) if curve.scale == "probability" else cuts


def _far_apart(curve: ScoreCurve, cuts: NDArray, chosen_groups: int) -> NDArray:
    """Keep the cuts that leave several examples between themselves, the chosen one and the ends."""
    total = int(curve.taken[-1])
    gap = max(_FEWEST_BETWEEN, math.ceil(total / (PROFILE_POINTS - 3)))
    taken = curve.taken[curve.groups_at(cuts)]
    is_clear = (np.minimum(taken, total - taken) >= gap) & (np.abs(taken - curve.taken[chosen_groups]) >= gap)
    kept = []
    previous = -gap
    for cut, count in zip(cuts[is_clear].tolist(), taken[is_clear].tolist(), strict=True):
        if abs(count - previous) >= gap:
            kept.append(cut)
            previous = count
    return np.array(kept)
