"""Reading the scores that the user's own pipeline computes, for the ``Collector`` of one pass.

The first batch is watched thoroughly and gives a plan (``planning.py``). The later ones are read by it. Batches in
which a detector finds no box give no plan, so there the first batch is the first with a box.
"""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from lightning_crc.calibration.outputs import is_detections, members
from lightning_crc.losses.metric import ExampleMetric
from lightning_crc.losses.units import read_units
from lightning_crc.losses.weights import read_weights
from lightning_crc.measure.batches import BatchReader, UnreadableBatchError, item_of
from lightning_crc.measure.detectors import StatisticsWatch, has_no_box, predict_in_place_of_losses
from lightning_crc.measure.findings import Mismatch, Observations, ScoreOrigin
from lightning_crc.measure.host_copy import HostCopy
from lightning_crc.measure.locating import Locator, ObservedStep, place_of
from lightning_crc.measure.planning import Planned, Planner, ScorePlan
from lightning_crc.measure.replay import FirstBatch, tensors_in
from lightning_crc.measure.restore import outside_numbers
from lightning_crc.measure.returned_rows import place_of_rows
from lightning_crc.measure.row_selection import RowFollower, Source, can_be_followed
from lightning_crc.measure.watch import WHOLE_MODEL, CallRecorder, copied, networks, snapshot


@dataclass(frozen=True)
class BatchValues:
    """What one batch gives to ``metric.update``.

    Attributes:
        arguments: The scores, the labels, and any further values that the metric takes by position.
        unit: Each example's unit, where the user named one.
        weight: Each example's weight, likewise.
    """

    arguments: tuple[Any, ...]
    unit: Tensor | None = None
    weight: Tensor | None = None

    @property
    def keywords(self) -> dict[str, Tensor]:
        """The unit and the weight, as far as they are given."""
        named = {"unit": self.unit, "weight": self.weight}
        return {name: column for name, column in named.items() if column is not None}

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
    follower: RowFollower | None


