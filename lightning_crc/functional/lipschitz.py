"""The constants of the paper's Proposition 3, measured on one sample of loss curves."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_RADII = 48


class Crossing(NamedTuple):
    """How the losses behave within ``radius`` of the first point at which their mean meets the level."""

    radius: float
    lipschitz: float  # The steepest that any one example's loss is.
    slope: float  # The largest slope for which the proposition's three inequalities hold.
    step: float  # The widest gap between thresholds.


def measure_crossings(positions: NDArray, columns: NDArray, level: float, radius: float | None) -> list[Crossing]:
    """Measure at ``radius``, or at a range of radii. The list is empty where the mean never crosses the level.

    Args:
        positions: Strictly ascending thresholds, shape ``(m,)``, toward the safe end.
        columns: Losses of shape ``(m, n)``, taken as linear between thresholds.
        level: The mean loss to meet.
        radius: How far from the crossing the slope must hold.
    """
    height = columns.mean(1) - level
    after = int(np.argmax(height <= 0))
    if after == 0:
        return []
    root = np.interp(0.0, height[[after, after - 1]], positions[[after, after - 1]])
    offsets = positions - root
    steps = np.diff(positions)
    steepness = np.abs(np.diff(columns, axis=0)).max(1) / steps
    widest = min(-offsets[0], offsets[-1])
    if widest <= 0 or (radius is not None and radius > widest):
        return []
    radii = np.geomspace(min(steps[after - 1], widest), widest, _RADII) if radius is None else [radius]
    crossings = []
    for reach in radii:
        inside = np.append(offsets[(np.abs(offsets) < reach) & (np.abs(offsets) > 1e-12)], [-reach, reach])
        slope = min(
            np.min(-np.interp(inside, offsets, height) / inside),
            np.min(height[offsets < -reach] / reach, initial=np.inf),
        )
        near = (offsets[1:] > -reach) & (offsets[:-1] < reach)
        crossings.append(Crossing(float(reach), float(steepness[near].max()), float(slope), float(steps[near].max())))
    return crossings
