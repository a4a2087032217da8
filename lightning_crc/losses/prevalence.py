"""The share of positives in use, which ``PrecisionLoss`` and ``NPVLoss`` take: checking it, and rates at it.

Call an example *taken* where the rule flags it, or for NPV clears it, and *right* where that is no error. Studies
change how common right examples are, but not the share of each kind that a cut takes. The error in use follows from
those two shares.
"""

import math
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from lightning_crc.functional.ratio import NO_RATE, Rate
from lightning_crc.losses.class_values import PerClass


def checked_prevalence(prevalence: object) -> PerClass | None:
    """Give a number or a tuple of them, each strictly between 0 and 1, or refuse it."""
    if prevalence is None:
        return None
    if hasattr(prevalence, "tolist"):
        prevalence = prevalence.tolist()
    if isinstance(prevalence, str | dict) or not hasattr(prevalence, "__iter__"):
        return _checked_share(prevalence)
    return tuple(_checked_share(share) for share in prevalence)


def _checked_share(share: object) -> float:
    if isinstance(share, Real) and 0 < float(share) < 1:
        return float(share)
    raise ValueError(
        f"`prevalence` must lie strictly between 0 and 1, or list such a number for each class, but it holds "
        f"{share!r:.60}. Give the share of positives in use, such as 0.05 for one in twenty."
    )


def check_one_for_each_class(prevalence: PerClass | None, thresholds: int) -> None:
    if isinstance(prevalence, tuple) and len(prevalence) != thresholds:
        raise ValueError(
            f"`prevalence` lists {len(prevalence)} numbers, but the loss has {thresholds} threshold(s). Give one "
            "number, or with `task='multilabel'` or `task='multiclass'` one for each class."
        )


def errors_in_use(right_taken: NDArray, wrong_taken: NDArray, right_share: float) -> NDArray:
    """Give the error among the taken from the shares of each kind that are taken, and 0 where none is.

    >>> round(float(errors_in_use(np.array(0.9), np.array(0.1), 0.05)), 2)
    0.68
    """
    errors = (1 - right_share) * wrong_taken
    taken = errors + right_share * right_taken
    return errors / np.where(taken > 0, taken, 1)


def error_in_use(right_taken: Rate, wrong_taken: Rate, right_share: float) -> Rate:
    """Give the same for one cut, with its standard error by the delta method."""
    wrong_share = 1 - right_share
    right = right_share * right_taken.share
    wrong = wrong_share * wrong_taken.share
    taken = right + wrong
    if not taken > 0:  # Also where the data lacks one kind, whose share is NaN.
        return NO_RATE
    stderr = math.hypot(right * wrong_share * wrong_taken.stderr, wrong * right_share * right_taken.stderr) / taken**2
    heaviest_example = max(right_share / right_taken.weight, wrong_share / wrong_taken.weight)
    return Rate(wrong / taken, stderr, taken / heaviest_example)
