"""Examples in order of confidence, laid out for the methods."""

import math

import numpy as np

from lightning_crc.functional.grid import to_thresholds
from lightning_crc.losses.outcomes import SelectiveOutcomes, ranking_of
from lightning_crc.methods.choice import NO_BETA, Beta, Choice, make_profile

_FEW_ACCEPTED = 0.1


class RankedSample:
    """Groups of equal confidence, from the most confident down. ``accepted`` and ``errors`` count the first j."""

    def __init__(self, outcomes: SelectiveOutcomes, alpha: float) -> None:
        self._outcomes, self._alpha = outcomes, alpha
        self.n, self.scale = len(outcomes.correct), outcomes.scale
        self.ranking = ranking = ranking_of(outcomes)
        self.scores, self.accepted, self.errors = (
            part.cpu().numpy() for part in (ranking.scores, ranking.accepted, ranking.errors)
        )

    def choice(self, groups: int, beta: Beta = NO_BETA, cut: float | None = None) -> Choice:
        """Accept some groups, or for −1 nothing ever. The cut is the highest score left out, unless one is given."""
        cuts = np.append(self.scores, -np.inf)
        from_data = cut is None
        if cut is None:
            groups, cut = (groups, float(cuts[groups])) if groups >= 0 else (0, math.inf)
        accepted, threshold = int(self.accepted[groups]), float(to_thresholds(cut, self.scale))
        if self.scale == "probability" and from_data and math.isfinite(cut):
            # Scores are compared in float32. Reported like this, the threshold also splits float64 values alike.
            threshold = float(self._outcomes.confidence[self.ranking.order[accepted:]].max())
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
            warnings=_review(accepted, self.n, int(self.errors[-1]), len(self.scores), self._alpha),
        )


def _review(accepted: int, n: int, errors: int, groups: int, alpha: float) -> list[str]:
    if accepted == 0:
        return [
            f"The rule accepts none of the {n:,} calibration examples, since no confidence could be shown to meet the "
            "target. Nothing is promised for a more confident input that it may still accept. Raise `alpha`, use more "
            "examples, or improve the model."
        ]
    if groups == 1:
        return ["All confidences are equal, so the rule cannot tell examples apart. Check the model's outputs."]
    if errors == 0:
        return ["The model is right on every calibration example, so they cannot show where it errs. Use more of them."]
    if accepted < max(_FEW_ACCEPTED * n, 1 / alpha):
        return [
            f"The rule accepts only {accepted:,} of {n:,} calibration examples, so its error among the accepted is "
            "poorly determined. Raise `alpha`, use more examples, or improve the model."
        ]
    return []
