"""A user's own rule, which ``crc`` and ``crc-c`` run in place of the first crossing, and its β by refitting."""

import operator
from contextlib import suppress

from torch import Tensor

from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.limits import TOLERANCE
from lightning_crc.functional.refit import refit_gaps
from lightning_crc.methods.grid_sample import GridSample
from lightning_crc.methods.options import Algorithm


def run_algorithm(algorithm: Algorithm, losses: Tensor, direction: int, level: float) -> int:
    """Give the position that a user's algorithm chooses, for losses of shape ``(k, m)`` by position.

    The algorithm sees the thresholds ascending, whichever ``direction`` the sample has.
    """
    m = losses.shape[1]
    if direction > 0:
        return _checked_index(algorithm(losses, level), m)
    return m - 1 - _checked_index(algorithm(losses.flip(1), level), m)


def _checked_index(result: int, m: int) -> int:
    with suppress(TypeError):
        index = operator.index(result)
        if 0 <= index < m:
            return index
    raise ValueError(f"`algorithm` and `reference` must give a threshold's index, 0 to {m - 1}, but gave {result!r}.")


def own_algorithm_gaps(
    sample: GridSample, algorithm: Algorithm, reference: Algorithm, alpha: float, bootstrap: Bootstrap
) -> Tensor:
    """Give each bootstrap set's mean of ℓᵢ(algorithm without i) − ℓᵢ(reference with all), shape ``(B,)``."""

    def fit(losses: Tensor) -> int:
        return run_algorithm(algorithm, losses, sample.direction, alpha)

    def fit_reference(losses: Tensor) -> int:
        position = run_algorithm(reference, losses, sample.direction, alpha)
        chosen = losses[:, position]
        if float(chosen.sum()) > len(losses) * alpha + TOLERANCE:
            raise ValueError(
                "The reference algorithm must meet the level on the data it is given, but it chose a threshold with "
                f"a mean loss of {float(chosen.mean()):.4g} at level {alpha:g}. Pass one that does as `reference`."
            )
        return position

    def loss_at(position: int, losses: Tensor) -> Tensor:
        return losses[:, position]

    return refit_gaps(fit, fit_reference, loss_at, (sample.columns.T.contiguous(),), bootstrap)
