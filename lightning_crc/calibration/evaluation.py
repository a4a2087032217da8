"""The risk that a fixed rule meets on held-out examples."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_crc.functional.bootstrap import mean_and_stderr
from lightning_crc.functional.grid import Scale
from lightning_crc.functional.scores import flag
from lightning_crc.losses.base import Loss, outcome_of
from lightning_crc.losses.cost import Cost, figures_at, join_figures
from lightning_crc.losses.outcomes import (
    LossCurves,
    Outcome,
    SelectiveOutcomes,
    classes_of,
    count_examples,
    describe_outcome,
)


@dataclass(frozen=True)
class Evaluation:
    """A mean loss with its standard error, one for each class where there are several.

    For a selective rule, ``risk`` is the error among the accepted, and NaN where none is.
    """

    risk: float | tuple[float, ...]
    stderr: float | tuple[float, ...]
    n: int
    acceptance: float | None = None
    cost: Cost | None = None


def evaluate(cut: Any, threshold: Any, scale: Scale, ranked: bool, source: Loss | Outcome) -> Evaluation:
    outcome = outcome_of(source)
    count_examples(outcome)
    if ranked != isinstance(outcome, SelectiveOutcomes):
        raise ValueError("A selective rule is evaluated on `SelectiveLoss`, and any other on a loss with thresholds.")
    if isinstance(outcome, SelectiveOutcomes):
        return _evaluate_selective(cut, scale, outcome)
    if outcome.scale != scale:
        return _evaluate_curves(threshold, outcome.thresholds, outcome)
    assert outcome.cuts is not None
    return _evaluate_curves(cut, outcome.cuts, outcome)


def _evaluate_selective(cut: float, scale: Scale, outcome: SelectiveOutcomes) -> Evaluation:
    scores = outcome.log_odds if scale == "log-odds" else outcome.confidence.float()
    if scores is None:
        raise ValueError("This rule was calibrated on logits, so evaluate it on `SelectiveLoss(from_logits=True)`.")
    accepted = flag(scores, scores.new_tensor(cut))
    count, errors = int(accepted.sum()), int((accepted & ~outcome.correct).sum())
    risk = errors / count if count else math.nan
    stderr, share = math.sqrt(risk * (1 - risk) / max(count, 1)), count / len(scores)
    return Evaluation(risk, stderr, len(scores), share, Cost(acceptance=share))


def _evaluate_curves(wanted: Any, available: Tensor, curves: LossCurves) -> Evaluation:
    classes = list(classes_of(curves))
    if np.size(wanted) not in (1, len(classes)):
        raise ValueError(f"This rule has {np.size(wanted)} thresholds, but the losses are for {len(classes)} classes.")
    results, costs = [], []
    for value, (losses, counts) in zip(np.broadcast_to(wanted, len(classes)).tolist(), classes, strict=True):
        matches = torch.nonzero(available == value)
        if not len(matches):
            raise ValueError(
                "The losses were not measured at this rule's threshold. Use the `thresholds` of calibration."
            )
        results.append(tuple(map(float, mean_and_stderr(losses[:, int(matches[0])]))))
        costs.append(figures_at(counts, int(matches[0]), describe_outcome(curves).costs))
    risk, stderr = zip(*results, strict=True)
    n, by_class = len(curves.losses), curves.losses.ndim == 3
    return Evaluation(
        risk if by_class else risk[0], stderr if by_class else stderr[0], n, None, join_figures(costs, by_class)
    )
