"""Pooling the rows of a loss of masks: over the examples of a unit, and over the classes of an example.

``SegmentationLoss`` calls these. There are N examples, C classes and m thresholds.
"""

import torch
from torch import Tensor

from lightning_crc.losses.table import Table
from lightning_crc.losses.units import pool

# The columns that are not counts. A unit looks one-hot only if each of its examples does.
_NOT_SUMMED = {
    "unit": "amax",
    "width": "amax",
    "bad_label": "amax",
    "one_hot": "amin",
    "weight": "amax",
    "lowest_weight": "amin",
}


def add_up_units(table: Table) -> Table:
    """Give a row for each unit, with the counts of its examples stacked into one."""
    ids, places = table["unit"].unique(return_inverse=True)
    # An example without bad labels must not supply the one that the error shows.
    bad_label = table["bad_label"].masked_fill(table["bad_labels"] == 0, -torch.inf)
    return pool(table.plus(bad_label=bad_label), places, len(ids), _NOT_SUMMED)


def of_classes(table: Table, classes: tuple[int, ...] | None) -> Table:
    """Keep these classes, or with None all, of columns of shape ``(N, C, ...)``."""
    if classes is None:
        return table
    return table.select((slice(None), list(classes)))


def counted_classes(counts: Table, skips_empty: bool) -> Tensor:
    """Tell which classes count for each example, shape ``(N, C)``.

    Those are the ones with labelled pixels, or with ``skips_empty`` the ones with something to find.
    """
    if skips_empty:
        return counts["positives"] > 0
    return counts["items"] > 0


def mean_over_classes(curves: Table, counts: Table, skips_empty: bool) -> Table:
    """Turn curves ``(N, C, m)`` into their mean ``(N, 1, m)``, over the classes that count for each example.

    The losses of the other classes are 0, so they add nothing to the sum.
    """
    counted = counted_classes(counts, skips_empty).sum(1, keepdim=True).clamp(min=1)
    present = (counts["positives"] > 0).sum(1, keepdim=True)
    return Table(
        curves=curves["curves"].sum(1, keepdim=True) / counted[..., None],
        defined_below=curves["defined_below"].amax(1, keepdim=True),
        present=present / counted,
    )


def mean_over_flagged_classes(curves: Table, counts: Table, skips_empty: bool) -> Table:
    """Do the same for a loss that is 0/0 where nothing is flagged, so that the empty classes differ by threshold."""
    losses = curves["curves"]
    places = torch.arange(losses.shape[2], device=losses.device)
    with_flags = (places < curves["defined_below"][..., None]).sum(1, keepdim=True)
    mean = mean_over_classes(curves, counts, skips_empty=False).without(("present",))
    if skips_empty:
        return mean.plus(curves=losses.sum(1, keepdim=True) / with_flags.clamp(min=1))
    counted = counted_classes(counts, skips_empty=False).sum(1, keepdim=True).clamp(min=1)
    return mean.plus(with_flags=with_flags / counted[..., None])


def sum_over_classes(counts: Table) -> Table:
    """Turn counts ``(N, C, ...)`` into their sums ``(N, 1, ...)``."""
    return Table(**{name: column.sum(1, keepdim=True) for name, column in counts.columns.items()})
