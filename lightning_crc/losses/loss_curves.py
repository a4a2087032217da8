"""``LossCurves``, the outcome of a loss on a grid of thresholds, and what methods and plots read of it by class."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc.arguments import check_choice
from lightning_crc.functional.bootstrap import mean_and_stderr
from lightning_crc.functional.fallback import with_host_fallback
from lightning_crc.functional.grid import SafeEnd, Scale, cuts_match, to_cuts, to_thresholds
from lightning_crc.functional.limits import check_table_size
from lightning_crc.functional.ratio import NO_RATE, weighted_mean
from lightning_crc.losses.cost import COUNTS, figures_at
from lightning_crc.losses.counting import Counting
from lightning_crc.losses.description import Description, Rule
from lightning_crc.losses.inputs import as_tensor
from lightning_crc.losses.result import (
    ClassRisk,
    FixedRule,
    RiskCurves,
    RowCounts,
    RowLosses,
    Rows,
    one_for_each_class,
    rows_beside,
    rows_of,
)
from lightning_crc.losses.settling import Format1Result, check_unit_interval, settle_anywhere
from lightning_crc.losses.shares import FlaggedShare, share_of_counts
from lightning_crc.losses.table import Table
from lightning_crc.losses.units import mean_by, pool, read_units, sum_by
from lightning_crc.losses.weights import check_weights, read_weights, unless_all_one, weights_of_units

LANDMARKS = ("all_flagged_below", "any_flagged_below", "defined_below", "order")
"""Columns of shape (n, C). The places on the grid below which an example has every item flagged, any flagged, and a
loss that is not 0/0; and whether its true items score higher (1) or lower (−1) than its false ones."""
MARKS = (*LANDMARKS, *COUNTS, "items", "positives", "present", "with_flags", "boxes", "kept")
"""All that a ``LossCurves`` may keep beside the losses, for warnings and costs."""


@dataclass(eq=False)
class LossCurves(Format1Result):
    """Each example's loss at each threshold.

    Most losses compute one. Build your own to calibrate a loss that you have measured yourself: ``losses[i, j]`` is
    the loss of example i when the scores above ``thresholds[j]`` are flagged. The risk is its mean over the examples.

    Give the arguments after ``losses`` by keyword. All but ``unit`` are attributes too.

    Args:
        thresholds: Shape ``(m,)``, ascending probabilities, chosen before the data was seen. −inf flags everything.
        losses: Shape ``(n, m)``, or ``(n, C, m)`` for a threshold for each class. Values in [0, 1].
        safe_end: The column at which every possible example has zero loss: ``"last"``, ``"first"`` or None.
        scale: What ``predict`` is given: ``"probability"``, ``"log-odds"`` (logits), or ``"raw"`` for other scores,
            which are compared with ``thresholds`` as they are. By default probabilities, if the thresholds can be such.
        rule: ``"multiclass"`` where the thresholds are on softmax probabilities over dimension 1. Otherwise each
            score is judged alone, and a logit stands for its sigmoid.
        cuts: The thresholds on that scale, in float32, in which ``predict`` compares. Derived by default.
        labelled: Shape ``(n, C)``; False leaves an example out of that class's calibration.
        unit: An id for each example, such as its patient's. The result then has a row for each unit, with its mean.
        weight: A number in [0, 1] for each example, as in a loss's ``update``. The risk is then the weighted mean.

    Examples:
        >>> from lightning_crc import LossCurves
        >>> curves = LossCurves([0.2, 0.6, 1.0], [[0.5, 0.25, 0.0], [1.0, 0.0, 0.0]])
        >>> curves.losses.mean(0).tolist()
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
    unit: InitVar[object] = None
    weight: Any = None  # Any numbers on the way in, and from then on a tensor or None.
    _sizes: Tensor | None = field(default=None, repr=False)  # The examples in each row, if it is a unit.
    _ids: Tensor | None = field(default=None, repr=False)  # And which unit.
    _landmarks: Table | None = field(default=None, repr=False)
    # The counts of the examples that `empty="skip"` left out. Which of them belong with a selection is unknown.
    _skipped: Table | Literal["unknown"] | None = field(default=None, repr=False)
    _description: Description | None = field(default=None, repr=False)

    def __post_init__(self, unit: object) -> None:
        settle_anywhere(self, self._settle, unit)

    def _settle(self, unit: object) -> None:
        losses = as_tensor(self.losses, "losses").double()
        self.losses = losses
        thresholds = as_tensor(self.thresholds, "thresholds").cpu().double()
        self._check_table(thresholds)
        check_choice("safe_end", self.safe_end, ("last", "first", None))
        if self._description is None:
            check_choice("rule", self.rule, (None, "threshold", "multilabel", "multiclass", "custom"))
        self.scale = self._checked_scale(thresholds.numpy())
        self.cuts = torch.from_numpy(self._checked_cuts(thresholds.numpy(), self.scale)).to(losses.device)
        self.thresholds = thresholds.to(self.losses)
        if self.labelled is not None:
            self.labelled = as_tensor(self.labelled, "labelled", losses.device).bool()
            if self.labelled.shape != losses.shape[:-1]:
                raise ValueError("`labelled` must be shaped like `losses` without its last axis.")
        if self.weight is not None:
            self.weight = read_weights(self.weight, len(losses), losses.device).double()
            check_weights(self.weight)
        if unit is not None:
            self._pool(read_units(unit, len(losses), losses.device))

    @with_host_fallback
    def select(self, index: int | Rows) -> "LossCurves":
        """Take some of the rows, as for a split into calibration and test data.

        Args:
            index: A position, a slice, a mask or positions, which may repeat.

        Returns:
            A new ``LossCurves`` of those rows, on the same thresholds.

        Examples:
            >>> from lightning_crc import LossCurves
            >>> LossCurves([0.5, 1.0], [[0.25, 0.0], [1.0, 0.0]]).select([1]).losses.tolist()
            [[1.0, 0.0]]
        """
        rows = rows_beside(index, self.losses)
        return replace(
            self,
            losses=self.losses[rows],
            labelled=rows_of(self.labelled, rows),
            weight=rows_of(self.weight, rows),
            _sizes=rows_of(self._sizes, rows),
            _ids=rows_of(self._ids, rows),
            _landmarks=self._landmarks_of(rows),
            _skipped=None if self._skipped is None else "unknown",
        )

    def _check_table(self, thresholds: Tensor) -> None:
        losses = self.losses
        if thresholds.ndim != 1 or losses.ndim not in (2, 3) or not 0 < losses.shape[-1] == len(thresholds):
            raise ValueError(
                "`thresholds` must have shape (m,) and `losses` (n, m) or (n, C, m), but they have "
                f"{tuple(thresholds.shape)} and {tuple(losses.shape)}."
            )
        if thresholds.isnan().any() or (thresholds[1:] < thresholds[:-1]).any():
            raise ValueError("`thresholds` must be ascending and free of NaN. Sort them, and `losses` with them.")
        check_table_size(*self._with_class_axis().shape)
        check_unit_interval("Losses", losses, "Rescale the loss, and define it where it would divide by zero.")

    def _checked_scale(self, thresholds: NDArray) -> Scale:
        are_probabilities = (np.isinf(thresholds) | ((thresholds >= 0) & (thresholds <= 1))).all()
        if not self.scale:
            return "probability" if are_probabilities else "raw"
        check_choice("scale", self.scale, ("probability", "log-odds", "raw"))
        if not are_probabilities and self.scale != "raw":
            raise ValueError(
                "`thresholds` must be probabilities, also for logits. For other values, set `scale='raw'`."
            )
        return self.scale

    def _checked_cuts(self, thresholds: NDArray, scale: Scale) -> NDArray:
        if self.cuts is None:
            cuts = to_cuts(thresholds, scale)
            # A float32 score on a threshold may have counted as above it in float64. Flag it where that is safer.
            lower = (to_thresholds(cuts, scale) > thresholds) & (self.safe_end == "first")
            return np.nextafter(cuts, np.where(lower, np.float32(-np.inf), cuts))
        cuts = as_tensor(self.cuts, "cuts").cpu().float().numpy()
        if cuts.shape != thresholds.shape or not cuts_match(cuts, thresholds, scale):
            raise ValueError(f"`cuts` must be `thresholds` on the {scale} scale. Pass the `scale` that they are on.")
        return cuts

    def _pool(self, unit: Tensor) -> None:
        """Replace the rows of each unit's examples by one row with their mean."""
        ids, places = unit.unique(return_inverse=True)
        if self.weight is not None:
            self.weight = weights_of_units(self.weight, places, len(ids))
        if self.labelled is None:
            everyone = self.losses.new_ones(self.losses.shape[:-1], dtype=torch.bool)
            self.losses, _ = mean_by(self.losses, everyone, places, len(ids))
        else:
            self.losses, labelled_examples = mean_by(self.losses, self.labelled, places, len(ids))
            self.labelled = labelled_examples > 0
        self._sizes = sum_by(torch.ones_like(places), places, len(ids))
        self._ids = ids
        if self._landmarks is not None:
            extremes = {"all_flagged_below": "amin", "any_flagged_below": "amax", "defined_below": "amax"}
            self._landmarks = pool(self._landmarks, places, len(ids), extremes)
            if "order" in self._landmarks:
                self._landmarks = self._landmarks.plus(order=self._landmarks["order"].sign())

    def _with_class_axis(self) -> Tensor:
        """Give the losses with the shape ``(n, C, m)``, where C is 1 for a single threshold."""
        if self._is_by_class():
            return self.losses
        return self.losses[:, None]

    def _landmarks_of(self, index: object) -> Table | None:
        if self._landmarks is None:
            return None
        return self._landmarks.select(index)

    def _describe(self) -> Description:
        assert self.scale is not None
        description = self._description
        if description is None:
            classes = self.losses.shape[1] if self._is_by_class() else None
            description = Description(rule=self.rule or "threshold", num_classes=classes)
        description = replace(description, scale=self.scale, safe_end=self.safe_end)
        if self.weight is not None:
            description = description.with_weights()
        if self._sizes is None:
            return description
        return description.by_unit()

    def _weights(self) -> Tensor | None:
        return self.weight

    def _count_rows(self) -> RowCounts:
        rows = len(self.losses)
        if self._sizes is None:
            return RowCounts(units=rows, examples=rows)
        return RowCounts(units=rows, examples=int(self._sizes.sum()))

    def _is_by_class(self) -> bool:
        return self.losses.ndim == 3

    def _risks_at(self, rule: FixedRule) -> list[ClassRisk]:
        assert self.cuts is not None
        classes = self._with_class_axis().shape[1]
        if rule.scale == self.scale:
            grid = self.cuts
            chosen = one_for_each_class(rule.cut, classes)
        else:
            grid = self.thresholds
            chosen = one_for_each_class(rule.threshold, classes)
        cost_names = self._describe().costs
        pairs = zip(chosen, classes_of(self), strict=True)
        return [curves.risk_at(_column_of(value, grid), cost_names) for value, curves in pairs]

    def _row_losses_at(self, class_index: int, cut: float) -> RowLosses:
        assert self.cuts is not None
        losses = self._with_class_axis()[:, class_index, _column_of(cut, self.cuts)].cpu().numpy()
        return RowLosses(losses=losses, severity=losses)

    def _risk_curves(self) -> RiskCurves:
        return RiskCurves(self.thresholds.numpy(force=True), mean_losses(self))


