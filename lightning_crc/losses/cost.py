"""What a rule gives up for its low risk."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from lightning_crc.losses.table import Table

COUNTS = ("true_positives", "false_positives", "flagged")
"""Columns of shape (n, C, m) from which costs follow: the first two, or the last alone."""

_Figure = float | tuple[float, ...] | None


@dataclass(frozen=True, kw_only=True)
class Cost:
    """Means over the examples that have such items, one for each class where the thresholds are. None: not measured.

    Attributes:
        flagged: The share of items that are flagged.
        missed: The share of true items that are not.
        false_discoveries: The share of flagged items that are false.
        false_alarms: The share of false items that are flagged.
        set_size: The number of labels in a set.
        acceptance: The share of predictions that are accepted.
    """

    flagged: _Figure = None
    missed: _Figure = None
    false_discoveries: _Figure = None
    false_alarms: _Figure = None
    set_size: _Figure = None
    acceptance: _Figure = None

    def __str__(self) -> str:
        words = {
            "flagged": "{} is flagged",
            "missed": "{} of what there is to find is missed",
            "false_discoveries": "{} of what is flagged is false",
            "false_alarms": "{} of the negatives are flagged",
            "set_size": "a set holds {} labels",
            "acceptance": "{} is accepted",
        }
        parts = []
        for name, value in figures_of(self).items():
            form = "{:.3g}" if name == "set_size" else "{:.1%}"
            ends = dict.fromkeys(form.format(end(np.atleast_1d(value))) for end in (min, max))
            parts.append(words[name].format(" to ".join(ends)))
        return "; ".join(parts)


def figures_of(cost: Cost | None) -> dict[str, float | tuple[float, ...]]:
    return {} if cost is None else {name: value for name, value in vars(cost).items() if value is not None}


def _mean_share(part: Tensor, whole: Tensor) -> float:
    parts, wholes = (one.cpu().numpy().astype(float) for one in (part, whole))
    shares = np.sort(parts[wholes > 0] / wholes[wholes > 0])  # Sorted, the sum ignores the order of arrival.
    return float(shares.mean()) if len(shares) else 0.0


def figures_at(counts: Table | None, index: int, names: Sequence[str]) -> dict[str, float]:
    """Give the costs of one class's threshold, from its counts of shape ``(n, m)``. Without counts there are none."""
    if counts is None or not any(name in counts for name in COUNTS):
        return {}
    items = counts["items"]
    if "flagged" in counts:
        return {names[0]: _mean_share(counts["flagged"][:, index], items)}
    hits, alarms, positives = (
        counts["true_positives"][:, index],
        counts["false_positives"][:, index],
        counts["positives"],
    )
    flagged = hits.long() + alarms
    shares = {
        "missed": (positives - hits, positives),
        "false_discoveries": (alarms, flagged),
        "false_alarms": (alarms, items - positives),
    }
    return {name: _mean_share(*shares.get(name, (flagged, items))) for name in names}


def join_figures(classes: Sequence[dict[str, float]], by_class: bool) -> Cost | None:
    if not classes[0]:
        return None
    return Cost(**({name: tuple(one[name] for one in classes) for name in classes[0]} if by_class else classes[0]))
