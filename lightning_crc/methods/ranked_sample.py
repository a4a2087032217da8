"""Examples in order of confidence, laid out for ``Method.on_ranking``.

``calibrate`` builds a ``ConfidenceSample`` for selective classification. Precision and NPV are in ``point_samples``.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
import torch
from numpy.typing import NDArray

from lightning_crc.functional.grid import Scale, to_thresholds
from lightning_crc.functional.prevalence import TakenCounts
from lightning_crc.functional.selective import Ranking, rank
from lightning_crc.losses.prevalence import errors_in_use
from lightning_crc.losses.selective_outcomes import SelectiveOutcomes, ranking_of
from lightning_crc.losses.units import UnitDraws
from lightning_crc.methods.choice import NO_BETA, SATURATED, Beta, Choice, saturation_warning
from lightning_crc.methods.score_profile import ScoreCurve, profile_of

_FEW_ACCEPTED = 0.1  # A rule that accepts a smaller share of the examples gets a warning.
# The confidences that are tested, as log-odds from strict to lenient. Every point takes a share of δ, so they are
# sparse where only overconfident models have scores.
TESTED_LOG_ODDS = np.concatenate([np.arange(32, 16, -2), np.arange(16, 8, -0.5), np.arange(8, -2.01, -0.125)])


def from_log_odds(log_odds: NDArray, scale: Scale) -> NDArray:
    """Give log-odds as cuts for logits, or else for probabilities."""
    if scale == "log-odds":
        return log_odds
    return to_thresholds(log_odds, "log-odds")


class UnitExamples:
    """All examples of a sample's units, on the host: their float32 scores, and whether it is right to take them."""

    def __init__(self, unit: NDArray, scores: NDArray, right: NDArray) -> None:
        self.scores = scores
        self.right = right
        self.draws = UnitDraws(unit, scores, right)

    def ranking(self, seed: int) -> Ranking:
        """Rank one example of each unit. Those are independent, as the proofs need."""
        drawn = self.draws.draw(seed)
        return rank(torch.from_numpy(self.scores[drawn]), torch.from_numpy(self.right[drawn]))


class RankedSample(ABC):
    """G groups of equal score, from the highest down. A rule accepts the first few, and never splits one.

    Attributes:
        scores: Each group's score, shape ``(G,)``.
        accepted: The examples in the first j groups, shape ``(G + 1,)``.
        errors: The wrong ones among those.
        right_share: The share of right examples in use, where that is stated and not taken from these.
        units: Where these examples were drawn, one from each unit, all that they were drawn from.
    """

    units: UnitExamples | None = None

    def __init__(self, ranking: Ranking, scale: Scale, right_share: float | None = None) -> None:
        self.ranking = ranking
        self.right_share = right_share
        self.n = len(ranking.order)
        self.scale = scale
        self.scores = ranking.scores.cpu().numpy()
        self.accepted = ranking.accepted.cpu().numpy()
        self.errors = ranking.errors.cpu().numpy()

    def tested_cuts(self) -> NDArray:
        """Give cuts that do not depend on the data."""
        return from_log_odds(TESTED_LOG_ODDS, self.scale)

    def taken_counts(self) -> TakenCounts:
        """Count the right and the wrong examples in the first 0, 1, …, G groups."""
        right = self.accepted - self.errors
        return TakenCounts(right, self.errors, int(right[-1]), int(self.errors[-1]))

    def _cut_of(self, groups: int, cut: float | None) -> float:
        """Give the cut that the arguments of ``choice`` stand for."""
        if groups < 0:
            return math.inf
        if cut is None:
            return float(self.cuts()[groups])
        return cut

    def cuts(self) -> NDArray:
        """Give the cuts that accept 0, 1, …, G groups."""
        return np.append(self.scores, -np.inf)

    def _risks(self) -> NDArray:
        """Give the error among the accepted at each of those cuts, and 0 where none is accepted."""
        if self.right_share is None:
            return self.errors / np.maximum(self.accepted, 1)
        counts = self.taken_counts()
        right_taken = counts.right / max(counts.all_right, 1)
        return errors_in_use(right_taken, counts.wrong / max(counts.all_wrong, 1), self.right_share)

    @abstractmethod
    def choice(self, groups: int, beta: Beta = NO_BETA, cut: float | None = None) -> Choice:
        """Accept some groups, or for −1 nothing ever. The cut is the highest score left out, unless one is given."""


