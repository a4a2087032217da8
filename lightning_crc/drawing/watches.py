"""A running risk or share against the number of examples, with its limits and alarms, for ``RiskMonitor.plot``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from lightning_crc.drawing.canvas import BLUE, GREY, RED, add_legend, canvas, line_styles, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True)
class RunningMean:
    """One watched value: at each number of examples, its mean since the start and its recent mean."""

    name: str
    examples: Sequence[int]
    overall: Sequence[float]
    recent: Sequence[float]
    expected: float
    limits: Sequence[float]


@dataclass(frozen=True, kw_only=True)
class Panel:
    """What one alarm has seen."""

    x_label: str
    y_label: str
    expected_label: str
    means: Sequence[RunningMean]
    rang_at: int | None


def draw_panels(panels: Sequence[Panel], ax: Axes | None) -> tuple[Figure, Axes]:
    """Draw the panels below each other, or only the first if ``ax`` is given. Give the first one's axes."""
    axes = [ax]
    if ax is None and len(panels) > 1:
        _, axes = pyplot().subplots(len(panels), figsize=(6.4, 3 * len(panels)), layout="constrained")
    drawn = [_draw_panel(panel, own_ax) for panel, own_ax in zip(panels, axes, strict=False)]
    return drawn[0]


def _draw_panel(panel: Panel, ax: Axes | None) -> tuple[Figure, Axes]:
    figure, ax = canvas(ax)
    is_alone = len(panel.means) == 1
    styles = line_styles(len(panel.means), [mean.name for mean in panel.means], BLUE)
    limit_label = "Limit"
    for mean, style in zip(panel.means, styles, strict=False):
        if is_alone:
            style["label"] = "Latest tenth or so"
            ax.plot(mean.examples, mean.overall, color=GREY, linewidth=1, label="Since the start")
            ax.axhline(mean.expected, color=GREY, linestyle=":", linewidth=1, label=panel.expected_label)
        ax.plot(mean.examples, mean.recent, **style)
        for limit in mean.limits:
            colour = "black" if is_alone else style["color"]
            ax.axhline(limit, color=colour, linestyle="--", linewidth=1, label=limit_label)
            limit_label = ""
    if panel.rang_at is not None:
        ax.axvline(panel.rang_at, color=RED, label=f"Alarm at {panel.rang_at:,}")
    ax.set(xlabel=panel.x_label, ylabel=panel.y_label, xlim=(0, None), ylim=(0, None))
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    add_legend(ax)
    return figure, ax
