"""What a ``fit`` or ``validate`` does, whichever data it calibrates on.

``validation_run.py`` and ``own_split_run.py`` fill in the two kinds of data.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from enum import Enum, auto
from functools import partial

from lightning.pytorch import LightningModule, Trainer

from lightning_crc.calibration.checks import Check, failures
from lightning_crc.calibration.fingerprint import gathered_fingerprint
from lightning_crc.calibration.record import Record, to_plain
from lightning_crc.callbacks import strategies, trainer_settings
from lightning_crc.callbacks.completing import FileCompleter
from lightning_crc.callbacks.data_checks import DataChecks
from lightning_crc.callbacks.dealing import part_for_this_rank
from lightning_crc.callbacks.joining import Measurement
from lightning_crc.callbacks.own_pass import run_own_pass
from lightning_crc.callbacks.results import Missing, Result, ResultStore, Unreported, record_in
from lightning_crc.callbacks.run import Run
from lightning_crc.losses.metric import check_size
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.loaders import LoaderPart, distributed_sampler, examples_in
from lightning_crc.measure.restore import outside_numbers

_CALIBRATED_ELSEWHERE = Missing("These weights were calibrated on rank 0.")


class Phase(Enum):
    """Where a run stands, which decides what a failure does."""

    VALIDATE = auto()  # An error.
    BEFORE_TRAINING = auto()  # An error.
    TRAINING = auto()  # A warning about that epoch, and a reason in the checkpoint.
    AFTER_TRAINING = auto()  # A warning, and a reason in the checkpoint.


class CalibrationRun(Run, ABC):
    """A run that ends with a calibration. A rank keeps its errors until all have met, and then all raise."""

    def __init__(self, callback_class: str, store: ResultStore, trainer: Trainer, phase: Phase) -> None:
        super().__init__(callback_class, store, trainer)
        self.phase = phase
        self._rehearsal_checks: tuple[Check, ...] = ()
        self.data_checks = DataChecks(self, is_fitting=phase is Phase.BEFORE_TRAINING)

    # What depends on the data

    @abstractmethod
    def loader(self) -> Iterable[object]:
        """Give the loader of the calibration data."""

    @abstractmethod
    def _is_validation_data(self, loader: object) -> bool:
        """Tell whether the loader reads examples of validation. All ranks must call this."""

    @abstractmethod
    def _try_before_training(self) -> None:
        """Raise what would otherwise show only when the training is done."""

    @abstractmethod
    def _check_split_without_training(self) -> None:
        """Check the split of a ``fit`` that resumed a finished run, and so skipped ``on_train_start``."""

    @abstractmethod
    def start_validation(self) -> None:
        """Start watching one of Lightning's validation loops."""

    @abstractmethod
    def end_validation(self, log_module: LightningModule | None = None, *, is_sanity_check: bool = False) -> None:
        """Take up what that loop measured. ``log_module`` is the module, inside a hook where it may log."""

    # Before training

    def start(self) -> None:
        super().start()
        if self.phase is Phase.BEFORE_TRAINING:
            self.io.written = {}
            self.store.clear()

    def start_fit(self) -> None:
        strategies.refuse_other_sharding(self.trainer)
        self._publish(None)  # A parent process must not keep the result of an earlier run.
        self._numbers_at_start = outside_numbers(self.model)

    def start_training(self) -> None:
        self.phase = Phase.TRAINING
        self._try_before_training()
        self.data_checks.start_training()
        self._check_split(self.loader())
        failed = failures([*self._rehearsal_checks, *self.data_checks.split_checks, *self.data_checks.step_checks])
        self.reporter.summarise([check.warning() for check in failed])  # While the user can still stop the run.

    def _refuse_too_many_examples(self, loader: object) -> None:
        if self.spec.reader.unit is not None:
            return  # Only the units count, and their number is not known yet.
        replicas = getattr(distributed_sampler(loader), "num_replicas", 1)
        examples = (examples_in(loader) or 0) * replicas
        check_size(self.spec.new_metric(), max(self.ranks.gather(examples)))

    def _rehearse(self, measurement: Measurement) -> None:
        self.ranks.on_first(partial(self.spec.rehearse, measurement))
        self._rehearsal_checks = measurement.checks

    def _check_split(self, loader: object) -> None:
        self.data_checks.check_split(loader, is_validation_data=self._is_validation_data(loader))

    # Measuring and calibrating

    def _part_to_measure(self) -> LoaderPart:
        limit = int(getattr(self.trainer, "fast_dev_run", 0)) or None
        return part_for_this_rank(self.loader(), self.ranks, limit)

    def _measure(self) -> Measurement:
        collector = Collector(self.spec.new_metric(), self.spec.reader, self._part_to_measure())
        return run_own_pass(collector, self.replay, self.ranks, training=self.phase is Phase.TRAINING)

    def _measure_one_batch(self) -> Measurement:
        part = part_for_this_rank(self.loader(), self.ranks, limit=1)
        collector = Collector(self.spec.new_metric(), self.spec.reader, part, hash_weights=False)
        return run_own_pass(collector, self.replay, self.ranks, training=True)

    def _hold(self, measurement: Measurement) -> str:
        """Keep a measurement on rank 0, and give the fingerprint of its weights."""
        checks = self.data_checks.check_examples(measurement)
        self.ranks.on_first(partial(self.store.hold, measurement, checks))
        return str(measurement.fingerprint)

    def _calibrate_for_all_ranks(self, fingerprint: str) -> Result:
        """Calibrate on rank 0, which alone has the rows, and enter the result on every rank."""

        def calibrate_to_send() -> object:
            result = self.calibrate(fingerprint)
            return to_plain(result) if isinstance(result, Record) else result

        sent = self.ranks.on_first(calibrate_to_send)
        if self.trainer.is_global_zero:
            return self.calibrate(fingerprint)
        if isinstance(sent, Missing):
            self.store.discard(fingerprint, sent)
            return sent
        self.store.discard(fingerprint, _CALIBRATED_ELSEWHERE)
        return self.store.enter(sent)

    def calibrate_model_in_memory(self) -> Result:
        """Give the result for rank 0's model on all ranks, after a pass of our own if there is none yet."""
        fingerprint = ""
        if self.trainer.is_global_zero or not self.sharding.is_whole:
            fingerprint = gathered_fingerprint(self.model)
        fingerprint = self.ranks.broadcast(fingerprint)
        has_record = self.ranks.on_first(lambda: isinstance(self.calibrate_if_unchanged(fingerprint), Record))
        if not has_record:
            try:
                if self._hold(self._measure()) != fingerprint:
                    raise ValueError("The model's `state_dict` changes when it is put in eval mode.")
            except Exception as error:
                self.store.fail(fingerprint, error)
        return self._calibrate_for_all_ranks(fingerprint)

    def _publish(self, record: Record | None) -> None:
        self.store.latest = record
        if self.trainer.local_rank == 0 and trainer_settings.was_spawned(self.trainer):
            self.store.send_to_parent()

    def report(self, log_module: LightningModule | None = None) -> None:
        if self.phase is not Phase.TRAINING:
            super().report(log_module)
            return
        # The warnings of a record wait for the end, since most of these weights will not be kept.
        unreported = self.store.take_unreported()
        for record in unreported.records:
            self.reporter.log(self.spec.logged(record), log_module)
        self.reporter.warn_in_training(*unreported.problems)

    # The end

    def finish_validate(self) -> None:
        if self.spec.dataloader is not None:  # Its relation to the loader given to `validate` does not matter.
            self.data_checks.check_split(self.loader(), is_validation_data=False)
        result = self.calibrate_model_in_memory()
        self._publish(record_in(result))
        if isinstance(result, Missing):
            self.store.take_unreported()  # The error says it.
            raise ValueError(result.reason)
        self.report()

    def finish_fit(self) -> None:
        resumed_a_finished_run = self.phase is Phase.BEFORE_TRAINING
        if resumed_a_finished_run:
            self._check_split_without_training()
        self.phase = Phase.AFTER_TRAINING
        self.data_checks.mark_weights()
        final = self.calibrate_model_in_memory()
        self._publish(record_in(final))
        of_final = self.store.take_unreported()
        file_problems = FileCompleter(self, self.calibrate_model_in_memory).complete_kept_files()
        of_earlier = self.store.take_unreported()
        if isinstance(final, Record):  # A file of the final weights may have added to their checks, on rank 0.
            final = record_in(self._calibrate_for_all_ranks(str(final.fingerprint))) or final
            self._publish(final)

        # The logs end with the final weights' values, and an earlier checkpoint's would be mistaken for them.
        for record in of_final.records:
            self.reporter.log(self.spec.logged(record))
        if isinstance(final, Record):
            self.reporter.log(self.spec.logged(final), to_loggers=False)
        else:
            of_final.problems.append(final.reason)
        self.reporter.warn(*file_problems, *of_final.problems, *of_earlier.problems)
        self.reporter.summarise(_warnings_of(final), self._warnings_of_other_files(of_earlier))

    def _warnings_of_other_files(self, of_earlier: Unreported) -> dict[str, tuple[str, ...]]:
        warnings = {}
        for path, entry in self.io.written.items():
            warnings[f"the checkpoint {os.path.basename(path)}"] = _warnings_of(self.store.results.get(entry.weights))
        for number, record in enumerate(of_earlier.records, 1):
            warnings[f"earlier checkpoint {number}"] = record.warnings
        return warnings


def _warnings_of(result: Result | None) -> tuple[str, ...]:
    return result.warnings if isinstance(result, Record) else ()
