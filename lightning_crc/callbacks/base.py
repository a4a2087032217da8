"""Lightning's hooks, which both callbacks share. Each one is handed to the run that ``setup`` made."""

from typing import Generic, TypeVar, cast

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback

from lightning_crc.calibration.record import Record
from lightning_crc.callbacks.calibration_run import CalibrationRun, Phase
from lightning_crc.callbacks.checkpoint_io import Checkpoint
from lightning_crc.callbacks.own_split_run import OwnSplitRun
from lightning_crc.callbacks.results import ResultStore
from lightning_crc.callbacks.run import Run
from lightning_crc.callbacks.spec import CalibrationSpec
from lightning_crc.callbacks.testing import HeldOutRun
from lightning_crc.callbacks.trainer_settings import ranks_may_skip_evaluation, was_spawned
from lightning_crc.callbacks.validation_run import ValidationRun

R = TypeVar("R", bound=Record)

_FIRST_PHASES = {"fit": Phase.BEFORE_TRAINING, "validate": Phase.VALIDATE}


class CalibrationCallback(Callback, Generic[R]):
    """Measure during validation, finish after ``fit`` and ``validate``, and apply the result under ``test``.

    Lightning calls no validation or test hook on a rank whose loader is empty. Where that may happen, the ranks meet
    in the next hook that all of them reach.
    """

    def __init__(self, spec: CalibrationSpec) -> None:
        self._spec = spec
        self._store = ResultStore(spec)
        self._run: Run | None = None
        self._outer_runs: list[Run] = []  # Those that wait while a hook of theirs runs another Trainer.

    @property
    def name(self) -> str:
        """The name in checkpoints and logs. Defaults that collide get their settings appended when a run starts."""
        return self._store.name

    @property
    def calibration(self) -> R | None:
        """The result for the weights that the last run ended with, or None.

        During a run it is the result for the weights in memory. If those have been validated and not yet saved,
        asking for it calibrates them.
        """
        self._store.receive_from_children()
        if self._run is not None and self._run.is_under_way:
            return cast(R | None, self._run.calibrate_current_weights())
        return cast(R | None, self._store.latest)

    @property
    def state_key(self) -> str:
        return self._generate_state_key(name=self._spec.given_name or self._spec.default_names()[-1])

    @property
    def _calibrating(self) -> CalibrationRun:
        assert isinstance(self._run, CalibrationRun)
        return self._run

    def _attach(self, trainer: Trainer, stage: str) -> Run:
        callbacks = getattr(trainer, "callbacks", ())
        peers = [callback for callback in callbacks if isinstance(callback, CalibrationCallback)]
        self._store.name = self._spec.name_among([peer._spec for peer in peers])
        self._run = self._new_run(trainer, stage)
        runs = [peer._run_of(trainer) for peer in peers]
        self._run.io.providers = [run for run in runs if run is not None]
        return self._run

    def _new_run(self, trainer: Trainer, stage: str) -> Run:
        callback_class = type(self).__name__
        if stage == "test":
            return HeldOutRun(callback_class, self._store, trainer)
        if stage not in _FIRST_PHASES:
            return Run(callback_class, self._store, trainer)
        if self._spec.dataloader is None:
            return ValidationRun(callback_class, self._store, trainer, _FIRST_PHASES[stage])
        return OwnSplitRun(callback_class, self._store, trainer, _FIRST_PHASES[stage])

    def _run_of(self, trainer: Trainer) -> Run | None:
        if self._run is not None and self._run.trainer is trainer:
            return self._run
        return None

    # Every stage

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if was_spawned(trainer):
            self._store.inherit_from_earlier_children()
        else:
            self._store.receive_from_children()
        if self._run is not None and self._run.is_under_way and self._run.trainer is not trainer:
            self._outer_runs.append(self._run)
        self._attach(trainer, stage).start()

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: Checkpoint) -> None:
        # The parent of spawned processes never runs `setup`, and can still save after `fit`.
        self._store.receive_from_children()
        if self._run_of(trainer) is None:
            self._attach(trainer, "saving")

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        run = self._run_of(trainer)
        if run is not None:
            run.stop_watching()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "validate":
            self._calibrating.end_validation()
            self._calibrating.finish_validate()
        elif isinstance(self._run, HeldOutRun) and ranks_may_skip_evaluation(trainer):
            self._run.recall()
            self._run.end_test()
        if self._outer_runs:
            self._run = self._outer_runs.pop()

    # Training

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._calibrating.start_fit()

    def on_sanity_check_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if ranks_may_skip_evaluation(trainer):
            self._calibrating.end_validation(is_sanity_check=True)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._calibrating.start_training()

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int) -> None:
        self._calibrating.data_checks.see_training_batch(batch)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._calibrating.data_checks.mark_weights()
        if ranks_may_skip_evaluation(trainer):
            self._calibrating.end_validation()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Weight averaging changes the weights as late as `on_train_end`, and asynchronous saves are complete by now.
        self._calibrating.finish_fit()

    # Validation

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._calibrating.data_checks.mark_weights()
        self._calibrating.start_validation()

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._calibrating.data_checks.see_validation_batch(batch)
        self._calibrating.start_batch(batch, dataloader_idx)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: object,
        batch: object,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._calibrating.end_batch(batch, outputs, dataloader_idx)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not ranks_may_skip_evaluation(trainer):
            self._calibrating.end_validation(pl_module, is_sanity_check=trainer.sanity_checking)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._calibrating.phase is Phase.VALIDATE and not ranks_may_skip_evaluation(trainer):
            self._calibrating.finish_validate()  # Before a data module's `teardown` closes its files.

    # Testing and predicting

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(self._run, HeldOutRun):  # Not where a hook of `fit` runs the test loop itself.
            self._run.start_test()

    def on_test_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: object, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if isinstance(self._run, HeldOutRun):
            self._run.start_batch(batch, dataloader_idx)

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: object,
        batch: object,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if isinstance(self._run, HeldOutRun):
            self._run.end_batch(batch, outputs, dataloader_idx)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if isinstance(self._run, HeldOutRun) and not ranks_may_skip_evaluation(trainer):
            self._run.end_test(pl_module)

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert self._run is not None
        self._run.recall()
