"""One callback's ``fit``, ``validate`` or ``test``: its state, and what happens at each of its hooks."""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_crc.calibration.fingerprint import fingerprint_of, gathered_fingerprint, sharded_modules
from lightning_crc.calibration.record import Record, made_approximate, to_plain
from lightning_crc.callbacks import saved_files, sharding, trainer_settings
from lightning_crc.callbacks.auditor import Auditor
from lightning_crc.callbacks.checkpoint_io import CalibratingIO
from lightning_crc.callbacks.joining import Measurement, RanksDifferError, join
from lightning_crc.callbacks.ledger import Ledger
from lightning_crc.callbacks.passes import Measured, Passes
from lightning_crc.callbacks.ranks import Ranks
from lightning_crc.callbacks.reporter import Reporter
from lightning_crc.exceptions import explain
from lightning_crc.losses.metric import check_size
from lightning_crc.measure import splits
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.loaders import LoaderPart, as_given, distributed_sampler, examples_in, flatten, length
from lightning_crc.measure.model_pass import StepFailedError
from lightning_crc.measure.replay import FirstBatch, tensors_in
from lightning_crc.measure.restore import holding_checkpoint, holding_weights
from lightning_crc.measure.sharded import in_step

_NOT_VALIDATED = "These weights were saved at a step, or in a form, that validation did not see."
_AFTER_TRAINING = "The split given as `dataloader=` is run after training, and has not been run for these weights."
_CHANGED = "The saved model gives other scores than validation saw: something outside its `state_dict` differs."


