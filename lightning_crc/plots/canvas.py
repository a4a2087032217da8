"""Figures, axes and colours that all plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import expit, logit

# Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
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
METHOD_MARKS = {"crc": {"markerfacecolor": "none", "markersize": 11, "markeredgewidth": 2}}
MOST_LEGEND_ENTRIES = 20


def pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ModuleNotFoundError("Plots need matplotlib. Install it with `pip install matplotlib`.") from error
    return matplotlib.pyplot


def canvas(ax: Any, height: float = 3.8) -> tuple[Any, Any]:
    """Give the figure of ``ax``, or a new figure and axes."""
    if ax is None:
        _, ax = pyplot().subplots(figsize=(6.4, height), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax.figure, ax


def to_numpy(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    return np.asarray(values)


def literal(text: object) -> str:
    """Keep matplotlib from reading a user's text as mathematics, or as a label to hide."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def class_styles(count: int, names: Sequence[str] | None) -> list[dict[str, Any]]:
    """Give a colour and a label for each class."""
    if names is not None and len(names) != count:
        raise ValueError(f"`class_names` must have one name for each of {count} classes, but it has {len(names)}.")
    colours = pyplot().get_cmap("tab10" if count <= 10 else "tab20")
    labels = names or [f"class {index}" for index in range(count)]
    return [{"color": colours(index % colours.N), "label": literal(label)} for index, label in enumerate(labels)]


def add_legend(ax: Any) -> None:
    count = len(ax.get_legend_handles_labels()[0])
    if 0 < count <= MOST_LEGEND_ENTRIES:
        beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if count > 7 else {}
        ax.legend(frameon=False, fontsize="small", **beside)


def threshold_axis(ax: Any, shown: np.ndarray, chosen: np.ndarray, raw: bool) -> tuple[float, float]:
    """Set up the x axis, in log-odds where a chosen threshold is in a tail, and give the range to clip to."""
    inner = chosen[(chosen > 0) & (chosen < 1)]
    if raw:
        finite = np.append(shown, chosen)[np.isfinite(np.append(shown, chosen))]
        ax.set_xlabel("Threshold")
        return (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    if not len(inner) or (inner.min() > 0.03 and inner.max() < 0.97):
        ax.set(xlabel="Threshold", xlim=(-0.02, 1.02))
        return 0.0, 1.0
    low, high = expit([min(logit(inner.min()) - 2, -2), min(max(logit(inner.max()) + 2, 2), 36)])
    powers = np.arange(1, 40)
    ticks = {0.5: "0.5"} | {10.0**-k: f"{10.0**-k:g}" for k in powers}
    ticks |= {1 - 10.0**-k: f"{1 - 10.0**-k:g}" if k < 6 else f"1 − 1e-{k}" for k in powers[:15]}
    places = sorted(place for place in ticks if low <= place <= high)
    places = places[:: len(places) // 7 + 1]
    ax.set(xscale="logit", xlabel="Threshold (log-odds axis)", xlim=(low, high))
    ax.set_xticks(places, [ticks[place] for place in places])
    ax.minorticks_off()
    return low, high
