"""Checks, by replaying one batch, that what was measured is what the user's loop and the saved model compute.

None of them waits for another rank, so a sharded model is not replayed.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from lightning.pytorch import Trainer

from lightning_crc.calibration.fingerprint import fingerprint_of, sharded_modules
from lightning_crc.callbacks.job import Job
from lightning_crc.measure.batches import overrides
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.isolation import in_precision
from lightning_crc.measure.model_pass import ModelPass, batch_preparers
from lightning_crc.measure.replay import FirstBatch, agree, flags_for_replay, reproduces, tensors_in
from lightning_crc.measure.restore import Numbers, as_constructed, changed_since, outside_numbers
from lightning_crc.measure.scores import ScoreFinder
from lightning_crc.measure.watch import MethodPatch, snapshot

_NOT_PREPARED = (
    "`on_validation_batch_start` of {} prepares validation's batches in a way that a pass outside of validation does "
    "not repeat. Prepare them in `on_after_batch_transfer`, or calibrate on a validation loader with `dataloader_idx=`."
)


class Auditor:
    """What one rank saw of real validation, and what follows for passes of our own.

    Attributes:
        pass_differs: Whether such a pass gives other scores than validation did, at the same weights.
        pass_error: Why it cannot prepare a batch as validation does.
    """

    def __init__(self, job: Job, trainer: Trainer) -> None:
        self._job, self._trainer = job, trainer
        self.pass_differs = False
        self.pass_error: ValueError | None = None
        self._constructed: Numbers = {}
        self._seen: FirstBatch | None = None
        self._unchecked_weights: str | None = None  # Those of `_seen`, until a pass has been compared with it.
        self._transfer: MethodPatch | None = None
        self._unprepared: Any = None  # Its batch before any `on_validation_batch_start`.
        self._preparers_matter = True

    @property
    def _model(self) -> Any:
        return self._trainer.lightning_module

    def model_pass(self, *, training: bool, gather: Callable[[Any], list[Any]] = lambda value: [value]) -> ModelPass:
        trainer, seen = self._trainer, self._seen
        return ModelPass(
            model=self._model,
            device=trainer.strategy.root_device,
            trainer=trainer,
            datamodule=getattr(trainer, "datamodule", None),
            preparers=self._preparers() if self._preparers_matter else (),
            dataloader_idx=self._job.dataloader_idx,
            modes=flags_for_replay(self._model, seen) if training else None,
            step_only_logs=seen is not None and not seen.from_step,
            gather=gather,
        )

    def _preparers(self) -> list[Any]:
        return batch_preparers(self._model, getattr(self._trainer, "callbacks", ()))

    def note_new_module(self) -> None:
        self._constructed = outside_numbers(self._model)

    def start_validation(self) -> None:
        def keep_first(transfer: Callable[..., Any], args: Any, kwargs: Any) -> Any:
            batch = transfer(*args, **kwargs)
            if kwargs.get("dataloader_idx", 0) == self._job.dataloader_idx:
                self._unprepared = snapshot(batch)
                self.stop_watching()
            return batch

        self.stop_watching()
        if self._preparers():
            self._transfer = MethodPatch(self._trainer.strategy, "batch_to_device", keep_first)

    def stop_watching(self) -> None:
        if self._transfer is not None:
            self._transfer.remove()
            self._transfer = None

    def note_validation(self, collector: Collector | None) -> None:
        self.stop_watching()
        if collector is not None and collector.finder.witness is not None:
            self._seen, self._unchecked_weights = collector.finder.witness, collector.fingerprint
            unchanged = tensors_in(self._seen.batch) and agree(self._unprepared, self._seen.batch)
            self._preparers_matter = self._unprepared is not None and not unchanged

    def check_pass(self) -> None:
        """Replay the batch that validation saw as a pass of our own would. Scores are compared at the same weights."""
        seen, weights = self._seen, self._unchecked_weights
        if seen is None or weights is None:
            return
        self._unchecked_weights, replay = None, self.model_pass(training=True)
        if self._preparers_matter:
            prepared = replay.holds(
                lambda: reproduces(seen.batch, lambda: replay.prepare(snapshot(self._unprepared), 0)), calls_model=False
            )
            names = " and ".join(type(owner).__name__ for owner in replay.preparers)
            self.pass_error = None if prepared else ValueError(_NOT_PREPARED.format(names))
        if sharded_modules(self._model):
            return
        # A model that has changed since then is rightly measured as it is now.
        if weights == fingerprint_of(self._model) and (any(seen.modes) or self.still_holds(seen)):
            self.pass_differs = not replay.holds(partial(self._step_replays, replay, seen), on_error=True)

    def _step_replays(self, replay: ModelPass, witness: FirstBatch) -> bool:
        def scores() -> Any:
            finder, batch = ScoreFinder(self._job.reader, self._job.new_metric()), snapshot(witness.batch)
            outputs = replay.step(batch, 0, finder)
            with in_precision(self._trainer):
                return finder.read(self._model, batch, outputs)[0]

        return reproduces(witness.scores, scores)

    def still_holds(self, witness: FirstBatch) -> bool:
        """Tell whether the model as it is now, in eval mode, gives the scores that were measured."""
        replay = replace(self.model_pass(training=True), modes=flags_for_replay(self._model, witness))
        if not replay.holds(partial(witness.call_replays, self._model)):
            return False
        if not witness.from_step or not changed_since(witness.state, self._model):
            return True
        return replay.holds(partial(self._step_replays, replay, witness), on_error=True)

    def unsaved_state(self, witness: FirstBatch, checkpoint: Mapping[str, Any]) -> str | None:
        """Name a number that shapes the scores, and that a module loaded from ``checkpoint`` would not have."""
        changed = {
            key: old for key, old in changed_since(self._constructed, self._model).items() if key[0] != "hparams"
        }
        if not changed or sharded_modules(self._model):
            return None
        for read in (None, checkpoint) if overrides(self._model, "on_load_checkpoint") else (None,):
            with as_constructed(self._model, changed, read):
                if self.still_holds(witness):
                    return None
        return " or ".join(f"`self.{owner}.{name}`".replace("..", ".") for owner, name in list(changed)[:3])
