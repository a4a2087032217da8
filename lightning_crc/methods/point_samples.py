"""One class of a classifier's operating point, laid out for the methods. ``calibrate`` builds one for each class.

Both samples *take* the examples above a cut, and an error is a taken example that should not have been. For
specificity and precision, to take is to flag. Sensitivity and NPV are *mirrored*: to take is to leave unflagged, so the
samples work on negated scores, and turn the cut back at the end.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray

from lightning_crc.calibration.result import Profile
from lightning_crc.functional.grid import to_thresholds
from lightning_crc.functional.selective import rank
from lightning_crc.losses.description import Description
from lightning_crc.losses.scored import ClassScores
from lightning_crc.losses.units import draw_one_each
from lightning_crc.methods.choice import NO_BETA, Beta, Choice, make_profile, with_advice
from lightning_crc.methods.ranked_sample import TESTED_LOG_ODDS, RankedSample, from_log_odds

_FLOAT32 = np.finfo(np.float32)


def _oriented(data: ClassScores) -> NDArray:
    """Give the scores of which the highest are taken first."""
    scores = -data.scores if data.mirrored else data.scores
    # A cut of −inf takes everything, so no score may need it in order to be left out. Adding 0 turns −0 into 0.
    return np.maximum(scores, _FLOAT32.min) + np.float32(0)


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
    return sign * from_log_odds(sign * TESTED_LOG_ODDS, loss.scale)


def _choice(data: ClassScores, cuts: NDArray, risks: NDArray, groups: int, cut: float | None, n: int) -> Choice:
    """Describe a rule on the scale of the real scores.

    Args:
        cuts: The oriented cuts that take 0, 1, … groups of equal score.
        risks: The risk at each.
        groups: How many the rule takes, or −1 for nothing ever.
        cut: The rule's oriented cut, where it is not ``cuts[groups]``.
        n: The units behind it.
    """
    if groups < 0:
        groups = 0
        cut = math.inf
    elif cut is None:
        cut = float(cuts[groups])
    real_cut = float(_real_cuts(np.array([cut]), data)[0])
    choice = Choice(
        threshold=float(to_thresholds(real_cut, data.loss.scale)),
        cut=real_cut,
        beta=NO_BETA,
        risk=float(risks[groups]),
        n=n,
        profile=_profile(data, cuts, risks, groups),
        cost=data.costs(real_cut),
        vacuous=cut == math.inf,
    )
    problem = _problem_with_rule(data, choice)
    if problem is not None:
        choice.warnings.append(with_advice(problem, data.loss.unit))
    return choice


def _profile(data: ClassScores, cuts: NDArray, risks: NDArray, groups: int) -> Profile:
    """Give the risk curve with its thresholds ascending. Oriented cuts descend, so only mirrored ones do already."""
    thresholds = to_thresholds(_real_cuts(cuts, data), data.loss.scale)
    if data.mirrored:
        return make_profile(thresholds, risks, groups, NO_BETA)
    return make_profile(thresholds[::-1], risks[::-1], len(cuts) - 1 - groups, NO_BETA)


def _problem_with_rule(data: ClassScores, choice: Choice) -> str | None:
    """Say why the rule does nothing, or only looks ordinary."""
    if choice.vacuous:
        extent = "everything" if data.mirrored else "nothing"
        return f"No other threshold could be shown to meet the target, so the rule is the safe end and flags {extent}."
    flagged = data.flagged(choice.cut)
    if not flagged.any():
        return "The rule flags nothing in the calibration data, so the scores play no part in it."
    if flagged.all():
        return "The rule flags everything in the calibration data, so the scores play no part in it."
    if data.positive.all() or not data.positive.any():
        return None
    three_stderrs = 3 / data.count(np.ones_like(flagged)) ** 0.5
    if np.corrcoef(flagged, data.positive)[0, 1] < -three_stderrs:
        return "Negatives are flagged more often than positives, as if the labels were inverted."
    return None


class TailSample:
    """For sensitivity and specificity: the examples that it would be wrong to take, from the highest score down.

    Each is weighted by 1 over the number of such examples in its unit, so a unit's loss is the share of them taken.

    Attributes:
        n: The units that have any.
        sums: The summed loss of the units where the highest 0, 1, … groups of equal score are taken.
    """

    def __init__(self, data: ClassScores) -> None:
        self._data = data
        scores = _oriented(data)[data.wrong]
        if data.unit is None:
            scores = -np.sort(-scores)
            self._units = np.arange(len(scores))
            self._weights = np.ones(len(scores))
        else:
            _, units, unit_sizes = np.unique(data.unit[data.wrong], return_inverse=True, return_counts=True)
            # Equal scores are ordered by weight, so that the sums do not depend on the order of arrival.
            order = np.lexsort((unit_sizes[units], -scores))
            scores = scores[order]
            self._units = units[order]
            self._weights = 1 / unit_sizes[self._units]
        self.n = int(self._units.max(initial=-1)) + 1
        group_starts = np.flatnonzero(np.append(True, scores[1:] != scores[:-1])[: len(scores)])
        self._taken = np.append(group_starts, len(scores))  # The examples in the highest 0, 1, … groups.
        self._cuts = np.append(scores[group_starts], -np.inf)
        self.sums = np.append(0, np.cumsum(self._weights, dtype=np.longdouble)).astype(float)[self._taken]

    def losses(self, groups: int) -> NDArray:
        """Give each unit's loss where the highest ``groups`` are taken, shape ``(n,)``."""
        taken = slice(self._taken[groups])
        return np.bincount(self._units[taken], self._weights[taken], self.n).clip(max=1)

    def choice(self, groups: int) -> Choice:
        """Take some groups, or for −1 nothing ever."""
        return _choice(self._data, self._cuts, self.sums / max(self.n, 1), groups, None, self.n)


class PointRanking(RankedSample):
    """For precision and NPV, which are errors among the taken: one example of each unit, in order of score."""

    def __init__(self, data: ClassScores, seed: int) -> None:
        self._data = data
        scores = _oriented(data)
        right = ~data.wrong
        if data.unit is not None and len(scores):
            drawn = draw_one_each(data.unit, scores, right, seed)
            scores = scores[drawn]
            right = right[drawn]
        super().__init__(rank(torch.from_numpy(scores), torch.from_numpy(right)), data.loss.scale)

    def tested_cuts(self) -> NDArray:
        return tested_point_cuts(self._data.loss)

    def choice(self, groups: int, beta: Beta = NO_BETA, cut: float | None = None) -> Choice:
        choice = _choice(self._data, self._cuts(), self._risks(), groups, cut, self.n)
        choice.beta = beta
        choice.support = self.n - int(self.errors[-1])
        return choice


def never_flagged(data: ClassScores, sample: TailSample | PointRanking) -> Choice:
    """Give the choice for a class that is not controlled: to take nothing, or in the mirror every group."""
    if not data.mirrored:
        return sample.choice(-1)
    if isinstance(sample, TailSample):
        return sample.choice(len(sample.sums) - 1)
    return sample.choice(len(sample.scores))
