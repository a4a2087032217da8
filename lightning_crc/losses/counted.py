"""From counts of true and false positives to the columns of a table, and on to curves.

The losses of masks use this, and so do the selective and miscoverage losses of pixels or tokens. There are N examples,
C classes and m thresholds.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_crc.functional.counts import Counts
from lightning_crc.functional.limits import counting_type, widest_float
from lightning_crc.losses.table import Table

Fraction = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
"""From true positives, false positives and positives to a loss's numerator and denominator."""


class Confusion(NamedTuple):
    """The counts from which a ``Fraction`` follows."""

    true_positives: Tensor  # (N, C, m)
    false_positives: Tensor  # (N, C, m)
    positives: Tensor  # (N, C)


def false_discoveries(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
    """FP / (TP + FP)."""
    return false_positives, true_positives + false_positives


def misses(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
    """FN / (TP + FN)."""
    return positives - true_positives, positives


def table_of_counts(counts: Counts, width: int, largest_count: int) -> Table:
    """Give the columns of ``CHECKS``, and the counts in the smallest type that holds ``largest_count``."""
    labelled = counts.items.sum(1)
    nan, outside, bad_labels = counts.faults.unbind(1)
    dtype = counting_type(largest_count)
    return Table(
        nan=nan,
        outside=outside,
        bad_labels=bad_labels,
        bad_label=counts.bad_label,
        labelled=labelled,
        width=torch.full_like(labelled, width),
        items=counts.items,
        positives=counts.positives,
        true_positives=counts.true_positives.to(dtype),
        false_positives=counts.false_positives.to(dtype),
    )


def confusion_in(table: Table) -> Confusion:
    return Confusion(table["true_positives"], table["false_positives"], table["positives"])


def curves_of(fraction: Fraction, counts: Confusion) -> dict[str, Tensor]:
    """Give the losses, which are 0 where the denominator is, and the place on the grid below which it is not."""
    numerator, denominator = fraction(
        counts.true_positives.long(), counts.false_positives.long(), counts.positives[..., None]
    )
    curves = numerator.to(widest_float(counts.true_positives.device)).div_(denominator.clamp(min=1))
    return {"curves": curves, "defined_below": (denominator > 0).expand_as(curves).sum(2)}


def landmarks_of(table: Table) -> dict[str, Tensor]:
    """Give those columns of ``LANDMARKS`` that do not depend on the loss."""
    true_positives, false_positives, positives = confusion_in(table)
    items = table["items"]
    flagged = true_positives.long() + false_positives
    # The true less the false positive rate, summed over the grid. Multiplying by both denominators keeps its sign.
    dtype = widest_float(true_positives.device)
    lead = true_positives.sum(2).to(dtype) * (items - positives) - false_positives.sum(2).to(dtype) * positives
    return {
        "all_flagged_below": (flagged == items[..., None]).sum(2),
        "any_flagged_below": (flagged > 0).sum(2),
        "order": lead.sign(),
    }
