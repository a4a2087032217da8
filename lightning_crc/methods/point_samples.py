"""One class of a classifier's operating point, laid out for the methods. ``calibrate`` builds one for each class.

Both samples *take* the examples above a cut, and an error is a taken example that should not have been. For
specificity and precision, to take is to flag. Sensitivity and NPV are *mirrored*: to take is to leave unflagged, so the
samples work on negated scores, and turn the cut back at the end.
"""

import math

import numpy as np
import torch
from numpy.typing import NDArray

from lightning_crc.functional.grid import to_thresholds
from lightning_crc.functional.limits import fewest_examples
from lightning_crc.functional.prevalence import wrong_per_right
from lightning_crc.functional.ratio import exact_running_sums, plain_sums, to_plain_losses_
from lightning_crc.functional.selective import rank
from lightning_crc.losses.description import Description
from lightning_crc.losses.scored import ClassScores
from lightning_crc.methods.choice import (
    NO_BETA,
    SATURATED,
    Beta,
    Choice,
    Weights,
    rests_on_few,
    saturation_warning,
    with_advice,
)
from lightning_crc.methods.ranked_sample import TESTED_LOG_ODDS, RankedSample, UnitExamples, from_log_odds
from lightning_crc.methods.score_profile import ScoreCurve, profile_of

_FLOAT32 = np.finfo(np.float32)
_FEW_OF_THE_RIGHT = 0.1  # A rule that takes fewer examples than this share of the right ones gets a warning.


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


def _choice(data: ClassScores, curve: ScoreCurve, groups: int, cut: float, n: int) -> Choice:
    """Describe a rule on the scale of the real scores.

    Args:
        groups: How many groups of equal score the rule takes.
        cut: Its cut on the oriented scores.
        n: The units behind it.
    """
    real_cut = float(_real_cuts(np.array([cut]), data)[0])
    threshold = float(to_thresholds(real_cut, data.loss.scale))
    choice = Choice(
        threshold=threshold,
        cut=real_cut,
        beta=NO_BETA,
        risk=float(curve.risks[groups]),
        n=n,
        profile=profile_of(curve, threshold, groups, NO_BETA),
        cost=data.costs(real_cut),
        vacuous=cut == math.inf,
    )
    problem = _problem_with_rule(data, choice)
    if problem is not None:
        choice.warnings.append(with_advice(problem, data.loss.unit))
    if data.loss.scale == "probability" and groups < len(curve.scores):
        choice.warnings += _saturation_warnings(data, first_left_out=abs(float(curve.scores[groups])))
    return choice


def _saturation_warnings(data: ClassScores, first_left_out: float) -> list[str]:
    """Warn where the rule stops before probabilities that are tied at an end, among positives and negatives."""
    if _FLOAT32.tiny <= first_left_out <= SATURATED:
        return []
    tied = data.positive[data.scores == first_left_out]
    if tied.all() or not tied.any():
        return []
    return [saturation_warning(round(first_left_out))]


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

    A unit's loss is the share of its such examples that are taken. With weights, a method is given the ℓ′ of
    ``functional/ratio.py`` in its place.

    Attributes:
        n: The units that have any.
        sums: The summed loss of the units where the highest 0, 1, … groups of equal score are taken.
    """

    def __init__(self, data: ClassScores, alpha: float) -> None:
        self._data = data
        self._alpha = alpha
        wrong = data.only(data.wrong)
        scores = _oriented(wrong)
        self._units = np.arange(len(scores))
        self._shares = np.ones(len(scores))  # Each example's share of its unit.
        self._unit_weights = wrong.weights
        if wrong.unit is not None:
            _, firsts, self._units, sizes = np.unique(
                wrong.unit, return_index=True, return_inverse=True, return_counts=True
            )
            self._shares = 1 / sizes[self._units]
            self._unit_weights = None if wrong.weights is None else wrong.weights[firsts]
        self.n = int(self._units.max(initial=-1)) + 1
        self._weights = Weights.of(self._unit_weights)

        if wrong.unit is None and wrong.weights is None:
            scores = -np.sort(-scores)
        else:
            order = np.argsort(-scores)
            scores = scores[order]
            self._units = self._units[order]
            self._shares = self._shares[order]
        group_starts = np.flatnonzero(np.append(True, scores[1:] != scores[:-1])[: len(scores)])
        taken = np.append(group_starts, len(scores))  # The examples in the highest 0, 1, … groups.

        parts = self._shares if self._unit_weights is None else self._shares * self._unit_weights[self._units]
        weighted_sums = exact_running_sums(parts)[taken]
        total = self.n if self._weights is None else self._weights.total
        self.sums = plain_sums(weighted_sums, total, self.n, alpha)
        risks = (weighted_sums / (total or 1)).clip(max=1)
        self._curve = ScoreCurve(scores[group_starts], taken, risks, data.loss.scale, data.mirrored)

    def losses(self, groups: int) -> NDArray:
        """Give each unit's loss where the highest ``groups`` are taken, shape ``(n,)``."""
        taken = slice(self._curve.taken[groups])
        losses = np.bincount(self._units[taken], self._shares[taken], self.n).astype(float).clip(max=1)
        if self._unit_weights is not None:
            to_plain_losses_(torch.from_numpy(losses), torch.from_numpy(self._unit_weights), self._alpha)
        return losses

    def choice(self, groups: int) -> Choice:
        """Take some groups, or for −1 nothing ever."""
        cut = math.inf if groups < 0 else float(np.append(self._curve.scores, -np.inf)[groups])
        choice = _choice(self._data, self._curve, max(groups, 0), cut, self.n)
        choice.weights = self._weights
        return choice


