"""Examples in order of confidence, laid out for ``Method.on_ranking``.

``calibrate`` builds a ``ConfidenceSample`` for selective classification. Precision and NPV are in ``point_samples``.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc.functional.grid import Scale, to_thresholds
from lightning_crc.functional.selective import Ranking
from lightning_crc.losses.outcomes import SelectiveOutcomes, ranking_of
from lightning_crc.losses.units import draw_one_each
from lightning_crc.methods.choice import NO_BETA, Beta, Choice, make_profile

_FEW_ACCEPTED = 0.1  # A rule that accepts a smaller share of the examples gets a warning.
# The confidences that are tested, as log-odds from strict to lenient. Every point takes a share of δ, so they are
# sparse where only overconfident models have scores.
TESTED_LOG_ODDS = np.concatenate([np.arange(32, 16, -2), np.arange(16, 8, -0.5), np.arange(8, -2.01, -0.125)])


def from_log_odds(log_odds: NDArray, scale: Scale) -> NDArray:
    """Give log-odds as cuts for logits, or else for probabilities."""
    if scale == "log-odds":
        return log_odds
    return to_thresholds(log_odds, "log-odds")


class RankedSample(ABC):
    """G groups of equal score, from the highest down. A rule accepts the first few, and never splits one.

    Attributes:
        scores: Each group's score, shape ``(G,)``.
        accepted: The examples in the first j groups, shape ``(G + 1,)``.
        errors: The wrong ones among those.
    """

    def __init__(self, ranking: Ranking, scale: Scale) -> None:
        self.ranking = ranking
        self.n = len(ranking.order)
        self.scale = scale
        self.scores = ranking.scores.cpu().numpy()
        self.accepted = ranking.accepted.cpu().numpy()
        self.errors = ranking.errors.cpu().numpy()

    def tested_cuts(self) -> NDArray:
        """Give cuts that do not depend on the data."""
        return from_log_odds(TESTED_LOG_ODDS, self.scale)

    def _cuts(self) -> NDArray:
        """Give the cuts that accept 0, 1, …, G groups."""
        return np.append(self.scores, -np.inf)

    def _risks(self) -> NDArray:
        """Give the error among the accepted at each of those cuts, and 0 where none is accepted."""
        return self.errors / np.maximum(self.accepted, 1)

    @abstractmethod
    def choice(self, groups: int, beta: Beta = NO_BETA, cut: float | None = None) -> Choice:
        """Accept some groups, or for −1 nothing ever. The cut is the highest score left out, unless one is given."""


class ConfidenceSample(RankedSample):
    """A classifier's predictions by their confidence, with one example of each unit."""

    def __init__(self, outcomes: SelectiveOutcomes, alpha: float, seed: int) -> None:
        if outcomes.unit is not None:
            outcomes = _one_of_each_unit(outcomes, outcomes.unit, seed)
        super().__init__(ranking_of(outcomes), outcomes.scale)
        self._outcomes = outcomes
        self._alpha = alpha

    def choice(self, groups: int, beta: Beta = NO_BETA, cut: float | None = None) -> Choice:
        cuts = self._cuts()
        if cut is not None:
            threshold = float(to_thresholds(cut, self.scale))
        elif groups < 0:
            return self.choice(0, beta, cut=math.inf)
        else:
            cut = float(cuts[groups])
            threshold = self._threshold_at_score(cut, groups)
        accepted = int(self.accepted[groups])
        risks = self._risks()
        # A profile has its thresholds ascending, which is the reverse of the ranking.
        profile = make_profile(
            thresholds=to_thresholds(cuts, self.scale)[::-1],
            risk=risks[::-1],
            chosen=len(self.scores) - groups,
            beta=beta,
            acceptance=self.accepted[::-1] / self.n,
        )
        return Choice(
            threshold=threshold,
            cut=cut,
            beta=beta,
            risk=float(risks[groups]),
            n=self.n,
            profile=profile,
            acceptance=accepted / self.n,
            cost={"acceptance": accepted / self.n},
            vacuous=groups == 0,
            warnings=self._warnings(accepted),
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


def _one_of_each_unit(outcomes: SelectiveOutcomes, unit: Tensor, seed: int) -> SelectiveOutcomes:
    """Draw one example from each unit. Those are independent, as the proofs need."""
    scores = outcomes.confidence if outcomes.log_odds is None else outcomes.log_odds
    drawn = draw_one_each(unit.cpu().numpy(), scores.cpu().numpy(), outcomes.correct.cpu().numpy(), seed)
    return outcomes.select(drawn)