class ClassCurves(NamedTuple):
    """The float64 losses ``(n, m)`` of the rows that count for one class, their ``MARKS``, and how much each counts."""

    losses: Tensor
    marks: Table | None
    counting: Counting

    def risk_at(self, column: int, cost_names: tuple[str, ...]) -> ClassRisk:
        costs = self.costs_at(column, cost_names)
        rows = len(self.losses)
        if not rows:
            return ClassRisk(*NO_RATE, costs)
        if self.counting.is_plain:
            risk, stderr = mean_and_stderr(self.losses[:, column])
            return ClassRisk(float(risk), float(stderr), float(rows), costs)
        losses = self.losses[:, column].cpu().numpy()
        return ClassRisk(*weighted_mean(losses, self.counting.at(column, rows)), costs)

    def costs_at(self, column: int, cost_names: tuple[str, ...]) -> dict[str, float]:
        return figures_at(self.marks, column, cost_names, self.counting.weights_on_host())


def classes_of(curves: LossCurves) -> Iterator[ClassCurves]:
    """Yield each class's curves, without the rows of weight 0. Refuse a class that needs examples and has none."""
    table = curves._with_class_axis()
    loss = curves._describe()
    for index in range(table.shape[1]):
        rows = _rows_of_class(curves, index)
        losses = table[rows, index]
        if not len(losses) and not loss.skips_empty and not loss.weighted and loss.controls(index):
            raise ValueError(f"Class {index} is ignored in every example. Label it in some, or leave its channel out.")
        marks = curves._landmarks_of((rows, index))
        yield ClassCurves(losses.double(), marks, _counting_of(loss, rows_of(curves.weight, rows), marks))


