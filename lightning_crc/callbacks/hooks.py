"""The Trainer hooks that both calibration callbacks share."""

import io
import math
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from typing_extensions import override

from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.calibration.record import Record
from lightning_crc.calibration.sampling import examples_in, length
from lightning_crc.callbacks import wiring
from lightning_crc.callbacks.calibrator import Calibrator
from lightning_crc.callbacks.checkpoint_io import CalibratingIO
from lightning_crc.callbacks.collector import Collector
from lightning_crc.callbacks.kept import complete_checkpoints, uncalibrated_paths
from lightning_crc.callbacks.ledger import Ledger, messages_of
from lightning_crc.callbacks.loaders import as_given, flatten
from lightning_crc.callbacks.ranks import Measurement, Part, RanksDifferError, combine, gather
from lightning_crc.callbacks.repeats import distributed_sampler


class CalibrationHooks(Calibrator):
    """Measure during validation, and finish after ``fit`` and ``validate``.

    Before training starts, and under ``validate``, a failure is an error. Once training has begun, it is a warning
    and a reason in the checkpoint.
    """

    _collector: Collector | None = None
    _awaits_validation = False

    @property
    @override
    def state_key(self) -> str:
        return self._generate_state_key(name=self._given_name or self._default_names()[-1])

    def _io(self, trainer: Trainer) -> CalibratingIO:
        peers = [callback for callback in getattr(trainer, "callbacks", ()) if isinstance(callback, Calibrator)]
        self._choose_name(peers)
        return CalibratingIO.install(trainer, peers)

    @override
    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        wiring.refuse_sharding(trainer)
        if stage == "fit" and self._dataloader is None and not trainer.enable_validation:
            raise MisconfigurationException(
                f"{type(self).__name__} needs data to calibrate on, but validation will not run. Give the Trainer a "
                "validation loader, a `validation_step` and `limit_val_batches` above 0, or pass `dataloader=`."
            )
        self._receive(wiring.was_spawned(trainer))
        self._start_run(trainer)
        self._collector, self._awaits_validation, self._current = None, stage == "validate", None
        wrapper = self._io(trainer)
        wrapper.loaded, wrapper.loaded_reuse = None, False
        if stage == "fit":
            self._ledger, wrapper.written = Ledger(), {}
        elif stage == "validate" and self._dataloader is not None:
            self._ledger = Ledger()

    @override
    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._publish(trainer, None)  # A parent process must not keep the result of an earlier run.

    @override
    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        # The parent of spawned processes never runs `setup`, and can still save after `fit`.
        self._receive()
        self._io(trainer)

    @override
    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loader = self._dataloader
        if loader is None:
            loaders = flatten(trainer.val_dataloaders) or wiring.unprepared_validation_loaders(trainer)
            loader = wiring.pick_loader(loaders, self._dataloader_idx)
            if all(size == 0 for size in gather(trainer, length(loader))):
                raise MisconfigurationException("The validation loader is empty, so there is nothing to calibrate on.")
        else:
            self._check(self._measure(trainer, pl_module, None, limit=1))
            self._warn_if_not_rewritable(pl_module)
        if loader is self._dataloader or repr(trainer.limit_val_batches) == "1.0":
            ranks = getattr(distributed_sampler(loader), "num_replicas", 1)
            self._new_metric()._check_size(max(gather(trainer, (examples_in(loader) or 0) * ranks)))
        self._note_reuse(trainer, loader)
        self._training = True

    def _warn_if_not_rewritable(self, pl_module: LightningModule) -> None:
        if not self._weights_only:
            return
        buffer = io.BytesIO()
        try:
            torch.save(dict(pl_module.hparams), buffer)
            torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
        except Exception:
            self._warn(
                "The hyperparameters hold Python objects, so the checkpoints cannot be read safely after training to "
                "add their calibrations. If you trust the checkpoint folder, pass `weights_only=False`."
            )

    def _note_reuse(self, trainer: Trainer, loader: Any) -> None:
        """Record, and say once, why the calibration data may have shaped the weights."""
        if wiring.shares_data(loader, trainer.train_dataloader):
            self._reuse = "the calibration data is also the training data"
        elif self._dataloader is None or (
            not self._awaits_validation and wiring.shares_data(loader, trainer.val_dataloaders)
        ):
            self._reuse = self._reuse or wiring.validation_reuse(trainer)
            earlier = [result.guarantee for result in self._ledger.results.values() if isinstance(result, Record)]
            if self._io(trainer).loaded_reuse or (self._awaits_validation and "approximate" in earlier):
                self._reuse = self._reuse or "the validation set may also have steered the training of these weights"
        if self._reuse is not None:
            self._warn(
                f"The guarantee is only approximate, because {self._reuse}. Pass a split kept for calibration alone "
                "as `dataloader=`."
            )

    @override
    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._dataloader is None:
            index = self._dataloader_idx
            loader = wiring.pick_loader(flatten(trainer.val_dataloaders), index)
            seen = as_given(loader, None if trainer.sanity_checking else trainer.num_val_batches[index])
            self._collector = Collector(
                self._new_metric(), self._reader, seen, hash_weights=not trainer.sanity_checking
            )

    @override
    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._collector is not None and dataloader_idx == self._dataloader_idx:
            self._collector.add(trainer, pl_module, batch, outputs)

    @override
    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not wiring.ranks_may_skip_evaluation(trainer):
            self._settle(trainer, pl_module, trainer.sanity_checking)

    @override
    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._awaits_validation and not wiring.ranks_may_skip_evaluation(trainer):
            self._finish_validate(trainer, pl_module)  # Before a data module's `teardown` closes its files.

    @override
    def on_sanity_check_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if wiring.ranks_may_skip_evaluation(trainer):
            self._settle(trainer, None, sanity=True)

    @override
    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if wiring.ranks_may_skip_evaluation(trainer):
            self._settle(trainer, None, sanity=False)

    def _settle(self, trainer: Trainer, log_through: LightningModule | None, sanity: bool) -> None:
        """Join the ranks' rows after validation. All ranks must call it."""
        collector, self._collector = self._collector, None
        parts = [] if self._dataloader is not None else gather(trainer, collector and collector.part(trainer))
        if not any(parts):
            return
        self._step_is_useful = collector is None or collector.step_is_useful
        if not sanity:
            self._validation = as_given(()) if collector is None else collector.shard
        if self._awaits_validation:
            self._note_reuse(trainer, collector and collector.shard.batches)
        watched = wiring.watched_keys(trainer, f"crc/{self.name}/")
        result: Record | str | None = None
        try:
            measurement = self._join(trainer, parts, collector.error if collector else None)
        except Exception as error:
            if sanity or self._awaits_validation:
                raise
            result = self._ledger.fail(collector.fingerprint if collector else None, error)
        else:
            if sanity:
                if measurement.dependence is not None:
                    self._warn(measurement.warnings[-1])
                return
            self._ledger.hold(measurement, self._reuse)
            if self._awaits_validation or watched:
                result = self._result_for(str(measurement.fingerprint))
        if isinstance(result, str):  # A monitor must find a value, and not that of earlier weights.
            self._log({key.removeprefix(f"crc/{self.name}/"): math.nan for key in watched}, log_through)
        self._announce(log_through)

    def _join(self, trainer: Trainer, parts: list[Part | None], cause: Exception | None) -> Measurement:
        try:
            measurement = combine([part or Part() for part in parts], cause)
        except RanksDifferError:
            # DDP leaves buffers unsynced under manual optimisation, and in the middle of gradient accumulation.
            measurement = self._measure(trainer, trainer.lightning_module, None)
        self._check(measurement)
        return measurement

    def _finish(self, trainer: Trainer, pl_module: LightningModule) -> Record | str:
        """Make sure of a result for rank 0's weights as they are now. All ranks must call it."""
        weights = trainer.strategy.broadcast(fingerprint(pl_module.state_dict()) if trainer.is_global_zero else "")
        result = self._ensure(trainer, pl_module, weights, None)
        self._publish(trainer, result if isinstance(result, Record) else None)
        return result

    def _finish_validate(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._dataloader is None and self._validation is None:
            raise MisconfigurationException("Validation did not run, so there are no examples to calibrate on.")
        if not isinstance(result := self._finish(trainer, pl_module), Record):
            self._ledger.news.clear()
            raise ValueError(result)
        self._announce()

    @override
    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Weight averaging changes the weights as late as `on_train_end`, and asynchronous saves are complete by now.
        self._note_reuse(trainer, self._dataloader)  # Resuming a finished run skips `on_train_start`.
        self._training = False
        final = self._finish(trainer, pl_module)
        announced = len(self._ledger.news)
        paths = uncalibrated_paths(trainer, self._io(trainer).written, self.name, every=self._dataloader is not None)
        problems = complete_checkpoints(
            trainer, paths, self.name, lambda *weights: self._ensure(trainer, pl_module, *weights), self._weights_only
        )
        # The logs end with the final weights' values, and an earlier checkpoint's would be mistaken for them.
        for result in (final, *self._ledger.news[announced:]):
            problems += messages_of(result)
        del self._ledger.news[announced:]
        self._announce()
        if self._current is not None:
            self._log(self._logged(self._current), to_loggers=False)
        for problem in problems:
            self._warn(problem)

    @override
    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "validate":
            self._settle(trainer, None, sanity=False)
            self._finish_validate(trainer, pl_module)
