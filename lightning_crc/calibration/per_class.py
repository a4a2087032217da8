"""One view of a calibration for each class, so that no caller has to unpack "a number or a tuple of them"."""

from dataclasses import dataclass
from typing import TypeVar

from lightning_crc.calibration.evaluation import Evaluation
from lightning_crc.calibration.result import Calibration, Profile
from lightning_crc.losses.cost import Cost, figures_of

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class ClassView:
    """One threshold of a calibration, with the numbers that belong to it.

    Attributes:
        index: The threshold's position, which is its class where each class has one.
        is_controlled: False for a class that was left out of ``classes=``, and so is never flagged.
        n: The examples or units behind it.
    """

    index: int
    is_controlled: bool
    threshold: float
    cut: float
    beta: float
    beta_stderr: float
    risk_bound: float | None
    empirical_risk: float
    n: int
    profile: Profile


@dataclass(frozen=True, kw_only=True)
class ClassEvaluation:
    """One class's part of an ``Evaluation``. ``costs`` has the fields of its ``Cost`` that were measured."""

    risk: float
    stderr: float
    counted: float
    costs: dict[str, float]


def is_per_class(calibration: Calibration) -> bool:
    """Tell whether each class has a threshold of its own."""
    return isinstance(calibration.cut, tuple)


def of_class(figure: T | tuple[T, ...], index: int) -> T:
    """Give one class's value of a public figure, such as ``Evaluation.risk``, which is a tuple where classes differ."""
    if isinstance(figure, tuple):
        return figure[index]
    return figure


def class_views(calibration: Calibration) -> list[ClassView]:
    """Give a view for each threshold: one in all, or one for each class."""
    return [_view(calibration, index) for index in range(len(calibration.profiles))]


def evaluation_of_class(evaluation: Evaluation, index: int) -> ClassEvaluation:
    """Give the held-out numbers that belong to the threshold at ``index``."""
    return ClassEvaluation(
        risk=of_class(evaluation.risk, index),
        stderr=of_class(evaluation.stderr, index),
        counted=of_class(evaluation.counted, index),
        costs=costs_of_class(evaluation.cost, index),
    )


def costs_of_class(cost: Cost | None, index: int) -> dict[str, float]:
    """Give the costs that were measured for the threshold at ``index``, by name."""
    figures = {name: value[index] if isinstance(value, tuple) else value for name, value in figures_of(cost).items()}
    return {name: figure for name, figure in figures.items() if figure is not None}


def _view(calibration: Calibration, index: int) -> ClassView:
    is_left_out = is_per_class(calibration) and calibration.classes is not None and index not in calibration.classes
    return ClassView(
        index=index,
        is_controlled=not is_left_out,
        threshold=of_class(calibration.threshold, index),
        cut=of_class(calibration.cut, index),
        beta=of_class(calibration.beta, index),
        beta_stderr=of_class(calibration.beta_stderr, index),
        risk_bound=of_class(calibration.risk_bound, index),
        empirical_risk=of_class(calibration.empirical_risk, index),
        n=of_class(calibration.class_n or calibration.n, index),
        profile=calibration.profiles[index],
    )
