"""A ``fit`` or ``validate`` that calibrates on the split given as ``dataloader=``, in passes of our own at its end."""

from collections.abc import Iterable
from functools import cached_property

from lightning.pytorch import LightningModule

from lightning_crc.callbacks import saved_files, trial
from lightning_crc.callbacks.calibration_run import CalibrationRun, Phase
from lightning_crc.callbacks.dealing import part_for_this_rank
from lightning_crc.measure import datamodules, splits
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.loaders import LoaderPart


class OwnSplitRun(CalibrationRun):
    """Of each validation only one batch is watched, for our own pass to be compared with."""

    _has_watched_a_batch = False
    _has_seen_scores = False

    @cached_property
    def _own_loader(self) -> Iterable[object]:
        given = self.spec.dataloader
        assert given is not None
        if not isinstance(given, str):
            return given
        owner = datamodules.owner_of(given, getattr(self.trainer, "datamodule", None), self.model)
        return datamodules.loader_from(owner, given)

    def loader(self) -> Iterable[object]:
        return self._own_loader

    def _is_validation_data(self, loader: object) -> bool:
        return splits.overlaps(self.ranks.gather(splits.beside(loader, self.trainer.val_dataloaders)))

    def start(self) -> None:
        super().start()
        if self.phase is Phase.VALIDATE:
            self.store.clear()

    def _try_before_training(self) -> None:
        self._refuse_too_many_examples(self.loader())
        if not self._rehearse_if_model_scores():
            trial.rehearse_labels(self, part_for_this_rank(self.loader(), self.ranks, limit=1))
        if self.spec.weights_only and saved_files.keeps_objects(self.model):
            self.reporter.warn(saved_files.NEEDS_TRUST)

    def _rehearse_if_model_scores(self) -> bool:
        """Raise what is wrong with the wiring, and give False for a model that may need training before it scores."""
        scored_in_sanity_check = any(self.ranks.gather(self._has_seen_scores))
        try:
            measurement = self._measure_one_batch()
        except Exception as error:
            if scored_in_sanity_check or not trial.training_may_cure(error, self):
                raise
            return False
        if any(self.ranks.gather(trial.has_no_scores_yet(measurement))):
            return False
        self._rehearse(measurement)
        return True

    def _check_split_without_training(self) -> None:
        self._check_split(self.loader())

    def start_validation(self) -> None:
        collector = Collector(self.spec.new_metric(), self.spec.reader, LoaderPart((), limit=1))
        self._collectors = {self.spec.dataloader_idx: collector}
        self._has_watched_a_batch = False
        self.replay.start_validation()

    def _collector_for(self, dataloader_idx: int) -> Collector | None:
        if self._has_watched_a_batch:
            return None
        return super()._collector_for(dataloader_idx)

    def end_batch(self, batch: object, outputs: object, dataloader_idx: int) -> None:
        super().end_batch(batch, outputs, dataloader_idx)
        if dataloader_idx == self.spec.dataloader_idx:
            self._has_watched_a_batch = True

    def end_validation(self, log_module: LightningModule | None = None, *, is_sanity_check: bool = False) -> None:
        collector = self._collectors.pop(self.spec.dataloader_idx, None)
        self._has_seen_scores = collector is not None and collector.scores.first_batch is not None
        self.replay.end_validation(collector)
