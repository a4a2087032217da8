"""The share that a rule flags in its calibration data, which a record keeps for ``RiskMonitor``.

It needs no labels, so it can be compared with that of new data at once. ``methods/choosing.py`` measures it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lightning_crc.functional.ratio import Rate, weighted_mean
from lightning_crc.losses.table import Table


@dataclass(frozen=True)
class SharePart:
    """The share that is flagged in one kind of example. With ``prevalence=`` there are two kinds, and otherwise one.

    Attributes:
        share: The mean, over the examples or units, of the share of their items that is flagged, accepted or kept.
        n: The number of examples that those are worth, given their weights.
        weight: How common the kind is in use.
    """

    share: float
    n: float
    weight: float = 1.0


FlaggedShare = tuple[SharePart, ...]
"""One class's. It is empty where the share is not known."""


def known_share(*parts: tuple[Rate, float]) -> FlaggedShare:
    """Give a share from each kind's rate and weight, or none if a kind has no example."""
    if not all(rate.weight for rate, _ in parts):
        return ()
    return tuple(SharePart(min(1.0, rate.share), rate.weight, weight) for rate, weight in parts)


def share_of_counts(tables: list[Table], class_index: int, column: int) -> FlaggedShare:
    """Give the share at one threshold, from tables of counts ``(n, C, m)`` that may have a column of weights."""
    shares = []
    weights = []
    for table in tables:
        of_rows = _shares_of_rows(table, class_index, column)
        if of_rows is None:
            return ()
        shares.append(of_rows)
        weights.append(table["weight"].cpu().numpy() if "weight" in table else np.ones(len(table)))
    return known_share((weighted_mean(np.concatenate(shares), np.concatenate(weights)), 1.0))


def _shares_of_rows(table: Table, class_index: int, column: int) -> NDArray | None:
    def counts(name: str) -> NDArray:
        values = table[name][:, class_index]
        if values.ndim == 2:
            values = values[:, column]
        return values.cpu().numpy().astype(float)

    if "kept" in table:
        return counts("kept") / counts("boxes").clip(min=1)
    if "flagged" in table:
        return counts("flagged") / counts("items").clip(min=1)
    if "true_positives" in table:
        return (counts("true_positives") + counts("false_positives")) / counts("items").clip(min=1)
    return None
