"""A classifier's scores with their labels, and the rates that a cut gives on them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc.functional.grid import Scale
from lightning_crc.losses.description import Description
from lightning_crc.losses.result import Result
from lightning_crc.losses.units import rate

_CLASSES_AT_ONCE = 32


@dataclass(eq=False)
class ScoredLabels(Result):
    """What the losses of an operating point compute.

    Attributes:
        scores: Float32 of shape ``(n, C)``, on the loss's scale. The binary task has one column.
        labels: 1, 0, or −1 where it is ignored, of the same shape.
        unit: A number for each example's unit, or None.
    """

    scores: Tensor
    labels: Tensor
    unit: Tensor | None
    _description: Description = field(repr=False)

    @property
    def scale(self) -> Scale:
        return self._description.scale

    def select(self, index: Any) -> "ScoredLabels":
        """Give the examples at ``index``: a slice, a mask or positions, which may repeat."""
        index = [index] if isinstance(index, Integral) else index
        unit = None if self.unit is None else self.unit[index]
        return replace(self, scores=self.scores[index], labels=self.labels[index], unit=unit)


class ClassScores(NamedTuple):
    """One class's labelled examples, on the host.

    Sensitivity and NPV are specificity and precision in a mirror: their errors are positives that are *not* flagged.
    Call an example *taken* where it is flagged, or in the mirror unflagged, and *wrong* where taking it is an error.
    """

    scores: NDArray
    positive: NDArray
    unit: NDArray | None
    loss: Description

    @property
    def mirrored(self) -> bool:
        return self.loss.safe_end == "first"

    @property
    def wrong(self) -> NDArray:
        return self.positive == self.mirrored

    def flagged(self, cut: float) -> NDArray:
        return (self.scores > np.float32(cut)) | (cut == -math.inf)

    def count(self, among: NDArray) -> int:
        """Count the units that have such an example."""
        return int(np.count_nonzero(among)) if self.unit is None else len(np.unique(self.unit[among]))

    def risk(self, cut: float) -> tuple[float, float, float]:
        """Give the loss's rate, its standard error, and the weight of the examples that it is over."""
        taken, wrong = self.flagged(cut) != self.mirrored, self.wrong
        if self.loss.ranked:
            return rate(taken & wrong, taken, np.ones_like(taken), self.unit)
        return rate(taken & wrong, wrong, wrong, self.unit)

    def costs(self, cut: float) -> dict[str, float]:
        flagged, positive, every = self.flagged(cut), self.positive, np.ones_like(self.positive)
        shares = {
            "flagged": (flagged, every, every),
            "missed": (positive & ~flagged, positive, positive),
            "false_alarms": (flagged & ~positive, ~positive, ~positive),
            "false_discoveries": (flagged & ~positive, flagged, every),
        }
        return {name: float(np.nan_to_num(rate(*shares[name], self.unit)[0])) for name in self.loss.costs}


def scores_by_class(outcome: ScoredLabels, loss: Description) -> Iterator[ClassScores]:
    unit = None if outcome.unit is None else outcome.unit.cpu().numpy()
    for blocks in zip(*(part.split(_CLASSES_AT_ONCE, 1) for part in (outcome.scores, outcome.labels)), strict=True):
        for scores, labels in zip(*(block.T.contiguous().cpu().numpy() for block in blocks), strict=True):
            keep = labels >= 0 if labels.min(initial=0) < 0 else slice(None)
            scores = np.fmax(scores, np.float32(-np.inf))  # An unchecked NaN is flagged only where everything is.
            yield ClassScores(scores[keep], labels[keep] == 1, None if unit is None else unit[keep], loss)
