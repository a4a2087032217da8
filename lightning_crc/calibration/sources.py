"""From what a user passes as ``source`` to checked per-example outcomes."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from lightning_crc.functional.limits import widest_float
from lightning_crc.losses.base import Loss
from lightning_crc.losses.outcomes import LossCurves, SelectiveOutcomes


def in_float64(values: Tensor) -> Tensor:
    """Give float64 values on their own device, or on the CPU where that device has no float64."""
    return (values if widest_float(values.device) == torch.float64 else values.cpu()).double()


def outcome_of(source: Any) -> LossCurves | SelectiveOutcomes:
    """Give the outcomes of a loss, or check again those that were passed, since they can be changed in place."""
    if isinstance(source, Loss):
        with source.sync_context(dist_sync_fn=source.dist_sync_fn, should_sync=source.sync_on_compute):
            outcome = source._outcome(source._table())
    elif isinstance(source, LossCurves | SelectiveOutcomes):
        outcome = dataclasses.replace(source)
    else:
        raise ValueError(
            "`source` must be an updated loss, a `LossCurves` or a `SelectiveOutcomes`, but it is a "
            f"{type(source).__name__}. For model outputs, pass for example `FDRLoss()(outputs, target)`, and "
            "for a table of losses, `LossCurves(thresholds, losses)`."
        )
    return with_examples(outcome)


def with_examples(outcome: LossCurves | SelectiveOutcomes) -> LossCurves | SelectiveOutcomes:
    """Refuse outcomes in which no example is left."""
    if not len(outcome.losses if isinstance(outcome, LossCurves) else outcome.correct):
        raise ValueError(" ".join(["There are no examples to work with.", *outcome._origin.warnings]))
    return outcome


def classes_of(curves: LossCurves) -> Iterator[tuple[Tensor, Tensor | None]]:
    """Yield, for each class, the float64 losses ``(n, m)`` and the extents ``(n, 4)`` of its labelled examples."""
    table = curves.losses if curves.losses.ndim == 3 else curves.losses[:, None]
    for index in range(table.shape[1]):
        keep: Any = slice(None) if curves.labelled is None else curves.labelled.reshape(table.shape[:2])[:, index]
        losses = table[keep, index]
        if not len(losses):
            raise ValueError(f"Class {index} is ignored in every example. Label it in some, or leave its channel out.")
        yield in_float64(losses), None if curves._extent is None else curves._extent[keep, index]
