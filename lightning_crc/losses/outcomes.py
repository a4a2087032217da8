"""What a loss computes, and what calibration reads."""

import dataclasses
from collections.abc import Iterator
from dataclasses import KW_ONLY, InitVar, dataclass, replace
from numbers import Integral
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc.arguments import check_choice
from lightning_crc.functional.grid import SafeEnd, Scale, cuts_match, to_cuts, to_thresholds
from lightning_crc.functional.limits import ROUNDING, check_table_size, in_float64, widest_float
from lightning_crc.functional.selective import Ranking, rank
from lightning_crc.losses import legacy
from lightning_crc.losses.cost import COUNTS
from lightning_crc.losses.description import SELECTIVE, Description, Rule
from lightning_crc.losses.inputs import as_tensor
from lightning_crc.losses.result import Result
from lightning_crc.losses.scored import ScoredLabels
from lightning_crc.losses.table import Table
from lightning_crc.losses.units import mean_by, pool, read_units, sum_by

LANDMARKS = ("all_flagged_below", "any_flagged_below", "defined_below", "order")
"""Columns of shape (n, C). The places on the grid below which an example has every item flagged, any flagged, and a
loss that is not 0/0; and whether its true items score higher (1) or lower (−1) than its false ones."""
MARKS = (*LANDMARKS, *COUNTS, "items", "positives", "present")
"""All that a ``LossCurves`` may keep beside the losses, for warnings and costs."""

# Pickles of format 1 name this class, and their losses by name alone.
Origin = SimpleNamespace
BUILT_IN: dict[str, Description] = {}


class _Outcome(Result):
    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(legacy.outcome_fields(state, BUILT_IN) if "_origin" in state else state)


def _check_unit_interval(name: str, values: Tensor, fix: str) -> None:
    """Refuse NaN and values outside [0, 1], saying how many there are."""
    if values.numel() and not bool((values.amin() >= 0) & (values.amax() <= 1)):
        missing, outside = int(values.isnan().sum()), int(((values < 0) | (values > 1)).sum())
        raise ValueError(
            f"{name} must lie in [0, 1], but of {values.numel():,} values {outside:,} are outside it and "
            f"{missing:,} are NaN. {fix}"
        )


