"""Bias by group, for ``Debiasing.plot`` and ``plots.group_bias``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from lightning_crc.drawing.canvas import BLUE, RED, canvas, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_biases(
    names: Sequence[str], *, before: Sequence[float], after: Sequence[float], stderr: Sequence[float], ax: Axes | None
) -> tuple[Figure, Axes]:
    """Draw a row for each group. An infinite standard error gets no bar."""
    rows = np.arange(len(names))
    figure, ax = canvas(ax, height=1.6 + 0.35 * len(rows))
    bars = np.nan_to_num(stderr, nan=np.nan, posinf=np.nan)
    ax.axvline(0, color="black", linewidth=1)
    ax.plot(before, rows, "s", color=RED, label="before")
    ax.errorbar(after, rows, xerr=bars, fmt="o", color=BLUE, label="after")
    ax.set_yticks(rows, [literal(name) for name in names])
    ax.set(xlabel="Bias: mean of prediction minus outcome", ylim=(len(rows) - 0.5, -0.5))
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure, ax
