"""From counts of true and false positives to the columns of a table, and on to curves."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_crc.functional.counts import Counts
from lightning_crc.functional.limits import counting_type, widest_float
from lightning_crc.losses.base import CHECKS
from lightning_crc.losses.table import Table

Fraction = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
"""From true positives, false positives and positives to a loss's numerator and denominator."""


def false_discoveries(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
    return false_positives, true_positives + false_positives


def misses(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
    return positives - true_positives, positives


def table_of_counts(counts: Counts, width: int, most: int) -> Table:
    """Give the checks and the counts, none of which is above ``most``."""
    labelled, whole = counts.items.sum(1), counting_type(most)
    checks = (*counts.faults.unbind(1), counts.bad_label, labelled, torch.full_like(labelled, width))
    return Table(
        **dict(zip(CHECKS, checks, strict=True)),
        items=counts.items,
        positives=counts.positives,
        true_positives=counts.true_positives.to(whole),
        false_positives=counts.false_positives.to(whole),
    )


def curves_of(fraction: Fraction, hits: Tensor, alarms: Tensor, positives: Tensor) -> dict[str, Tensor]:
    """Give the losses, which are 0 where the denominator is, and the place below which it is not."""
    numerator, denominator = fraction(hits.long(), alarms.long(), positives[..., None])
    curves = numerator.to(widest_float(hits.device)).div_(denominator.clamp(min=1))
    return {"curves": curves, "defined_below": (denominator > 0).expand_as(curves).sum(2)}


def counts_in(table: Table) -> tuple[Tensor, Tensor, Tensor]:
    return table["true_positives"], table["false_positives"], table["positives"]


def landmarks_of(table: Table) -> dict[str, Tensor]:
    """Give the landmarks that do not depend on the loss."""
    (hits, alarms, positives), items = counts_in(table), table["items"]
    flagged, dtype = hits.long() + alarms, widest_float(hits.device)
    lead = hits.sum(2).to(dtype) * (items - positives) - alarms.sum(2).to(dtype) * positives
    return {
        "all_flagged_below": (flagged == items[..., None]).sum(2),
        "any_flagged_below": (flagged > 0).sum(2),
        "order": lead.sign(),
    }