def flagged_share(curves: LossCurves, class_index: int, cut: float) -> FlaggedShare:
    """Give the share that a cut flags in all examples, also in those that do not count for the risk."""
    if curves._landmarks is None or isinstance(curves._skipped, str):
        return ()
    assert curves.cuts is not None
    counts = curves._landmarks
    loss = curves._describe()
    if "set_size" in loss.costs and "items" in counts:  # Each item has a score for every class.
        counts = counts.plus(items=counts["items"] * (loss.num_classes or 1))
    if curves.weight is not None:
        counts = counts.plus(weight=curves.weight)
    tables = [counts] if curves._skipped is None else [counts, curves._skipped]
    return share_of_counts(tables, class_index, _column_of(cut, curves.cuts))


def _rows_of_class(curves: LossCurves, index: int) -> slice | Tensor:
    """Give the rows that count for a class. A slice, for all, spares a copy."""
    conditions = []
    if curves.labelled is not None:
        conditions.append(curves.labelled.reshape(len(curves.losses), -1)[:, index])
    if curves.weight is not None and not curves.weight.all():
        conditions.append(curves.weight > 0)
    if not conditions:
        return slice(None)
    return torch.stack(conditions).all(0)


def _counting_of(loss: Description, weights: Tensor | None, marks: Table | None) -> Counting:
    """Weigh the rows as the description says."""
    skipped_from = None
    if loss.skips_by_threshold:
        assert marks is not None
        skipped_from = marks["defined_below"].long()
    return Counting(unless_all_one(weights), skipped_from)


