"""Risk against the threshold, for the ``plot`` of an outcome or a calibration and for ``plots``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from lightning_crc.drawing.canvas import (
    BLUE,
    GREY,
    Style,
    add_legend,
    canvas,
    class_styles,
    draw_alphas,
    draw_point,
    line_styles,
    method_style,
    threshold_axis,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class MarkedCurve:
    """One class's risk against the threshold, with the point that was chosen on it."""

    thresholds: Sequence[float]
    risks: Sequence[float]
    chosen_threshold: float
    chosen_risk: float


@dataclass(frozen=True, kw_only=True)
class RuleCurves:
    """What is drawn of one calibration. ``is_raw`` says that its thresholds are no probabilities."""

    curves: Sequence[MarkedCurve]
    by_class: bool
    method: str
    alpha: float | None
    risk_label: str
    is_raw: bool


def draw_losses(
    thresholds: NDArray, risks: NDArray, *, risk_label: str, is_raw: bool, ax: Axes | None
) -> tuple[Figure, Axes]:
    """Draw a line for each row of ``risks``, of shape ``(C, m)``, against thresholds of shape ``(m,)``."""
    figure, ax = canvas(ax)
    limits = threshold_axis(ax, thresholds, np.zeros(0), is_raw)
    for risk, style in zip(risks, line_styles(len(risks), None, BLUE), strict=True):
        ax.plot(thresholds.clip(*limits), risk, **style)
    ax.set(ylabel=risk_label, ylim=(0, None))
    add_legend(ax)
    return figure, ax


def draw_rules(
    rules: Sequence[RuleCurves], *, class_names: Sequence[str] | None, ax: Axes | None
) -> tuple[Figure, Axes]:
    """Draw the curves of several calibrations on one axis, each with its chosen point and its α."""
    figure, ax = canvas(ax)
    curves = [curve for rule in rules for curve in rule.curves]
    shown = np.concatenate([curve.thresholds for curve in curves])
    chosen = np.array([curve.chosen_threshold for curve in curves])
    limits = threshold_axis(ax, shown, chosen, any(rule.is_raw for rule in rules))
    for rule in rules:
        if rule.by_class:
            for curve, style in zip(rule.curves, class_styles(len(rule.curves), class_names), strict=True):
                _draw_marked(ax, curve, limits, line=style, point=Style(color=style["color"]))
        else:
            [curve] = rule.curves
            point = method_style(rule.method, f": threshold {curve.chosen_threshold:.4g}")
            _draw_marked(ax, curve, limits, line=Style(color=GREY), point=point)
    draw_alphas(ax, [rule.alpha for rule in rules])
    ax.set(ylabel=_shared_label(rules), ylim=(0, None))
    add_legend(ax)
    return figure, ax


def _shared_label(rules: Sequence[RuleCurves]) -> str:
    labels = {rule.risk_label for rule in rules}
    if len(labels) > 1:
        return "Risk"
    return labels.pop()


def _draw_marked(ax: Axes, curve: MarkedCurve, limits: tuple[float, float], *, line: Style, point: Style) -> None:
    ax.plot(np.clip(curve.thresholds, *limits), curve.risks, linewidth=1.3, **line)
    draw_point(ax, np.clip(curve.chosen_threshold, *limits), curve.chosen_risk, point)
