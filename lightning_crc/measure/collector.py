"""One process's part of a pass over a data loader: from each step to the rows of a loss."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from torch import Tensor, nn

from lightning_crc.calibration.fingerprint import gathered_fingerprint
from lightning_crc.calibration.outputs import is_detections
from lightning_crc.losses.custom import CustomLoss
from lightning_crc.losses.inputs import ShapeError
from lightning_crc.losses.metric import ExampleMetric
from lightning_crc.measure.batches import BatchReader
from lightning_crc.measure.examples import ExampleLog
from lightning_crc.measure.findings import ScoreOrigin, extreme_sizes
from lightning_crc.measure.isolation import in_precision, keep_random_state
from lightning_crc.measure.loaders import LoaderPart, holds_one_item, length, padding
from lightning_crc.measure.replay import tensors_in
from lightning_crc.measure.saved_state import keep_state
from lightning_crc.measure.scores import BatchValues, ScoreReader
from lightning_crc.measure.shape_advice import with_advice
from lightning_crc.measure.sharded import sharding_of
from lightning_crc.measure.tensor_values import keep_values
from lightning_crc.measure.watch import MethodPatch

Observer = Callable[[object, tuple[Any, ...]], None]
"""Is shown each batch with its scores and labels."""


class Collector:
    """Feed batches to a metric. An error is kept for later, so that no rank leaves the others waiting.

    Args:
        hash_weights: Whether to take the model's fingerprint. A trial or a test needs none.
        forward_first: As for ``ScoreReader``.

    Attributes:
        batch_count: The batches that were read, and ``row_count`` their rows of scores, padding included.
    """

    def __init__(
        self,
        metric: ExampleMetric,
        reader: BatchReader,
        part: LoaderPart,
        *,
        hash_weights: bool = True,
        forward_first: bool = False,
        observer: Observer | None = None,
    ) -> None:
        self.metric = metric
        self.reader = reader
        self.part = part
        self.hash_weights = hash_weights
        self.scores = ScoreReader(reader, metric, forward_first=forward_first)
        self.fingerprint: str | None = None
        self.precision: str | None = None
        self.error: Exception | None = None
        self.batch_count = 0
        self.row_count = 0
        self.examples = ExampleLog()
        self._observer = observer
        self._score_sizes: set[tuple[int, ...]] = set()
        self._padding = padding(part.batches)
        self._step_patch: MethodPatch | None = None

    @property
    def origin(self) -> ScoreOrigin:
        return replace(self.scores.origin, precision=self.precision, score_sizes=extreme_sizes(self._score_sizes))

    @contextmanager
    def keeping_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.error = error

    def watch_step(self, model: nn.Module, step_name: str, batch: object) -> None:
        """Watch the model during the next call of one of Lightning's steps."""

        def watched(step: Callable[..., object], args: tuple[object, ...], kwargs: dict[str, object]) -> object:
            self.stop_watching()
            with self.scores.watching(model, batch):
                return step(*args, **kwargs)

        if self.error is None:
            self._step_patch = MethodPatch(model, step_name, watched)

    def stop_watching(self) -> None:
        if self._step_patch is not None:
            self._step_patch.remove()
            self._step_patch = None

    def add(self, model: nn.Module, batch: object, outputs: object, trainer: Trainer | None) -> None:
        """Count a batch, unless an earlier one has failed. What this one raises is the caller's to keep."""
        self.stop_watching()
        if self.error is not None:
            return
        with in_precision(trainer):
            if self.scores.is_planning:
                values = self._read_first(model, batch, outputs, trainer)
            else:
                values = self.scores.read(model, batch, outputs)
        counted = self._without_padding(values)
        self.batch_count += 1
        self.row_count += len(values.scores)
        if counted is not None:
            self._update(counted, batch)
            self._note_examples(batch, values, is_padded=counted is not values)
        if self._observer is not None:
            self._observer(batch, values.arguments)

    def _read_first(self, model: nn.Module, batch: object, outputs: object, trainer: Trainer | None) -> BatchValues:
        # By the end of the first batch, averaged weights are swapped in and DDP has synced the buffers.
        if self.hash_weights and self.fingerprint is None:
            self.fingerprint = gathered_fingerprint(model)
        # Planning may call the model once more than the step did, and a model may reuse the tensor of its output.
        with keep_state(model), keep_values(tensors_in(outputs)):
            values = self.scores.read(model, batch, outputs)
        if trainer is not None:
            self.precision = sharding_of(model).precision(str(trainer.precision))
        return values

    def _note_examples(self, batch: object, values: BatchValues, *, is_padded: bool) -> None:
        if holds_one_item(self.part.batches):
            return  # Training sees all nodes of a graph, whichever of them it learns from.
        padding = self._padding.position if is_padded and self._padding is not None else None
        self.examples.add(batch, len(values.scores), values.target, values.unit, padding)

    def _update(self, values: BatchValues, batch: object) -> None:
        try:
            if isinstance(self.metric, CustomLoss):
                self._update_users_loss(values)
            else:
                self.metric.update(*values.arguments, **values.keywords)
        except ShapeError as error:
            first_batch = self.scores.first_batch
            from_step = first_batch is None or first_batch.from_step
            raise with_advice(error, self.metric, self.reader, batch, values, from_step) from None
        self._score_sizes.update(_sizes_of_examples(values.scores))

    def _update_users_loss(self, values: BatchValues) -> None:
        """A user's loss may have buffers, and may draw random numbers."""
        if isinstance(values.scores, Tensor) and self.metric.device != values.scores.device:
            self.metric.to(values.scores.device)
        with keep_random_state(self.metric.device):
            self.metric.update(*values.arguments, **values.keywords)

    def _without_padding(self, values: BatchValues) -> BatchValues | None:
        """Leave out what is there only to even out the ranks, which may be the whole batch."""
        if self.part.counted is not None and self.batch_count >= self.part.counted:
            return None
        if self._padding is None:
            return values
        padded_batch, row, size = self._padding
        if padded_batch != self.batch_count:
            return values
        if len(values.scores) != len(values.target):
            return values  # For the loss to refuse.
        if len(values.scores) != size:
            self.scores.observations.note(
                "A batch with a repeated example was left out, since its rows do not match its examples."
            )
            return None
        arguments = tuple(_without_row(argument, row) for argument in values.arguments)
        return BatchValues(arguments, **_without_row(values.keywords, row))

    def notes(self) -> list[str]:
        """Give the warnings of this pass that leave the guarantee as it is."""
        total = length(self.part.batches)
        if not self._was_cut_short(total):
            return list(self.scores.observations.notes)
        of_total = "the" if total is None else f"{total:,}"
        cut_short = (
            f"Only {self.batch_count:,} of {of_total} batches were used, as `limit_val_batches` or `fast_dev_run` "
            "asks. n counts only those, and they must be a random sample of the data."
        )
        return [*self.scores.observations.notes, cut_short]

    def _was_cut_short(self, total: int | None) -> bool:
        if self.batch_count == self.part.limit:
            return self.batch_count != total
        # An iterable data set's length may be that of all ranks together, so there only a limit counts.
        return self.part.disjoint and total is not None and self.batch_count < total


def _sizes_of_examples(scores: object) -> list[tuple[int, ...]]:
    if is_detections(scores):
        return []
    if isinstance(scores, list | tuple):
        return [tuple(np.shape(example)) for example in scores]
    return [tuple(getattr(scores, "shape", ()))[1:]]


def _without_row(value: Any, row: int) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_row(column, row) for key, column in value.items()}
    if isinstance(value, list | tuple):
        return [*value[:row], *value[row + 1 :]]
    return value[np.delete(np.arange(len(value)), row)]
