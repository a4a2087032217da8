"""Figures, axes and colours that all plots share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, TypedDict, cast

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType


class MarkerStyle(TypedDict, total=False):
    """Arguments of ``Axes.plot`` that shape a marker."""

    markerfacecolor: str
    markersize: float
    markeredgewidth: float


class Style(MarkerStyle, total=False):
    """Arguments of ``Axes.plot`` that tell one line or point from another."""

    color: ColorType
    label: str


# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#555555"
METHOD_COLOURS = {
    "crc-c": BLUE,
    "crc": ORANGE,
    "certified": GREEN,
    "ltt": PURPLE,
    "erm": RED,
    "monotone": SKY,
    "proved": "black",
}
# crc and crc-c often choose one threshold, so one of them is a ring round the other.
METHOD_MARKS: dict[str, MarkerStyle] = {"crc": {"markerfacecolor": "none", "markersize": 11, "markeredgewidth": 2}}
MOST_LEGEND_ENTRIES = 20

_MOST_ENTRIES_INSIDE = 7
_MOST_TICKS = 7
_LARGEST_LOG_ODDS = 36  # Beyond it, a float64 probability rounds to 1.


def pyplot() -> ModuleType:
    """Import ``matplotlib.pyplot``, which is an optional dependency."""
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ModuleNotFoundError("Plots need matplotlib. Install it with `pip install matplotlib`.") from error
    return matplotlib.pyplot


def canvas(ax: Axes | None, height: float = 3.8) -> tuple[Figure, Axes]:
    """Give the figure of ``ax``, or a new figure and axes."""
    if ax is None:
        _, ax = pyplot().subplots(figsize=(6.4, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return cast("Figure", ax.figure), ax  # It is a SubFigure only for axes that the caller made in one.


def literal(text: object) -> str:
    """Keep matplotlib from reading a user's text as mathematics, or as a label to hide."""
    escaped = str(text).replace("$", r"\$")
    if escaped.startswith("_"):
        return f" {escaped}"
    return escaped


def class_styles(count: int, names: Sequence[str] | None) -> list[Style]:
    """Give a colour and a label for each class."""
    if names is not None and len(names) != count:
        raise ValueError(f"`class_names` must have one name for each of {count} classes, but it has {len(names)}.")
    colours = pyplot().get_cmap("tab10" if count <= 10 else "tab20")
    labels = names or [f"class {index}" for index in range(count)]
    return [Style(color=colours(index % colours.N), label=literal(label)) for index, label in enumerate(labels)]


def line_styles(count: int, names: Sequence[str] | None, lone_colour: str) -> list[Style]:
    """Give the styles of the classes, or an unlabelled one where there is a single line."""
    if count > 1:
        return class_styles(count, names)
    return [Style(color=lone_colour)]


def method_style(method: str, detail: str = "") -> Style:
    """Give the style of the point that a method chose, labelled with its name and ``detail``."""
    return {"color": METHOD_COLOURS.get(method, "black"), "label": method + detail, **METHOD_MARKS.get(method, {})}


def draw_point(ax: Axes, x: float, y: float, style: Style) -> None:
    """Mark a chosen rule, above the lines and whole even at the edge of the axes."""
    ax.plot(x, y, "o", zorder=3, clip_on=False, **style)


def draw_alphas(ax: Axes, alphas: Iterable[float | None]) -> None:
    """Draw a dashed line at each distinct target."""
    for alpha in sorted({alpha for alpha in alphas if alpha is not None}):
        ax.axhline(alpha, color="black", linestyle="--", linewidth=1, label=f"α = {alpha:g}")


def add_legend(ax: Axes) -> None:
    """Put a short legend inside the axes and a longer one beside them. One too long to read is left out."""
    _, labels = ax.get_legend_handles_labels()
    if not 0 < len(labels) <= MOST_LEGEND_ENTRIES:
        return
    if len(labels) <= _MOST_ENTRIES_INSIDE:
        ax.legend(frameon=False, fontsize="small")
    else:
        ax.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))


def threshold_axis(ax: Axes, shown: NDArray, chosen: NDArray, is_raw: bool) -> tuple[float, float]:
    """Set up the x axis, in log-odds where a chosen threshold is in a tail, and give the range to clip to."""
    if is_raw:
        return _raw_axis(ax, np.append(shown, chosen))
    inner = chosen[(chosen > 0) & (chosen < 1)]
    if np.any((inner <= 0.03) | (inner >= 0.97)):
        return _log_odds_axis(ax, inner)
    ax.set(xlabel="Threshold", xlim=(-0.02, 1.02))
    return 0.0, 1.0


def _raw_axis(ax: Axes, thresholds: NDArray) -> tuple[float, float]:
    ax.set_xlabel("Threshold")
    finite = thresholds[np.isfinite(thresholds)]
    if not len(finite):
        return 0.0, 1.0
    return finite.min(), finite.max()


def _log_odds_axis(ax: Axes, chosen: NDArray) -> tuple[float, float]:
    """Show the chosen thresholds and 0.5, with a margin of 2 in log-odds."""
    lowest = min(logit(chosen.min()) - 2, -2)
    highest = min(max(logit(chosen.max()) + 2, 2), _LARGEST_LOG_ODDS)
    low, high = expit([lowest, highest])
    labels = _log_odds_ticks()
    ticks = sorted(tick for tick in labels if low <= tick <= high)
    ticks = ticks[:: len(ticks) // _MOST_TICKS + 1]
    ax.set(xscale="logit", xlabel="Threshold (log-odds axis)", xlim=(low, high))
    ax.set_xticks(ticks, [labels[tick] for tick in ticks])
    ax.minorticks_off()
    return low, high


def _log_odds_ticks() -> dict[float, str]:
    """Label 0.5, and the powers of ten away from 0 and from 1."""
    labels = {0.5: "0.5"}
    for power in np.arange(1, 40):
        gap = 10.0**-power
        labels[gap] = f"{gap:g}"
        if power < 6:
            labels[1 - gap] = f"{1 - gap:g}"
        elif power < 16:
            labels[1 - gap] = f"1 − 1e-{power}"
    return labels