def mean_losses(curves: LossCurves, keep: NDArray | None = None) -> NDArray:
    """Give each class's risk over the examples in ``keep``, shape ``(C, m)``. It is NaN where none counts."""
    table = curves._with_class_axis()
    loss = curves._describe()
    kept = np.ones(table.shape[:2])
    if keep is not None:
        kept = kept * keep.reshape(kept.shape)
    if curves.labelled is not None:
        kept = kept * curves.labelled.numpy(force=True).reshape(kept.shape)
    risks = []
    for index, losses in enumerate(table.unbind(1)):
        counting = _counting_of(loss, curves.weight, curves._landmarks_of((slice(None), index)))
        counts = kept[:, index, None] * counting.beside(losses).numpy(force=True)
        with np.errstate(invalid="ignore"):
            risks.append(np.einsum("nm,nm->m", counts, losses.numpy(force=True)) / counts.sum(0))
    return np.array(risks)


def ids_of(curves: LossCurves) -> list[int]:
    """Give the unit of each row, where whole numbers were given as ids."""
    if curves._ids is None:
        return []
    return curves._ids.tolist()


def _column_of(value: float, grid: Tensor) -> int:
    matches = torch.nonzero(grid == value)
    if not len(matches):
        raise ValueError("The losses were not measured at this rule's threshold. Use the `thresholds` of calibration.")
    return int(matches[0])
