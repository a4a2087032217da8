"""What a rule gives up for its low risk. Calibration and evaluation both report it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from lightning_crc.losses.class_values import PerClass, join_classes
from lightning_crc.losses.table import Table

COUNTS = ("true_positives", "false_positives", "flagged")
"""Columns of shape (n, C, m) from which costs follow: the first two, or the last alone."""

_WORDING = {
    "flagged": "{} is flagged",
    "missed": "{} of what there is to find is missed",
    "false_discoveries": "{} of what is flagged is false",
    "false_alarms": "{} of the negatives are flagged",
    "set_size": "a set holds {} labels",
    "acceptance": "{} is accepted",
}
_PERCENT = ".1%"
_NUMBER_FORMATS = {"set_size": ".3g"}  # For the costs that are no shares.


@dataclass(frozen=True, kw_only=True)
class Cost:
    """What a rule gives up for its low risk: flagging everything misses nothing, but helps no one.

    Each value is a mean over the examples that have such items. It is a tuple where each class has its own threshold,
    and None where the loss does not measure it.

    Attributes:
        flagged: The share of items that are flagged.
        missed: The share of true items that are not.
        false_discoveries: The share of flagged items that are false.
        false_alarms: The share of false items that are flagged.
        set_size: The number of labels in a set.
        acceptance: The share of predictions that are accepted.

    Example:
        >>> print(Cost(flagged=0.25, missed=(0.1, 0.2)))
        25.0% is flagged; 10.0% to 20.0% of what there is to find is missed
    """

    flagged: PerClass | None = None
    missed: PerClass | None = None
    false_discoveries: PerClass | None = None
    false_alarms: PerClass | None = None
    set_size: PerClass | None = None
    acceptance: PerClass | None = None

    def __str__(self) -> str:
        clauses = [_WORDING[name].format(_range_in_words(name, value)) for name, value in figures_of(self).items()]
        return "; ".join(clauses)


def _range_in_words(name: str, value: PerClass) -> str:
    """Give the range of a cost over the classes, or one number where its ends read the same."""
    number_format = _NUMBER_FORMATS.get(name, _PERCENT)
    values = np.atleast_1d(value)
    lowest = format(min(values), number_format)
    highest = format(max(values), number_format)
    if lowest == highest:
        return lowest
    return f"{lowest} to {highest}"


def figures_of(cost: Cost | None) -> dict[str, PerClass]:
    """Give the fields that were measured, by name."""
    if cost is None:
        return {}
    return {name: value for name, value in vars(cost).items() if value is not None}


def _mean_share(part: Tensor, whole: Tensor) -> float:
    """Give the mean of part / whole over the examples whose whole is not 0, or 0 if there are none."""
    parts = part.cpu().numpy().astype(float)
    wholes = whole.cpu().numpy().astype(float)
    shares = np.sort(parts[wholes > 0] / wholes[wholes > 0])  # Sorted, the sum ignores the order of arrival.
    if not len(shares):
        return 0.0
    return float(shares.mean())


def figures_at(counts: Table | None, index: int, names: Sequence[str]) -> dict[str, float]:
    """Give the costs of one class's threshold, from its counts of shape ``(n, m)``. Without counts there are none."""
    if counts is None or not any(name in counts for name in COUNTS):
        return {}
    items = counts["items"]
    if "flagged" in counts:
        return {names[0]: _mean_share(counts["flagged"][:, index], items)}
    true_positives = counts["true_positives"][:, index]
    false_positives = counts["false_positives"][:, index]
    positives = counts["positives"]
    flagged = true_positives.long() + false_positives
    fractions = {
        "missed": (positives - true_positives, positives),
        "false_discoveries": (false_positives, flagged),
        "false_alarms": (false_positives, items - positives),
    }
    share_flagged = (flagged, items)
    return {name: _mean_share(*fractions.get(name, share_flagged)) for name in names}


def join_figures(classes: Sequence[dict[str, float]], by_class: bool) -> Cost | None:
    """Put each class's costs into one ``Cost``, or give None where none was measured."""
    if not classes[0]:
        return None
    joined = {name: join_classes([costs[name] for costs in classes], by_class) for name in classes[0]}
    return Cost(**joined)
