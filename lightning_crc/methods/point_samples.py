"""One class of a classifier, laid out for the methods.

Both samples *take* the examples above a cut. For sensitivity and NPV they work on negated scores, and mirror the cut.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray

from lightning_crc.functional.grid import to_thresholds
from lightning_crc.functional.selective import rank
from lightning_crc.losses.description import Description
from lightning_crc.losses.scored import ClassScores
from lightning_crc.losses.units import draw_one_each
from lightning_crc.methods.choice import NO_BETA, Beta, Choice, make_profile
from lightning_crc.methods.ranked_sample import TESTED_LOG_ODDS, RankedSample

_FLOAT32 = np.finfo(np.float32)


def _oriented(data: ClassScores) -> NDArray:
    # A cut of −inf takes everything, so no score may need it in order to be left out.
    return np.maximum(-data.scores if data.mirrored else data.scores, _FLOAT32.min) + np.float32(0)


def _real_cuts(cuts: NDArray, data: ClassScores) -> NDArray:
    """Give the cuts on the scores themselves. What a mirrored cut leaves out is flagged: from its negative up."""
    cuts = cuts.astype(np.float32)
    if not data.mirrored:
        return cuts
    with np.errstate(over="ignore"):
        below = np.where(np.isinf(cuts), -cuts, np.nextafter(-cuts, np.float32(-np.inf)))
    # Some runtimes flush a denormal number to zero.
    return np.where((-_FLOAT32.tiny <= cuts) & (cuts < _FLOAT32.tiny), -_FLOAT32.tiny, below)


def tested_point_cuts(loss: Description) -> NDArray:
    """Give cuts that do not depend on the data, on the negated scores for a mirrored loss."""
    sign = -1 if loss.safe_end == "first" else 1
    if loss.tested_cuts is not None:
        return sign * np.array([cut for cut in loss.tested_cuts if math.isfinite(cut)])
    odds = sign * TESTED_LOG_ODDS
    return sign * (odds if loss.scale == "log-odds" else to_thresholds(odds, "log-odds"))


def _choice(data: ClassScores, cuts: NDArray, risks: NDArray, groups: int, cut: float | None, n: int) -> Choice:
    """Describe a rule, from the cuts that take 0, 1, … groups of equal score and their risks."""
    taking = math.inf if groups < 0 else cuts[groups] if cut is None else cut
    groups, real = max(groups, 0), float(_real_cuts(np.array([taking]), data)[0])
    step, thresholds = 1 if data.mirrored else -1, to_thresholds(_real_cuts(cuts, data), data.loss.scale)
    choice = Choice(
        threshold=float(to_thresholds(real, data.loss.scale)),
        cut=real,
        beta=NO_BETA,
        risk=float(risks[groups]),
        n=n,
        profile=make_profile(thresholds[::step], risks[::step], range(len(cuts))[::step].index(groups), NO_BETA),
        cost=data.costs(real),
        vacuous=bool(taking == math.inf),
    )
    if cause := _review(data, choice):
        choice.warnings.append(f"{cause} Check the outputs, the labels and `alpha`, or use more {data.loss.unit}s.")
    return choice


def _review(data: ClassScores, choice: Choice) -> str | None:
    flagged = data.flagged(choice.cut)
    does = "everything" if flagged.any() else "nothing"
    if choice.vacuous:
        does = "everything" if data.mirrored else "nothing"
        return f"No other threshold could be shown to meet the target, so the rule is the safe end and flags {does}."
    if flagged.all() or not flagged.any():
        return f"The rule flags {does} in the calibration data, so the scores play no part in it."
    if data.positive.all() or not data.positive.any():
        return None
    if np.corrcoef(flagged, data.positive)[0, 1] < -3 / data.count(np.ones_like(flagged)) ** 0.5:
        return "Negatives are flagged more often than positives, as if the labels were inverted."
    return None


class TailSample:
    """The examples that it would be wrong to take, each weighted by 1 over the number of such in its unit.

    Attributes:
        n: The units that have any.
        sums: The summed loss of the units where the highest 0, 1, … groups of equal score are taken.
    """

    def __init__(self, data: ClassScores) -> None:
        self._data, scores = data, _oriented(data)[data.wrong]
        if data.unit is None:
            scores, self._units, self._weights = -np.sort(-scores), np.arange(len(scores)), np.ones(len(scores))
        else:
            _, units, sizes = np.unique(data.unit[data.wrong], return_inverse=True, return_counts=True)
            order = np.lexsort((sizes[units], -scores))
            scores, self._units, self._weights = scores[order], units[order], 1 / sizes[units[order]]
        self.n = int(self._units.max(initial=-1)) + 1
        starts = np.flatnonzero(np.append(True, scores[1:] != scores[:-1])[: len(scores)])
        self._taken, self._cuts = np.append(starts, len(scores)), np.append(scores[starts], -np.inf)
        self.sums = np.append(0, np.cumsum(self._weights, dtype=np.longdouble)).astype(float)[self._taken]

    def losses(self, groups: int) -> NDArray:
        """Give each unit's loss."""
        taken = slice(self._taken[groups])
        return np.bincount(self._units[taken], self._weights[taken], self.n).clip(max=1)

    def choice(self, groups: int) -> Choice:
        """Take some groups, or for −1 nothing ever."""
        return _choice(self._data, self._cuts, self.sums / max(self.n, 1), groups, None, self.n)


class PointRanking(RankedSample):
    """One example of each unit, for an error among the taken."""

    def __init__(self, data: ClassScores, seed: int) -> None:
        self._data, scores, right = data, _oriented(data), ~data.wrong
        if data.unit is not None and len(scores):
            drawn = draw_one_each(data.unit, scores, right, seed)
            scores, right = scores[drawn], right[drawn]
        super().__init__(rank(torch.from_numpy(scores), torch.from_numpy(right)), data.loss.scale)

    def tested_cuts(self) -> NDArray:
        return tested_point_cuts(self._data.loss)

    def choice(self, groups: int, beta: Beta = NO_BETA, cut: float | None = None) -> Choice:
        risks = self.errors / np.maximum(self.accepted, 1)
        choice = _choice(self._data, np.append(self.scores, -np.inf), risks, groups, cut, self.n)
        choice.beta, choice.support = beta, self.n - int(self.errors[-1])
        return choice


def never_flagged(data: ClassScores, sample: TailSample | PointRanking) -> Choice:
    """Give the choice for a class that is not controlled."""
    everything = len(sample.sums if isinstance(sample, TailSample) else sample.accepted) - 1
    return sample.choice(everything if data.mirrored else -1)