class PointRanking(RankedSample):
    """For precision and NPV, which are errors among the taken: one example of each unit, in order of score."""

    def __init__(self, data: ClassScores, alpha: float, seed: int) -> None:
        self._data = data
        self._alpha = alpha
        scores = _oriented(data)
        right = ~data.wrong
        if data.unit is not None and len(scores):
            self.units = UnitExamples(data.unit, scores, right)
            ranking = self.units.ranking(seed)
        else:
            ranking = rank(torch.from_numpy(scores), torch.from_numpy(right))
        super().__init__(ranking, data.loss.scale, data.right_share)

    def tested_cuts(self) -> NDArray:
        return tested_point_cuts(self._data.loss)

    def choice(self, groups: int, beta: Beta = NO_BETA, cut: float | None = None) -> Choice:
        cut = self._cut_of(groups, cut)
        groups = max(groups, 0)
        curve = ScoreCurve(self.scores, self.accepted, self._risks(), self.scale, self._data.mirrored)
        choice = _choice(self._data, curve, groups, cut, self.n)
        choice.beta = beta
        choice.support = self.n - int(self.errors[-1])
        if choice.vacuous:
            choice.warnings = self._too_few_at_prevalence() or choice.warnings
        else:
            choice.warnings += self._few_taken(int(self.accepted[groups]), choice.support)
        return choice

    def _few_taken(self, taken: int, right: int) -> list[str]:
        if not taken or not (rests_on_few(taken, self._alpha) or taken < _FEW_OF_THE_RIGHT * right):
            return []
        loss = self._data.loss
        return [
            f"The rule {loss.verb}s only {taken:,} of {self.n:,} calibration {loss.unit}s, so the error among those is "
            "poorly determined, and this one rule can be far above the bound. Raise `alpha`, use more examples, or "
            "improve the model."
        ]

    def _too_few_at_prevalence(self) -> list[str]:
        """Say so where not even a perfect model could pass, since the wrong examples are too few to show it."""
        if self.right_share is None:
            return []
        needed = fewest_examples(wrong_per_right(self._alpha, self.right_share))
        if self.errors[-1] >= needed:
            return []
        kind = "positive" if self._data.mirrored else "negative"
        loss = self._data.loss
        return [
            f"There are too few {kind} {loss.unit}s ({int(self.errors[-1]):,}), so the rule is the safe end and "
            f"{loss.verb}s nothing. At alpha = {self._alpha:g} and this prevalence, it needs at least {needed:,}. Add "
            "some, or raise `alpha`."
        ]


def never_flagged(data: ClassScores, sample: TailSample | PointRanking) -> Choice:
    """Give the choice for a class that is not controlled: to take nothing, or in the mirror every group."""
    if not data.mirrored:
        return sample.choice(-1)
    if isinstance(sample, TailSample):
        return sample.choice(len(sample.sums) - 1)
    return sample.choice(len(sample.scores))
