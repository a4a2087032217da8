"""``SelectiveOutcomes``, the outcome of a model that may abstain, and the ranking that methods read of it."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from lightning_crc.functional.fallback import with_host_fallback
from lightning_crc.functional.grid import Scale
from lightning_crc.functional.limits import ROUNDING, in_float64
from lightning_crc.functional.scores import flag
from lightning_crc.functional.selective import Ranking, rank
from lightning_crc.losses.description import SELECTIVE, Description
from lightning_crc.losses.inputs import as_tensor
from lightning_crc.losses.result import (
    Answers,
    ClassRisk,
    FixedRule,
    RiskCurves,
    RowCounts,
    RowLosses,
    Rows,
    count_units,
    rows_beside,
    rows_of,
    units_on_host,
)
from lightning_crc.losses.settling import Format1Result, check_unit_interval, settle_anywhere
from lightning_crc.losses.shares import FlaggedShare, known_share
from lightning_crc.losses.units import rate, read_units


@dataclass(eq=False)
class SelectiveOutcomes(Format1Result):
    """Each example's confidence, and whether its predicted label is right.

    ``SelectiveLoss`` computes one. Build your own to calibrate when a model should abstain: a prediction is accepted
    where its confidence is above the threshold, and the risk is (accepted and wrong) / accepted.

    Give ``log_odds`` and ``unit`` by keyword. ``confidence``, ``correct`` and ``log_odds`` are attributes too.

    Args:
        confidence: Shape ``(n,)``, the probability of the predicted label.
        correct: Shape ``(n,)``, bool or 0/1.
        log_odds: The confidence as log-odds, which keep their order where probabilities round to 1. If it is given,
            the rule is found on this scale and ``predict`` takes logits.
        unit: An id for each example, such as its patient's. Calibration then draws one example of each unit.

    Examples:
        >>> from lightning_crc import SelectiveOutcomes
        >>> SelectiveOutcomes([0.9, 0.6], [1, 0]).correct.tolist()
        [True, False]
    """

    _abstains: ClassVar[bool] = True

    confidence: Tensor
    correct: Tensor
    _: KW_ONLY
    log_odds: Tensor | None = None
    unit: Any = None  # Any ids on the way in, and from then on a tensor or None.
    _description: Description | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        settle_anywhere(self, self._settle)

    def _settle(self) -> None:
        confidence = as_tensor(self.confidence, "confidence")
        correct = as_tensor(self.correct, "correct", confidence.device)
        if confidence.ndim != 1 or correct.shape != confidence.shape:
            raise ValueError(
                "`confidence` and `correct` must both have shape (n,), but they have "
                f"{tuple(confidence.shape)} and {tuple(correct.shape)}."
            )
        self.confidence = _checked_confidence(confidence)
        self.correct = _checked_correct(correct)
        if self.unit is not None:
            self.unit = read_units(self.unit, len(correct), correct.device)
        if self.log_odds is not None:
            self.log_odds = as_tensor(self.log_odds, "log_odds", confidence.device).float()
            if self.log_odds.shape != confidence.shape or self.log_odds.isnan().any():
                raise ValueError("`log_odds` must be shaped like `confidence` and free of NaN.")

    @property
    def scale(self) -> Scale:
        """The scale on which confidences are compared."""
        return "probability" if self.log_odds is None else "log-odds"

    @with_host_fallback
    def select(self, index: int | Rows) -> "SelectiveOutcomes":
        """Take some of the examples, as for a split into calibration and test data.

        Args:
            index: A position, a slice, a mask or positions, which may repeat.

        Returns:
            A new ``SelectiveOutcomes`` of those examples.

        Examples:
            >>> from lightning_crc import SelectiveOutcomes
            >>> SelectiveOutcomes([0.9, 0.6, 0.8], [1, 0, 1]).select(slice(1, None)).correct.tolist()
            [False, True]
        """
        rows = rows_beside(index, self.confidence)
        return replace(
            self,
            confidence=self.confidence[rows],
            correct=self.correct[rows],
            log_odds=rows_of(self.log_odds, rows),
            unit=rows_of(self.unit, rows),
        )

    def _scores_on(self, scale: Scale) -> Tensor:
        """Give the float32 confidences that a rule on this scale compares with its cut."""
        if scale != "log-odds":
            return self.confidence.float()
        if self.log_odds is None:
            raise ValueError("This rule was calibrated on logits, so evaluate it on `SelectiveLoss(from_logits=True)`.")
        return self.log_odds

    def _describe(self) -> Description:
        description = replace(self._description or SELECTIVE, scale=self.scale)
        if self.unit is None:
            return description
        return description.by_unit()

    def _count_rows(self) -> RowCounts:
        return count_units(self.unit, len(self.correct))

    def _is_by_class(self) -> bool:
        return False

    def _risks_at(self, rule: FixedRule) -> list[ClassRisk]:
        scores = self._scores_on(rule.scale)
        accepted = flag(scores, scores.new_tensor(rule.cut)).cpu().numpy()
        correct = self.correct.cpu().numpy()
        unit = units_on_host(self.unit)
        everyone = np.ones_like(correct)
        risk, stderr, counted = rate(accepted & ~correct, accepted, everyone, unit)
        acceptance = rate(accepted, everyone, everyone, unit)[0]
        return [ClassRisk(risk, stderr, counted, {"acceptance": acceptance})]

    def _answers_at(self, cut: float) -> Answers:
        scores = self._scores_on(self.scale)
        return Answers(
            accepted=flag(scores, scores.new_tensor(cut)).cpu().numpy(),
            correct=self.correct.cpu().numpy(),
            confidence=self.confidence.cpu().numpy(),
        )

    def _row_losses_at(self, class_index: int, cut: float) -> RowLosses:
        answers = self._answers_at(cut)
        scores = self._scores_on(self.scale).cpu().numpy()
        return RowLosses(losses=answers.accepted & ~answers.correct, severity=scores)

    def _risk_curves(self) -> RiskCurves:
        """Give a point for each rule that accepts something, by descending threshold. None splits equal scores."""
        ranking = ranking_of(self)
        accepted = ranking.accepted[1:].numpy(force=True)
        errors = ranking.errors[1:].numpy(force=True)
        descending = self.confidence.numpy(force=True)[ranking.order.numpy(force=True)]
        return RiskCurves(
            thresholds=np.append(descending, -np.inf)[accepted],
            risks=(errors / accepted)[None],
            acceptance=(accepted / len(descending))[None],
        )


def _checked_confidence(confidence: Tensor) -> Tensor:
    """Give probabilities in float64, forgiving what rounding has put just outside [0, 1]."""
    confidence = confidence.double()
    nearly_inside = (confidence >= -ROUNDING) & (confidence <= 1 + ROUNDING)
    confidence = torch.where(nearly_inside, confidence.clamp(0, 1), confidence)
    check_unit_interval("`confidence`", confidence, "Pass the probability of the predicted label.")
    return confidence


def _checked_correct(correct: Tensor) -> Tensor:
    if correct.dtype == torch.bool:
        return correct
    others = int(((correct != 0) & (correct != 1)).sum())
    if others:
        raise ValueError(f"`correct` must hold only 0 and 1, but {others:,} values differ. Pass `predicted == labels`.")
    return correct.bool()


@with_host_fallback
def ranking_of(outcomes: SelectiveOutcomes) -> Ranking:
    """Sort the examples by confidence, on a device that has float64."""
    device = in_float64(outcomes.confidence[:0]).device
    return rank(outcomes._scores_on(outcomes.scale).to(device), outcomes.correct.to(device))


def accepted_share(outcomes: SelectiveOutcomes, cut: float) -> FlaggedShare:
    """Give the share that a cut accepts."""
    accepted = outcomes._answers_at(cut).accepted
    everyone = np.ones_like(accepted)
    return known_share((rate(accepted, everyone, everyone, units_on_host(outcomes.unit)), 1.0))
