"""One rank's part of a pass over a data loader."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from lightning_crc.calibration.batches import BatchReader, UnreadableBatchError
from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.calibration.isolation import keep_random_state
from lightning_crc.calibration.sampling import dependence, length
from lightning_crc.callbacks.loaders import Shard
from lightning_crc.callbacks.ranks import Part
from lightning_crc.callbacks.repeats import Reading, padding
from lightning_crc.exceptions import describe
from lightning_crc.losses.base import ExampleMetric
from lightning_crc.losses.custom import CustomLoss


class Collector:
    """Feed batches to a metric. An error is kept for ``combine``, so that no rank leaves the others waiting."""

    def __init__(self, metric: ExampleMetric, reader: BatchReader, shard: Shard, *, hash_weights: bool = True) -> None:
        self.metric, self.reader, self.shard, self.hash_weights = metric, reader, shard, hash_weights
        self.fingerprint: str | None = None
        self.error: Exception | None = None
        self.step_is_useful = True
        self._batch_rows: list[int] = []

    @contextmanager
    def keeping_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.error = error

    def add(self, trainer: Trainer, pl_module: LightningModule, batch: Any, outputs: Any) -> None:
        if self.error is not None:
            return
        with self.keeping_errors():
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

    def part(self, trainer: Trainer) -> Part:
        part = Part(fingerprint=self.fingerprint)
        part.group_names = getattr(self.metric, "group_names", None)
        if self.error is None and self.metric.rows:
            with self.keeping_errors():
                rows = self._own_rows(part.warnings)
                part.rows = rows.cpu() if trainer.world_size > 1 else rows
                part.dependence = dependence(self.shard.batches, self.metric._seen, len(self._batch_rows))
                if trainer.world_size > 1 and not self.shard.disjoint:
                    part.reading = Reading.of(self.shard.batches)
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
                "`limit_val_batches` or `fast_dev_run` asks. n counts only those, and they must be a random sample of "
                "the data."
            )
        if self.shard.counted is not None:
            return rows[: sum(self._batch_rows[: self.shard.counted])]
        repeats = padding(self.shard.batches, self._batch_rows)
        if repeats is None:
            return rows
        if repeats.stop - repeats.start > 1:
            warnings.append("A batch with a repeated example was left out, since its rows do not match its examples.")
        return torch.cat([rows[: repeats.start], rows[repeats.stop :]])