@dataclass(eq=False)
class LossCurves(_Outcome):
    """Each example's loss at each threshold.

    Args:
        thresholds: Shape ``(m,)``, ascending probabilities, chosen before the data was seen. −inf flags everything.
        losses: Shape ``(n, m)``, or ``(n, C, m)`` for a threshold for each class. Values in [0, 1].
        safe_end: The column at which every possible example has zero loss: ``"last"``, ``"first"`` or None.
        scale: What ``predict`` is given: ``"probability"``, ``"log-odds"`` (logits), or ``"raw"`` for other scores,
            which are compared with ``thresholds`` as they are. By default probabilities, unless a threshold is none.
        rule: ``"multiclass"`` where the thresholds are on softmax probabilities over dimension 1. Otherwise each
            score is judged alone, and a logit stands for its sigmoid.
        cuts: The thresholds on that scale, in float32, in which ``predict`` compares. Derived by default.
        labelled: Shape ``(n, C)``; False leaves an example out of that class's calibration.
        unit: An id for each example, such as its patient's. The result then has a row for each unit, with its mean.

    >>> LossCurves([0.2, 0.6, 1.0], [[0.5, 0.25, 0.0], [1.0, 0.0, 0.0]]).losses.mean(0).tolist()
    [0.75, 0.125, 0.0]
    """

    thresholds: Tensor
    losses: Tensor
    _: KW_ONLY
    safe_end: SafeEnd = "last"
    scale: Scale | None = None
    rule: Rule | None = None
    cuts: Tensor | None = None
    labelled: Tensor | None = None
    unit: InitVar[Any] = None
    _sizes: Tensor | None = dataclasses.field(default=None, repr=False)  # The examples in each row, if it is a unit.
    _ids: Tensor | None = dataclasses.field(default=None, repr=False)  # And which unit.
    _landmarks: Table | None = dataclasses.field(default=None, repr=False)
    _description: Description | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self, unit: Any) -> None:
        losses = as_tensor(self.losses, "losses")
        self.losses = losses.to(widest_float(losses.device))
        thresholds = as_tensor(self.thresholds, "thresholds").cpu().double()
        if thresholds.ndim != 1 or losses.ndim not in (2, 3) or not 0 < losses.shape[-1] == len(thresholds):
            raise ValueError(
                "`thresholds` must have shape (m,) and `losses` (n, m) or (n, C, m), but they have "
                f"{tuple(thresholds.shape)} and {tuple(losses.shape)}."
            )
        if thresholds.isnan().any() or (thresholds[1:] < thresholds[:-1]).any():
            raise ValueError("`thresholds` must be ascending and free of NaN. Sort them, and `losses` with them.")
        check_table_size(len(losses), losses.shape[1] if losses.ndim == 3 else 1, len(thresholds))
        _check_unit_interval("Losses", self.losses, "Rescale the loss, and define it where it would divide by zero.")
        check_choice("safe_end", self.safe_end, ("last", "first", None))
        if self._description is None:
            check_choice("rule", self.rule, (None, "threshold", "multilabel", "multiclass", "custom"))
        self.cuts = torch.from_numpy(self._checked_cuts(thresholds.numpy())).to(losses.device)
        self.thresholds = thresholds.to(self.losses)
        if self.labelled is not None:
            self.labelled = as_tensor(self.labelled, "labelled", losses.device).bool()
            if self.labelled.shape != losses.shape[:-1]:
                raise ValueError("`labelled` must be shaped like `losses` without its last axis.")
        if unit is not None:
            self._pool(read_units(unit, len(losses), losses.device))

    def _pool(self, unit: Tensor) -> None:
        ids, places = unit.unique(return_inverse=True)
        counted = (
            self.losses.new_ones(self.losses.shape[:-1], dtype=torch.bool) if self.labelled is None else self.labelled
        )
        self.losses, sizes = mean_by(self.losses, counted, places, len(ids))
        self.labelled = None if self.labelled is None else sizes > 0
        self._sizes, self._ids = sum_by(torch.ones_like(places), places, len(ids)), ids
        if self._landmarks is not None:
            extremes = {"all_flagged_below": "amin", "any_flagged_below": "amax", "defined_below": "amax"}
            marks = pool(self._landmarks, places, len(ids), extremes)
            self._landmarks = marks.plus(order=marks["order"].sign()) if "order" in marks else marks

    def _checked_cuts(self, thresholds: NDArray) -> NDArray:
        probabilities = (np.isinf(thresholds) | ((thresholds >= 0) & (thresholds <= 1))).all()
        self.scale = self.scale or ("probability" if probabilities else "raw")
        check_choice("scale", self.scale, ("probability", "log-odds", "raw"))
        if not probabilities and self.scale != "raw":
            raise ValueError(
                "`thresholds` must be probabilities, also for logits. For other values, set `scale='raw'`."
            )
        if self.cuts is None:
            cuts = to_cuts(thresholds, self.scale)
            # A float32 score on a threshold may have counted as above it in float64. Flag it where that is safer.
            lower = (to_thresholds(cuts, self.scale) > thresholds) & (self.safe_end == "first")
            return np.nextafter(cuts, np.where(lower, np.float32(-np.inf), cuts))
        cuts = as_tensor(self.cuts, "cuts").cpu().float().numpy()
        if cuts.shape != thresholds.shape or not cuts_match(cuts, thresholds, self.scale):
            raise ValueError(
                f"`cuts` must be `thresholds` on the {self.scale} scale. Pass the `scale` that they are on."
            )
        return cuts

    def select(self, index: Any) -> "LossCurves":
        """Give the curves of the rows at ``index``: a slice, a mask or positions, which may repeat."""
        index = [index] if isinstance(index, Integral) else index
        parts = {name: getattr(self, name) for name in ("losses", "labelled", "_sizes", "_ids")}
        selected = {name: part[index] for name, part in parts.items() if part is not None}
        return replace(self, _landmarks=None if self._landmarks is None else self._landmarks.select(index), **selected)


