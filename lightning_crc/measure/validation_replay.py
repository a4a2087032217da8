"""Replaying the first batch of a real validation, for a callback's run.

That shows whether a pass of our own, and the model that is about to be saved, compute what validation did. No replay
waits for another rank, so a sharded model is not replayed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from lightning.pytorch import LightningModule, Trainer

from lightning_crc.calibration.fingerprint import fingerprint_of
from lightning_crc.losses.metric import ExampleMetric
from lightning_crc.measure.batches import BatchReader, overrides
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.findings import Replay
from lightning_crc.measure.host_copy import HostCopy
from lightning_crc.measure.isolation import in_precision
from lightning_crc.measure.model_pass import ModelPass, batch_preparers
from lightning_crc.measure.replay import FirstBatch, agree, flags_for_replay, reproduces, tensors_in
from lightning_crc.measure.restore import changed_since
from lightning_crc.measure.scores import ScoreReader
from lightning_crc.measure.sharded import sharding_of
from lightning_crc.measure.watch import MethodPatch, snapshot

_NOT_PREPARED = (
    "`on_validation_batch_start` of {} prepares validation's batches in a way that a pass outside of validation does "
    "not repeat. Prepare them in `on_after_batch_transfer`, or calibrate on a validation loader with `dataloader_idx=`."
)


@dataclass(frozen=True)
class _Validation:
    """What was kept of the latest validation.

    Attributes:
        weights: The fingerprint of the weights that it ran with, where that was taken.
        unprepared: Its first batch before any ``on_validation_batch_start``, where those changed it.
    """

    first_batch: FirstBatch
    weights: str | None
    unprepared: HostCopy[object] | None


class ValidationReplay:
    """What one rank saw of real validation, and what follows for passes of our own.

    Attributes:
        pass_differs: Whether such a pass gives other scores than validation did, at the same weights.
        unfinished_replays: How many of ``still_holds`` raised, as at a collective, and so showed nothing.
        pass_error: Why it cannot prepare a batch as validation does.
    """

    def __init__(
        self, trainer: Trainer, reader: BatchReader, new_metric: Callable[[], ExampleMetric], dataloader_idx: int
    ) -> None:
        self._trainer = trainer
        self._reader = reader
        self._new_metric = new_metric
        self._dataloader_idx = dataloader_idx
        self.pass_differs = False
        self.unfinished_replays = 0
        self.pass_error: ValueError | None = None
        self._latest: _Validation | None = None
        self._is_compared = False
        self._just_replayed: FirstBatch | None = None
        self._transfer_patch: MethodPatch | None = None
        self._transferred: HostCopy[object] | None = None

    @property
    def _model(self) -> LightningModule:
        return self._trainer.lightning_module

    def model_pass(self, *, training: bool) -> ModelPass:
        """Give a pass that runs the model as the latest validation did."""
        first_batch = None if self._latest is None else self._latest.first_batch
        model_pass = ModelPass(
            model=self._model,
            device=self._trainer.strategy.root_device,
            trainer=self._trainer,
            datamodule=getattr(self._trainer, "datamodule", None),
            dataloader_idx=self._dataloader_idx,
            step_only_logs=first_batch is not None and not first_batch.from_step,
        )
        if self._latest is None or self._latest.unprepared is not None:
            model_pass = replace(model_pass, preparers=self._preparers())
        if training:
            model_pass = replace(model_pass, modes=flags_for_replay(self._model, first_batch))
        return model_pass

    def _preparers(self) -> list[object]:
        return batch_preparers(self._model, getattr(self._trainer, "callbacks", ()))

    def start_validation(self) -> None:
        """Where hooks may change a batch, keep the first one as it comes to the device."""

        def keep_first(transfer: Callable[..., object], args: tuple[object, ...], kwargs: dict[str, object]) -> object:
            batch = transfer(*args, **kwargs)
            if kwargs.get("dataloader_idx", 0) == self._dataloader_idx:
                self._transferred = HostCopy(snapshot(batch))
                self.stop_watching()
            return batch

        self.stop_watching()
        if self._preparers():
            self._transfer_patch = MethodPatch(self._trainer.strategy, "batch_to_device", keep_first)

    def stop_watching(self) -> None:
        if self._transfer_patch is not None:
            self._transfer_patch.remove()
            self._transfer_patch = None

    def end_validation(self, collector: Collector | None) -> None:
        self.stop_watching()
        if collector is None or collector.scores.first_batch is None:
            return
        first_batch = collector.scores.first_batch
        self._latest = _Validation(first_batch, collector.fingerprint, self._unprepared(first_batch))
        self._transferred = None
        self._is_compared = False
        if collector.error is not None:
            return
        replay = self.model_pass(training=True).one_example_alone(collector.scores)
        collector.scores.observations.replay = replay
        if replay is Replay.AGREED and self._can_measure_at_teardown():
            self._just_replayed = first_batch

    def _can_measure_at_teardown(self) -> bool:
        """Tell whether this is a ``validate`` whose data will still be open when it replays for the last time."""
        closes_data = overrides(getattr(self._trainer, "datamodule", None), "teardown")
        return self._trainer.state.fn == "validate" and not closes_data

    def _unprepared(self, first_batch: FirstBatch) -> HostCopy[object] | None:
        """Give the batch as it came to the device, unless the step is known to have got the same."""
        if self._transferred is None:
            return None
        prepared = first_batch.opening_batch.fetch()
        if tensors_in(prepared) and agree(self._transferred.fetch(), prepared):
            return None
        return self._transferred

    def compare_own_pass(self) -> None:
        """Replay validation's batch as a pass of our own would run it, once for each validation."""
        validation = self._latest
        if validation is None or validation.weights is None or self._is_compared:
            return
        self._is_compared = True
        model_pass = self.model_pass(training=True)
        if validation.unprepared is not None:
            self.pass_error = self._preparation_error(model_pass, validation.unprepared, validation.first_batch)
        if self._has_same_model(validation):  # One that has changed since is rightly measured as it is now.
            replay = partial(self._step_replays, model_pass, validation.first_batch)
            self.pass_differs = not model_pass.holds(replay, on_error=True)

    def _preparation_error(
        self, model_pass: ModelPass, unprepared: HostCopy[object], first_batch: FirstBatch
    ) -> ValueError | None:
        def prepare() -> object:
            return model_pass.prepare(snapshot(unprepared.fetch()), 0)

        if model_pass.holds(partial(reproduces, first_batch.opening_batch.fetch(), prepare), calls_model=False):
            return None
        names = " and ".join(type(owner).__name__ for owner in model_pass.preparers)
        return ValueError(_NOT_PREPARED.format(names))

    def _has_same_model(self, validation: _Validation) -> bool:
        if not sharding_of(self._model).is_whole or validation.weights != fingerprint_of(self._model):
            return False
        ran_in_train_mode = any(validation.first_batch.modes)
        return ran_in_train_mode or self.still_holds(validation.first_batch)

    def _step_replays(self, model_pass: ModelPass, first_batch: FirstBatch) -> bool:
        def run_step() -> object:
            scores = ScoreReader(self._reader, self._new_metric())
            batch = snapshot(first_batch.batch.fetch())
            outputs = model_pass.step(batch, 0, scores)
            with in_precision(self._trainer):
                return scores.read(self._model, batch, outputs).scores

        return reproduces(first_batch.scores.fetch(), run_step)

    def still_holds(self, first_batch: FirstBatch) -> bool:
        """Tell whether the model as it is now, in eval mode, gives the scores that were measured."""
        # `validate` asks right after the replay that ends its loop, which spares a pass, and again at teardown.
        was_just_replayed = first_batch is self._just_replayed
        self._just_replayed = None
        if was_just_replayed:
            return True
        model_pass = replace(self.model_pass(training=True), modes=flags_for_replay(self._model, first_batch))
        if not model_pass.holds(self._noting_errors(partial(first_batch.call_replays, self._model))):
            return False
        if not first_batch.from_step or not changed_since(first_batch.state, self._model):
            return True
        step_replays = self._noting_errors(partial(self._step_replays, model_pass, first_batch))
        return model_pass.holds(step_replays, on_error=True)

    def _noting_errors(self, replay: Callable[[], bool]) -> Callable[[], bool]:
        def noted() -> bool:
            try:
                return replay()
            except Exception:
                self.unfinished_replays += 1
                raise

        return noted
