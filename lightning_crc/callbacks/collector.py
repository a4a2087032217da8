"""One pass over a data loader: each rank's rows, and their union."""

from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from lightning_crc.calibration.batches import BatchReader, UnreadableBatchError
from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.calibration.model import keep_random_state
from lightning_crc.callbacks.loaders import Shard, length, padding
from lightning_crc.losses.base import ExampleMetric
from lightning_crc.losses.custom import CustomLoss


@dataclass
class Part:
    """What one rank sends to the others: per-example rows, never the outputs they came from."""

    rows: Tensor | None = None
    fingerprint: str | None = None
    group_names: tuple[str, ...] | None = None
    error: tuple[type[Exception], str] | None = None
    disjoint: bool = True
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Measurement:
    """The rows of all examples, for one set of weights."""

    rows: Tensor
    fingerprint: str | None
    group_names: tuple[str, ...] | None
    warnings: tuple[str, ...]


class Collector:
    """Feed batches to a metric. An error is kept for ``combine``, so that no rank leaves the others waiting."""

    def __init__(self, metric: ExampleMetric, reader: BatchReader, shard: Shard, *, hash_weights: bool = True) -> None:
        self.metric, self.reader, self.shard, self.hash_weights = metric, reader, shard, hash_weights
        self.fingerprint: str | None = None
        self.error: Exception | None = None
        self.step_is_useful = True
        self._batch_rows: list[int] = []

    def add(self, trainer: Trainer, pl_module: LightningModule, batch: Any, outputs: Any) -> None:
        if self.error is not None:
            return
        try:
            # By the end of the first batch, averaged weights are swapped in and DDP has synced the buffers.
            if self.hash_weights and self.fingerprint is None:
                self.fingerprint = fingerprint(pl_module.state_dict())
            values = None if self.reader.extract else self.reader.from_outputs(outputs)
            if values is None:
                self.step_is_useful = self.reader.extract is not None
                with keep_random_state(), trainer.precision_plugin.val_step_context():
                    values = self.reader.read(pl_module, batch, outputs)
            before = self.metric._seen
            with keep_random_state() if isinstance(self.metric, CustomLoss) else nullcontext():
                self.metric.update(*values)
            self._batch_rows.append(self.metric._seen - before)
        except Exception as error:
            self.error = error

    def part(self, to_host: bool) -> Part:
        part = Part(fingerprint=self.fingerprint, disjoint=self.shard.disjoint)
        part.group_names = getattr(self.metric, "group_names", None)
        if self.error is None and self.metric.rows:
            try:
                rows = self._own_rows(part.warnings)
                part.rows = rows.cpu() if to_host else rows
            except Exception as error:
                self.error = error
        if self.error is not None:
            known = UnreadableBatchError if isinstance(self.error, UnreadableBatchError) else ValueError
            part.error = known, describe(self.error)
        return part

    def _own_rows(self, warnings: list[str]) -> Tensor:
        rows, seen, total = self.metric._table(), len(self._batch_rows), length(self.shard.batches)
        # An iterable data set's length may be that of all ranks together, so there only a limit counts.
        cut_short = seen == self.shard.limit and seen != total
        if cut_short or (self.shard.disjoint and total is not None and seen < total):
            warnings.append(
                f"Only {seen:,} of {'the' if total is None else f'{total:,}'} batches were used, as "
                "`limit_val_batches` "
                "or `fast_dev_run` asks. n counts only those, and they must be a random sample of the data."
            )
        if self.shard.counted is not None:
            return rows[: sum(self._batch_rows[: self.shard.counted])]
        repeats = padding(self.shard.batches, self._batch_rows)
        if repeats is None:
            return rows
        if repeats.stop - repeats.start > 1:
            warnings.append("A batch with a repeated example was left out, since its rows do not match its examples.")
        return torch.cat([rows[: repeats.start], rows[repeats.stop :]])


def describe(error: Exception) -> str:
    return str(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"


def _are_copies(tables: list[Tensor]) -> bool:
    """Tell whether all ranks went through the same examples, in any order and up to the rounding of their devices."""
    if any(table.shape != tables[0].shape for table in tables) or (tables[0] == tables[0][:1]).all():
        return False
    first, *others = (table.nan_to_num(0.0, 1e6, -1e6).sort(0).values for table in tables)
    return all(bool(torch.isclose(first, other, rtol=1e-4, atol=1e-5).double().mean() > 0.999) for other in others)


def combine(parts: list[Part], cause: Exception | None = None) -> Measurement:
    """Join the ranks' rows, or raise the same error on every rank."""
    for rank, part in enumerate(parts):
        if part.error is not None:
            kind, message = part.error
            raise kind(f"{message} (on rank {rank})" if len(parts) > 1 else message) from cause
    filled = [part for part in parts if part.rows is not None]
    tables = [part.rows for part in filled if part.rows is not None]
    if not sum(map(len, tables)):
        raise ValueError("The data loader gave no examples. Check that it is not empty, and `dataloader_idx`.")
    if len({part.fingerprint for part in filled}) > 1:
        raise ValueError("The ranks' weights or buffers differed during validation. Leave `broadcast_buffers` on.")
    if len({(part.group_names, table.shape[1]) for part, table in zip(filled, tables, strict=True)}) > 1:
        raise ValueError("The ranks' batches have different classes or groups. Give all of them the same columns.")
    warnings = [message for part in parts for message in part.warnings]
    if len(tables) == len(parts) > 1 and not all(part.disjoint for part in parts) and _are_copies(tables):
        tables = tables[:1]
        warnings.append("Every rank went through the same examples, so they count once. Split the data over the ranks.")
    rows = tables[0] if len(tables) == 1 else torch.cat(tables)
    return Measurement(rows, filled[0].fingerprint, filled[0].group_names, tuple(dict.fromkeys(warnings)))