@dataclass(eq=False)
class SelectiveOutcomes(_Outcome):
    """Each example's confidence, and whether its predicted label is right.

    Args:
        confidence: Shape ``(n,)``, the probability of the predicted label.
        correct: Shape ``(n,)``, bool or 0/1.
        log_odds: The confidence as log-odds, which keep their order where probabilities round to 1. If it is given,
            the rule is found on this scale and ``predict`` takes logits.
        unit: An id for each example, such as its patient's. Calibration then draws one example of each unit.

    >>> SelectiveOutcomes([0.9, 0.6], [1, 0]).correct.tolist()
    [True, False]
    """

    confidence: Tensor
    correct: Tensor
    _: KW_ONLY
    log_odds: Tensor | None = None
    unit: Any = None
    _description: Description | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        confidence = as_tensor(self.confidence, "confidence")
        correct = as_tensor(self.correct, "correct", confidence.device)
        if confidence.ndim != 1 or correct.shape != confidence.shape:
            raise ValueError(
                "`confidence` and `correct` must both have shape (n,), but they have "
                f"{tuple(confidence.shape)} and {tuple(correct.shape)}."
            )
        confidence = confidence.to(widest_float(confidence.device))
        rounded = (confidence >= -ROUNDING) & (confidence <= 1 + ROUNDING)
        self.confidence = torch.where(rounded, confidence.clamp(0, 1), confidence)
        _check_unit_interval("`confidence`", self.confidence, "Pass the probability of the predicted label.")
        if correct.dtype != torch.bool and (bad := int(((correct != 0) & (correct != 1)).sum())):
            raise ValueError(
                f"`correct` must hold only 0 and 1, but {bad:,} values differ. Pass `predicted == labels`."
            )
        self.correct = correct.bool()
        self.unit = None if self.unit is None else read_units(self.unit, len(correct), correct.device)
        if self.log_odds is not None:
            self.log_odds = as_tensor(self.log_odds, "log_odds", confidence.device).float()
            if self.log_odds.shape != confidence.shape or self.log_odds.isnan().any():
                raise ValueError("`log_odds` must be shaped like `confidence` and free of NaN.")

    @property
    def scale(self) -> Scale:
        """The scale on which confidences are compared."""
        return "probability" if self.log_odds is None else "log-odds"

    def select(self, index: Any) -> "SelectiveOutcomes":
        """Give the outcomes of the examples at ``index``: a slice, a mask or positions, which may repeat."""
        index = [index] if isinstance(index, Integral) else index
        parts = {name: getattr(self, name) for name in ("confidence", "correct", "log_odds", "unit")}
        return replace(self, **{name: part[index] for name, part in parts.items() if part is not None})


Outcome = LossCurves | SelectiveOutcomes | ScoredLabels


def describe_outcome(outcome: Outcome) -> Description:
    """Give the description of the loss behind an outcome, or what one that was built by hand shows of itself."""
    if isinstance(outcome, LossCurves):
        assert outcome.scale is not None
        classes = outcome.losses.shape[1] if outcome.losses.ndim == 3 else None
        known = outcome._description or Description(rule=outcome.rule or "threshold", num_classes=classes)
        known = replace(known, scale=outcome.scale, safe_end=outcome.safe_end)
        return known if outcome._sizes is None else known.by_unit()
    known = replace(outcome._description or SELECTIVE, scale=outcome.scale)
    return known if outcome.unit is None else known.by_unit()


def count_rows(outcome: Outcome) -> tuple[int, int]:
    """Give the numbers of units and of examples, and refuse an outcome in which none is left."""
    if isinstance(outcome, LossCurves):
        units = len(outcome.losses)
        examples = units if outcome._sizes is None else int(outcome._sizes.sum())
    else:
        examples = len(outcome.correct if isinstance(outcome, SelectiveOutcomes) else outcome.labels)
        units = examples if outcome.unit is None else len(outcome.unit.unique())
    if not units:
        raise ValueError(" ".join(["There are no examples to work with.", *describe_outcome(outcome).warnings]))
    return units, examples


def is_by_class(outcome: Outcome) -> bool:
    if isinstance(outcome, ScoredLabels):
        return outcome._description.rule != "binary"
    return isinstance(outcome, LossCurves) and outcome.losses.ndim == 3


def ranking_of(outcomes: SelectiveOutcomes) -> Ranking:
    device = in_float64(outcomes.confidence[:0]).device
    scores = outcomes.confidence.float() if outcomes.log_odds is None else outcomes.log_odds
    return rank(scores.to(device), outcomes.correct.to(device))


def classes_of(curves: LossCurves) -> Iterator[tuple[Tensor, Table | None]]:
    """Yield, for each class, the float64 losses ``(n, m)`` and the landmarks of its labelled examples."""
    table = curves.losses if curves.losses.ndim == 3 else curves.losses[:, None]
    loss = describe_outcome(curves)
    for index in range(table.shape[1]):
        keep: Any = slice(None) if curves.labelled is None else curves.labelled.reshape(table.shape[:2])[:, index]
        losses = table[keep, index]
        if not len(losses) and not loss.skips_empty and loss.controls(index):
            raise ValueError(f"Class {index} is ignored in every example. Label it in some, or leave its channel out.")
        yield in_float64(losses), None if curves._landmarks is None else curves._landmarks.select((keep, index))


def ids_of(curves: LossCurves) -> list[int]:
    """Give the unit of each row, where whole numbers were given as ids."""
    return [] if curves._ids is None else curves._ids.tolist()
