"""Boxes over an image, for the command's report of a detector."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

from numpy.typing import NDArray

from lightning_crc.drawing.canvas import GREEN, ORANGE, SKY, literal, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Kind = Literal["dropped", "true object", "kept, right", "kept, false", "kept, in a crowd"]


class _Line(NamedTuple):
    colour: str
    style: str
    width: float


# In the order of drawing.
_LINES: dict[Kind, _Line] = {
    "dropped": _Line("#BBBBBB", ":", 1.2),
    "true object": _Line(SKY, "--", 1.6),
    "kept, in a crowd": _Line("#BBBBBB", "-", 1.6),
    "kept, right": _Line(GREEN, "-", 1.8),
    "kept, false": _Line(ORANGE, "-", 1.8),
}
_MOST_COLUMNS = 3
_PANEL_INCHES = 3.4
_MOST_CAPTIONS = 12  # More would hide the image.


class DrawnBox(NamedTuple):
    kind: Kind
    xywh: Sequence[float]
    caption: str = ""


@dataclass(frozen=True)
class BoxPanel:
    """One image, of shape ``(H, W, 3)``, which is stretched to the ``width`` and ``height`` that its boxes refer to."""

    title: str
    pixels: NDArray
    width: float
    height: float
    boxes: Sequence[DrawnBox]


def draw_boxes(panels: Sequence[BoxPanel]) -> Figure:
    """Draw the panels in a grid, above a legend of the kinds of box that occur."""
    plt = pyplot()
    columns = min(_MOST_COLUMNS, len(panels))
    rows = math.ceil(len(panels) / columns)
    size = (max(2, columns) * _PANEL_INCHES, 0.85 * rows * _PANEL_INCHES + 0.4)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for ax in axes.flat:
        ax.set_axis_off()
    for ax, panel in zip(axes.flat, panels, strict=False):
        _draw_panel(ax, panel)
    kinds = {box.kind for panel in panels for box in panel.boxes}
    handles = [
        plt.Line2D([], [], color=line.colour, linestyle=line.style, linewidth=2, label=kind)
        for kind, line in _LINES.items()
        if kind in kinds
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=len(_LINES), frameon=False, fontsize="small")
    return figure


def _draw_panel(ax: Axes, panel: BoxPanel) -> None:
    ax.imshow(panel.pixels, extent=(0, panel.width, panel.height, 0))
    ax.set_title(literal(panel.title), fontsize="small")
    ax.autoscale(False)
    has_room_for_captions = sum(bool(box.caption) for box in panel.boxes) <= _MOST_CAPTIONS
    for box in sorted(panel.boxes, key=lambda box: list(_LINES).index(box.kind)):
        line = _LINES[box.kind]
        left, top, width, height = box.xywh
        style = {"edgecolor": line.colour, "linestyle": line.style, "linewidth": line.width}
        ax.add_patch(pyplot().Rectangle((left, top), width, height, fill=False, **style))
        if box.caption and has_room_for_captions:
            _draw_caption(ax, box)


def _draw_caption(ax: Axes, box: DrawnBox) -> None:
    """An object's name is at its foot, so that it does not cover that of the box which found it."""
    left, top, _, height = box.xywh
    patch = {"facecolor": _LINES[box.kind].colour, "edgecolor": "none", "pad": 1}
    if box.kind == "true object":
        ax.text(left, top + height, literal(box.caption), va="bottom", fontsize=6, bbox=patch, clip_on=True)
    else:
        ax.text(left, top, literal(box.caption), va="top", fontsize=6, bbox=patch, clip_on=True)
