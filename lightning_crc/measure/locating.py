"""Finding the scores and labels in one observed step. ``planning.py`` and ``scores.py`` decide where to look."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_crc.calibration.outputs import NAMED, Place, is_float, members, show_place
from lightning_crc.losses.custom import CustomLoss
from lightning_crc.losses.metric import ExampleMetric, fits
from lightning_crc.measure.batches import INPUT_KEYS, BatchKey, BatchReader
from lightning_crc.measure.isolation import device_of, keep_random_state
from lightning_crc.measure.replay import agree, tensors_in
from lightning_crc.measure.sharded import OutOfStepError
from lightning_crc.measure.watch import WHOLE_MODEL, Call, CallRecorder, copied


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
    in_batch = tensors_in(batch)
    for tensor in tensors_in(_inputs(call)):
        if tensor.is_floating_point() and not any(_same_values(tensor, other) for other in in_batch):
            return False
    return True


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

    def given(self, step: ObservedStep) -> tuple[Any, ...] | None:
        """Give the values that ``extract`` or the step hands over, if they are the ones to use."""
        if self.reader.extract is not None:
            with keep_random_state(device_of(step.model)), step.recorder.active():
                return self.reader.extracted(step.model, step.batch_after, step.outputs)
        values = self.returned(step)
        if values is None or self.preferred_outputs(step, values[1]):
            return None
        return values

    def returned(self, step: ObservedStep) -> tuple[Any, ...] | None:
        """Give the values that the step returned, if they can be scores and labels."""
        values = self.reader.returned(step.outputs, step.batch)
        if values is None or not all(map(is_float, members(values[0]).values())):
            return None  # Predicted labels are no scores.
        if self.forward_first and not fits(self.metric, values[0], values[1]):
            return None
        return values

    def preferred_outputs(self, step: ObservedStep, target: object) -> list[object]:
        """List the outputs of the step's one call of the model that win over what the step returns."""
        if not self.forward_first or step.recorder.counts.get(WHOLE_MODEL) != 1:
            return []
        outputs = members(step.recorder.of(WHOLE_MODEL)[0].output).values()
        return [output for output in outputs if fits(self.metric, output, target)]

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
        outputs = [call.output for call in calls]
        for target in self.reader.targets(step.batch).values():
            if isinstance(target, list | tuple) and fits(self.metric, outputs, target):
                return outputs
        return None

    def own_call(self, model: nn.Module, batch: object) -> Call:
        """Call the model on the batch's inputs. It gets copies, which it may change in place."""
        args, kwargs = self.reader.inputs(model, batch)
        try:
            with keep_random_state(device_of(model)):
                output = model(*copied(args), **copied(kwargs))
        except OutOfStepError:
            raise
        except Exception as error:
            raise self.reader.unreadable(f"Calling the model on the batch's inputs failed ({error!r}).") from error
        return Call(WHOLE_MODEL, args, kwargs, output)

    def in_call(self, call: Call, batch: object, planned: Location | None = None) -> Located:
        """Take the values from where they were planned to be, or else search the call's output and the batch.

        Where nothing fits the loss they are the likeliest, for the loss to refuse.
        """
        outputs = self._float_outputs(call.output)
        targets = self.reader.targets(batch)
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
            fitting = self._with_one_output(fitting, outputs)
        location = (fitting or candidates)[0]
        values = (outputs[location.scores_at], targets[location.target_key], *self.reader.others(batch))
        return Located(values, location, call, fits_the_loss=bool(fitting))

    def _float_outputs(self, output: object) -> Mapping[Place, object]:
        floats = {place: member for place, member in members(output).items() if is_float(member)}
        for place in NAMED:
            if place in floats:
                return {place: floats[place]}
        if not floats:
            raise self.reader.unreadable(f"The model returned a {type(output).__name__} without float scores.")
        return floats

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

    def _with_one_output(self, fitting: list[Location], outputs: Mapping[Place, object]) -> list[Location]:
        # A list of as many outputs as examples fits too, but its members come first.
        tensors = [location for location in fitting if not isinstance(outputs[location.scores_at], list)]
        fitting = tensors or fitting
        if len(fitting) > 1:
            places = " and ".join(f"`{show_place('output', location.scores_at)}`" for location in fitting[:4])
            raise self.reader.unreadable(f"Cannot tell the scores in the model's output: {places} fit the labels.")
        return fitting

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
