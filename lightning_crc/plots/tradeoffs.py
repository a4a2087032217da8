"""What a lower risk costs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from lightning_crc.calibration.per_class import of_class
from lightning_crc.calibration.result import Calibration
from lightning_crc.drawing.canvas import (
    GREY,
    Style,
    add_legend,
    canvas,
    draw_alphas,
    draw_point,
    line_styles,
    method_style,
)
from lightning_crc.losses.loss_curves import LossCurves
from lightning_crc.losses.outcomes import Outcome, describe_outcome, risk_curves
from lightning_crc.plots.curves import as_list
from lightning_crc.plots.series import recall_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def tradeoff(
    outcome: Outcome,
    calibration: Calibration | Sequence[Calibration] | None = None,
    *,
    misses: LossCurves | None = None,
    class_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> tuple[Figure, Axes]:
    """Draw the risk against the share accepted, or against recall, and mark where each calibration lands.

    Use it to choose α: it shows how much a lower risk gives up.

    Args:
        outcome: A ``SelectiveOutcomes`` or ``LossCurves``, usually of held-out examples.
        calibration: One or several calibrations to mark, with their α.
        misses: With a ``LossCurves``, what ``FNRLoss`` computes on the same examples and thresholds.
        class_names: A name for each class, where each has its own threshold.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The figure and the axes.

    Examples:
        >>> from lightning_crc import SelectiveOutcomes
        >>> from lightning_crc.plots import tradeoff
        >>> figure, ax = tradeoff(SelectiveOutcomes([0.9, 0.6], [1, 0]))
        >>> ax.lines[0].get_xydata().tolist()  # Accepting half gives no error, and accepting all gives 50%.
        [[0.5, 0.0], [1.0, 0.5]]
    """
    calibrations = [] if calibration is None else as_list(calibration)
    loss = describe_outcome(outcome)
    if loss.point:
        raise ValueError("`tradeoff` is for masks and abstention. For an operating point, use `risk_curve` and `cost`.")
    curves = risk_curves(outcome)
    if curves.acceptance is None:
        gains = _recall(misses, curves.thresholds)
        gain_label = "Recall"
    else:
        gains = curves.acceptance
        gain_label = "Share accepted"
    figure, ax = canvas(ax)
    styles = line_styles(len(curves.risks), class_names, GREY)
    for gain, risk, style in zip(gains, curves.risks, styles, strict=True):
        ax.plot(gain, risk, linewidth=1.3, **style)
    for record in calibrations:
        _mark_calibration(ax, record, outcome, misses, styles)
    draw_alphas(ax, [record.alpha for record in calibrations])
    ax.set(xlabel=gain_label, ylabel=loss.label)
    ax.set(xlim=(0, 1.02), ylim=(0, None))
    add_legend(ax)
    return figure, ax


def _recall(misses: LossCurves | None, thresholds: NDArray) -> NDArray:
    if misses is None:
        raise ValueError("Recall needs `misses=`: what `FNRLoss` computes on the same examples and thresholds.")
    return recall_at(misses, thresholds)


def _mark_calibration(
    ax: Axes, calibration: Calibration, outcome: Outcome, misses: LossCurves | None, styles: Sequence[Style]
) -> None:
    """Put a point on each line, in the colour of its class, or on a single line in that of the method."""
    met = calibration.evaluate(outcome)
    if met.acceptance is None:
        gains = _recall(misses, np.resize(calibration.threshold, len(styles))).diagonal()
    else:
        gains = np.array([met.acceptance])
    for index, (gain, line) in enumerate(zip(gains, styles, strict=True)):
        point = Style(color=line["color"]) if len(styles) > 1 else method_style(calibration.method)
        draw_point(ax, gain, of_class(met.risk, index), point)
