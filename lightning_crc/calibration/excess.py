"""Whether a held-out risk is further above its bound than chance explains, for ``trainer.test`` and the reports.

The bound holds on average over calibration sets, so the noise of the one that was used counts beside the test's.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.stats import betabinom, norm

from lightning_crc.calibration.evaluation import CLEARLY, Evaluation
from lightning_crc.calibration.result import Calibration
from lightning_crc.losses.class_values import PerClass
from lightning_crc.losses.description import Description

_ROUNDING = 1e-9


def clearly_above(met: Evaluation, record: Calibration, loss: Description) -> NDArray:
    """Tell it for each class, for a record with a bound or an α.

    The chance of a false alarm is shared among the classes. ``loss`` describes the held-out data.
    """
    bounds = np.asarray(record.alpha if record.risk_bound is None else record.risk_bound)
    tested = np.maximum(1, met.counted)
    level = norm.sf(CLEARLY) / np.size(met.risk)
    excess = np.subtract(met.risk, bounds)
    mean_weight = np.asarray(1.0 if record.mean_weight is None else record.mean_weight)
    if loss.ranked:
        # The rate is over the examples that the rule takes. Assume that it took the same share in calibration.
        calibrated = tested * record.n / max(met.n, 1)
    elif loss.point:
        calibrated = np.array(record.class_n or record.n) * mean_weight
    else:
        # A loss in [0, 1] whose mean is at the bound has a variance of at most bound (1 − bound).
        stderr = np.minimum(met.stderr, np.sqrt((1 - bounds) * bounds / tested))
        test_per_calibration = met.n / max(record.n, 1) / (1 if loss.weighted else mean_weight)
        return np.atleast_1d(excess > norm.isf(level) * stderr * np.sqrt(1 + test_per_calibration) + _ROUNDING)
    chance = _chance_of_so_many_errors(met.risk, tested, bounds, calibrated)
    return np.atleast_1d((excess > 0) & (chance < level))


def _chance_of_so_many_errors(risk: PerClass, tested: NDArray, bounds: NDArray, calibrated: NDArray) -> NDArray:
    """Give the chance of at least this risk among ``tested`` examples, for a cut chosen on ``calibrated`` others.

    A rare class has too few errors for a normal approximation. Those beyond an order statistic are beta-binomial.
    """
    errors = np.floor(np.nan_to_num(risk) * tested + _ROUNDING)
    trials = np.ceil(tested - _ROUNDING)
    return betabinom.sf(errors - 1, trials, (calibrated + 1) * bounds, (calibrated + 1) * (1 - bounds))
