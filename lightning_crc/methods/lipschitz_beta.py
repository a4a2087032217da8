"""β by the paper's Proposition 3, with its conditions checked on the sample."""

import numpy as np
from numpy.typing import NDArray

from lightning_crc.bounds import lipschitz_bound
from lightning_crc.calibration.options import Lipschitz
from lightning_crc.functional.lipschitz import measure_crossings
from lightning_crc.methods.grid_sample import GridSample

_LEVEL_ROUNDS = 50


def lipschitz_beta(sample: GridSample, alpha: float, given: Lipschitz, lowers_level: bool) -> float:
    positions = sample.direction * sample.thresholds[:: sample.direction]
    distinct = np.isfinite(positions) & np.append(positions[1:] > positions[:-1], True)
    positions, losses = positions[distinct], sample.columns.cpu().numpy()[distinct]
    beta = 0.0
    # The conditions must hold at the level that is used, which for crc-c depends on β itself.
    for _ in range(_LEVEL_ROUNDS):
        needed = _lipschitz_beta_at(positions, losses, alpha - beta, given)
        if needed <= beta * (1 + 1e-9):
            return max(beta, needed)
        if not lowers_level or needed >= alpha:
            return needed
        beta = needed if beta == 0 else max(needed, 1.05 * beta)
    raise ValueError("The Lipschitz bound keeps growing as the level is lowered. Use `method='certified'`.")


def _lipschitz_beta_at(positions: NDArray, losses: NDArray, level: float, given: Lipschitz) -> float:
    failed = f"The Lipschitz bound's conditions do not hold at level {level:.4g}:"
    fix = "Use `method='certified'`, which needs none of them."
    crossings = measure_crossings(positions, losses, level, given.radius) if len(positions) > 1 else []
    if not crossings:
        raise ValueError(f"{failed} the mean loss does not cross it with the radius inside the grid. {fix}")
    steep = [c for c in crossings if c.slope > 0 and c.slope * (1 + 1e-6) >= (given.slope or 0)]
    if not steep:
        best = max(c.slope for c in crossings)
        raise ValueError(f"{failed} the mean loss crosses it with a slope of only {best:.4g}, or more than once. {fix}")
    smooth = [c for c in steep if c.lipschitz <= (given.constant or np.inf) * (1 + 1e-6)]
    if not smooth:
        found = min(c.lipschitz for c in steep)
        raise ValueError(f"{failed} a loss changes at a rate of {found:.4g}, above the constant given. {fix}")
    n = losses.shape[1]
    stated = [c._replace(slope=given.slope or c.slope, lipschitz=given.constant or c.lipschitz) for c in smooth]
    # Where no radius is wide enough for n, the widest margin lets `lipschitz_bound` say how many examples it needs.
    wide = [c for c in stated if c.slope * c.radius > 1 / (n + 1)] or [max(stated, key=lambda c: c.slope * c.radius)]
    # The proposition is about a continuous threshold. Rounding it up to the grid costs at most one step more.
    return min(
        lipschitz_bound(n, lipschitz=c.lipschitz, slope=c.slope, radius=c.radius) + c.lipschitz * c.step for c in wide
    )
