"""What a callback does during one call of the Trainer. ``setup`` makes a new run, and the hooks are handed to it.

This base class measures nothing, and serves ``predict``. It can still give a file the result of an earlier run.
``calibration_run.py`` has the runs that calibrate, and ``testing.py`` the one that tests.
"""

from collections.abc import Mapping
from functools import partial

from lightning.pytorch import LightningModule, Trainer

from lightning_crc.assumptions import state
from lightning_crc.assumptions.base import FileEvidence
from lightning_crc.assumptions.registry import check_file
from lightning_crc.calibration.checks import Check, failures
from lightning_crc.calibration.fingerprint import fingerprint_of
from lightning_crc.calibration.record import Record, with_checks
from lightning_crc.callbacks import strategies
from lightning_crc.callbacks.checkpoint_io import CalibratingIO, Checkpoint, LoadedCheckpoint
from lightning_crc.callbacks.ranks import Ranks
from lightning_crc.callbacks.reporter import Reporter
from lightning_crc.callbacks.results import Missing, Result, ResultStore, record_in
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.restore import Numbers, holding_weights
from lightning_crc.measure.sharded import Sharding, sharding_of
from lightning_crc.measure.validation_replay import ValidationReplay

_NOT_VALIDATED = Missing("These weights were saved at a step, or in a form, that validation did not see.")
_AFTER_TRAINING = Missing(
    "The split given as `dataloader=` is run after training, and has not been run for these weights."
)
_CHANGED = Missing(
    "The saved model gives other scores than validation saw: something outside its `state_dict` differs."
)


