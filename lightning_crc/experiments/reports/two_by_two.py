"""A classifier's held-out decisions as a diagnostic test for each class. ``diagnostic`` makes tables of them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from lightning_crc import Calibration
from lightning_crc.calibration.per_class import class_views
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.measuring import SplitMeasurement
from lightning_crc.experiments.reports.cells import class_name
from lightning_crc.functional.ratio import Rate
from lightning_crc.losses.base import describe
from lightning_crc.losses.class_values import PerClass
from lightning_crc.losses.prevalence import error_in_use
from lightning_crc.losses.scored import ScoredLabels, scores_by_class
from lightning_crc.losses.table import Table
from lightning_crc.losses.units import rate


@dataclass(frozen=True, kw_only=True)
class TwoByTwo:
    """One class against the rest. The arrays have an entry for each example that was decided on.

    Attributes:
        name: The class that counts as positive.
        prevalence: The share of positives in use, where the user stated one.
        unanswered: The numbers of positives and of negatives that got no answer, for a rule that may abstain.
    """

    name: str
    flagged: NDArray
    positive: NDArray
    unit: NDArray | None
    weights: NDArray | None = None
    prevalence: float | None = None
    unanswered: tuple[int, int] | None = None

    def count(self, *, flagged: bool, positive: bool) -> int:
        """Count the examples in one cell, whatever their units and weights."""
        return int(np.count_nonzero((self.flagged == flagged) & (self.positive == positive)))

    def found(self, *, positive: bool) -> Rate:
        """Give the sensitivity, or the specificity. A unit is spread over its examples of that kind."""
        kind = self.positive == positive
        return rate(kind & (self.flagged == positive), kind, kind, self.unit, self.weights)

    def predictive_value(self, *, positive: bool) -> Rate:
        """Give the PPV, or the NPV, as the losses of those names do."""
        taken = self.flagged == positive
        right = self.positive == positive
        if self.prevalence is None:
            return self._share(taken, of=taken & right)
        right_share = self.prevalence if positive else 1 - self.prevalence
        error = error_in_use(self._share(right, of=taken & right), self._share(~right, of=taken & ~right), right_share)
        return error._replace(share=1 - error.share)

    def _share(self, whole: NDArray, *, of: NDArray) -> Rate:
        return rate(of, whole, np.ones_like(whole), self.unit, self.weights)


def two_by_twos(
    calibration: Calibration, held_out: SplitMeasurement, info: DataInfo, prevalence: PerClass | None
) -> Iterator[TwoByTwo]:
    """Yield a table for each class that the rule decides on, and none for masks, boxes and bare confidences."""
    if isinstance(held_out.outcome, ScoredLabels):
        yield from _of_thresholds(calibration, held_out.outcome, info, prevalence)
    elif held_out.example_rows is not None and "decision" in held_out.example_rows:
        yield from _of_decisions(held_out.example_rows, info)


def _of_thresholds(
    calibration: Calibration, outcome: ScoredLabels, info: DataInfo, prevalence: PerClass | None
) -> Iterator[TwoByTwo]:
    loss = replace(describe(outcome), prevalence=prevalence)
    for view, scored in zip(class_views(calibration), scores_by_class(outcome, loss), strict=True):
        if view.is_controlled:
            yield TwoByTwo(
                name=class_name(1 if loss.rule == "binary" else view.index, info),
                flagged=scored.flagged(view.cut),
                positive=scored.positive,
                unit=scored.unit,
                weights=scored.weights,
                prevalence=scored.prevalence,
            )


def _of_decisions(rows: Table, info: DataInfo) -> Iterator[TwoByTwo]:
    """A class is flagged where it is in the set, or is the answer. An answer of −1 is none."""
    labels = rows["labels"].cpu().numpy()
    decisions = rows["decision"].cpu().numpy()
    if decisions.dtype != bool:
        decisions = decisions.ravel()
    unit = rows["unit"].cpu().numpy() if "unit" in rows else None
    weights = rows["weight"].cpu().double().numpy() if "weight" in rows else None
    if decisions.ndim == 2:
        for index in _positive_classes(decisions.shape[1], info):
            name = class_name(index, info)
            yield TwoByTwo(name=name, flagged=decisions[:, index], positive=labels == index, unit=unit, weights=weights)
        return
    answered = decisions >= 0
    class_count = max(2, len(info.class_names), labels.max() + 1, decisions.max() + 1)
    for index in _positive_classes(class_count, info):
        left_positive = labels[~answered] == index
        yield TwoByTwo(
            name=class_name(index, info),
            flagged=decisions[answered] == index,
            positive=labels[answered] == index,
            unit=None if unit is None else unit[answered],
            unanswered=(int(left_positive.sum()), int((~left_positive).sum())),
        )


def _positive_classes(class_count: int, info: DataInfo) -> range:
    """Where it is not plain which of two named classes is the positive one, each is taken in turn."""
    are_numbered = tuple(map(str, info.class_names)) in ((), ("0", "1"))
    is_plain = are_numbered or info.columns == 1 or info.reading.get("positive") is not None
    if class_count == 2 and is_plain:
        return range(1, 2)
    return range(class_count)
