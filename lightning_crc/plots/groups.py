"""Bias by group."""

from __future__ import annotations

from typing import TYPE_CHECKING

from lightning_crc.calibration.debiasing import Debiasing, draw_debiasing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def group_bias(debiasing: Debiasing, *, ax: Axes | None = None) -> tuple[Figure, Axes]:
    """Draw each group's bias on the calibration examples before and after, with one standard error.

    A group's bias is its mean of prediction minus outcome.

    Args:
        debiasing: What ``debias`` or ``MultigroupDebias`` gave.
        ax: The axes to draw on. By default those of a new figure.

    Returns:
        The figure and the axes.

    Examples:
        >>> from lightning_crc import debias
        >>> from lightning_crc.plots import group_bias
        >>> groups = {"young": [1, 1, 0, 0] * 50, "old": [0, 0, 1, 1] * 50}
        >>> debiasing = debias([0.75, 0.75, 0.25, 0.25] * 50, [0, 1] * 100, groups, n_bootstrap=20)
        >>> figure, ax = group_bias(debiasing)
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['young', 'old']
    """
    return draw_debiasing(debiasing, ax)
