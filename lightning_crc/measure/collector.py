"""One process's part of a pass over a data loader."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from torch import Tensor, nn

from lightning_crc.calibration.fingerprint import gathered_fingerprint
from lightning_crc.losses.custom import CustomLoss
from lightning_crc.losses.inputs import ShapeError
from lightning_crc.losses.metric import ExampleMetric
from lightning_crc.measure.batches import BatchReader
from lightning_crc.measure.isolation import in_precision, keep_buffers, keep_random_state
from lightning_crc.measure.loaders import LoaderPart, dependence, length, padding
from lightning_crc.measure.replay import agree, tensors_in
from lightning_crc.measure.scores import RETURN_THEM, Findings, ScoreFinder
from lightning_crc.measure.sharded import precision_of
from lightning_crc.measure.splits import has_repeats, multiplies
from lightning_crc.measure.watch import MethodPatch

Observer = Callable[[Any, tuple[Any, ...]], None]
"""Is shown each batch with the values found for it."""


def _without_row(value: Any, place: int) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_row(column, place) for key, column in value.items()}
    if isinstance(value, list | tuple):
        return [*value[:place], *value[place + 1 :]]
    return value[np.delete(np.arange(len(value)), place)]


class Collector:
    """Feed batches to a metric. An error is kept for later, so that no rank leaves the others waiting."""

    def __init__(
        self,
        metric: ExampleMetric,
        reader: BatchReader,
        shard: LoaderPart,
        *,
        hash_weights: bool = True,
        forward_first: bool = False,
        observer: Observer | None = None,
    ) -> None:
        self.metric, self.shard, self.hash_weights, self._observer = metric, shard, hash_weights, observer
        self.finder = ScoreFinder(reader, metric, forward_first=forward_first)
        self._has_units = reader.unit is not None
        self.fingerprint: str | None = None
        self.error: Exception | None = None
        self.batches = self._rows = 0
        self._padding = padding(shard.batches)
        self._first_target: Any = None
        self._step: MethodPatch | None = None

    @contextmanager
    def keeping_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.error = error

    def watch_step(self, model: nn.Module, step: str, batch: Any) -> None:
        """Watch the model during the next call of one of Lightning's steps."""

        def watched(run: Callable[..., Any], args: Any, kwargs: Any) -> Any:
            self.stop_watching()
            with self.finder.watching(model, batch):
                return run(*args, **kwargs)

        if self.error is None:
            self._step = MethodPatch(model, step, watched)

    def stop_watching(self) -> None:
        if self._step is not None:
            self._step.remove()
            self._step = None

    def add(self, model: nn.Module, batch: Any, outputs: Any, trainer: Trainer | None) -> None:
        """Count a batch, unless an earlier one has failed. What this one raises is the caller's to keep."""
        self.stop_watching()
        if self.error is not None:
            return
        # By the end of the first batch, averaged weights are swapped in and DDP has synced the buffers.
        if self.hash_weights and self.fingerprint is None:
            self.fingerprint = gathered_fingerprint(model)
        first = self.finder.witness is None
        with keep_buffers(model) if first else nullcontext(), in_precision(trainer):
            values = self.finder.read(model, batch, outputs)
        if first:
            self._first_target = values[1]
            self.finder.findings.precision = None if trainer is None else precision_of(model, str(trainer.precision))
        if counted := self._counted(values):
            self._update(counted)
        if self._observer is not None:
            self._observer(batch, values)

    def _update(self, values: tuple[Any, ...]) -> None:
        users = isinstance(self.metric, CustomLoss)
        if users and isinstance(values[0], Tensor) and self.metric.device != values[0].device:
            self.metric.to(values[0].device)  # It may have buffers.
        try:
            with keep_random_state() if users else nullcontext():
                units = {"unit": values[-1]} if self._has_units else {}
                self.metric.update(*values[: len(values) - len(units)], **units)
        except ShapeError as error:
            if self.finder.witness is None or self.finder.witness.from_step:
                raise
            raise ShapeError(f"{error} If the model's output must change first: {RETURN_THEM}") from None

    def _counted(self, values: tuple[Any, ...]) -> tuple[Any, ...]:
        """Leave out what is there only to even out the ranks."""
        number, self.batches = self.batches, self.batches + 1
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
        self.finder.findings.notes.append(
            "A batch with a repeated example was left out, since its rows do not match its examples."
        )
        return ()

    def findings(self) -> Findings:
        found, loader = Findings.join([self.finder.findings]), self.shard.batches
        # Several rows of one example are no fault where they carry its unit.
        if reason := dependence(loader, 0 if self._has_units else self._rows, self.batches) or self._repeats():
            found.doubts[reason] = ""
        elif not self._has_units and multiplies(loader):
            found.doubts["the data set makes several examples of each of its own, so n overstates the data"] = (
                "Calibrate on the plain data set, or name each example's origin with `unit=`."
            )
        total = length(loader)
        # An iterable data set's length may be that of all ranks together, so there only a limit counts.
        cut_short = self.batches == self.shard.limit and self.batches != total
        if cut_short or (self.shard.disjoint and total is not None and self.batches < total):
            found.notes.append(
                f"Only {self.batches:,} of {'the' if total is None else f'{total:,}'} batches were used, as "
                "`limit_val_batches` or `fast_dev_run` asks. n counts only those, and they must be a random sample of "
                "the data."
            )
        return found

    def _repeats(self) -> str | None:
        if has_repeats(self.shard.batches):
            return "the data set holds some examples more than once"
        witness, sizes = self.finder.witness, [length(loader) for loader in self.shard.combined]
        if witness is None or not any(size is not None and size < self.batches for size in sizes):
            return None
        # Each batch has a part from every loader. Only the one that gave the labels matters.
        parts = list(witness.batch.values() if isinstance(witness.batch, Mapping) else witness.batch)
        holds = [any(agree(self._first_target, one) for one in tensors_in(part)) for part in parts]
        if len(parts) == len(sizes) and any(holds):
            sizes = [size for size, held in zip(sizes, holds, strict=True) if held]
        cycled = any(size is not None and size < self.batches for size in sizes)
        return "a combined loader repeats its shorter loader, so n overstates the data" if cycled else None
