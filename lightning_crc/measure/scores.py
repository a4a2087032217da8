"""Finding the scores that the user's own pipeline computes.

In order: ``extract``, what the step returns, the output of the step's one call of the model, and last a call of our
own. The first batch of a pass is watched thoroughly, and settles where the later ones are read.
"""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import torch
from torch import nn

from lightning_crc.calibration.outputs import NAMED, Place, is_float, members, show_place
from lightning_crc.calibration.result import Calibration
from lightning_crc.losses.custom import CustomLoss
from lightning_crc.losses.metric import ExampleMetric, fits
from lightning_crc.losses.units import read_units
from lightning_crc.measure.batches import INPUT_KEYS, BatchReader, UnreadableBatchError, item_of
from lightning_crc.measure.isolation import keep_random_state
from lightning_crc.measure.replay import FirstBatch, agree, tensors_in
from lightning_crc.measure.restore import outside_numbers
from lightning_crc.measure.sharded import OutOfStepError
from lightning_crc.measure.watch import Call, CallRecorder, copied, networks, snapshot

RETURN_THEM = (
    'End the step with `return {"preds": scores, "target": labels}`, or pass `extract=lambda module, batch, outputs: '
    "(scores, labels)`, giving the scores that you deploy. Deploy them with `calibration.wrap(model, scores=...)`."
)
_PREPARED = (
    "The step changes the batch's input before it calls the model, and the scores of that call were calibrated. At "
    "deployment, prepare the input in the same way."
)
_RETURNS_OTHERS = (
    "`validation_step` returns other scores than `forward` gives, and those of `forward` were calibrated. For the "
    "step's, pass `extract=lambda model, batch, _: model.validation_step(batch, 0)`, or use the callback."
)


@dataclass
class Findings:
    """Where a pass's scores came from, and what is in doubt. It holds no data, and travels between ranks."""

    scores_from: Literal["forward", "step"] = "forward"
    scores_at: Place | None = None
    precision: str | None = None
    notes: list[str] = field(default_factory=list)
    doubts: dict[str, str] = field(default_factory=dict)  # Why the guarantee is only approximate, and the fix.

    @staticmethod
    def join(ranks: list["Findings"]) -> "Findings":
        joined = replace(ranks[0], notes=list(dict.fromkeys(note for one in ranks for note in one.notes)))
        joined.doubts = {why: fix for one in ranks for why, fix in one.doubts.items()}
        return replace(joined, scores_from="step") if any(one.scores_from == "step" for one in ranks) else joined

    def stamp(self, calibration: Calibration) -> Calibration:
        return replace(calibration, scores_from=self.scores_from, scores_at=self.scores_at, precision=self.precision)

    def warnings(self) -> list[str]:
        doubts = (
            f"The guarantee is only approximate, because {why}. {fix}".strip() for why, fix in self.doubts.items()
        )
        return [*self.notes, *doubts]


def _from_batch(value: Any, batch: Any) -> bool:
    """Tell whether every float tensor in ``value`` holds the values of one in the batch."""
    given = tensors_in(batch)
    return all(
        any(one.numel() == other.numel() and torch.equal(one.flatten(), other.to(one).flatten()) for other in given)
        for one in tensors_in(value)
        if one.is_floating_point()
    )


def _place_of(scores: Any, output: Any) -> Place | None:
    return next((place for place, member in members(output).items() if agree(scores, member)), None)


def _has_shape(scores: Any, watch: CallRecorder) -> bool:
    """Tell whether a watched call gave as many values as the scores have."""
    sizes = {one.numel() for call in watch.calls for one in tensors_in(call.output)}
    return all(one.numel() in sizes for one in tensors_in(scores))