class ScoreReader:
    """Give the values of each batch of one pass.

    Args:
        forward_first: Whether a watched call that fits the labels wins over what the step returns.

    Attributes:
        first_batch: What a replay needs of the first batch, once that has been read.
        statistics: Whether the step of a detector moved those of its batch normalisation.
    """

    def __init__(self, reader: BatchReader, metric: ExampleMetric, *, forward_first: bool = False) -> None:
        self._reader = reader
        self._locator = Locator(reader, metric, forward_first)
        self._plan: ScorePlan | None = None
        self._start: _StepStart | None = None
        self._may_select_rows = reader.extract is None  # Whether the next step is worth following.
        self.first_batch: FirstBatch | None = None
        self.observations = Observations()
        self.statistics = StatisticsWatch()

    @property
    def is_planning(self) -> bool:
        """Whether the next batch will be watched thoroughly, and may cost further calls of the model."""
        return self._plan is None or self._plan.is_provisional

    @property
    def finds_boxes(self) -> bool:
        return self._locator.finds_boxes

    @property
    def origin(self) -> ScoreOrigin:
        return ScoreOrigin() if self._plan is None else self._plan.origin

    @contextmanager
    def watching(self, model: nn.Module, batch: object) -> Iterator[None]:
        """Enclose the step."""
        self._start = self._start_step(model, batch)
        with ExitStack() as stack:
            if self.is_planning and self.finds_boxes:
                stack.enter_context(self.statistics.watching(model))
            stack.enter_context(self._start.recorder.active())
            if self._start.follower is not None:
                stack.enter_context(self._start.follower.following())
            yield

    def _start_step(self, model: nn.Module, batch: object) -> _StepStart:
        # A step may call the model once for each example in a list.
        lengths = [len(member) for place, member in members(batch).items() if place and isinstance(member, list)]
        most = max([2, *lengths])
        follower = RowFollower() if self._may_select_rows and can_be_followed(model) else None
        new_recorder = partial(CallRecorder, model, most=most, follower=follower, sets_losses_aside=self.finds_boxes)
        if self._plan is None or self._plan.is_provisional:
            recorder = new_recorder([WHOLE_MODEL, *networks(model)], thorough=True)
            return _StepStart(snapshot(batch), recorder, [module.training for module in model.modules()], follower)
        if isinstance(batch, dict):
            batch = copy.copy(batch)  # The step may pop its entries.
        return _StepStart(batch, new_recorder(self._plan.watched), [], follower)

    def step_failed(self, error: Exception) -> None:
        called_the_model = self._start is None or self._start.recorder.calls or self._start.recorder.loss_calls
        if not called_the_model and not self.observations.has(Mismatch.STEP_FAILED):
            self.observations.mismatch(Mismatch.STEP_FAILED, error=f"{error!r:.200}")

    def read(self, model: nn.Module, batch: object, outputs: object) -> BatchValues:
        """Give the values of the step that was just watched, or of a batch for which there is no step."""
        start = self._start or self._start_step(model, batch)
        self._start = None
        if start.recorder.loss_calls and self._reader.extract is None:
            predict_in_place_of_losses(model, start.recorder)
        step = ObservedStep(
            model=model, batch_before=start.batch, batch_after=batch, outputs=outputs, recorder=start.recorder
        )
        arguments = self._arguments(step, start.modes)
        self._may_select_rows = False
        if start.follower is not None:
            self._check_rows(start.follower, step, arguments[1])
        return self._with_keywords(arguments, step.batch)

    def _arguments(self, step: ObservedStep, modes: list[bool]) -> tuple[Any, ...]:
        if self._plan is None or self._plan.is_provisional:
            return self._read_first(step, modes)
        return self._read_by_plan(step, self._plan)

    def _check_rows(self, follower: RowFollower, step: ObservedStep, target: object) -> None:
        """Notice a step that scored fewer rows than are calibrated."""
        plan = self._plan
        if plan is None or plan.location is None or not plan.watched:
            return
        scored = follower.scored_rows(Source(plan.watched[0], plan.location.scores_at))
        if scored is None or self._returns_selected_rows(step):
            return
        if scored.kept.all():
            self._may_select_rows = True  # As when only later batches are padded.
        elif not scored.leaves_out_only(getattr(self._locator.metric, "ignore_index", None), target):
            self.observations.mismatch(Mismatch.SELECTED_ROWS, rows=":n" if scored.is_slice else "mask")

    def _returns_selected_rows(self, step: ObservedStep) -> bool:
        values = self._locator.returned(step)
        return values is not None and not self._locator.preferred_outputs(step, values[1])

    def _with_keywords(self, arguments: tuple[Any, ...], batch: object) -> BatchValues:
        values = BatchValues(arguments)
        if self._reader.unit is not None:
            units = item_of(batch, "unit", self._reader.unit)
            values = replace(values, unit=read_units(units, len(values.scores)))
        weights = self._reader.weights(batch)
        if weights is not None:
            values = replace(values, weight=read_weights(weights, len(values.scores)))
        return values

    def _read_first(self, step: ObservedStep, modes: list[bool]) -> tuple[Any, ...]:
        planned = Planner(self._locator, step, self.observations).plan()
        if planned.plan.is_handed_over and planned.plan.origin.scores_from == "step":
            planned = self._traced_to_forward(planned, step)
        if has_no_box(planned.values[0]):
            planned = replace(planned, plan=replace(planned.plan, is_provisional=True), call=None)
        self._plan = planned.plan
        batch = HostCopy(step.batch_before)
        self.first_batch = FirstBatch(
            batch=batch,
            opening_batch=batch if self.first_batch is None else self.first_batch.opening_batch,
            scores=HostCopy(copied(planned.values[0])),
            target=HostCopy(copied(planned.values[1])),
            rows=len(planned.values[0]),
            call=None if planned.call is None else HostCopy(planned.call),
            from_step=planned.plan.is_handed_over,
            modes=modes,
            state=outside_numbers(step.model),
        )
        return planned.values

    def _traced_to_forward(self, planned: Planned, step: ObservedStep) -> Planned:
        """Recognise handed-over scores that are some rows of the output of ``forward``."""
        scores = planned.values[0]
        call = planned.call
        if call is None or step.recorder.counts[call.module] > 1:
            return planned
        place = place_of_rows(scores, call.output, step.batch)
        if place is not None and call.module != WHOLE_MODEL:
            place = None
            with suppress(UnreadableBatchError):
                call = copied(self._locator.own_call(step.model, step.batch_before))
                place = place_of_rows(scores, call.output, step.batch)
        if place is None:
            return planned
        origin = replace(planned.plan.origin, scores_from="forward", scores_at=place)
        return replace(planned, plan=replace(planned.plan, origin=origin), call=call)

    def _read_by_plan(self, step: ObservedStep, plan: ScorePlan) -> tuple[Any, ...]:
        given = self._locator.given(step)
        if given is not None:
            if not _is_output_of_watched_call(given[0], step.recorder, plan):
                self._plan = replace(plan, watched=(), origin=_origin_of_other_scores(given[0], step, plan.origin))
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


def _origin_of_other_scores(scores: object, step: ObservedStep, so_far: ScoreOrigin) -> ScoreOrigin:
    """Tell selected rows, as when only some batches are padded, from scores that the step made, as from windows."""
    calls = step.recorder.calls
    if len(calls) == 1 and place_of_rows(scores, calls[0].output, step.batch) is not None:
        return so_far
    return replace(so_far, scores_from="step")


def _is_output_of_watched_call(scores: object, recorder: CallRecorder, plan: ScorePlan) -> bool:
    """Tell whether handed-over scores may still be what the planned call gave, as they were in the first batch.

    Boxes are compared by value, since a step's filter or clipping can leave a whole batch as it is. Other scores are
    too many for that, and only their number is compared.
    """
    if plan.watched and is_detections(scores):
        return any(place_of(scores, call.output) is not None for call in recorder.calls)
    if WHOLE_MODEL not in plan.watched:
        return True
    sizes = {tensor.numel() for call in recorder.calls for tensor in tensors_in(call.output)}
    return all(tensor.numel() in sizes for tensor in tensors_in(scores))
