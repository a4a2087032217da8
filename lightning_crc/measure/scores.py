"""Reading the scores that the user's own pipeline computes, for the ``Collector`` of one pass.

The first batch is watched thoroughly and gives a plan (``planning.py``). The later ones are read by it.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, nn

from lightning_crc.calibration.outputs import members
from lightning_crc.losses.metric import ExampleMetric
from lightning_crc.losses.units import read_units
from lightning_crc.measure.batches import BatchReader, item_of
from lightning_crc.measure.findings import Mismatch, Observations, ScoreOrigin
from lightning_crc.measure.host_copy import HostCopy
from lightning_crc.measure.locating import Locator, ObservedStep
from lightning_crc.measure.planning import Planner, ScorePlan
from lightning_crc.measure.replay import FirstBatch, tensors_in
from lightning_crc.measure.restore import outside_numbers
from lightning_crc.measure.watch import WHOLE_MODEL, CallRecorder, copied, networks, snapshot


@dataclass(frozen=True)
class BatchValues:
    """What one batch gives to ``metric.update``.

    Attributes:
        arguments: The scores, the labels, and any further values that the metric takes by position.
        unit: Each example's unit, where the user named one.
    """

    arguments: tuple[Any, ...]
    unit: Tensor | None = None

    @property
    def scores(self) -> Any:
        return self.arguments[0]

    @property
    def target(self) -> Any:
        return self.arguments[1]


@dataclass(frozen=True)
class _StepStart:
    """What was noted when a step began."""

    batch: object
    recorder: CallRecorder
    modes: list[bool]


class ScoreReader:
    """Give the values of each batch of one pass.

    Args:
        forward_first: Whether a watched call that fits the labels wins over what the step returns.

    Attributes:
        first_batch: What a replay needs of the first batch, once that has been read.
    """

    def __init__(self, reader: BatchReader, metric: ExampleMetric, *, forward_first: bool = False) -> None:
        self._reader = reader
        self._locator = Locator(reader, metric, forward_first)
        self._plan: ScorePlan | None = None
        self._start: _StepStart | None = None
        self.first_batch: FirstBatch | None = None
        self.observations = Observations()

    @property
    def origin(self) -> ScoreOrigin:
        return ScoreOrigin() if self._plan is None else self._plan.origin

    @contextmanager
    def watching(self, model: nn.Module, batch: object) -> Iterator[None]:
        """Enclose the step."""
        self._start = self._start_step(model, batch)
        with self._start.recorder.active():
            yield

    def _start_step(self, model: nn.Module, batch: object) -> _StepStart:
        # A step may call the model once for each example in a list.
        lengths = [len(member) for place, member in members(batch).items() if place and isinstance(member, list)]
        most = max([2, *lengths])
        if self._plan is None:
            recorder = CallRecorder(model, [WHOLE_MODEL, *networks(model)], most=most, thorough=True)
            return _StepStart(snapshot(batch), recorder, [module.training for module in model.modules()])
        if isinstance(batch, dict):
            batch = copy.copy(batch)  # The step may pop its entries.
        return _StepStart(batch, CallRecorder(model, self._plan.watched, most=most), modes=[])

    def step_failed(self, error: Exception) -> None:
        called_the_model = self._start is None or self._start.recorder.calls
        if not called_the_model and not self.observations.has(Mismatch.STEP_FAILED):
            self.observations.mismatch(Mismatch.STEP_FAILED, error=f"{error!r:.200}")

    def read(self, model: nn.Module, batch: object, outputs: object) -> BatchValues:
        """Give the values of the step that was just watched, or of a batch for which there is no step."""
        start = self._start or self._start_step(model, batch)
        self._start = None
        step = ObservedStep(
            model=model, batch_before=start.batch, batch_after=batch, outputs=outputs, recorder=start.recorder
        )
        if self._plan is None:
            return self._with_units(self._read_first(step, start.modes), step)
        return self._with_units(self._read_by_plan(step, self._plan), step)

    def _with_units(self, arguments: tuple[Any, ...], step: ObservedStep) -> BatchValues:
        if self._reader.unit is None:
            return BatchValues(arguments)
        return BatchValues(arguments, read_units(item_of(step.batch, "unit", self._reader.unit), len(arguments[1])))

    def _read_first(self, step: ObservedStep, modes: list[bool]) -> tuple[Any, ...]:
        planned = Planner(self._locator, step, self.observations).plan()
        self._plan = planned.plan
        self.first_batch = FirstBatch(
            batch=HostCopy(step.batch_before),
            scores=HostCopy(copied(planned.values[0])),
            target=HostCopy(copied(planned.values[1])),
            rows=len(planned.values[0]),
            call=None if planned.call is None else HostCopy(planned.call),
            from_step=planned.plan.is_handed_over,
            modes=modes,
            state=outside_numbers(step.model),
        )
        return planned.values

    def _read_by_plan(self, step: ObservedStep, plan: ScorePlan) -> tuple[Any, ...]:
        given = self._locator.given(step)
        if given is not None:
            if WHOLE_MODEL in plan.watched and not _called_for_as_many(given[0], step.recorder):
                # As when only large inputs get windows.
                self._plan = replace(plan, watched=(), origin=replace(plan.origin, scores_from="step"))
            return given
        if step.recorder.calls:
            located = self._locator.in_watched_calls(step, step.recorder.calls, plan.location)
            if located is not None:
                return located.values
            self.observations.mismatch(Mismatch.OTHER_INPUTS)
        call = self._locator.own_call(step.model, step.batch_before)
        located = self._locator.in_call(call, step.batch, plan.location)
        self._plan = replace(plan, origin=replace(plan.origin, scores_at=located.location.scores_at))
        return located.values

    def call_is_not_repeatable(self) -> None:
        """Take note that the first batch's call gives other scores outside of the step."""
        assert self._plan is not None
        assert self.first_batch is not None
        self.first_batch = replace(self.first_batch, call=None)
        if self.first_batch.from_step:
            self._plan = replace(self._plan, origin=replace(self._plan.origin, scores_from="step"))
        else:
            self.observations.mismatch(Mismatch.NOT_REPEATABLE)


def _called_for_as_many(scores: object, recorder: CallRecorder) -> bool:
    """Tell whether a watched call gave as many values as the scores have."""
    sizes = {tensor.numel() for call in recorder.calls for tensor in tensors_in(call.output)}
    return all(tensor.numel() in sizes for tensor in tensors_in(scores))
