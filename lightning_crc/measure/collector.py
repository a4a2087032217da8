"""One process's part of a pass over a data loader."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from torch import nn

from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.losses.base import ExampleMetric
from lightning_crc.losses.custom import CustomLoss
from lightning_crc.measure.batches import BatchReader
from lightning_crc.measure.isolation import in_precision, keep_random_state
from lightning_crc.measure.loaders import Shard, dependence, length, padding


def _without_row(value: Any, place: int) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_row(column, place) for key, column in value.items()}
    return value[np.delete(np.arange(len(value)), place)]


class Collector:
    """Feed batches to a metric. An error is kept for later, so that no rank leaves the others waiting."""

    def __init__(self, metric: ExampleMetric, reader: BatchReader, shard: Shard, *, hash_weights: bool = True) -> None:
        self.metric, self.reader, self.shard, self.hash_weights = metric, reader, shard, hash_weights
        self.fingerprint: str | None = None
        self.error: Exception | None = None
        self.step_is_useful = True
        self._batches = self._rows = 0
        self._padding = padding(shard.batches)
        self._warnings: list[str] = []

    @contextmanager
    def keeping_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.error = error

    def add(self, model: nn.Module, batch: Any, outputs: Any, trainer: Trainer | None) -> None:
        if self.error is not None:
            return
        with self.keeping_errors():
            # By the end of the first batch, averaged weights are swapped in and DDP has synced the buffers.
            if self.hash_weights and self.fingerprint is None:
                self.fingerprint = fingerprint(model.state_dict())
            values = None if self.reader.extract else self.reader.from_outputs(outputs)
            if values is None:
                self.step_is_useful = self.reader.extract is not None
                with keep_random_state() if trainer else nullcontext(), in_precision(trainer):
                    values = self.reader.read(model, batch, outputs)
            if counted := self._counted(values):
                with keep_random_state() if isinstance(self.metric, CustomLoss) else nullcontext():
                    self.metric.update(*counted)

    def _counted(self, values: tuple[Any, ...]) -> tuple[Any, ...]:
        """Leave out what is there only to even out the ranks."""
        number, self._batches = self._batches, self._batches + 1
        self._rows += len(values[0])
        if self.shard.counted is not None and number >= self.shard.counted:
            return ()
        if self._padding is None or self._padding[0] != number:
            return values
        _, place, size = self._padding
        if len(values[0]) == len(values[1]) == size:
            return tuple(_without_row(value, place) for value in values)
        if len(values[0]) != len(values[1]):
            return values  # For the loss to refuse.
        self._warnings.append("A batch with a repeated example was left out, since its rows do not match its examples.")
        return ()

    def dependence(self) -> str | None:
        return dependence(self.shard.batches, self._rows, self._batches)

    def warnings(self) -> list[str]:
        seen, total = self._batches, length(self.shard.batches)
        # An iterable data set's length may be that of all ranks together, so there only a limit counts.
        cut_short = seen == self.shard.limit and seen != total
        if not cut_short and not (self.shard.disjoint and total is not None and seen < total):
            return self._warnings
        return [
            f"Only {seen:,} of {'the' if total is None else f'{total:,}'} batches were used, as `limit_val_batches` or "
            "`fast_dev_run` asks. n counts only those, and they must be a random sample of the data.",
            *self._warnings,
        ]
