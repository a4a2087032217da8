"""Examples in order of confidence, laid out for the methods."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from lightning_crc.functional.grid import Scale, to_thresholds
from lightning_crc.functional.selective import Ranking
from lightning_crc.losses.outcomes import SelectiveOutcomes, ranking_of
from lightning_crc.losses.units import draw_one_each
from lightning_crc.methods.choice import NO_BETA, Beta, Choice, make_profile

_FEW_ACCEPTED = 0.1
# The confidences that are tested, as log-odds from strict to lenient. Every point takes a share of δ, so they are
# sparse where only overconfident models have scores.
TESTED_LOG_ODDS = np.concatenate([np.arange(32, 16, -2), np.arange(16, 8, -0.5), np.arange(8, -2.01, -0.125)])


class RankedSample(ABC):
    """Groups of equal score, from the highest down. ``accepted`` and ``errors`` count the first j."""

    def __init__(self, ranking: Ranking, scale: Scale) -> None:
        self.ranking, self.n, self.scale = ranking, len(ranking.order), scale
        self.scores, self.accepted, self.errors = (
            part.cpu().numpy() for part in (ranking.scores, ranking.accepted, ranking.errors)
        )

    def tested_cuts(self) -> NDArray:
        """Give cuts that do not depend on the data."""
        return TESTED_LOG_ODDS if self.scale == "log-odds" else to_thresholds(TESTED_LOG_ODDS, "log-odds")

    @abstractmethod
    def choice(self, groups: int, beta: Beta = NO_BETA, cut: float | None = None) -> Choice:
        """Accept some groups, or for −1 nothing ever. The cut is the highest score left out, unless one is given."""


class ConfidenceSample(RankedSample):
    """A classifier's predictions by their confidence, with one example of each unit."""

    def __init__(self, outcomes: SelectiveOutcomes, alpha: float, seed: int) -> None:
        if outcomes.unit is not None:
            scores = outcomes.confidence if outcomes.log_odds is None else outcomes.log_odds
            unit, values, correct = (part.cpu().numpy() for part in (outcomes.unit, scores, outcomes.correct))
            outcomes = outcomes.select(draw_one_each(unit, values, correct, seed))
        super().__init__(ranking_of(outcomes), outcomes.scale)
        self._outcomes, self._alpha = outcomes, alpha

    def choice(self, groups: int, beta: Beta = NO_BETA, cut: float | None = None) -> Choice:
        cuts = np.append(self.scores, -np.inf)
        from_data = cut is None
        if cut is None:
            groups, cut = (groups, float(cuts[groups])) if groups >= 0 else (0, math.inf)
        accepted, threshold = int(self.accepted[groups]), float(to_thresholds(cut, self.scale))
        if self.scale == "probability" and from_data and math.isfinite(cut):
            # Scores are compared in float32. Reported like this, the threshold also splits float64 values alike.
            threshold = float(self._outcomes.confidence[self.ranking.order[accepted:]].max())
        unit = "example" if self._outcomes.unit is None else "unit"
        risks = self.errors / np.maximum(self.accepted, 1)
        ascending = to_thresholds(cuts, self.scale)[::-1]
        return Choice(
            threshold=threshold,
            cut=cut,
            beta=beta,
            risk=float(risks[groups]),
            n=self.n,
            profile=make_profile(ascending, risks[::-1], len(self.scores) - groups, beta, self.accepted[::-1] / self.n),
            acceptance=accepted / self.n,
            cost={"acceptance": accepted / self.n},
            vacuous=groups == 0,
            warnings=_review(accepted, self.n, int(self.errors[-1]), len(self.scores), self._alpha, unit),
        )


def _review(accepted: int, n: int, errors: int, groups: int, alpha: float, unit: str) -> list[str]:
    if accepted == 0:
        return [
            f"The rule accepts none of the {n:,} calibration {unit}s, since no confidence could be shown to meet the "
            "target. Nothing is promised for a more confident input that it may still accept. Raise `alpha`, use more "
            "examples, or improve the model."
        ]
    if groups == 1:
        return ["All confidences are equal, so the rule cannot tell examples apart. Check the model's outputs."]
    if errors == 0:
        return ["The model is right on every calibration example, so they cannot show where it errs. Use more of them."]
    if accepted < max(_FEW_ACCEPTED * n, 1 / alpha):
        return [
            f"The rule accepts only {accepted:,} of {n:,} calibration {unit}s, so its error among the accepted is "
            "poorly determined. Raise `alpha`, use more examples, or improve the model."
        ]
    return []
