"""A ``fit`` or ``validate`` that calibrates on the batches of Lightning's own validation loop."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_crc.assumptions.unseen import LEARNT_IN_VALIDATION
from lightning_crc.calibration.record import Record
from lightning_crc.callbacks import saved_files, trainer_settings, trial
from lightning_crc.callbacks.calibration_run import CalibrationRun, Phase
from lightning_crc.callbacks.joining import Measurement, RanksDifferError, join
from lightning_crc.callbacks.results import Missing, Result, ResultStore
from lightning_crc.measure.batches import UnreadableBatchError
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.loaders import LoaderPart, as_given, flatten, length
from lightning_crc.measure.model_pass import StepFailedError
from lightning_crc.measure.replay import tensors_in


class ValidationRun(CalibrationRun):
    """Measure each validation as it runs, and calibrate the latest one when its result is wanted."""

    def __init__(self, callback_class: str, store: ResultStore, trainer: Trainer, phase: Phase) -> None:
        super().__init__(callback_class, store, trainer, phase)
        self._validated_part: LoaderPart | None = None  # What this rank read in the latest validation.
        self._had_sanity_check = False
        self._loop_is_resumed = False
        self._model_moved = False  # Whether the latest validation changed it from batch to batch.

    def loader(self) -> Iterable[object]:
        return trainer_settings.validation_loader(self.trainer, self.spec.dataloader_idx)

    def _is_validation_data(self, loader: object) -> bool:
        return True

    def _part_to_measure(self) -> LoaderPart:
        return self._validated_part or super()._part_to_measure()

    # Before training

    def start(self) -> None:
        if self.phase is Phase.BEFORE_TRAINING and not self.trainer.enable_validation:
            raise MisconfigurationException(
                f"{self.callback_class} needs data to calibrate on, but validation will not run. Give the Trainer a "
                "validation loader, a `validation_step` and `limit_val_batches` above 0, or pass `dataloader=`."
            )
        super().start()  # Only now, since it forgets the results of earlier runs.

    def _try_before_training(self) -> None:
        loader = self.loader()
        if all(size == 0 for size in self.ranks.gather(length(loader))):
            raise MisconfigurationException("The validation loader is empty, so there is nothing to calibrate on.")
        self.sharding.refuse_uneven(loader)
        limit = self.trainer.limit_val_batches
        if isinstance(limit, float) and limit == 1.0:  # The int 1 means one batch.
            self._refuse_too_many_examples(loader)
        if self._had_sanity_check or isinstance(loader, Iterator):
            return
        try:
            measurement = self._measure_one_batch()
        except StepFailedError:
            return  # It may need the hooks of a real validation.
        except UnreadableBatchError as error:
            if trial.training_may_cure(error, self):
                return
            raise
        # An untrained model's NaN may pass, and only the sanity check is asked to refuse it.
        if not any(self.ranks.gather(_has_nan_scores(measurement))):
            self._rehearse(measurement)

    def _check_split_without_training(self) -> None:
        self._check_split(None)

    # Lightning's validation loop

    def start_validation(self) -> None:
        trainer = self.trainer
        index = self.spec.dataloader_idx
        loader = self.loader()
        self.sharding.refuse_uneven(loader)
        part = as_given(loader) if trainer.sanity_checking else as_given(loader, trainer.num_val_batches[index])
        all_loaders = flatten(trainer.val_dataloaders)
        if len(all_loaders) > 1:
            part = replace(part, combined=tuple(all_loaders))
        collector = Collector(self.spec.new_metric(), self.spec.reader, part, hash_weights=not trainer.sanity_checking)
        self._collectors = {index: collector}
        self._loop_is_resumed = trainer_settings.resumes_validation(trainer)
        self.replay.start_validation()

    def start_batch(self, batch: object, dataloader_idx: int) -> None:
        if dataloader_idx > 0:  # So the loaders take turns, and no batch has a part from each.
            for collector in self._collectors.values():
                collector.part = replace(collector.part, combined=())
        super().start_batch(batch, dataloader_idx)

    def end_validation(self, log_module: LightningModule | None = None, *, is_sanity_check: bool = False) -> None:
        collector = self._collectors.pop(self.spec.dataloader_idx, None)
        self.replay.end_validation(collector)
        if not any(self.ranks.gather(collector is not None)):
            return
        self._model_moved = any(self.ranks.gather(collector is not None and collector.scores.statistics.have_moved))
        if self._model_moved:
            self.data_checks.step_checks = [LEARNT_IN_VALIDATION]
        if is_sanity_check:
            self._rehearse(self._measure_one_batch() if self._model_moved else self._whole_measurement(collector))
            self._had_sanity_check = True
            return
        self._validated_part = as_given(()) if collector is None else collector.part
        if self.phase is Phase.VALIDATE:
            self._check_split(self._validated_part.batches)
        watched_keys = trainer_settings.watched_keys(self.trainer, self.reporter.prefix)
        # One process can wait until the result is wanted. Of several, any one may want it alone.
        result = self._hold_or_calibrate(collector, calibrate_now=bool(watched_keys) or self.ranks.count > 1)
        if isinstance(result, Missing):  # A monitor must find a value, and not that of earlier weights.
            self.reporter.log({key.removeprefix(self.reporter.prefix): math.nan for key in watched_keys}, log_module)
        if watched_keys:
            self.report(log_module)
        elif self.phase is not Phase.VALIDATE:
            self.report()

    def _hold_or_calibrate(self, collector: Collector | None, *, calibrate_now: bool) -> Result | None:
        """Hold the measurement of a validation. The result is None while it waits to be calibrated."""
        try:
            fingerprint = self._hold(self._whole_measurement(collector))
            self._fingerprint_at_step = {self.trainer.global_step: fingerprint}
            if not calibrate_now:
                return None
            result = self._calibrate_for_all_ranks(fingerprint)
        except Exception as error:
            if self.phase is Phase.VALIDATE:
                raise
            return self.store.fail(getattr(collector, "fingerprint", None), error)
        except KeyboardInterrupt:
            if self.phase is Phase.TRAINING:
                saved_files.save_interrupted(self.trainer)
            raise
        if isinstance(result, Record) and not self.trainer.is_global_zero:
            self.store.unreported.records.append(result)  # Every rank logs it.
        return result

    def _whole_measurement(self, collector: Collector | None) -> Measurement:
        """Join what the ranks measured, or measure again where that is not one model on all the data."""
        if not self._model_moved and not any(self.ranks.gather(self._loop_is_resumed)):
            # DDP leaves buffers unsynced under manual optimisation, and in the middle of gradient accumulation.
            with suppress(RanksDifferError):
                return join(self.ranks, collector)
        return self._measure()

    def finish_validate(self) -> None:
        if self._validated_part is None:
            raise MisconfigurationException("Validation did not run, so there are no examples to calibrate on.")
        super().finish_validate()


def _has_nan_scores(measurement: Measurement) -> bool:
    if measurement.first_batch is None:
        return False
    return any(scores.cpu().isnan().any() for scores in tensors_in(measurement.first_batch.scores.fetch()))
