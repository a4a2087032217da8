"""A classifier's scores with their labels, and the rates that a cut gives on them.

The losses of ``operating_point.py`` build them, and ``methods/point_samples.py`` chooses a cut for each class.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from lightning_crc.functional.fallback import with_host_fallback
from lightning_crc.functional.grid import Scale, to_cuts, to_thresholds
from lightning_crc.functional.ratio import Rate, exact_sums_by
from lightning_crc.losses.description import Description
from lightning_crc.losses.prevalence import error_in_use
from lightning_crc.losses.result import (
    ClassRisk,
    FixedRule,
    Result,
    RiskCurves,
    RowCounts,
    RowLosses,
    Rows,
    count_units,
    one_for_each_class,
    rows_beside,
    rows_of,
    units_on_host,
)
from lightning_crc.losses.units import rate
from lightning_crc.losses.weights import unless_all_one

_CLASSES_AT_ONCE = 32
_PLOTTED_CUTS = 200
_SCORES_FOR_QUANTILES = 10**6


@dataclass(eq=False)
class ScoredLabels(Result):
    """What the losses of an operating point compute: a score and a label for each example and class.

    Attributes:
        scores: Float32 of shape ``(n, C)``, on the loss's scale. The binary task has one column.
        labels: 1, 0, or −1 where it is ignored, of the same shape.

    Examples:
        >>> import torch
        >>> from lightning_crc import SensitivityLoss
        >>> outcome = SensitivityLoss()(torch.tensor([2.0, -1.0]), torch.tensor([1, 0]))
        >>> outcome.scores.tolist(), outcome.labels.tolist()
        ([[2.0], [-1.0]], [[1], [0]])
    """

    scores: Tensor
    labels: Tensor
    unit: Tensor | None  # A number for each example's unit.
    _description: Description = field(repr=False)
    weight: Tensor | None = None

    @property
    def scale(self) -> Scale:
        """The scale of ``scores``."""
        return self._description.scale

    @with_host_fallback
    def select(self, index: int | Rows) -> "ScoredLabels":
        """Take some of the examples, as for a split into calibration and test data.

        Args:
            index: A position, a slice, a mask or positions, which may repeat.

        Returns:
            A new ``ScoredLabels`` of those examples.
        """
        rows = rows_beside(index, self.scores)
        return replace(
            self,
            scores=self.scores[rows],
            labels=self.labels[rows],
            unit=rows_of(self.unit, rows),
            weight=rows_of(self.weight, rows),
        )

    def _describe(self) -> Description:
        description = replace(self._description)
        if self.weight is not None:
            description = description.with_weights()
        if self.unit is None:
            return description
        return description.by_unit()

    def _weights(self) -> Tensor | None:
        return self.weight

    def _count_rows(self) -> RowCounts:
        return count_units(self.unit, len(self.labels))

    def _is_by_class(self) -> bool:
        return self._description.rule != "binary"

    def _risks_at(self, rule: FixedRule) -> list[ClassRisk]:
        cuts = one_for_each_class(self._cuts_of(rule), self.scores.shape[1])
        classes = scores_by_class(self, self._describe())
        return [ClassRisk(*scored.risk(cut), scored.costs(cut)) for cut, scored in zip(cuts, classes, strict=True)]

    def _cuts_of(self, rule: FixedRule) -> ArrayLike:
        """Give a rule's cuts on the scale of these scores."""
        if rule.scale == self.scale:
            return rule.cut
        if "raw" in (rule.scale, self.scale):
            raise ValueError(
                f"This rule is on the {rule.scale} scale, and the loss on the {self.scale} scale. Give both one "
                "`scale`."
            )
        return to_cuts(rule.threshold, self.scale)

    def _row_losses_at(self, class_index: int, cut: float) -> RowLosses:
        scores = self.scores[:, class_index].cpu().numpy()
        labels = self.labels[:, class_index].cpu().numpy()
        flagged = _flagged(scores, cut)
        if self._description.safe_end == "first":
            return RowLosses(losses=(labels == 1) & ~flagged, severity=-scores)
        return RowLosses(losses=(labels == 0) & flagged, severity=scores)

    def _risk_curves(self) -> RiskCurves:
        """Give the risks at quantiles of the scores, since there is no grid."""
        scores = self.scores.numpy(force=True).ravel()
        thinned = scores[:: 1 + len(scores) // _SCORES_FOR_QUANTILES]
        cuts = np.unique(np.quantile(thinned, np.linspace(0, 1, _PLOTTED_CUTS), method="lower"))
        risks = [[scored.risk(cut)[0] for cut in cuts] for scored in scores_by_class(self, self._describe())]
        return RiskCurves(to_thresholds(cuts, self.scale), np.array(risks))


class ClassScores(NamedTuple):
    """One class's labelled examples, on the host.

    Sensitivity and NPV are specificity and precision in a mirror: their errors are positives that are *not* flagged.
    Call an example *taken* where it is flagged, or in the mirror unflagged, and *wrong* where taking it is an error.

    Attributes:
        weights: Each example's, above 0, or None if all are 1.
        prevalence: The class's share of positives in use, where the user stated one.
    """

    scores: NDArray
    positive: NDArray
    unit: NDArray | None
    loss: Description
    weights: NDArray | None = None
    prevalence: float | None = None

    @property
    def right_share(self) -> float | None:
        """The share in use of the examples that it is right to take, where a prevalence was stated."""
        if self.prevalence is None or not self.mirrored:
            return self.prevalence
        return 1 - self.prevalence

    @property
    def mirrored(self) -> bool:
        return self.loss.safe_end == "first"

    @property
    def wrong(self) -> NDArray:
        return self.positive == self.mirrored

    def flagged(self, cut: float) -> NDArray:
        return _flagged(self.scores, cut)

    def only(self, keep: NDArray) -> "ClassScores":
        """Give the examples where ``keep`` is true."""
        keep = np.flatnonzero(keep)  # Positions are quicker to follow than a mask.
        unit = None if self.unit is None else self.unit[keep]
        weights = None if self.weights is None else self.weights[keep]
        return self._replace(scores=self.scores[keep], positive=self.positive[keep], unit=unit, weights=weights)

    def count(self, among: NDArray) -> int:
        """Count the units that have such an example."""
        if self.unit is None:
            return int(np.count_nonzero(among))
        return len(np.unique(self.unit[among]))

    def risk(self, cut: float) -> Rate:
        """Give the loss's rate at a cut."""
        taken = self.flagged(cut) != self.mirrored
        wrong = self.wrong
        if not self.loss.ranked:
            return self.rate(taken & wrong, wrong, among=wrong)
        if self.right_share is None:
            return self.rate(taken & wrong, taken)
        return error_in_use(self.rate(taken & ~wrong, ~wrong), self.rate(taken & wrong, wrong), self.right_share)

    def rate(self, part: NDArray, whole: NDArray, among: NDArray | None = None) -> Rate:
        """Give the share of ``whole`` that is ``part``. A unit is spread over its examples in ``among``, or all."""
        if among is None:
            among = np.ones_like(whole)
        return rate(part, whole, among, self.unit, self.weights)

    def rates_flagged(self, cut: float) -> list[tuple[Rate, float]]:
        """Give the rate at which a cut flags each kind of example, and how common that kind is in use."""
        flagged = self.flagged(cut)
        if self.prevalence is None:
            return [(self.rate(flagged, np.ones_like(flagged)), 1.0)]
        of_positives = self.rate(flagged & self.positive, self.positive)
        of_negatives = self.rate(flagged & ~self.positive, ~self.positive)
        return [(of_positives, self.prevalence), (of_negatives, 1 - self.prevalence)]

    def share_flagged(self, cut: float) -> float:
        """Give the share that a cut flags, at the stated prevalence if there is one."""
        return sum(flagged.share * weight for flagged, weight in self.rates_flagged(cut))

    def costs(self, cut: float) -> dict[str, float]:
        """Give the fields of ``Cost`` that the loss names. A share of no examples is NaN."""
        flagged = self.flagged(cut)
        positive = self.positive
        if self.weights is not None and self.unit is None:
            return _weighted_costs(flagged, positive, self.weights, self.loss.costs)
        shares: dict[str, Callable[[], float]] = {
            "flagged": lambda: self.share_flagged(cut),
            "missed": lambda: self.rate(positive & ~flagged, positive, among=positive).share,
            "false_alarms": lambda: self.rate(flagged & ~positive, ~positive, among=~positive).share,
            "false_discoveries": lambda: self.rate(flagged & ~positive, flagged).share,
        }
        return {name: shares[name]() for name in self.loss.costs}


def _weighted_costs(flagged: NDArray, positive: NDArray, weights: NDArray, names: tuple[str, ...]) -> dict[str, float]:
    """Give the costs of examples without units from one weighted 2 x 2 table, which is quicker than a rate for each."""
    cells = 2 * positive.view(np.uint8) + flagged.view(np.uint8)
    cleared, false_alarms, missed, found = exact_sums_by(weights, cells, 4)
    with np.errstate(invalid="ignore"):
        shares = {
            "flagged": (false_alarms + found) / (cleared + false_alarms + missed + found),
            "missed": missed / (missed + found),
            "false_alarms": false_alarms / (cleared + false_alarms),
            "false_discoveries": false_alarms / (false_alarms + found),
        }
    return {name: float(shares[name]) for name in names}


def _flagged(scores: NDArray, cut: float) -> NDArray:
    """Compare in float32, as ``predict`` does. The cut −inf flags even a score of −inf."""
    return (scores > np.float32(cut)) | (cut == -math.inf)


def scores_by_class(outcome: ScoredLabels, loss: Description) -> Iterator[ClassScores]:
    """Yield each class's examples, without those whose label is ignored or whose weight is 0."""
    unit = units_on_host(outcome.unit)
    given = unless_all_one(outcome.weight)
    weights = None if given is None else given.cpu().double().numpy()
    prevalences = np.broadcast_to(np.array(loss.prevalence), outcome.scores.shape[1]).tolist()
    columns = zip(_columns_on_host(outcome.scores), _columns_on_host(outcome.labels), prevalences, strict=True)
    for scores, labels, prevalence in columns:
        scores = np.fmax(scores, np.float32(-np.inf))  # An unchecked NaN is flagged only where everything is.
        scored = ClassScores(scores, labels == 1, unit, loss, weights, prevalence)
        counts = labels >= 0
        if weights is not None:
            counts &= weights > 0
        if not counts.all():
            scored = scored.only(counts)
        yield scored


def _columns_on_host(table: Tensor) -> Iterator[NDArray]:
    """Yield each column as a contiguous array. Copying a few at a time is fast, and does not double the memory."""
    for block in table.split(_CLASSES_AT_ONCE, 1):
        yield from block.T.contiguous().cpu().numpy()
