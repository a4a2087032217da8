"""A user's own rule in place of the first crossing, with its β by refitting."""

import operator

from torch import Tensor

from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.limits import TOLERANCE
from lightning_crc.functional.refit import refit_gaps
from lightning_crc.methods.grid_sample import GridSample
from lightning_crc.methods.options import Algorithm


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


def own_algorithm_gaps(
    sample: GridSample, algorithm: Algorithm, compared_with: Algorithm, alpha: float, bootstrap: Bootstrap
) -> Tensor:
    losses, direction = sample.columns.T, sample.direction

    def reference(rows: Tensor) -> int:
        index = run_algorithm(compared_with, rows, direction, alpha)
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
