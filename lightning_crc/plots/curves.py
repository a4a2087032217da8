"""Risk against the threshold, and the bootstrap behind β."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from lightning_crc.calibration.per_class import class_views, is_per_class
from lightning_crc.calibration.result import Calibration, curves_of
from lightning_crc.drawing.canvas import RED, SKY, add_legend, canvas, class_styles
from lightning_crc.drawing.curves import draw_rules
from lightning_crc.losses.outcomes import Outcome
from lightning_crc.losses.result import draw_outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def loss_curves(outcome: Outcome, *, ax: Axes | None = None) -> tuple[Figure, Axes]:
    """Draw the mean loss against the threshold, with a line for each class.

    Use it before calibrating, to see which risks are within reach.

    Args:
        outcome: What a loss computes, such as a ``LossCurves``.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The figure and the axes.

    Examples:
        >>> from lightning_crc import LossCurves
        >>> from lightning_crc.plots import loss_curves
        >>> figure, ax = loss_curves(LossCurves([0.2, 0.6, 1.0], [[0.5, 0.25, 0.0], [1.0, 0.0, 0.0]]))
        >>> ax.lines[0].get_ydata().tolist()
        [0.75, 0.125, 0.0]
    """
    return draw_outcome(outcome, ax)


def risk_curve(
    calibration: Calibration | Sequence[Calibration],
    *,
    class_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> tuple[Figure, Axes]:
    """Draw the risk on the calibration examples, with the target α and the threshold that was chosen.

    It needs no data, since a calibration keeps a thinned copy of its curve.

    Args:
        calibration: One calibration, or several to compare.
        class_names: A name for each class, where each has its own threshold.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The figure and the axes.

    Examples:
        >>> from lightning_crc import LossCurves, calibrate
        >>> from lightning_crc.plots import risk_curve
        >>> curves = LossCurves([0.3, 0.6, 1.0], [[0.4, 0.0, 0.0], [0.2, 0.1, 0.0]] * 100)
        >>> figure, ax = risk_curve(calibrate(curves, 0.1, method="proved"))
        >>> ax.get_legend_handles_labels()[1]
        ['proved: threshold 0.6', 'α = 0.1']
    """
    return draw_rules([curves_of(record) for record in as_list(calibration)], class_names=class_names, ax=ax)


def bootstrap_gaps(
    calibration: Calibration, *, class_names: Sequence[str] | None = None, ax: Axes | None = None
) -> tuple[Figure, Axes]:
    """Draw the histogram behind β, the allowance for a threshold that suits its own calibration examples too well.

    A bootstrap set's gap is its mean loss when each example is left out of the choice of the threshold, minus its mean
    loss when none is. β is the mean of the gaps, or 0 if that is negative.

    Args:
        calibration: One that ran a bootstrap: ``"crc-c"``, ``"crc"`` or ``"erm"`` with the default β.
        class_names: A name for each class, where each has its own threshold.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The figure and the axes.

    Examples:
        >>> from lightning_crc import LossCurves, calibrate
        >>> from lightning_crc.plots import bootstrap_gaps
        >>> curves = LossCurves([0.3, 0.6, 1.0], [[0.4, 0.0, 0.0], [0.2, 0.1, 0.0]] * 100)
        >>> figure, ax = bootstrap_gaps(calibrate(curves, 0.1, method="crc-c", n_bootstrap=20))
        >>> ax.get_legend_handles_labels()[1]
        ['β = 0']
    """
    views = class_views(calibration)
    if not any(view.profile.gap_counts for view in views):
        raise ValueError(
            "This calibration ran no bootstrap. Use the method 'crc-c', 'crc' or 'erm' with its default β."
        )
    figure, ax = canvas(ax)
    if is_per_class(calibration):
        for view, style in zip(views, class_styles(len(views), class_names), strict=True):
            if view.profile.gap_counts:
                ax.stairs(view.profile.gap_counts, view.profile.gap_edges, **style)
    else:
        [view] = views
        ax.axvline(view.beta, color=RED, label=f"β = {view.beta:.3g}")
        ax.stairs(view.profile.gap_counts, view.profile.gap_edges, color=SKY, fill=True)
    ax.set(xlabel="Leave-one-out loss minus in-sample loss", ylabel="Bootstrap sets")
    ax.locator_params(axis="x", nbins=6)
    add_legend(ax)
    return figure, ax


def as_list(calibration: Calibration | Sequence[Calibration]) -> list[Calibration]:
    """Read an argument that is one calibration or several."""
    if not isinstance(calibration, Sequence):
        return [calibration]
    if not calibration:
        raise ValueError("`calibration` is an empty sequence. Pass at least one calibration.")
    return list(calibration)
