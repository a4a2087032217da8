"""Settling, from the first batch of a pass, where its scores are. ``ScoreReader`` follows the plan afterwards.

In order, the scores are those of ``extract``, those that the step returns, the output of the step's one call of the
model, and last the output of a call of our own.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from lightning_crc.calibration.outputs import Place, is_detections, key_of, members
from lightning_crc.measure.batches import UnreadableBatchError
from lightning_crc.measure.findings import Mismatch, Observations, ScoreOrigin
from lightning_crc.measure.heads import is_a_form_of
from lightning_crc.measure.isolation import device_of, keep_random_state
from lightning_crc.measure.locating import Located, Location, Locator, ObservedStep, place_of, takes_the_batch
from lightning_crc.measure.replay import agree
from lightning_crc.measure.sharded import OutOfStepError
from lightning_crc.measure.watch import WHOLE_MODEL, Call, CallRecorder, copied

_PREPARED = (
    "The step changes the batch's input before it calls the model, and the scores of that call were calibrated. At "
    "deployment, prepare the input in the same way."
)
_RETURNS_OTHERS = (
    "`validation_step` returns other scores than `forward` gives, and those of `forward` were calibrated. For the "
    "step's, pass `extract=lambda model, batch, _: model.validation_step(batch, 0)`, or use the callback."
)


@dataclass(frozen=True, kw_only=True)
class ScorePlan:
    """Where a pass's scores and labels are. The units are where the user said.

    Attributes:
        watched: The one module whose calls give the scores or vouch for them. Empty where none does.
        location: Where they are in such a call. None where the step or ``extract`` hands them over.
        is_provisional: Whether it was made from a batch without a box, so that the next one must make its own.
    """

    watched: tuple[str, ...]
    location: Location | None
    origin: ScoreOrigin
    is_provisional: bool = False

    @property
    def is_handed_over(self) -> bool:
        """Whether the step or ``extract`` gives the scores. Otherwise a watched call does, or one of our own."""
        return self.location is None


@dataclass(frozen=True)
class Planned:
    """A plan, with the first batch's values and a call of the network behind its scores, where one was seen."""

    plan: ScorePlan
    values: tuple[Any, ...]
    call: Call | None


