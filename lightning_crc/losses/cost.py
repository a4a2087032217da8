"""What a rule gives up for its low risk. Calibration and evaluation both report it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc.functional.ratio import weighted_mean
from lightning_crc.losses.table import Table

COUNTS = ("true_positives", "false_positives", "flagged")
"""Columns of shape (n, C, m) from which costs follow: the first two, or the last alone."""

Figure = float | tuple[float | None, ...]
"""One cost, or one for each class, with None for a class whose data cannot show it."""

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

    Each value is a mean over the examples that have such items, with their weights or at the stated prevalence. It is
    a tuple where each class has its own threshold, and None where the loss does not measure it or the data cannot show
    it, as false alarms without any negative. Most losses measure ``flagged`` and the opposite error to their own. Label
    sets have ``set_size``, selective loss ``acceptance``, and a ``CustomLoss`` only ``flagged``.

    Attributes:
        flagged: The share of items that are flagged, or of a detector's boxes that are kept.
        missed: The share of true items that are not, among the examples that have any.
        false_discoveries: The share of flagged items that are false, among the examples with flags. The risk of
            ``FDRLoss`` is lower, where it counts the other examples as 0.
        false_alarms: The share of false items that are flagged.
        set_size: The number of labels in a set.
        acceptance: The share of predictions that are accepted.

    Examples:
        >>> import torch
        >>> from lightning_crc import SpecificityLoss, calibrate
        >>> logits = torch.cat([torch.linspace(-4, 2, 100), torch.linspace(-2, 4, 100)])
        >>> cost = calibrate(SpecificityLoss()(logits, torch.arange(200) >= 100), 0.1).cost
        >>> print(cost)
        25.5% is flagged; 58.0% of what there is to find is missed
        >>> cost.false_alarms is None  # That is the risk itself.
        True
    """

    flagged: Figure | None = None
    missed: Figure | None = None
    false_discoveries: Figure | None = None
    false_alarms: Figure | None = None
    set_size: Figure | None = None
    acceptance: Figure | None = None

    def __str__(self) -> str:
        clauses = [_WORDING[name].format(_range_in_words(name, value)) for name, value in figures_of(self).items()]
        return "; ".join(clauses)


def _range_in_words(name: str, value: Figure) -> str:
    """Give the range of a cost over the classes, or one number where its ends read the same."""
    number_format = _NUMBER_FORMATS.get(name, _PERCENT)
    figures = value if isinstance(value, tuple) else (value,)
    values = [figure for figure in figures if figure is not None]
    lowest = format(min(values), number_format)
    highest = format(max(values), number_format)
    if lowest == highest:
        return lowest
    return f"{lowest} to {highest}"


def figures_of(cost: Cost | None) -> dict[str, Figure]:
    """Give the fields that were measured, by name."""
    if cost is None:
        return {}
    return {name: value for name, value in vars(cost).items() if value is not None}


def cost_of_classes(cost: Cost, classes: Sequence[int] | None) -> Cost:
    """Keep these classes' figures, or with None all. A figure that all classes share stays as it is."""
    if classes is None:
        return cost
    kept: dict[str, Figure] = {}
    for name, value in figures_of(cost).items():
        if not isinstance(value, tuple):
            kept[name] = value
        elif any(value[index] is not None for index in classes):
            kept[name] = tuple(value[index] for index in classes)
    return Cost(**kept)


def _mean_share(part: Tensor, whole: Tensor, weights: NDArray | None) -> float:
    """Give the mean of part / whole over the examples whose whole is not 0, or NaN if there are none."""
    parts = part.cpu().numpy().astype(float)
    wholes = whole.cpu().numpy().astype(float)
    shares = parts[wholes > 0] / wholes[wholes > 0]
    if not len(shares):
        return math.nan
    if weights is None:
        return float(np.sort(shares).mean())  # Sorted, the sum ignores the order of arrival.
    return weighted_mean(shares, weights[wholes > 0]).share


def figures_at(counts: Table | None, index: int, names: Sequence[str], weights: NDArray | None) -> dict[str, float]:
    """Give the costs of one class's threshold, from its counts ``(n, m)``. One that they cannot show is NaN."""
    fractions = fractions_at(counts, index, names)
    return {name: _mean_share(part, whole, weights) for name, (part, whole) in fractions.items()}


def fractions_at(counts: Table | None, index: int, names: Sequence[str]) -> dict[str, tuple[Tensor, Tensor]]:
    """Give each row's part and whole, for each of those costs."""
    if counts is None or not any(name in counts for name in COUNTS):
        return {}
    items = counts["items"]
    if "flagged" in counts:
        return {names[0]: (counts["flagged"][:, index], items)}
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
    if "kept" in counts:
        share_flagged = (counts["kept"][:, index], counts["boxes"])
    return {name: fractions.get(name, share_flagged) for name in names}


def join_figures(classes: Sequence[dict[str, float]], by_class: bool) -> Cost | None:
    """Put each class's costs into one ``Cost``, or give None where none was measured."""
    measured = {}
    for name in classes[0]:
        figures = tuple(None if math.isnan(costs[name]) else costs[name] for costs in classes)
        if any(figure is not None for figure in figures):
            measured[name] = figures if by_class else figures[0]
    if not measured:
        return None
    return Cost(**measured)
