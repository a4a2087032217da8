"""Finding the scores and labels in one observed step. ``planning.py`` and ``scores.py`` decide where to look."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_crc.calibration.modules import name_of_predictor
from lightning_crc.calibration.outputs import Place, is_float, members
from lightning_crc.losses.custom import CustomLoss
from lightning_crc.losses.metric import ExampleMetric, fits
from lightning_crc.measure.batches import INPUT_KEYS, BatchKey, BatchReader
from lightning_crc.measure.detectors import could_be_boxes_and_objects, takes_boxes, with_objects_named
from lightning_crc.measure.heads import Heads, TakenHead
from lightning_crc.measure.isolation import device_of, in_eval_mode, keep_random_state
from lightning_crc.measure.replay import agree, tensors_in
from lightning_crc.measure.sharded import OutOfStepError
from lightning_crc.measure.watch import WHOLE_MODEL, Call, CallRecorder, copied, submodule

_DEEPEST_IN_A_BATCH = 5  # Objects may refer to each other in a circle.


@dataclass(frozen=True, kw_only=True)
class ObservedStep:
    """One batch's way through the user's step.

    Attributes:
        batch_before: The batch as the step got it.
        batch_after: The same as the step left it.
        outputs: What the step returned.
        recorder: The calls that it made of the model.
    """

    model: nn.Module
    batch_before: object
    batch_after: object
    outputs: object
    recorder: CallRecorder

    @property
    def batch(self) -> object:
        """The batch with all its entries, since a step may pop the labels."""
        if isinstance(self.batch_before, dict) and isinstance(self.batch_after, dict):
            return {**self.batch_before, **self.batch_after}
        return self.batch_after


class Location(NamedTuple):
    """Where the scores are in a call's output, and the labels in a batch."""

    scores_at: Place
    target_key: BatchKey


@dataclass(frozen=True)
class Located:
    """The arguments of ``metric.update``, the scores first and then the labels, and the call that gave the scores."""

    values: tuple[Any, ...]
    location: Location
    call: Call
    fits_the_loss: bool


def place_of(tensor: object, container: object) -> Place | None:
    """Find a tensor in a container by its values."""
    for place, member in members(container).items():
        if agree(tensor, member):
            return place
    return None


def takes_the_batch(call: Call, batch: object) -> bool:
    """Tell whether every float tensor among a call's inputs holds the values of one in the batch."""
    in_batch = [*tensors_in(batch), *_tensors_in_objects(batch, _DEEPEST_IN_A_BATCH)]
    for tensor in tensors_in(_inputs(call)):
        if tensor.is_floating_point() and not any(_same_values(tensor, other) for other in in_batch):
            return False
    return True


def _tensors_in_objects(value: object, depth: int) -> Iterator[Tensor]:
    """Yield a batch's tensors, also from the attributes of objects within it, such as a graph beside its labels."""
    if isinstance(value, Tensor):
        yield from tensors_in(value)
    elif depth > 0:
        for part in _parts(value):
            yield from _tensors_in_objects(part, depth - 1)


def _parts(value: object) -> list[object]:
    if isinstance(value, Mapping):
        return list(value.values())
    if isinstance(value, list | tuple):
        return list(value)
    slots = [getattr(value, name, None) for name in getattr(type(value), "__slots__", ())]
    return [*slots, *getattr(value, "__dict__", {}).values()]


def _same_values(tensor: Tensor, other: Tensor) -> bool:
    return tensor.numel() == other.numel() and torch.equal(
        tensor.cpu().flatten(), other.cpu().to(tensor.dtype).flatten()
    )


def _inputs(call: Call) -> object:
    return call.args, call.kwargs


