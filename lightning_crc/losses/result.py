"""The base of what a loss computes: the questions that every kind of outcome answers for itself.

Calibration, evaluation, plots and reports ask them through the functions of ``outcomes.py``. The methods have an
underscore because the subclasses are public, and these methods are not.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from lightning_crc.drawing.curves import draw_losses
from lightning_crc.functional.grid import Scale
from lightning_crc.losses.class_values import PerClass
from lightning_crc.losses.description import Description

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Rows = slice | Sequence[int] | Tensor | NDArray
"""Some rows of an outcome: a slice, a mask, or positions."""


class RowCounts(NamedTuple):
    """The size of an outcome. Without units, each example is one."""

    units: int
    examples: int


@dataclass(frozen=True, kw_only=True)
class FixedRule:
    """What an outcome needs to know of a calibration to evaluate it. The fields are those of ``Calibration``."""

    cut: PerClass
    threshold: PerClass
    scale: Scale
    abstains: bool


@dataclass(frozen=True)
class ClassRisk:
    """The risk at one class's cut, with the number of units that it is a mean over, and the fields of its ``Cost``."""

    risk: float
    stderr: float
    counted: float
    costs: dict[str, float]


@dataclass(frozen=True)
class RiskCurves:
    """Each class's risk, of shape ``(C, m)``, at thresholds of shape ``(m,)``.

    Where rules abstain, ``acceptance`` has the share that each accepts, shaped like ``risks``.
    """

    thresholds: NDArray
    risks: NDArray
    acceptance: NDArray | None = None


@dataclass(frozen=True)
class RowLosses:
    """Each row's loss at one cut, and a number that is larger the worse its error is. Both have shape ``(n,)``."""

    losses: NDArray
    severity: NDArray


@dataclass(frozen=True, kw_only=True)
class Answers:
    """What a rule that may abstain does with each example. All have shape ``(n,)``.

    Attributes:
        accepted: Whether the rule gives the predicted label.
        correct: Whether that label is right, accepted or not.
        confidence: Its probability.
    """

    accepted: NDArray
    correct: NDArray
    confidence: NDArray


class Result(ABC):
    """Per-example values from which a threshold can be chosen. Each subclass is a dataclass."""

    _abstains: ClassVar[bool] = False  # Whether its rules accept or withhold a prediction, and do not flag items.

    def __setattr__(self, name: str, value: object) -> None:
        # torchmetrics squeezes every one-element tensor in a result, which would drop the axis of a lone example.
        old = self.__dict__.get(name)
        if isinstance(value, Tensor) and isinstance(old, Tensor) and value.ndim == 0 and old.numel() == 1:
            value = value.reshape(old.shape)
        super().__setattr__(name, value)

    def plot(self, *, ax: "Axes | None" = None) -> tuple["Figure", "Axes"]:
        """Draw the risk against the threshold, as ``plots.loss_curves`` does. Needs matplotlib.

        Args:
            ax: The axes to draw on. By default those of a new figure.

        Returns:
            The figure and the axes.
        """
        return draw_outcome(self, ax)

    @abstractmethod
    def _describe(self) -> Description:
        """Give the description of the loss behind it, or what one that was built by hand shows of itself."""

    @abstractmethod
    def _count_rows(self) -> RowCounts:
        """Count its units and its examples."""

    def _weights(self) -> Tensor | None:
        """Give each row's weight, if the user gave any."""
        return None

    @abstractmethod
    def _is_by_class(self) -> bool:
        """Tell whether each class gets a threshold of its own."""

    @abstractmethod
    def _risks_at(self, rule: FixedRule) -> list[ClassRisk]:
        """Give the risk and the costs of a rule, for each class."""

    @abstractmethod
    def _row_losses_at(self, class_index: int, cut: float) -> RowLosses:
        """Give each row's loss for one class, at a cut on the outcome's own scale."""

    @abstractmethod
    def _risk_curves(self) -> RiskCurves:
        """Give the risk against the threshold, for a plot."""

    def _answers_at(self, cut: float) -> Answers | None:
        """Give the answers at a cut on the outcome's own scale, or None if its rules never abstain."""
        return None


def draw_outcome(outcome: Result, ax: "Axes | None") -> tuple["Figure", "Axes"]:
    curves = outcome._risk_curves()
    loss = outcome._describe()
    return draw_losses(curves.thresholds, curves.risks, risk_label=loss.label, is_raw=loss.scale == "raw", ax=ax)


def as_rows(index: int | Rows) -> Any:
    """Give an index for a tensor that keeps the axis of the rows, even where it is a single position."""
    if isinstance(index, Integral):
        return [index]
    return index


def rows_beside(index: int | Rows, column: Tensor) -> Any:
    """Give an index that a column takes, even if the column had to go to the host and the index is on the device."""
    if isinstance(index, Tensor) and column.is_cpu:
        return index.cpu()
    return as_rows(index)


def rows_of(column: Tensor | None, index: int | Rows) -> Tensor | None:
    """Select rows of a column that may be absent."""
    if column is None:
        return None
    return column[as_rows(index)]


def count_units(unit: Tensor | None, examples: int) -> RowCounts:
    """Count the units of an outcome that has a row for each example."""
    if unit is None:
        return RowCounts(units=examples, examples=examples)
    return RowCounts(units=len(unit.unique()), examples=examples)


def units_on_host(unit: Tensor | None) -> NDArray | None:
    """Give the examples' units, if they have any, in the form that ``units.rate`` takes."""
    if unit is None:
        return None
    return unit.cpu().numpy()


def one_for_each_class(thresholds: ArrayLike, classes: int) -> list[float]:
    """Repeat a rule's one threshold for each class, or check that it has as many as there are classes."""
    if np.size(thresholds) not in (1, classes):
        raise ValueError(f"This rule has {np.size(thresholds)} thresholds, but the losses are for {classes} classes.")
    return np.broadcast_to(thresholds, classes).tolist()