class ScoreFinder:
    """Give the values for ``metric.update`` from each batch of one pass, with the units last where they are asked for.

    Args:
        forward_first: Whether a watched call that fits wins over what the step returns.
    """

    def __init__(self, reader: BatchReader, metric: ExampleMetric, *, forward_first: bool = False) -> None:
        self._reader, self._metric, self._forward_first = reader, metric, forward_first
        self.findings = Findings()
        self.witness: FirstBatch | None = None
        self._source: str | None = ""  # The module whose call gives the scores, or None where none does.
        self._watch: CallRecorder | None = None
        self._batch: Any = None  # As the step got it.
        self._call: Call | None = None
        self._modes: list[bool] = []

    @contextmanager
    def watching(self, model: nn.Module, batch: Any) -> Iterator[None]:
        """Enclose the step."""
        first = self.witness is None
        names = ["", *networks(model)] if first else [] if self._source is None else [self._source]
        listed = [len(member) for place, member in members(batch).items() if place and isinstance(member, list)]
        self._watch = CallRecorder(model, names, most=max([2, *listed]), thorough=first)
        self._batch = snapshot(batch) if first else copy.copy(batch) if isinstance(batch, dict) else batch
        self._modes = [module.training for module in model.modules()] if first else []
        with self._watch.active():
            yield

    def step_failed(self, error: Exception) -> None:
        if self._watch is not None and not self._watch.calls:
            why = "`validation_step` failed before it called the model, so `forward` was calibrated unchecked"
            self.findings.doubts.setdefault(why, f"It raised {error!r:.200}. Mend that, or pass `extract=`.")

    def read(self, model: nn.Module, batch: Any, outputs: Any) -> tuple[Any, ...]:
        if self._watch is None:
            with self.watching(model, batch):
                pass  # There is no step.
        watch, before, self._watch, self._batch = self._watch, self._batch, None, None
        assert watch is not None
        whole = {**before, **batch} if isinstance(batch, dict) else batch  # A step may pop the labels.
        if self._reader.extract is not None:
            with keep_random_state(), watch.active():
                values: tuple[Any, ...] | None = self._reader.extracted(model, batch, outputs)
        else:
            values = self._returned(outputs, whole, watch)
        from_step = values is not None
        if values is None:
            values = self._computed(model, whole, before, watch)
        elif self.witness is None:
            self._trace(values[0], model, before, watch)
        elif self._source == "" and not _has_shape(values[0], watch):  # As when only large inputs get windows.
            self.findings.scores_from, self._source = "step", None
        if self.witness is None:
            state = outside_numbers(model)
            self.witness = FirstBatch(before, copied(values[0]), self._call, from_step, self._modes, state)
        if self._reader.unit is None:
            return values
        return *values, read_units(item_of(whole, "unit", self._reader.unit), len(values[1]))

    def _returned(self, outputs: Any, batch: Any, watch: CallRecorder) -> tuple[Any, ...] | None:
        values = self._reader.returned(outputs, batch)
        if values is None or not all(map(is_float, members(values[0]).values())):
            return None  # Predicted labels are no scores.
        if self._forward_first:
            outputs = members(watch.of("")[0].output).values() if watch.counts.get("") == 1 else ()
            if not fits(self._metric, *values[:2]):
                return None
            if fitting := [one for one in outputs if fits(self._metric, one, values[1])]:
                forms = [
                    form
                    for one in tensors_in(fitting)
                    for form in (one, one.sigmoid(), one.softmax(min(1, one.ndim - 1)))
                ]
                if self.witness is None and not any(agree(values[0], form) for form in (*fitting, *forms)):
                    self.findings.notes.append(_RETURNS_OTHERS)
                return None
        return values

    def _trace(self, scores: Any, model: nn.Module, batch: Any, watch: CallRecorder) -> None:
        """Find out whether scores that we were given are those of ``forward``, which plain ``wrap`` deploys."""
        self._source, calls = None, watch.of("")
        if not calls:
            with suppress(UnreadableBatchError):
                calls = [self._own_call(model, batch)]
        if isinstance(scores, list | tuple) and len(calls) > 1:
            scores = scores[0]
        for call in calls:
            self.findings.scores_at = _place_of(scores, call.output)
            if self.findings.scores_at is not None:
                self._settle_on(call, batch)
                self._source = "" if watch.counts.get("") and isinstance(scores, torch.Tensor) else None
                return
        self.findings.scores_from, self._call = "step", next(iter(watch.calls), None)

    def _settle_on(self, call: Call, batch: Any) -> None:
        self._call = self._call or call
        if not _from_batch((call.args, call.kwargs), batch):
            self.findings.notes.append(_PREPARED)

    def _computed(self, model: nn.Module, batch: Any, before: Any, watch: CallRecorder) -> tuple[Any, ...]:
        first, own = self.witness is None, None
        if first and not watch.of(""):
            own = self._compare_submodules(model, batch, watch)
        calls = watch.of(self._source)
        if calls and (output := self._one_output(calls, watch, batch)) is not None:
            place, values = self._pick(output, batch, calls[0])
            if fits(self._metric, *values[:2]) or _from_batch((calls[0].args, calls[0].kwargs), before):
                if first:
                    self._settle_on(calls[0], before)
                    self.findings.scores_at = self.findings.scores_at if self._source else place
                return values
        if calls:
            self._doubt("calls the model on other inputs than the batch's, as for windows or test-time augmentation")
        own = own or self._own_call(model, before)
        self.findings.scores_at, values = self._pick(own.output, batch, own)
        self._call = self._call or own
        return values

    def _doubt(self, what: str) -> None:
        self.findings.doubts[f"the step {what}, so the scores of `forward` that were calibrated are not its own"] = (
            RETURN_THEM
        )

    def _one_output(self, calls: list[Call], watch: CallRecorder, batch: Any) -> Any:
        """Give the output of the one call, of a call that was only repeated, or of one call for each example."""
        if watch.counts[calls[0].module] > len(calls):
            return None
        if all(agree((calls[0].args, calls[0].kwargs), (call.args, call.kwargs)) for call in calls[1:]):
            return calls[0].output
        outputs = [call.output for call in calls]
        listed = [one for one in self._reader.targets(batch).values() if isinstance(one, list | tuple)]
        return outputs if any(fits(self._metric, outputs, target) for target in listed) else None

    def _compare_submodules(self, model: nn.Module, batch: Any, watch: CallRecorder) -> Call | None:
        """Where the step bypasses ``forward``, see how what its networks gave stands to a call of our own."""
        called = [name for name, count in watch.counts.items() if count]
        inner, self._source = CallRecorder(model, called, nested=True), None
        try:
            with inner.active():
                own = self._own_call(model, batch)
        except UnreadableBatchError:
            if len(called) != 1 or watch.counts[called[0]] != 1:
                raise
            self._source, self.findings.scores_from = called[0], "step"  # Its one network is all the model there is.
            return None
        self.findings.scores_at, (scores, *_) = self._pick(own.output, batch, own)
        self._call, shared = own, [name for name in called if inner.counts[name]]
        if not shared:
            if others := [f"`self.{name}`" for name in called] + [f"a {name}" for name in watch.outside_networks]:
                self._doubt(f"calls {others[0]}, which `forward` does not")
            return own
        if any(watch.counts[name] != inner.counts[name] for name in shared):
            self._doubt("calls the network more often than `forward` does, as for windows or test-time augmentation")
            return own
        theirs, ours = ([call for name in shared for call in one.of(name)] for one in (watch, inner))
        last = next((call for call in ours if _place_of(scores, call.output) is not None), None)
        if agree([call.output for call in ours], [call.output for call in theirs]):
            # Where `forward` only hands on a network's output, later batches need no call of our own.
            self._source = last.module if last and watch.counts[last.module] == 1 else None
            return own
        # The step's input is another. Its scores are still those of `forward`, if that adds nothing to the network.
        adds_nothing = last is not None and len(ours) == 1 and _from_batch((last.args, last.kwargs), batch)
        if adds_nothing and not _from_batch((theirs[0].args, theirs[0].kwargs), batch):
            self._source = theirs[0].module
        else:
            self._doubt("gets other values from the network than `forward` does")
        return own

    def _own_call(self, model: nn.Module, batch: Any) -> Call:
        args, kwargs = self._reader.inputs(model, batch)
        kept = copied((args, kwargs)) if self.witness is None else (args, kwargs)
        try:
            with keep_random_state():
                return Call("", kept[0], kept[1], model(*copied(args), **copied(kwargs)))
        except OutOfStepError:
            raise
        except Exception as error:
            raise self._reader.unreadable(f"Calling the model on the batch's inputs failed ({error!r}).") from error

    def _pick(self, output: Any, batch: Any, call: Call) -> tuple[Place, tuple[Any, ...]]:
        """Give the scores' place, and the values. Where nothing fits they are the likeliest, for the loss to refuse."""
        floats = {place: member for place, member in members(output).items() if is_float(member)}
        floats = next(({place: floats[place]} for place in NAMED if place in floats), floats)
        if not floats:
            raise self._reader.unreadable(f"The model returned a {type(output).__name__} without float scores.")
        targets = self._reader.targets(batch)
        if len(targets) > 1 and isinstance(self._metric, CustomLoss):
            raise self._reader.which_target(batch, list(targets))  # Any shape may suit a user's loss.
        pairs = [(place, key) for place in floats for key in targets]
        fitting = [(place, key) for place, key in pairs if fits(self._metric, floats[place], targets[key])]
        if len({key for _, key in fitting}) > 1:  # Such as an attention mask beside the labels.
            inputs = (call.args, call.kwargs)
            fitting = [(place, key) for place, key in fitting if _place_of(targets[key], inputs) is None] or fitting
        if len({key for _, key in fitting}) > 1:
            raise self._reader.which_target(batch, [key for _, key in fitting])
        if len(fitting) > 1:  # A list of as many outputs as examples fits too, but its members come first.
            fitting = [(place, key) for place, key in fitting if not isinstance(floats[place], list)] or fitting
        if len(fitting) > 1:
            places = " and ".join(f"`{show_place('output', place)}`" for place, _ in fitting[:4])
            raise self._reader.unreadable(f"Cannot tell the scores in the model's output: {places} fit the labels.")
        place, key = (fitting or pairs)[0]
        if self.witness is None and self._reader.target is None and isinstance(batch, Mapping) and fitting:
            self._check_key(batch, key, floats[place], call)
        return place, (floats[place], targets[key], *self._reader.others(batch))

    def _check_key(self, batch: Mapping[Any, Any], key: Any, scores: Any, call: Call) -> None:
        """Doubt a map that was taken for its name, where another that the model was not given would do as well."""
        for other, value in batch.items():
            maps = tensors_in(value)
            if other == key or other in INPUT_KEYS or other in call.kwargs or not fits(self._metric, scores, value):
                continue
            if "attention" in str(other) or _place_of(value, (call.args, call.kwargs)) is not None:
                continue
            sizes = [one.numel() for one in maps] == [one.numel() for one in tensors_in(batch[key])]
            if sizes and all(one.ndim > 1 and bool((one.double() % 1 == 0).all()) for one in maps):
                self.findings.doubts[f"the batch's {key!r} was taken as the labels, though {other!r} could be too"] = (
                    f"Say which, with `target={other!r}` or `target={key!r}`."
                )