@dataclass(frozen=True)
class Locator:
    """The ways to get a step's scores. It keeps nothing from one batch to the next.

    Attributes:
        forward_first: Whether a watched call that fits the labels wins over what the step returns.
    """

    reader: BatchReader
    metric: ExampleMetric
    forward_first: bool = False

    @property
    def heads(self) -> Heads:
        return Heads(self.reader)

    @property
    def finds_boxes(self) -> bool:
        return takes_boxes(self.metric)

    def _predicting(self, model: nn.Module) -> AbstractContextManager[None]:
        """Enclose a call that follows the step. A detector gives no boxes if that has left it in training mode."""
        if self.finds_boxes:
            return in_eval_mode(model)
        return nullcontext()

    def given(self, step: ObservedStep) -> tuple[Any, ...] | None:
        """Give the values that ``extract`` or the step hands over, if they are the ones to use."""
        return self.given_in(self.handed_over(step), step)

    def handed_over(self, step: ObservedStep) -> object:
        """Give what ``extract`` returns, or else what the step did."""
        if self.reader.extract is None:
            return step.outputs
        with keep_random_state(device_of(step.model)), self._predicting(step.model), step.recorder.active():
            return self.reader.extract(step.model, step.batch_after, step.outputs)

    def given_in(self, handed_over: object, step: ObservedStep) -> tuple[Any, ...] | None:
        if self.reader.extract is not None:
            reader = replace(self.reader, extract=lambda *_: self.heads.in_returned(handed_over))
            return reader.extracted(step.model, step.batch_after, step.outputs)
        values = self.returned(step)
        if values is None or self.preferred_outputs(step, values[1]):
            return None
        return values

    def returned(self, step: ObservedStep) -> tuple[Any, ...] | None:
        """Give the values that the step returned, if they can be scores and labels."""
        if self.finds_boxes and not could_be_boxes_and_objects(step.outputs):
            return None
        values = self.reader.returned(self.heads.in_returned(step.outputs), step.batch)
        if values is None:
            return None
        if not self.finds_boxes and not all(map(is_float, members(values[0]).values())):
            return None  # Predicted labels are no scores.
        if self.forward_first and not fits(self.metric, values[0], values[1]):
            return None
        if isinstance(values[0], list | tuple) and not fits(self.metric, values[0], values[1]):
            return self._head_in_sequence(values[0], values[1]), *values[1:]
        return values

    def _head_in_sequence(self, scores: list | tuple, target: object) -> object:
        """Tensors that are no examples of the labels may be heads. Otherwise leave them for the loss to refuse."""
        fitting = [place for place, member in members(scores).items() if fits(self.metric, member, target)]
        if fitting and self.reader.output is not None:
            return next(iter(self.heads.candidates(scores).values()))
        if len(fitting) > 1:
            raise self.heads.which(scores, fitting)
        return scores

    def preferred_outputs(self, step: ObservedStep, target: object) -> list[object]:
        """List the outputs of the step's one call of the model that win over what the step returns."""
        if not self.forward_first or step.recorder.counts.get(WHOLE_MODEL) != 1:
            return []
        output = step.recorder.of(WHOLE_MODEL)[0].output
        by_place = members(output) if self.reader.output is None else self.heads.candidates(output)
        return [member for member in by_place.values() if fits(self.metric, member, target)]

    def in_watched_calls(self, step: ObservedStep, calls: list[Call], planned: Location | None) -> Located | None:
        """Take the values from the step's calls of one module, unless those were on parts or copies of the batch."""
        output = self._single_output(step, calls)
        if output is None:
            return None
        located = self.in_call(calls[0]._replace(output=output), step.batch, planned)
        if located.fits_the_loss or takes_the_batch(calls[0], step.batch_before):
            return located
        return None

    def _single_output(self, step: ObservedStep, calls: list[Call]) -> object:
        """Give the output of the one call, of a call that was only repeated, or of one call for each example."""
        first, *later = calls
        if step.recorder.counts[first.module] > len(calls):
            return None
        if all(agree(_inputs(first), _inputs(call)) for call in later):
            return first.output
        if self.finds_boxes and all(agree(first.output, call.output) for call in later):
            return first.output  # As with the targets and without them.
        outputs = [call.output for call in calls]
        for target in self.reader.targets(step.batch).values():
            if isinstance(target, list | tuple) and fits(self.metric, outputs, target):
                return outputs
        return None

    def own_call(self, model: nn.Module, batch: object) -> Call:
        """Call the model on the batch's inputs. It gets copies, which it may change in place."""
        name = name_of_predictor(model) if self.finds_boxes else WHOLE_MODEL
        module = submodule(model, name)
        reader = with_objects_named(self.reader, batch) if self.finds_boxes else self.reader
        args, kwargs = reader.inputs(module, batch)
        try:
            with keep_random_state(device_of(model)), self._predicting(model):
                output = module(*copied(args), **copied(kwargs))
        except OutOfStepError:
            raise
        except Exception as error:
            raise self.reader.unreadable(f"Calling the model on the batch's inputs failed ({error!r}).") from error
        return Call(name, args, kwargs, output)

    def in_call(self, call: Call, batch: object, planned: Location | None = None) -> Located:
        """Take the values from where they were planned to be, or else search the call's output and the batch.

        Where nothing fits the loss they are the likeliest, for the loss to refuse.
        """
        outputs = self._candidate_scores(call, planned)

        def suit_an_output(labels: object) -> bool:
            return any(fits(self.metric, scores, labels) for scores in outputs.values())

        targets = self.reader.targets(batch, suit_an_output)
        if len(targets) > 1 and isinstance(self.metric, CustomLoss):
            raise self.reader.which_target(batch, list(targets))  # Any shape may suit a user's loss.
        candidates = [Location(place, key) for place in outputs for key in targets]

        def fits_the_loss(location: Location) -> bool:
            return fits(self.metric, outputs[location.scores_at], targets[location.target_key])

        if planned is not None and planned in candidates and fits_the_loss(planned):
            fitting = [planned]
        else:
            fitting = list(filter(fits_the_loss, candidates))
            fitting = self._with_one_target(fitting, targets, call, batch)
            fitting = self._with_one_output(fitting, outputs, call)
        location = (fitting or candidates)[0]
        values = (outputs[location.scores_at], targets[location.target_key], *self.reader.others(batch))
        return Located(values, location, call, fits_the_loss=bool(fitting))

    def _candidate_scores(self, call: Call, planned: Location | None) -> Mapping[Place, object]:
        if planned is not None and call.module != WHOLE_MODEL:
            # `output=` speaks of `forward`, which may hand on a network's scores under another name.
            by_place = members(call.output)
            if planned.scores_at in by_place:
                return {planned.scores_at: by_place[planned.scores_at]}
        return self.heads.candidates(call.output)

    def _with_one_target(
        self, fitting: list[Location], targets: Mapping[BatchKey, object], call: Call, batch: object
    ) -> list[Location]:
        if len({location.target_key for location in fitting}) <= 1:
            return fitting
        # What the model was given, such as an attention mask, is not the labels.
        not_inputs = [location for location in fitting if place_of(targets[location.target_key], _inputs(call)) is None]
        fitting = not_inputs or fitting
        keys = [location.target_key for location in fitting]
        if len(set(keys)) > 1:
            raise self.reader.which_target(batch, keys)
        return fitting

    def _with_one_output(self, fitting: list[Location], outputs: Mapping[Place, object], call: Call) -> list[Location]:
        # A list of as many outputs as examples fits too, but its members come first.
        tensors = [location for location in fitting if not isinstance(outputs[location.scores_at], list)]
        fitting = tensors or fitting
        if len(fitting) > 1:
            raise self.heads.which(call.output, [location.scores_at for location in fitting])
        return fitting

    def rival_heads(self, output: object, taken: Place, target: object, batch: object) -> Iterator[Place]:
        """Where ``target=`` names the labels and nothing names their head, yield the others that they may be for."""
        by_place = members(output)
        if self.reader.target is None or self.reader.output is not None or not taken or taken not in by_place:
            return
        head = TakenHead(scores=by_place[taken], target=target, target_key=self.reader.target, batch=batch)
        for place, member in by_place.items():
            if place[:1] == taken[:1] or not is_float(member) or not fits(self.metric, member, target):
                continue
            if head.has_rival(place, member):
                yield place

    def rival_label_keys(self, located: Located, batch: object) -> Iterator[object]:
        """Where a map was taken as the labels for its name, yield the keys of others that would do as well."""
        if self.reader.target is not None or not isinstance(batch, Mapping) or not located.fits_the_loss:
            return
        scores, target = located.values[:2]
        for key, value in batch.items():
            if key == located.location.target_key or not fits(self.metric, scores, value):
                continue
            if not _is_an_input(key, value, located.call) and _could_be_label_maps(value, like=target):
                yield key


def _is_an_input(key: object, value: object, call: Call) -> bool:
    if key in INPUT_KEYS or key in call.kwargs or "attention" in str(key):
        return True
    return place_of(value, _inputs(call)) is not None


def _could_be_label_maps(value: object, like: object) -> bool:
    maps = tensors_in(value)
    if [tensor.numel() for tensor in maps] != [tensor.numel() for tensor in tensors_in(like)]:
        return False
    return all(tensor.ndim > 1 and bool((tensor.cpu().double() % 1 == 0).all()) for tensor in maps)
