"""β by the paper's Proposition 3, for ``crc`` and ``crc-c``, with its conditions checked on the sample.

The conditions are that each example's loss is Lipschitz in the threshold, and that the mean loss crosses the level
once, and steeply within some radius.
"""

import numpy as np
from numpy.typing import NDArray

from lightning_crc.bounds import lipschitz_bound
from lightning_crc.calibration.options import Lipschitz
from lightning_crc.functional.lipschitz import Crossing, measure_crossings
from lightning_crc.methods.grid_sample import GridSample

_LEVEL_ROUNDS = 50
_SLACK = 1 + 1e-6  # So that rounding does not fail a constant that is exactly right.


def lipschitz_beta(sample: GridSample, alpha: float, given: Lipschitz, lowers_level: bool) -> float:
    """Give the bound. Constants that ``given`` leaves out are measured, and those that it states are checked."""
    positions = sample.direction * sample.thresholds[:: sample.direction]
    is_distinct = np.isfinite(positions) & np.append(positions[1:] > positions[:-1], True)
    positions = positions[is_distinct]
    losses = sample.columns.cpu().numpy()[is_distinct]
    beta = 0.0
    # The conditions must hold at the level that is used, which for crc-c depends on β itself.
    for _ in range(_LEVEL_ROUNDS):
        needed = _beta_at_level(positions, losses, alpha - beta, given)
        if needed <= beta * (1 + 1e-9):
            return max(beta, needed)
        if not lowers_level or needed >= alpha:
            return needed
        beta = max(needed, 1.05 * beta)  # At least 5% more each round, so that β does not creep.
    raise ValueError("The Lipschitz bound keeps growing as the level is lowered. Use `method='certified'`.")


def _beta_at_level(positions: NDArray, losses: NDArray, level: float, given: Lipschitz) -> float:
    """Give the least bound over the radii at which the conditions hold, for losses of shape ``(m, n)``."""
    n = losses.shape[1]
    crossings = [_with_given(crossing, given) for crossing in _valid_crossings(positions, losses, level, given)]
    wide_enough = [crossing for crossing in crossings if _margin(crossing) > 1 / (n + 1)]
    if not wide_enough:
        # The widest margin lets `lipschitz_bound` say how many examples it needs.
        return _bound(max(crossings, key=_margin), n)
    return min(_bound(crossing, n) for crossing in wide_enough)


def _valid_crossings(positions: NDArray, losses: NDArray, level: float, given: Lipschitz) -> list[Crossing]:
    """Give the measurements at the radii where the conditions hold, or raise with the condition that fails."""
    crossings = []
    if len(positions) > 1:
        crossings = measure_crossings(positions, losses, level, given.radius)
    if not crossings:
        raise _unmet(level, "the mean loss does not cross it with the radius inside the grid")

    least_slope = given.slope or 0
    steep = [crossing for crossing in crossings if crossing.slope > 0 and crossing.slope * _SLACK >= least_slope]
    if not steep:
        steepest = max(crossing.slope for crossing in crossings)
        raise _unmet(level, f"the mean loss crosses it with a slope of only {steepest:.4g}, or more than once")

    largest_rate = given.constant or np.inf
    smooth = [crossing for crossing in steep if crossing.lipschitz <= largest_rate * _SLACK]
    if not smooth:
        least_rate = min(crossing.lipschitz for crossing in steep)
        raise _unmet(level, f"a loss changes at a rate of {least_rate:.4g}, above the constant given")
    return smooth


def _unmet(level: float, cause: str) -> ValueError:
    return ValueError(
        f"The Lipschitz bound's conditions do not hold at level {level:.4g}: {cause}. Use `method='certified'`, which "
        "needs none of them."
    )


def _with_given(crossing: Crossing, given: Lipschitz) -> Crossing:
    """Put the constants that the user stated in place of the measured ones."""
    return crossing._replace(slope=given.slope or crossing.slope, lipschitz=given.constant or crossing.lipschitz)


def _margin(crossing: Crossing) -> float:
    """Give how far from the level the mean loss must be at the radius."""
    return crossing.slope * crossing.radius


def _bound(crossing: Crossing, n: int) -> float:
    # The proposition is about a continuous threshold. Rounding it up to the grid costs at most one step more.
    continuous = lipschitz_bound(n, lipschitz=crossing.lipschitz, slope=crossing.slope, radius=crossing.radius)
    return continuous + crossing.lipschitz * crossing.step
