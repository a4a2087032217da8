"""The risk that a fixed rule meets on held-out examples."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import betabinom, norm
from torch import Tensor

from lightning_crc.functional.bootstrap import mean_and_stderr
from lightning_crc.functional.grid import Scale, to_cuts
from lightning_crc.functional.scores import flag
from lightning_crc.losses.base import Loss, outcome_of
from lightning_crc.losses.cost import Cost, figures_at, join_figures
from lightning_crc.losses.description import Description
from lightning_crc.losses.outcomes import (
    LossCurves,
    Outcome,
    SelectiveOutcomes,
    classes_of,
    count_rows,
    describe_outcome,
    is_by_class,
)
from lightning_crc.losses.scored import ScoredLabels, scores_by_class
from lightning_crc.losses.units import rate

CLEARLY = 2.5
"""Standard errors by which a held-out value must pass its bound to be warned about."""


@dataclass(frozen=True)
class Evaluation:
    """A mean loss with its standard error, one for each class where there are several.

    For a selective rule, ``risk`` is the error among the accepted, and NaN where none is. ``n`` counts units.
    """

    risk: float | tuple[float, ...]
    stderr: float | tuple[float, ...]
    n: int
    acceptance: float | None = None
    cost: Cost | None = None
    counted: float | tuple[float, ...] = field(default=0.0, repr=False)  # The units that each risk is a mean over.


_Result = tuple[float, float, float, dict[str, float]]  # One class's risk, standard error, weight and costs.


def evaluate(cut: Any, threshold: Any, scale: Scale, ranked: bool, source: Loss | Outcome) -> Evaluation:
    outcome = outcome_of(source)
    (n, _), by_class = count_rows(outcome), is_by_class(outcome)
    if ranked != isinstance(outcome, SelectiveOutcomes):
        raise ValueError("A selective rule is evaluated on `SelectiveLoss`, and any other on a loss with thresholds.")
    if isinstance(outcome, SelectiveOutcomes):
        results = [_on_confidences(cut, scale, outcome)]
    elif isinstance(outcome, ScoredLabels):
        results = _on_scores(cut if outcome.scale == scale else _converted(threshold, scale, outcome.scale), outcome)
        n = n if by_class or describe_outcome(outcome).ranked else round(results[0][2])
    elif outcome.scale != scale:
        results = _on_curves(threshold, outcome.thresholds, outcome)
    else:
        assert outcome.cuts is not None
        results = _on_curves(cut, outcome.cuts, outcome)
    *columns, costs = zip(*results, strict=True)
    risk, stderr, counted = (column if by_class else column[0] for column in columns)
    return Evaluation(
        risk, stderr, n, costs[0]["acceptance"] if ranked else None, join_figures(costs, by_class), counted
    )


def _converted(threshold: Any, scale: Scale, other: Scale) -> Any:
    if "raw" in (scale, other):
        raise ValueError(
            f"This rule is on the {scale} scale, and the loss on the {other} scale. Give both one `scale`."
        )
    return to_cuts(threshold, other)


def _for_each(wanted: Any, classes: int) -> list[float]:
    if np.size(wanted) not in (1, classes):
        raise ValueError(f"This rule has {np.size(wanted)} thresholds, but the losses are for {classes} classes.")
    return np.broadcast_to(wanted, classes).tolist()


def _on_confidences(cut: float, scale: Scale, outcome: SelectiveOutcomes) -> _Result:
    scores = outcome.log_odds if scale == "log-odds" else outcome.confidence.float()
    if scores is None:
        raise ValueError("This rule was calibrated on logits, so evaluate it on `SelectiveLoss(from_logits=True)`.")
    accepted, correct = flag(scores, scores.new_tensor(cut)).cpu().numpy(), outcome.correct.cpu().numpy()
    unit, every = None if outcome.unit is None else outcome.unit.cpu().numpy(), np.ones_like(correct)
    return *rate(accepted & ~correct, accepted, every, unit), {"acceptance": rate(accepted, every, every, unit)[0]}


def _on_scores(cuts: Any, outcome: ScoredLabels) -> list[_Result]:
    classes = scores_by_class(outcome, describe_outcome(outcome))
    pairs = zip(_for_each(cuts, outcome.scores.shape[1]), classes, strict=True)
    return [(*data.risk(cut), data.costs(cut)) for cut, data in pairs]


def _on_curves(wanted: Any, available: Tensor, curves: LossCurves) -> list[_Result]:
    results, classes = [], curves.losses.shape[1] if curves.losses.ndim == 3 else 1
    for value, (losses, counts) in zip(_for_each(wanted, classes), classes_of(curves), strict=True):
        matches = torch.nonzero(available == value)
        if not len(matches):
            raise ValueError(
                "The losses were not measured at this rule's threshold. Use the `thresholds` of calibration."
            )
        index = int(matches[0])
        risk, stderr = map(float, mean_and_stderr(losses[:, index])) if len(losses) else (math.nan, math.nan)
        results.append((risk, stderr, float(len(losses)), figures_at(counts, index, describe_outcome(curves).costs)))
    return results


def clearly_above(met: Evaluation, bound: Any, n: int, class_n: Any, loss: Description) -> NDArray:
    """Tell for each class whether a risk is further above the bound of a rule from n units than chance explains."""
    # The bound holds on average over calibration sets, so the noise of this one counts beside the test's.
    tested, level = np.maximum(1, met.counted), norm.sf(CLEARLY) / np.size(met.risk)
    excess, below_one = np.subtract(met.risk, bound), np.subtract(1, bound)
    if loss.point:
        # A rare class has too few errors for a normal approximation. Those beyond an order statistic are beta-binomial.
        seen = tested * n / max(met.n, 1) if loss.ranked else np.array(class_n or n)
        errors = np.floor(np.nan_to_num(met.risk) * tested + 1e-9)
        chance = betabinom.sf(errors - 1, np.ceil(tested - 1e-9), (seen + 1) * bound, (seen + 1) * below_one)
        return np.atleast_1d((excess > 0) & (chance < level))
    # A loss in [0, 1] whose mean is at the bound has a variance of at most bound (1 − bound).
    stderr = np.minimum(met.stderr, np.sqrt(below_one * bound / tested))
    return np.atleast_1d(excess > norm.isf(level) * stderr * np.sqrt(1 + met.n / max(n, 1)) + 1e-9)
