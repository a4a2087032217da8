"""One callback's ``fit``, ``validate`` or ``test``: all of its state, and every meeting of the ranks."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.calibration.record import Record, to_plain
from lightning_crc.callbacks import sharding, trainer_settings
from lightning_crc.callbacks.checkpoint_io import CalibratingIO
from lightning_crc.callbacks.ledger import Ledger, messages_of
from lightning_crc.callbacks.ranks import Measurement, Part, RanksDifferError, combine, gather
from lightning_crc.callbacks.reporter import Reporter
from lightning_crc.callbacks.saved_files import SavedFile, holds_objects, uncalibrated_paths
from lightning_crc.losses.base import check_size
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.loaders import Shard, as_given, distributed_sampler, examples_in, flatten, length
from lightning_crc.measure.model_pass import ModelPass

_NOT_VALIDATED = "These weights were saved at a step, or in a form, that validation did not see."
_AFTER_TRAINING = "The split given as `dataloader=` is run after training, and has not been run for these weights."


class Run:
    """Before training starts, and under ``validate``, a failure is an error. Once training has begun, it is a warning
    and a reason in the checkpoint. A rank keeps its errors until all have met, and then all raise.
    """

    def __init__(self, owner: str, ledger: Ledger, trainer: Trainer, io: CalibratingIO, stage: str | None) -> None:
        self.owner, self.ledger, self.trainer, self.io, self.stage = owner, ledger, trainer, io, stage
        self.job, self.name, self.reporter = ledger.job, ledger.name, Reporter(trainer, owner, ledger.name)
        self._gather, self._broadcast = partial(gather, trainer), trainer.strategy.broadcast
        self._collectors: dict[int, Collector] = {}  # By `dataloader_idx`, while Lightning's loop runs.
        self._validation: Shard | None = None  # What the last validation read.
        self._step_is_useful = True
        self._reuse: str | None = None  # Why the calibration data may have shaped the weights.
        self._training = False

    @property
    def _model(self) -> LightningModule:
        return self.trainer.lightning_module

    # Results

    def result_for(self, weights: str) -> Record | str:
        progress = self.trainer.is_global_zero and self.trainer.progress_bar_callback is not None
        missing = _NOT_VALIDATED if self.job.dataloader is None else _AFTER_TRAINING
        return self.ledger.get(weights, progress) or missing

    def current(self) -> Record | None:
        if self.stage is None or self.trainer.state.finished or self.trainer.interrupted:
            return self.ledger.latest
        result = self.result_for(fingerprint(self._model.state_dict()))
        return result if isinstance(result, Record) else None

    def recall(self) -> Record | str:
        # It is not sent to the parent of spawned processes, whose weights a `ckpt_path` here does not change.
        return self.ledger.recall(fingerprint(self._model.state_dict()), self.io.loaded)

    def publish(self, record: Record | None) -> None:
        self.ledger.latest = record
        if self.trainer.local_rank == 0 and trainer_settings.was_spawned(self.trainer):
            self.ledger.send_to_parent()

    def announce(self, through: LightningModule | None = None) -> None:
        """Log new results and warn about them."""
        news, self.ledger.news = self.ledger.news, []
        for result in news:
            if isinstance(result, Record):
                self.reporter.log(self.job.logged(result), through)
            self.reporter.warn(*messages_of(result), interim=self._training)

    # Before training

    def start(self) -> None:
        trainer_settings.refuse_sharding(self.trainer)
        if self.stage == "fit" and self.job.dataloader is None and not self.trainer.enable_validation:
            raise MisconfigurationException(
                f"{self.owner} needs data to calibrate on, but validation will not run. Give the Trainer a "
                "validation loader, a `validation_step` and `limit_val_batches` above 0, or pass `dataloader=`."
            )
        self.ledger.latest, self.io.loaded, self.io.loaded_reuse = None, None, False
        if self.stage == "fit":
            self.io.written = {}
        if self.stage == "fit" or (self.stage == "validate" and self.job.dataloader is not None):
            self.ledger.clear()

    def start_training(self) -> None:
        loader = self._loader()
        if self.job.dataloader is None:
            if all(size == 0 for size in self._gather(length(loader))):
                raise MisconfigurationException("The validation loader is empty, so there is nothing to calibrate on.")
        else:
            self.job.check(self._measure(None, limit=1))
            if self.job.weights_only and holds_objects(dict(self._model.hparams)):
                self.reporter.warn(
                    "The hyperparameters hold Python objects, so the checkpoints cannot be read safely after training "
                    "to add their calibrations. If you trust the checkpoint folder, pass `weights_only=False`."
                )
        if self.job.dataloader is not None or repr(self.trainer.limit_val_batches) == "1.0":
            ranks = getattr(distributed_sampler(loader), "num_replicas", 1)
            check_size(self.job.new_metric(), max(self._gather((examples_in(loader) or 0) * ranks)))
        self._note_reuse(loader)
        self._training = True

    def _loader(self) -> Any:
        if self.job.dataloader is not None:
            return self.job.dataloader
        return trainer_settings.validation_loader(self.trainer, self.job.dataloader_idx)

    def _note_reuse(self, loader: Any) -> None:
        """Record, and say once, why the calibration data may have shaped the weights."""
        trainer, validating = self.trainer, self.stage == "validate"
        if trainer_settings.shares_data(loader, trainer.train_dataloader):
            self._reuse = "the calibration data is also the training data"
        elif self.job.dataloader is None or (
            not validating and trainer_settings.shares_data(loader, trainer.val_dataloaders)
        ):
            self._reuse = self._reuse or trainer_settings.validation_reuse(trainer)
            earlier = [result.guarantee for result in self.ledger.results.values() if isinstance(result, Record)]
            if self.io.loaded_reuse or (validating and "approximate" in earlier):
                self._reuse = self._reuse or "the validation set may also have steered the training of these weights"
        if self._reuse is not None:
            self.reporter.warn(
                f"The guarantee is only approximate, because {self._reuse}. Pass a split kept for calibration alone "
                "as `dataloader=`."
            )

    # Lightning's validation and test loops

    def start_validation(self) -> None:
        if self.job.dataloader is None:
            index, sanity, loader = self.job.dataloader_idx, self.trainer.sanity_checking, self._loader()
            seen = as_given(loader, None if sanity else self.trainer.num_val_batches[index])
            self._collectors = {index: Collector(self.job.new_metric(), self.job.reader, seen, hash_weights=not sanity)}

    def add_batch(self, batch: Any, outputs: Any, dataloader_idx: int) -> None:
        if dataloader_idx in self._collectors:
            self._collectors[dataloader_idx].add(self._model, batch, outputs, self.trainer)

    def _join(self, collector: Collector | None) -> Measurement:
        part = Part() if collector is None else Part.of(collector, self.trainer.world_size)
        return combine(self._gather(part), None if collector is None else collector.error)

    def end_validation(self, through: LightningModule | None = None, *, sanity: bool = False) -> None:
        collector = self._collectors.pop(self.job.dataloader_idx, None)
        if self.job.dataloader is not None or not any(self._gather(collector is not None)):
            return
        self._step_is_useful = collector is None or collector.step_is_useful
        if sanity:
            measurement = self._validated(collector)
            self.job.check(measurement)
            self.reporter.warn(*(measurement.warnings[-1:] if measurement.dependence else ()))
            return
        self._validation = as_given(()) if collector is None else collector.shard
        if self.stage == "validate":
            self._note_reuse(self._validation.batches)
        watched = trainer_settings.watched_keys(self.trainer, self.reporter.prefix)
        try:
            measurement = self._validated(collector)
            self.ledger.hold(measurement, self._reuse)
        except Exception as error:
            if self.stage == "validate":
                raise
            result: Record | str | None = self.ledger.fail(collector.fingerprint if collector else None, error)
        else:
            result = self.result_for(str(measurement.fingerprint)) if watched or self.stage == "validate" else None
        if isinstance(result, str):  # A monitor must find a value, and not that of earlier weights.
            self.reporter.log({key.removeprefix(self.reporter.prefix): math.nan for key in watched}, through)
        self.announce(through)

    def _validated(self, collector: Collector | None) -> Measurement:
        try:
            return self._join(collector)
        except RanksDifferError:
            # DDP leaves buffers unsynced under manual optimisation, and in the middle of gradient accumulation.
            return self._measure(None)

    def start_test(self) -> None:
        if not isinstance(result := self.recall(), Record):
            self.reporter.warn(f"No calibration of these weights is loaded, so no test risk is logged. {result}")
            return
        for index, loader in enumerate(flatten(self.trainer.test_dataloaders)):
            seen = as_given(loader, self.trainer.num_test_batches[index])
            self._collectors[index] = Collector(self.job.new_metric(result), self.job.reader, seen, hash_weights=False)

    def end_test(self, through: LightningModule | None = None) -> None:
        loaders = max(self._gather(len(self._collectors)))
        for index in range(loaders):
            values, messages = self.job.evaluate(self.ledger.latest, self._join(self._collectors.pop(index, None)))
            suffix = f"/dataloader_idx_{index}" if loaders > 1 else ""
            self.reporter.log({f"test_{key}{suffix}": value for key, value in values.items()}, through)
            self.reporter.warn(*messages)

    # Passes of our own

    def _shard(self, limit: int | None) -> Shard:
        if self._validation is not None:
            return self._validation
        loader, ranks = self._loader(), self.trainer.world_size
        limit = limit or int(getattr(self.trainer, "fast_dev_run", 0)) or None
        # Ranks whose loaders differ in size have split the data themselves.
        if (
            ranks == 1
            or not sharding.can_deal(loader)
            or len(set(self._gather(len(getattr(loader, "dataset", loader))))) > 1
        ):
            return as_given(loader, limit)
        return sharding.deal(
            loader, self._broadcast(sharding.plan_batches(loader)), self.trainer.global_rank, ranks, limit
        )

    def _measure(self, weights: Mapping[str, Any] | None, limit: int | None = None) -> Measurement:
        """Measure the given weights, or else rank 0's current ones. It raises on all ranks or on none."""
        collector, buffers = Collector(self.job.new_metric(), self.job.reader, self._shard(limit)), None
        if weights is None and self.trainer.world_size > 1:
            buffers = self._broadcast({name: buffer.cpu() for name, buffer in self._model.named_buffers()})
        collector.step_is_useful = self._step_is_useful
        ModelPass(self._model, self.trainer, self.job.dataloader_idx, gather=self._gather).run(
            collector, weights, buffers
        )
        self._step_is_useful = collector.step_is_useful
        return self._join(collector)

    def _ensure(self, weights: str, state_dict: Mapping[str, Any] | None) -> Record | str:
        """Give rank 0's result for some weights on all ranks, after a pass of our own if there is none yet."""
        first = self.trainer.is_global_zero
        if not self._broadcast(first and isinstance(self.result_for(weights), Record)):
            try:
                measurement = self._measure(self._broadcast(state_dict))
                if measurement.fingerprint != weights:
                    raise ValueError("The model's `state_dict` changes when it is put in eval mode.")
                self.ledger.hold(measurement, self._reuse)
            except Exception as error:
                self.ledger.fail(weights, error)
        result = self.result_for(weights) if first else ""
        stored = self._broadcast(to_plain(result) if isinstance(result, Record) else result)
        if not first:
            result = self.ledger.results[weights] = stored if isinstance(stored, str) else self.ledger.take(stored)
        return result

    # The end

    def _finish(self) -> Record | str:
        """Make sure of a result for rank 0's weights as they are now."""
        weights = self._broadcast(fingerprint(self._model.state_dict()) if self.trainer.is_global_zero else "")
        result = self._ensure(weights, None)
        self.publish(result if isinstance(result, Record) else None)
        return result

    def finish_validate(self) -> None:
        if self.job.dataloader is None and self._validation is None:
            raise MisconfigurationException("Validation did not run, so there are no examples to calibrate on.")
        if not isinstance(result := self._finish(), Record):
            self.ledger.news.clear()
            raise ValueError(result)
        self.announce()

    def finish_fit(self) -> None:
        self._note_reuse(self.job.dataloader)  # Resuming a finished run skips `on_train_start`.
        self._training = False
        final, problems = self._finish(), list[str]()
        news, self.ledger.news = self.ledger.news, []
        paths = uncalibrated_paths(self.trainer, self.io.written, self.name, every=self.job.dataloader is not None)
        for path in self._broadcast(paths):
            # Only rank 0 touches the files, so they need not be on a shared disk.
            file = SavedFile(path, problems)
            weights = self._broadcast(
                file.read(self.name, self.job.weights_only) if self.trainer.is_global_zero else None
            )
            if weights is not None:
                file.write(self.name, self._ensure(weights, file.checkpoint.get("state_dict")))
        # The logs end with the final weights' values, and an earlier checkpoint's would be mistaken for them.
        earlier, self.ledger.news = self.ledger.news, news
        self.announce()
        if isinstance(final, Record):
            self.reporter.log(self.job.logged(final), to_loggers=False)
        self.reporter.warn(*problems, *(message for result in (final, *earlier) for message in messages_of(result)))
