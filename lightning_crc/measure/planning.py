"""Settling, from the first batch of a pass, where its scores are. ``ScoreReader`` follows the plan afterwards.

In order, the scores are those of ``extract``, those that the step returns, the output of the step's one call of the
model, and last the output of a call of our own.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from lightning_crc.measure.batches import UnreadableBatchError
from lightning_crc.measure.findings import Mismatch, Observations, ScoreOrigin
from lightning_crc.measure.locating import Located, Location, Locator, ObservedStep, place_of, takes_the_batch
from lightning_crc.measure.replay import agree, tensors_in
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
    """

    watched: tuple[str, ...]
    location: Location | None
    origin: ScoreOrigin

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
        given = self.locator.given(self.step)
        if given is not None:
            return self._for_given_scores(copied(given))  # A call of our own may write into the same tensors.
        self._note_scores_passed_over()
        if self.step.recorder.of(WHOLE_MODEL):
            return self._for_call_of_model()
        return self._for_bypassed_forward()

    def _for_given_scores(self, values: tuple[Any, ...]) -> Planned:
        """Find out whether the scores are those of ``forward``, which plain ``wrap`` deploys."""
        recorder = self.step.recorder
        calls = recorder.of(WHOLE_MODEL)
        if not calls:
            with suppress(UnreadableBatchError):
                calls = [self._own_call(self.step.batch_before)]
        scores = values[0]
        if isinstance(scores, list | tuple) and len(calls) > 1:
            scores = scores[0]  # The step called the model once for each example.
        for call in calls:
            place = place_of(scores, call.output)
            if place is None:
                continue
            self._note_prepared_input(call)
            plan = ScorePlan(watched=(), location=None, origin=ScoreOrigin("forward", place))
            if recorder.counts.get(WHOLE_MODEL) and isinstance(scores, Tensor):
                plan = replace(plan, watched=(WHOLE_MODEL,))
            return Planned(plan, values, call)
        plan = ScorePlan(watched=(), location=None, origin=ScoreOrigin("step"))
        return Planned(plan, values, next(iter(recorder.calls), None))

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
        located = self._in_calls_of(network) or own
        plan = ScorePlan(watched=(network,), location=located.location, origin=origin)
        return Planned(plan, located.values, own_call)

    def _for_only_network(self, network: str) -> Planned:
        """Without a usable ``forward``, the step's one network is all the model there is."""
        located = self._in_calls_of(network) or self._in_own_call(self.step.batch_before)
        plan = ScorePlan(watched=(network,), location=located.location, origin=ScoreOrigin("step"))
        return Planned(plan, located.values, located.call)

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

    def _in_calls_of(self, module: str) -> Located | None:
        calls = self.step.recorder.of(module)
        located = self.locator.in_watched_calls(self.step, calls, planned=None)
        if located is None:
            self.observations.mismatch(Mismatch.OTHER_INPUTS)
            return None
        self._note_prepared_input(calls[0])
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
        return located

    def _note_prepared_input(self, call: Call) -> None:
        if not takes_the_batch(call, self.step.batch_before):
            self.observations.note(_PREPARED)

    def _note_scores_passed_over(self) -> None:
        """Say so where the step returns scores that are not those of ``forward`` in any usual form."""
        returned = self.locator.returned(self.step)
        if returned is None:
            return
        forms = self.locator.preferred_outputs(self.step, returned[1])
        for logits in tensors_in(forms):
            forms += [logits, logits.sigmoid(), logits.softmax(min(1, logits.ndim - 1))]
        if not any(agree(returned[0], form) for form in forms):
            self.observations.note(_RETURNS_OTHERS)