class Run:
    """The results of the weights in memory and in files, and the batches of one of Lightning's evaluation loops."""

    _step_name = "validation_step"

    def __init__(self, callback_class: str, store: ResultStore, trainer: Trainer) -> None:
        self.callback_class = callback_class
        self.store = store
        self.trainer = trainer
        self.spec = store.spec
        self.name = store.name
        self.io = CalibratingIO.install(trainer)
        self.reporter = Reporter(trainer, callback_class, store.name)
        self.ranks = Ranks(trainer)
        self.replay = ValidationReplay(trainer, self.spec.reader, self.spec.new_metric, self.spec.dataloader_idx)
        self._collectors: dict[int, Collector] = {}  # By `dataloader_idx`, while Lightning's loop runs.
        self._fingerprint_at_step: dict[int, str] = {}  # The fingerprint that the ranks last agreed on.
        self._numbers_at_start: Numbers = {}
        self._file_failures: dict[str, list[Check]] = {}  # By fingerprint. They outlast a new measurement.
        self._has_started = False

    @property
    def model(self) -> LightningModule:
        return self.trainer.lightning_module

    @property
    def sharding(self) -> Sharding:
        return sharding_of(self.model, self.ranks.gather)

    @property
    def is_under_way(self) -> bool:
        return self._has_started and not (self.trainer.state.finished or self.trainer.interrupted)

    def start(self) -> None:
        self._has_started = True
        strategies.refuse_unsupported(self.trainer)
        self.store.latest = None
        self.io.loaded = LoadedCheckpoint()

    # Lightning's evaluation loops

    def _collector_for(self, dataloader_idx: int) -> Collector | None:
        return self._collectors.get(dataloader_idx)

    def start_batch(self, batch: object, dataloader_idx: int) -> None:
        collector = self._collector_for(dataloader_idx)
        if collector is not None:
            collector.watch_step(self.model, self._step_name, batch)

    def end_batch(self, batch: object, outputs: object, dataloader_idx: int) -> None:
        collector = self._collector_for(dataloader_idx)
        if collector is not None:
            with collector.keeping_errors(), self.sharding.in_step():
                collector.add(self.model, batch, outputs, self.trainer)

    def stop_watching(self) -> None:
        self.replay.stop_watching()
        for collector in self._collectors.values():
            collector.stop_watching()

    # Results

    def calibrate(self, fingerprint: str) -> Result:
        """Give the result of the weights with this fingerprint, after calibrating them if that is still to be done."""
        progress = self.trainer.is_global_zero and self.trainer.progress_bar_callback is not None
        self.store.calibrate_if_pending(fingerprint, progress)
        if fingerprint in self._file_failures:
            self._add_to_copies(fingerprint, self._file_failures[fingerprint])
        if fingerprint in self.store.results:
            return self.store.results[fingerprint]
        return _NOT_VALIDATED if self.spec.dataloader is None else _AFTER_TRAINING

    def calibrate_if_unchanged(self, fingerprint: str) -> Result:
        """Give the result of the weights in memory, unless the model has changed in some other way since."""
        first_batch = self.store.first_batches.get(fingerprint)
        if first_batch is not None and not self.replay.still_holds(first_batch):
            self.store.discard(fingerprint, _CHANGED)
        return self.calibrate(fingerprint)

    def calibrate_current_weights(self) -> Record | None:
        """Give the record of the weights in memory while the Trainer runs. Any one rank may ask alone."""
        if self.sharding.is_whole:
            return record_in(self.calibrate(fingerprint_of(self.model)))
        fingerprint = self._fingerprint_at_step.get(self.trainer.global_step)
        if self.store.latest is not None or fingerprint is None:
            return self.store.latest
        return record_in(self.calibrate(fingerprint))

    def result_for_file(self, checkpoint: Checkpoint, fingerprint: str) -> Result:
        """Give what goes into a checkpoint that is being written, whose weights may not be those in memory."""
        if fingerprint not in self.store.first_batches or not self.sharding.is_whole:
            return self.with_file_checks(self.calibrate(fingerprint), checkpoint)
        with holding_weights(self.model, checkpoint["state_dict"]):
            return self.with_file_checks(self.calibrate_if_unchanged(fingerprint), checkpoint)

    def with_file_checks(self, result: Result, checkpoint: Mapping[str, object]) -> Result:
        """Add what is found about a checkpoint, whose weights the model holds, to every copy of their record."""
        if isinstance(result, Missing):
            return result
        fingerprint = str(result.fingerprint)
        checks = self._check_file(checkpoint, fingerprint)
        if result.checks[state.NAME] != "not checked":  # An earlier file of these weights has settled it.
            checks = [check for check in checks if check.name != state.NAME or check.outcome != "not checked"]
        known = self._file_failures.get(fingerprint, [])
        checks = [check for check in checks if check.name not in {failure.name for failure in known}]
        failed = failures(checks)
        if failed:
            self._file_failures[fingerprint] = [*known, *failed]
        if not self.is_under_way:  # A run ends with one warning about all its results.
            self.store.unreported.problems += [check.warning() for check in failed]
        self._add_to_copies(fingerprint, checks)
        return with_checks(result, checks)

    def _check_file(self, checkpoint: Mapping[str, object], fingerprint: str) -> list[Check]:
        if not self.sharding.is_whole:
            return [state.SHARDED]
        first_batch = self.store.first_batches.get(fingerprint)
        if first_batch is None or (first_batch.call is None and not first_batch.from_step):
            return [state.NO_BATCH]
        file = FileEvidence(
            model=self.model,
            checkpoint=checkpoint,
            numbers_at_start=self._numbers_at_start,
            replays=partial(self.replay.still_holds, first_batch),
        )
        unfinished_before = self.replay.unfinished_replays
        checks = check_file(file)
        if self.replay.unfinished_replays == unfinished_before:
            return checks
        return [*(check for check in checks if (check.name, check.outcome) != (state.NAME, "passed")), state.UNFINISHED]

    def _add_to_copies(self, fingerprint: str, checks: list[Check]) -> None:
        """Add findings to each record of some weights that is in memory."""

        def checked(record: Record) -> Record:
            return with_checks(record, checks) if record.fingerprint == fingerprint else record

        store = self.store
        held = record_in(store.results.get(fingerprint))
        if held is not None:
            store.results[fingerprint] = with_checks(held, checks)
        if store.latest is not None:
            store.latest = checked(store.latest)
        store.unreported.records = [checked(record) for record in store.unreported.records]

    def recall(self) -> Result:
        """Find the record of the model's weights, in the loaded checkpoint or from an earlier run."""
        # It is not sent to the parent of spawned processes, whose weights a `ckpt_path` here does not change.
        return self.store.recall(self.model, self.io.loaded.entry)

    def report(self, log_module: LightningModule | None = None) -> None:
        """Log the new records, and warn about them and about new problems."""
        unreported = self.store.take_unreported()
        for record in unreported.records:
            self.reporter.log(self.spec.logged(record), log_module)
            self.reporter.summarise(record.warnings)
        self.reporter.warn(*unreported.problems)