class ConfidenceSample(RankedSample):
    """A classifier's predictions by their confidence, with one example of each unit."""

    def __init__(self, outcomes: SelectiveOutcomes, alpha: float, seed: int) -> None:
        if outcomes.unit is not None:
            scores = outcomes._scores_on(outcomes.scale).cpu().numpy()
            self.units = UnitExamples(outcomes.unit.cpu().numpy(), scores, outcomes.correct.cpu().numpy())
            outcomes = outcomes.select(self.units.draws.draw(seed))
        super().__init__(ranking_of(outcomes), outcomes.scale)
        self._outcomes = outcomes
        self._alpha = alpha

    def choice(self, groups: int, beta: Beta = NO_BETA, cut: float | None = None) -> Choice:
        if cut is not None:
            threshold = float(to_thresholds(cut, self.scale))
        elif groups < 0:
            return self.choice(0, beta, cut=math.inf)
        else:
            cut = self._cut_of(groups, None)
            threshold = self._threshold_at_score(cut, groups)
        accepted = int(self.accepted[groups])
        risks = self._risks()
        curve = ScoreCurve(self.scores, self.accepted, risks, self.scale, abstains=True)
        return Choice(
            threshold=threshold,
            cut=cut,
            beta=beta,
            risk=float(risks[groups]),
            n=self.n,
            profile=profile_of(curve, threshold, groups, beta),
            acceptance=accepted / self.n,
            cost={"acceptance": accepted / self.n},
            counts_none=accepted == 0,
            vacuous=groups == 0,
            warnings=self._warnings(accepted) + self._saturation_warnings(groups),
        )

    def _threshold_at_score(self, cut: float, groups: int) -> float:
        """Give the threshold for a cut that is the highest score left out."""
        if self.scale != "probability" or not math.isfinite(cut):
            return float(to_thresholds(cut, self.scale))
        # Scores are compared in float32. Reported like this, the threshold also splits float64 values alike.
        left_out = self.ranking.order[int(self.accepted[groups]) :]
        return float(self._outcomes.confidence[left_out].max())

    def _warnings(self, accepted: int) -> list[str]:
        unit = "example" if self._outcomes.unit is None else "unit"
        if accepted == 0:
            return [
                f"The rule accepts none of the {self.n:,} calibration {unit}s, since no confidence could be shown to "
                "meet the target. Nothing is promised for a more confident input that it may still accept. Raise "
                "`alpha`, use more examples, or improve the model."
            ]
        if len(self.scores) == 1:
            return ["All confidences are equal, so the rule cannot tell examples apart. Check the model's outputs."]
        if self.errors[-1] == 0:
            return [
                "The model is right on every calibration example, so they cannot show where it errs. Use more of them."
            ]
        if accepted < max(_FEW_ACCEPTED * self.n, 1 / self._alpha):
            return [
                f"The rule accepts only {accepted:,} of {self.n:,} calibration {unit}s, so its error among the "
                "accepted is poorly determined. Raise `alpha`, use more examples, or improve the model."
            ]
        return []

    def _saturation_warnings(self, groups: int) -> list[str]:
        """Warn where the rule stops before a group of probabilities that are tied near 1."""
        if self.scale != "probability" or groups == len(self.scores) or self.scores[groups] <= SATURATED:
            return []
        if self.accepted[groups + 1] - self.accepted[groups] < 2:
            return []
        return [saturation_warning(1)]
