"""β for a threshold on a grid: by the bootstrap, by one of the paper's bounds, or as the user gave it."""

import operator

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc.bounds import discretisation_slack, lipschitz_bound
from lightning_crc.calibration.choice import Beta
from lightning_crc.calibration.options import Algorithm, Lipschitz, Options
from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.least_risk import least_risk_gaps
from lightning_crc.functional.limits import TOLERANCE
from lightning_crc.functional.lipschitz import measure_crossings
from lightning_crc.functional.refit import refit_gaps
from lightning_crc.functional.root import root_gaps

_LEVEL_ROUNDS = 50


def grid_beta(columns: Tensor, thresholds: NDArray, direction: int, options: Options, bootstrap: Bootstrap) -> Beta:
    """Give β for losses of shape ``(m, n)``, whose thresholds ascend (``direction`` 1) or descend (−1)."""
    m, n = columns.shape
    if options.beta_source == "user":
        return Beta(options.beta)
    if options.beta_source == "discretisation":
        return usable_bound(Beta(discretisation_slack(n, m)), n, options, " or fewer `thresholds`")
    if options.beta_source == "lipschitz":
        return usable_bound(Beta(_lipschitz_beta(columns, direction * thresholds, options)), n, options)
    if options.algorithm is not None:
        return Beta.from_gaps(_own_algorithm_gaps(columns.T, direction, options, bootstrap))
    weights = bootstrap.weights(n, columns.device, m)
    gaps = least_risk_gaps(columns, weights) if options.method == "erm" else root_gaps(columns, weights, options.alpha)
    return Beta.from_gaps(gaps)


def usable_bound(beta: Beta, n: int, options: Options, other_fix: str = "") -> Beta:
    """Refuse a bound that leaves no level to work at, or promises nothing."""
    room = options.alpha if options.method == "crc-c" else 1 - options.alpha
    if beta.value >= room:
        raise ValueError(
            f"The sample is too small for the {options.beta_source} bound: with n = {n:,} it gives β = "
            f"{beta.value:.4g}, "
            f"and `method={options.method!r}` needs less than {room:.4g}. Use more examples{other_fix}, or another "
            "`beta` or `method`."
        )
    return beta


def _lipschitz_beta(columns: Tensor, positions: NDArray, options: Options) -> float:
    given = options.beta if isinstance(options.beta, Lipschitz) else Lipschitz()
    distinct = np.isfinite(positions) & np.append(positions[1:] > positions[:-1], True)
    positions, losses = positions[distinct], columns.cpu().numpy()[distinct]
    beta = 0.0
    # The conditions must hold at the level that is used, which for crc-c depends on β itself.
    for _ in range(_LEVEL_ROUNDS):
        needed = _lipschitz_beta_at(positions, losses, options.alpha - beta, given)
        if needed <= beta * (1 + 1e-9):
            return max(beta, needed)
        if options.method == "crc" or needed >= options.alpha:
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


def run_algorithm(algorithm: Algorithm, losses: Tensor, direction: int, level: float) -> int:
    """Run a user's algorithm, which sees the thresholds ascending whichever way ``losses`` has them."""
    m = losses.shape[1]
    result = algorithm(losses.flip(1) if direction < 0 else losses, level)
    try:
        index = operator.index(result)
    except TypeError:
        index = -1
    if not 0 <= index < m:
        raise ValueError(
            f"`algorithm` and `reference` must give a threshold's index, 0 to {m - 1}, but gave {result!r}."
        )
    return index if direction > 0 else m - 1 - index


def _own_algorithm_gaps(losses: Tensor, direction: int, options: Options, bootstrap: Bootstrap) -> Tensor:
    algorithm, alpha = options.algorithm, options.alpha
    assert algorithm is not None

    def reference(rows: Tensor) -> int:
        index = run_algorithm(options.reference or algorithm, rows, direction, alpha)
        if float(rows[:, index].sum()) > len(rows) * alpha + TOLERANCE:
            raise ValueError(
                "The reference algorithm must meet the level on the data it is given, but it chose a threshold with "
                f"a mean loss of {float(rows[:, index].mean()):.4g} at level {alpha:g}. Pass one that does as "
                "`reference`."
            )
        return index

    return refit_gaps(
        lambda rows: run_algorithm(algorithm, rows, direction, alpha),
        reference,
        lambda index, rows: rows[:, index],
        (losses.contiguous(),),
        bootstrap,
    )