@dataclass(frozen=True)
class Planner:
    """Make the plan from one thoroughly watched step, and add what is doubtful about it to ``observations``."""

    locator: Locator
    step: ObservedStep
    observations: Observations

    def plan(self) -> Planned:
        handed_over = self.locator.handed_over(self.step)
        given = self.locator.given_in(handed_over, self.step)
        if given is not None:
            heads = self.locator.heads.returned_heads(handed_over)
            # A call of our own may write into the same tensors.
            return self._for_given_scores(copied(given), copied(heads))
        self._note_scores_passed_over()
        if self.step.recorder.of(WHOLE_MODEL):
            return self._for_call_of_model()
        return self._for_bypassed_forward()

    def _for_given_scores(self, values: tuple[Any, ...], returned_heads: object) -> Planned:
        """Find out whether the scores are those of ``forward``, which plain ``wrap`` deploys."""
        recorder = self.step.recorder
        calls = recorder.of(WHOLE_MODEL)
        scores = values[0]
        source = self._network_call_returned(scores)
        within_forward = CallRecorder(self.step.model, [source.module] if source else [], nested=True)
        own_call = None
        if source is not None or not calls:
            with suppress(UnreadableBatchError), within_forward.active():
                own_call = self._own_call(self.step.batch_before)
                calls = calls or [own_call]
        if isinstance(scores, list | tuple) and not is_detections(scores) and len(calls) > 1:
            scores = scores[0]  # The step called the model once for each example.
        named_place = self._place_of_named_head(scores, returned_heads, calls or recorder.calls)
        self._note_rivals_of_returned(values, returned_heads, calls)
        for call in calls:
            place = _place_preferring(named_place, scores, call.output)
            if place is None:
                continue
            self._note_prepared_input(call)
            plan = ScorePlan(watched=self._vouching_for(scores), location=None, origin=ScoreOrigin("forward", place))
            return Planned(plan, values, call)
        if source and own_call and _changes(own_call, within_forward.calls, place_of(scores, source.output)):
            self.observations.mismatch(Mismatch.FORWARD_CHANGES_SCORES, network=f"`self.{source.module}`")
        plan = ScorePlan(watched=(), location=None, origin=ScoreOrigin("step", named_place))
        return Planned(plan, values, next(iter(recorder.calls), None))

    def _vouching_for(self, scores: object) -> tuple[str, ...]:
        """Name the module whose later calls can show that the step still hands over its output unchanged."""
        recorder = self.step.recorder
        if is_detections(scores):
            sources = [call.module for call in recorder.calls if place_of(scores, call.output) is not None]
            return tuple(sources[:1])
        if isinstance(scores, Tensor) and recorder.counts.get(WHOLE_MODEL):
            return (WHOLE_MODEL,)
        return ()

    def _network_call_returned(self, scores: object) -> Call | None:
        """Give the step's call of an inner network whose output it returns as it is. ``extract`` may return any."""
        if self.locator.reader.extract is not None:
            return None
        for call in self.step.recorder.calls:
            if call.module != WHOLE_MODEL and place_of(scores, call.output) is not None:
                return call
        return None

    def _place_of_named_head(self, scores: object, returned_heads: object, calls: list[Call]) -> Place | None:
        """Give the place that ``output=`` names, and refuse scores that were handed over and are not from there."""
        if self.locator.reader.output is None:
            return None
        heads = self.locator.heads
        outputs = [call.output for call in calls]
        if returned_heads is not None:
            outputs.insert(0, returned_heads)
        for output in outputs:
            for place, member in heads.candidates(output).items():
                if is_a_form_of(scores, member):
                    return place
        raise heads.conflict(outputs[0] if outputs else scores)

    def _note_rivals_of_returned(self, values: tuple[Any, ...], returned_heads: object, calls: list[Call]) -> None:
        """A step has not chosen the head if it returns several, or returns one with other labels than ``target=``."""
        reader = self.locator.reader
        if reader.target is None or reader.output is not None:
            return
        outputs = [returned_heads]
        if reader.extract is None:
            as_returned = replace(reader, target=None).returned(self.step.outputs, None)
            if as_returned is not None and not agree(as_returned[1], values[1]):
                outputs += [call.output for call in calls]
        for output in outputs:
            place = place_of(values[0], output)
            if place is not None:
                self._note_rival_heads(output, place, values[1])

    def _note_rival_heads(self, output: object, taken: Place, target: object) -> None:
        for other in self.locator.rival_heads(output, taken, target, self.step.batch):
            names = {"taken": repr(key_of(output, taken)), "other": repr(key_of(output, other))}
            self.observations.mismatch(Mismatch.RIVAL_HEAD, **names)

    def _for_call_of_model(self) -> Planned:
        located = self._in_calls_of(WHOLE_MODEL)
        if located is None:
            located = self._in_own_call(self.step.batch_before)
            call = located.call
        else:
            call = self.step.recorder.of(WHOLE_MODEL)[0]
        origin = ScoreOrigin("forward", located.location.scores_at)
        plan = ScorePlan(watched=(WHOLE_MODEL,), location=located.location, origin=origin)
        return Planned(plan, located.values, call)

    def _for_bypassed_forward(self) -> Planned:
        """See how what the step's networks gave stands to a call of our own."""
        counts = self.step.recorder.counts
        called = [name for name, count in counts.items() if count]
        within_forward = CallRecorder(self.step.model, called, nested=True)
        try:
            with within_forward.active():
                own_call = self._own_call(self.step.batch)
        except UnreadableBatchError:
            is_one_network = len(called) == 1 and counts[called[0]] == 1
            if not is_one_network:
                raise
            return self._for_only_network(called[0])
        own = self._checked_for_rivals(self.locator.in_call(own_call, self.step.batch))
        origin = ScoreOrigin("forward", own.location.scores_at)
        network = self._network_behind(own, within_forward)
        if network is None:
            return Planned(ScorePlan(watched=(), location=own.location, origin=origin), own.values, own_call)
        place = _place_preferring(own.location.scores_at, own.values[0], within_forward.of(network)[0].output)
        assert place is not None
        in_network = own.location._replace(scores_at=place)
        located = self._in_calls_of(network, in_network) or own
        plan = ScorePlan(watched=(network,), location=in_network, origin=origin)
        return Planned(plan, located.values, own_call)

    def _for_only_network(self, network: str) -> Planned:
        """Without a usable ``forward``, the step's one network is all the model there is."""
        located = self._in_calls_of(network) or self._in_own_call(self.step.batch_before)
        place = located.location.scores_at
        if self._forward_changes_output_of(located.call, place):
            self.observations.mismatch(Mismatch.FORWARD_CHANGES_SCORES, network=f"`self.{network}`")
        named_place = None if self.locator.reader.output is None else place
        plan = ScorePlan(watched=(network,), location=located.location, origin=ScoreOrigin("step", named_place))
        return Planned(plan, located.values, located.call)

    def _forward_changes_output_of(self, call: Call, place: Place) -> bool:
        """Try ``forward`` on what the step gave its network, since it does not take the batch."""
        model = self.step.model
        within_forward = CallRecorder(model, [call.module], nested=True)
        try:
            with keep_random_state(device_of(model)), within_forward.active():
                output = model(*copied(call.args), **copied(call.kwargs))
        except OutOfStepError:
            raise
        except Exception:
            return False
        return _changes(call._replace(module=WHOLE_MODEL, output=output), within_forward.calls, place)

    def _network_behind(self, own: Located, within_forward: CallRecorder) -> str | None:
        """Name the network whose call in the step gives the scores of ``forward``, which spares a call of our own."""
        within_step = self.step.recorder
        shared = [name for name, count in within_forward.counts.items() if count]
        if not shared:
            others = [f"`self.{name}`" for name in within_forward.counts]
            others += [f"a {class_name}" for class_name in within_step.outside_networks]
            if others:
                self.observations.mismatch(Mismatch.OTHER_NETWORK, network=others[0])
            return None
        if any(within_step.counts[name] != within_forward.counts[name] for name in shared):
            self.observations.mismatch(Mismatch.MORE_CALLS)
            return None
        step_calls = [call for name in shared for call in within_step.of(name)]
        forward_calls = [call for name in shared for call in within_forward.of(name)]
        handed_on = [call for call in forward_calls if place_of(own.values[0], call.output) is not None]
        if agree([call.output for call in forward_calls], [call.output for call in step_calls]):
            if handed_on and within_step.counts[handed_on[0].module] == 1:
                return handed_on[0].module
            return None
        # The step's input is another. Its scores are still those of `forward`, if that adds nothing to the network.
        batch = self.step.batch
        adds_nothing = len(forward_calls) == len(handed_on) == 1 and takes_the_batch(handed_on[0], batch)
        if adds_nothing and not takes_the_batch(step_calls[0], batch):
            return step_calls[0].module
        self.observations.mismatch(Mismatch.OTHER_VALUES)
        return None

    def _in_calls_of(self, module: str, planned: Location | None = None) -> Located | None:
        calls = self.step.recorder.of(module)
        located = self.locator.in_watched_calls(self.step, calls, planned)
        if located is None:
            self.observations.mismatch(Mismatch.OTHER_INPUTS)
            return None
        self._note_prepared_input(calls[0])
        if planned is not None:
            return located
        return self._checked_for_rivals(located)

    def _in_own_call(self, batch: object) -> Located:
        return self._checked_for_rivals(self.locator.in_call(self._own_call(batch), self.step.batch))

    def _own_call(self, batch: object) -> Call:
        """Call the model, and keep copies of its inputs and output for a replay."""
        call = self.locator.own_call(self.step.model, batch)
        return copied(call)

    def _checked_for_rivals(self, located: Located) -> Located:
        for key in self.locator.rival_label_keys(located, self.step.batch):
            self.observations.mismatch(Mismatch.RIVAL_LABELS, taken=repr(located.location.target_key), other=repr(key))
        self._note_rival_heads(located.call.output, located.location.scores_at, located.values[1])
        return located

    def _note_prepared_input(self, call: Call) -> None:
        if not takes_the_batch(call, self.step.batch_before):
            self.observations.note(_PREPARED)

    def _note_scores_passed_over(self) -> None:
        """Say so where the step returns scores that are not those of ``forward`` in any usual form."""
        returned = self.locator.returned(self.step)
        if returned is None:
            return
        preferred = self.locator.preferred_outputs(self.step, returned[1])
        if any(is_a_form_of(returned[0], output) for output in preferred):
            return
        has_named_head = self.locator.heads.returned_heads(self.step.outputs) is not None
        if self.locator.reader.output is not None and not has_named_head:
            raise self.locator.heads.conflict(self.step.recorder.of(WHOLE_MODEL)[0].output)
        self.observations.note(_RETURNS_OTHERS)


def _place_preferring(preferred: Place | None, scores: object, output: object) -> Place | None:
    """Find scores in an output. Two heads may give the same values for one batch, so try ``preferred`` first."""
    if preferred is not None and agree(scores, members(output).get(preferred)):
        return preferred
    return place_of(scores, output)


def _changes(forward: Call, network_calls: list[Call], place: Place | None) -> bool:
    """Tell whether ``forward`` called a network, and did not hand on the scores at ``place`` in its output."""
    outputs = [members(call.output) for call in network_calls]
    scores = [output[place] for output in outputs if place in output]
    return bool(scores) and all(place_of(member, forward.output) is None for member in scores)
