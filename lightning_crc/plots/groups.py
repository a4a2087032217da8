"""Bias by group."""

from typing import Any

import numpy as np

from lightning_crc.calibration.debiasing import Debiasing
from lightning_crc.plots import canvas as style


def group_bias(debiasing: Debiasing, *, ax: Any = None) -> tuple[Any, Any]:
    """Draw each group's bias on the calibration examples before and after, with one standard error."""
    rows = np.arange(len(debiasing.group_names))
    fig, ax = style.canvas(ax, height=1.6 + 0.35 * len(rows))
    stderr = np.nan_to_num(debiasing.bias_stderr, nan=np.nan, posinf=np.nan)
    ax.axvline(0, color="black", linewidth=1)
    ax.plot(debiasing.bias_before, rows, "s", color=style.RED, label="before")
    ax.errorbar(debiasing.bias_after, rows, xerr=stderr, fmt="o", color=style.BLUE, label="after")
    ax.set_yticks(rows, [style.literal(name) for name in debiasing.group_names])
    ax.set(xlabel="Bias: mean of prediction minus outcome", ylim=(len(rows) - 0.5, -0.5))
    ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return fig, ax