class Run:
    """Before training starts, and under ``validate``, a failure is an error. Once training has begun, it is a warning
    and a reason in the checkpoint. A rank keeps its errors until all have met, and then all raise.
    """

    def __init__(self, owner: str, ledger: Ledger, trainer: Trainer, io: CalibratingIO, stage: str | None) -> None:
        self.owner, self.ledger, self.trainer, self.io, self.stage = owner, ledger, trainer, io, stage
        self.job, self.name, self.reporter = ledger.job, ledger.name, Reporter(trainer, owner, ledger.name)
        self._auditor = Auditor(self.job, trainer)
        self._ranks, self._passes = Ranks(trainer), Passes(self.job, trainer, self._auditor)
        self._collectors: dict[int, Collector] = {}  # By `dataloader_idx`, while Lightning's loop runs.
        self._weights_at: dict[int, str] = {}  # The fingerprint that the ranks last agreed on, by its step.
        self._reuse: str | None = None  # Why the calibration data may have shaped the weights.
        self._rehearsed = self._training = self._partial = self._watched_one = False

    @property
    def model(self) -> LightningModule:
        return self.trainer.lightning_module

    @property
    def _sharded(self) -> bool:
        return bool(sharded_modules(self.model))

    # Results

    def _result_for(self, weights: str) -> Record | str:
        progress = self.trainer.is_global_zero and self.trainer.progress_bar_callback is not None
        missing = _NOT_VALIDATED if self.job.dataloader is None else _AFTER_TRAINING
        return self.ledger.get(weights, progress) or missing

    def _checked_result_for(self, weights: str) -> Record | str:
        """Give the result of the weights in memory, unless the model has changed in some other way since."""
        witness = self.ledger.witnesses.get(weights)
        if witness is not None and not self._auditor.still_holds(witness):
            self.ledger.discard(weights, _CHANGED)
        return self._result_for(weights)

    def result_for_file(self, checkpoint: dict[str, Any], weights: str) -> Record | str:
        if weights not in self.ledger.witnesses or self._sharded:
            return self._result_for(weights)
        with holding_weights(self.model, checkpoint["state_dict"]):
            return self._as_loaded(self._checked_result_for(weights), checkpoint)

    def _as_loaded(self, result: Record | str, checkpoint: Mapping[str, Any]) -> Record | str:
        witness = self.ledger.witnesses.get(str(getattr(result, "fingerprint", None)))
        if (
            isinstance(result, str)
            or witness is None
            or not (names := self._auditor.unsaved_state(witness, checkpoint))
        ):
            return result
        why = (
            f"the scores depend on {names}, which changed in training and which `load_from_checkpoint` does not restore"
        )
        message = f"The guarantee in the checkpoints is only approximate, because {why}. Use `register_buffer` for it."
        self.ledger.news.append(message)
        return made_approximate(replace(result, warnings=(*result.warnings, message)), why)

    def _hold(self, measurement: Measurement, witness: FirstBatch | None) -> str:
        """Check and keep a measurement on rank 0, and give the fingerprint of its weights."""
        self._ranks.on_first(partial(self.ledger.hold, measurement, self._reuse, witness))
        return str(measurement.fingerprint)

    def _shared_result_for(self, weights: str) -> Record | str:
        """Calibrate on rank 0, which alone has the rows, and enter the result on every rank."""

        def calibrate() -> dict[str, Any] | str:
            return result if isinstance(result := self._result_for(weights), str) else to_plain(result)

        stored = self._ranks.on_first(calibrate)
        if self.trainer.is_global_zero:
            return self._result_for(weights)
        self.ledger.discard(weights, str(stored))
        return stored if isinstance(stored, str) else self.ledger.take(stored)

    def current(self) -> Record | None:
        if self.stage is None or self.trainer.state.finished or self.trainer.interrupted:
            return self.ledger.latest
        if not self._sharded:
            result = self._result_for(fingerprint_of(self.model))
        else:  # One rank may ask alone, and cannot hash the weights.
            result = self.ledger.latest or self._result_for(self._weights_at.get(self.trainer.global_step, ""))
        return result if isinstance(result, Record) else None

    def recall(self) -> Record | str:
        # It is not sent to the parent of spawned processes, whose weights a `ckpt_path` here does not change.
        return self.ledger.recall(self.model, self.io.loaded)

    def _publish(self, record: Record | None) -> None:
        self.ledger.latest = record
        if self.trainer.local_rank == 0 and trainer_settings.was_spawned(self.trainer):
            self.ledger.send_to_parent()

    def announce(self, through: LightningModule | None = None) -> None:
        """Log new results and warn about them. Those of weights that are still being trained wait for the end."""
        news, self.ledger.news = self.ledger.news, []
        for result in news:
            if isinstance(result, Record):
                self.reporter.log(self.job.logged(result), through)
            if isinstance(result, str):
                self.reporter.warn(result, interim=self._training)
            elif not self._training:
                self.reporter.summarise(result.warnings)

    # Before training

    def start(self) -> None:
        sharding.refuse_unsupported(self.trainer)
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

    def start_fit(self) -> None:
        sharding.refuse_other_sharding(self.trainer)
        self._publish(None)  # A parent process must not keep the result of an earlier run.
        self._auditor.note_new_module()

    def start_training(self) -> None:
        loader, own_split = self._passes.loader(), self.job.dataloader is not None
        if not own_split and all(size == 0 for size in self._ranks.gather(length(loader))):
            raise MisconfigurationException("The validation loader is empty, so there is nothing to calibrate on.")
        if not own_split and self._sharded:
            sharding.refuse_uneven(self._ranks, loader)
        if self.job.reader.unit is None and (own_split or repr(self.trainer.limit_val_batches) == "1.0"):
            ranks = getattr(distributed_sampler(loader), "num_replicas", 1)
            check_size(self.job.new_metric(), max(self._ranks.gather((examples_in(loader) or 0) * ranks)))
        self._training = True
        if own_split:
            self._rehearse(*self._passes.measure(training=True, limit=1))
            if self.job.weights_only and saved_files.keeps_objects(self.model):
                self.reporter.warn(saved_files.NEEDS_TRUST)
        elif not self._rehearsed and not isinstance(loader, Iterator):
            with suppress(StepFailedError):  # It may need the hooks of a real validation.
                measurement, witness = self._passes.measure(training=True, limit=1)
                # An untrained model's NaN may pass, and only the sanity check is asked to refuse it.
                if not any(
                    self._ranks.gather(any(one.isnan().any() for one in tensors_in(witness and witness.scores)))
                ):
                    self._rehearse(measurement, witness)
        self._note_reuse(loader)

    def _rehearse(self, measurement: Measurement, witness: FirstBatch | None) -> None:
        self._ranks.on_first(partial(self.job.rehearse, measurement))
        self.reporter.warn(*replace(measurement.findings, notes=[]).warnings())
        self._rehearsed = True

    def _note_reuse(self, loader: Any) -> None:
        """Record, and say once, why the calibration data may have shaped the weights or may count twice."""
        trainer, validating = self.trainer, self.stage == "validate"
        with_training = self._passes.beside(loader, trainer.train_dataloader)
        with_validation = self._passes.beside(loader, None if validating else trainer.val_dataloaders)
        fix = "Pass a split kept for calibration alone as `dataloader=`."
        if splits.differs_by_rank(with_training):
            self._reuse, fix = "the ranks have split the data differently", "Seed the split alike on all ranks."
        elif splits.overlaps(with_training):
            self._reuse = "examples of the calibration data are also in the training data"
        elif self.job.dataloader is None or splits.overlaps(with_validation):
            self._reuse = self._reuse or trainer_settings.validation_reuse(trainer)
            earlier = [result.guarantee for result in self.ledger.results.values() if isinstance(result, Record)]
            if self.io.loaded_reuse or (validating and "approximate" in earlier):
                self._reuse = self._reuse or "the validation set may also have steered the training of these weights"
        if self._reuse is not None:
            self.reporter.warn(f"The guarantee is only approximate, because {self._reuse}. {fix}")

    # Lightning's validation and test loops

    def start_validation(self) -> None:
        trainer, index, own_split = self.trainer, self.job.dataloader_idx, self.job.dataloader is not None
        loaders = flatten(trainer.val_dataloaders)
        if own_split:  # One batch is watched, to check our own pass against.
            seen = LoaderPart((), limit=1)
        else:
            if self._sharded:
                sharding.refuse_uneven(self._ranks, self._passes.loader())
            seen = as_given(self._passes.loader(), None if trainer.sanity_checking else trainer.num_val_batches[index])
            seen = replace(seen, combined=tuple(loaders) if len(loaders) > 1 else ())
        hashing = own_split or not trainer.sanity_checking
        self._collectors = {index: Collector(self.job.new_metric(), self.job.reader, seen, hash_weights=hashing)}
        self._partial, self._watched_one = trainer_settings.resumes_validation(trainer), False
        self._auditor.start_validation()

    def _collecting(self, dataloader_idx: int) -> Collector | None:
        collector = self._collectors.get(dataloader_idx)
        only_watching = self.job.dataloader is not None and self.stage != "test"
        return None if collector is None or (only_watching and self._watched_one) else collector

    def start_batch(self, batch: Any, dataloader_idx: int) -> None:
        for collector in self._collectors.values() if dataloader_idx else ():
            collector.shard = replace(collector.shard, combined=())  # The loaders take turns.
        if (current := self._collecting(dataloader_idx)) is not None:
            current.watch_step(self.model, "test_step" if self.stage == "test" else "validation_step", batch)

    def add_batch(self, batch: Any, outputs: Any, dataloader_idx: int) -> None:
        if (collector := self._collecting(dataloader_idx)) is not None:
            self._watched_one = True
            with collector.keeping_errors(), in_step(self.model, self._ranks.gather):
                collector.add(self.model, batch, outputs, self.trainer)

    def stop_watching(self) -> None:
        self._auditor.stop_watching()
        for collector in self._collectors.values():
            collector.stop_watching()

    def end_validation(self, through: LightningModule | None = None, *, sanity: bool = False) -> None:
        collector = self._collectors.pop(self.job.dataloader_idx, None)
        self._auditor.note_validation(collector)
        if self.job.dataloader is not None or not any(self._ranks.gather(collector is not None)):
            return
        if sanity:
            self._rehearse(*self._validated(collector))
            return
        self._passes.validation = as_given(()) if collector is None else collector.shard
        if self.stage == "validate":
            self._note_reuse(self._passes.validation.batches)
        watched = trainer_settings.watched_keys(self.trainer, self.reporter.prefix)
        try:
            weights = self._hold(*self._validated(collector))
            self._weights_at = {self.trainer.global_step: weights}
            # One process can wait until the result is wanted. Of several, any one may want it alone.
            result = self._shared_result_for(weights) if watched or self._ranks.count > 1 else None
            if isinstance(result, Record) and not self.trainer.is_global_zero:
                self.ledger.news.append(result)
        except Exception as error:
            if self.stage == "validate":
                raise
            result = self.ledger.fail(collector.fingerprint if collector else None, error)
        except KeyboardInterrupt:
            if self._training:
                saved_files.save_interrupted(self.trainer)
            raise
        if isinstance(result, str):  # A monitor must find a value, and not that of earlier weights.
            self.reporter.log({key.removeprefix(self.reporter.prefix): math.nan for key in watched}, through)
        if watched or self.stage != "validate":
            self.announce(through if watched else None)

    def _validated(self, collector: Collector | None) -> Measured:
        if not any(self._ranks.gather(self._partial)):
            # DDP leaves buffers unsynced under manual optimisation, and in the middle of gradient accumulation.
            with suppress(RanksDifferError):
                return join(self._ranks, collector), None if collector is None else collector.finder.witness
        return self._passes.measure(training=self._training)

    def start_test(self) -> None:
        result = self.recall()
        if self._sharded and len(set(self._ranks.gather(isinstance(result, Record)))) > 1:
            result = "Under FSDP each rank has buffers of its own. Pass `ckpt_path=`, which gives all of them the same."
        if not isinstance(result, Record):
            self.reporter.warn(f"No calibration of these weights is loaded, so no test risk is logged. {result}")
            return
        for index, loader in enumerate(flatten(self.trainer.test_dataloaders)):
            if self._sharded:
                sharding.refuse_uneven(self._ranks, loader)
            seen = as_given(loader, self.trainer.num_test_batches[index])
            self._collectors[index] = Collector(self.job.new_metric(result), self.job.reader, seen, hash_weights=False)

    def end_test(self, through: LightningModule | None = None) -> None:
        loaders = max(self._ranks.gather(len(self._collectors)))
        for index in range(loaders):
            measurement = join(self._ranks, self._collectors.pop(index, None))
            values, messages = self._ranks.on_first(partial(self.ledger.evaluate, measurement))
            suffix = f"/dataloader_idx_{index}" if loaders > 1 else ""
            self.reporter.log({f"test_{key}{suffix}": value for key, value in values.items()}, through)
            self.reporter.warn(*messages)

    def _ensure(self) -> Record | str:
        """Give the result for rank 0's model on all ranks, after a pass of our own if there is none yet."""
        hashing = self.trainer.is_global_zero or self._sharded
        weights = self._ranks.broadcast(gathered_fingerprint(self.model) if hashing else "")
        if not self._ranks.on_first(lambda: isinstance(self._checked_result_for(weights), Record)):
            try:
                if self._hold(*self._passes.measure(training=self._training)) != weights:
                    raise ValueError("The model's `state_dict` changes when it is put in eval mode.")
            except Exception as error:
                self.ledger.fail(weights, error)
        return self._shared_result_for(weights)

    # The end

    def _finish(self) -> Record | str:
        result = self._ensure()
        self._publish(result if isinstance(result, Record) else None)
        return result

    def finish_validate(self) -> None:
        if self.job.dataloader is None and self._passes.validation is None:
            raise MisconfigurationException("Validation did not run, so there are no examples to calibrate on.")
        if not isinstance(result := self._finish(), Record):
            self.ledger.news.clear()
            raise ValueError(result)
        self.announce()

    def finish_fit(self) -> None:
        if not self._training:  # Resuming a finished run skips `on_train_start`.
            self._note_reuse(self._passes.own_loader)
        self._training = False
        final, problems = self._finish(), list[str]()
        news, self.ledger.news = self.ledger.news, []
        every = self.job.dataloader is not None
        if self._sharded and sharding.mixes_buffers(self._ranks, self.trainer):
            problems.append(sharding.BUFFERS_MIXED)
        if paths := self._ranks.broadcast(
            saved_files.uncalibrated_paths(self.trainer, self.io.written, self.name, every=every)
        ):
            self._auditor.check_pass()
            for path in paths:
                self._complete(saved_files.SavedFile(path, self.job.weights_only, problems))
            self._ranks.on_first(partial(saved_files.tell_loggers, self.trainer))  # The others wait for the files.
        # The logs end with the final weights' values, and an earlier checkpoint's would be mistaken for them.
        earlier, self.ledger.news = self.ledger.news, []
        for record in (result for result in news if isinstance(result, Record)):
            self.reporter.log(self.job.logged(record))
        if isinstance(final, Record):
            self.reporter.log(self.job.logged(final), to_loggers=False)
        self.reporter.warn(*problems, *(result for result in (*news, final, *earlier) if isinstance(result, str)))
        kept = {path: self.ledger.results.get(entry.weights) for path, entry in self.io.written.items()}
        others = {f"the checkpoint {os.path.basename(path)}": result for path, result in kept.items()}
        others |= {f"earlier checkpoint {number}": result for number, result in enumerate(earlier, 1)}
        self.reporter.summarise(
            getattr(final, "warnings", ()), {which: getattr(one, "warnings", ()) for which, one in others.items()}
        )

    def _complete(self, file: saved_files.SavedFile) -> None:
        """Add its calibration to a file. Only rank 0 touches it, so it need not be on a shared disk."""
        checkpoint = file.read(self.name, self.model) if self.trainer.is_global_zero else None
        checkpoint = sharding.share_checkpoint(self._ranks, self.model, checkpoint)
        if checkpoint is None:
            return
        with ExitStack() as stack:
            failure = None
            try:
                if checkpoint:
                    stack.enter_context(holding_checkpoint(self.model, checkpoint))
            except Exception as error:
                failure = f"The checkpoint could not be restored to calibrate it. {explain(error)}"
                self.ledger.news.append(failure)
            result = next(filter(None, self._ranks.gather(failure)), None) or self._ensure()
            file.write(self.name, self._as_loaded(result, checkpoint) if checkpoint else result)
