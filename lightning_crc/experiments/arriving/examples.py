"""What each reader of new data gives to ``experiment=monitor``, and the checks of its order."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy.special import gammaln
from torch import Tensor

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.examples import ReadingLog

Batch = Tensor | list[dict[str, Tensor]]
_RARE_BY_CHANCE = 1e-3
_CROWDED = 0.25  # A label comes first, or last, in three pairs of four.
_STANDARD_ERRORS = 4.5


@dataclass(frozen=True, kw_only=True)
class NewExamples:
    """Rows, files or images, in order of arrival.

    Attributes:
        names: Where the user finds each, such as ``line 12``.
        contents: What tells each from other examples, apart from its label.
        labels: What tells its label from others, or None if it has none.
        units: Each one's unit, or nothing where they are independent.
        read_outputs: Gives the scores of some examples. A volume that a model reads gives a row for each slice.
        read_target: Gives the truth of some that have a label, likewise.
    """

    names: Sequence[str]
    contents: Sequence[str]
    labels: Sequence[str | None]
    units: Sequence[str]
    read_outputs: Callable[[list[int]], Batch]
    read_target: Callable[[list[int]], Batch]
    batch_size: int
    log: ReadingLog

    def __len__(self) -> int:
        return len(self.names)

    @property
    def labelled(self) -> list[int]:
        """The indices of those with a label."""
        return [index for index, label in enumerate(self.labels) if label is not None]

    def check_units_come_together(self, unit_name: str) -> None:
        """Refuse a unit that returns. The monitor would notice it only within one batch."""
        ended = set()
        for unit, indices in groupby(range(len(self.units)), key=self.units.__getitem__):
            if unit in ended:
                raise InputError(
                    f"The examples of a {unit_name} must come together, but {unit!r} returns at "
                    f"{self.names[next(indices)]}. Order them by when each {unit_name} first came, or set data.unit to "
                    "the id of a visit."
                )
            ended.add(unit)


def order_by_unit(units: Sequence[str], count: int) -> list[int]:
    """Order ``count`` files by where their unit first comes.

    >>> order_by_unit("abab", 4), order_by_unit((), 2)
    ([0, 2, 1, 3], [0, 1])
    """
    if not units:
        return list(range(count))
    places = {unit: place for place, unit in enumerate(dict.fromkeys(units))}
    return sorted(range(count), key=lambda index: places[units[index]])


def is_sorted_by_label(labels: Sequence[str | None], units: Sequence[str]) -> bool:
    """Tell whether equal labels all stand together, or one crowds at an end, as chance would hardly have it."""
    known = [labels[index] for index in _first_of_each_unit(units, len(labels)) if labels[index] is not None]
    runs = [len(list(run)) for _, run in groupby(known)]
    if len(runs) == len(set(known)):
        return gammaln(len(runs) + 1) + _log_chance_of_order(runs) < math.log(_RARE_BY_CHANCE)
    places = defaultdict(list)
    for place, label in enumerate(known):
        places[label].append(place)
    return any(_crowds_at_an_end(of_label, len(known)) for of_label in places.values())


def _crowds_at_an_end(places: list[int], count: int) -> bool:
    """Judge by Mann and Whitney's statistic: the share of pairs in which the label comes after another."""
    pairs = len(places) * (count - len(places))
    comes_after = (sum(places) - math.comb(len(places), 2)) / pairs
    standard_error = math.sqrt((count + 1) / (12 * pairs))
    return abs(comes_after - 0.5) > max(_CROWDED, _STANDARD_ERRORS * standard_error)


def is_sorted_by_score(scores: np.ndarray, units: Sequence[str]) -> bool:
    """Tell whether one column, or the top score, only rises or only falls, as chance would hardly have it."""
    rows = scores.reshape(len(scores), -1)[_first_of_each_unit(units, len(scores))]
    for column in (rows.max(1), *rows.T):
        if (column[1:] >= column[:-1]).all() or (column[1:] <= column[:-1]).all():
            _, ties = np.unique(column, return_counts=True)
            if _log_chance_of_order(ties.tolist()) < math.log(_RARE_BY_CHANCE / 2 / rows.shape[1]):
                return True
    return False


def sorted_note(key: str) -> str:
    """Word the warning for examples that are sorted by ``key``."""
    return (
        f"The examples are sorted by their {key}, wholly or largely. The alarms take them as arriving in this order, "
        "so one can ring falsely or late. Put them in order of arrival, and repeat this with a monitor.resume from "
        "before them, or with none."
    )


def _first_of_each_unit(units: Sequence[str], count: int) -> list[int]:
    """Examples of one unit are alike, and so stand together without any sorting."""
    if not units:
        return list(range(count))
    return [index for index in range(count) if index == 0 or units[index] != units[index - 1]]


def _log_chance_of_order(ties: list[int]) -> float:
    """Give the log of the chance that a shuffle gives one order, for groups of equal values of these sizes."""
    return float(gammaln(np.add(ties, 1)).sum() - gammaln(sum(ties) + 1))
