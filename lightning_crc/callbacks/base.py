"""Lightning's hooks, each handed on to the run."""

from typing import Any, Generic, TypeVar, cast

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback

from lightning_crc.calibration.record import Record
from lightning_crc.callbacks.checkpoint_io import CalibratingIO
from lightning_crc.callbacks.job import Job
from lightning_crc.callbacks.ledger import Ledger
from lightning_crc.callbacks.run import Run
from lightning_crc.callbacks.trainer_settings import ranks_may_skip_evaluation, was_spawned

R = TypeVar("R", bound=Record)


class CalibrationCallback(Callback, Generic[R]):
    """Measure during validation, finish after ``fit`` and ``validate``, and apply the result under ``test``.

    Lightning calls no validation or test hook on a rank whose loader is empty. Where that may happen, the ranks meet
    in the next hook that all of them reach.
    """

    _run: Run  # From the first `setup` on.

    def __init__(self, job: Job) -> None:
        self._job, self._ledger = job, Ledger(job)

    @property
    def name(self) -> str:
        """The name in checkpoints and logs. Defaults that collide get their settings appended when a run starts."""
        return self._ledger.name

    @property
    def calibration(self) -> R | None:
        """The result for the weights that the last run ended with, or during a run for those in memory, or None."""
        self._ledger.receive()
        return cast(R | None, self._run.current() if hasattr(self, "_run") else self._ledger.latest)

    @property
    def state_key(self) -> str:
        return self._generate_state_key(name=self._job.given_name or self._job.default_names()[-1])

    def _attach(self, trainer: Trainer, stage: str | None) -> None:
        peers = [one for one in getattr(trainer, "callbacks", ()) if isinstance(one, CalibrationCallback)]
        self._ledger.name = self._job.name_among([peer._job for peer in peers])
        self._run = Run(type(self).__name__, self._ledger, trainer, CalibratingIO.install(trainer), stage)
        self._run.io.sources = [peer._run for peer in peers if peer._is_attached_to(trainer)]

    def _is_attached_to(self, trainer: Trainer) -> bool:
        return hasattr(self, "_run") and self._run.trainer is trainer

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._ledger.receive(was_spawned(trainer))
        self._attach(trainer, stage)
        self._run.start()

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        # The parent of spawned processes never runs `setup`, and can still save after `fit`.
        self._ledger.receive()
        if not self._is_attached_to(trainer):
            self._attach(trainer, None)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._run.start_fit()

    def on_sanity_check_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if ranks_may_skip_evaluation(trainer):
            self._run.end_validation(sanity=True)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._run.start_training()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._run.start_validation()

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._run.start_batch(batch, dataloader_idx)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._run.add_batch(batch, outputs, dataloader_idx)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not ranks_may_skip_evaluation(trainer):
            self._run.end_validation(pl_module, sanity=trainer.sanity_checking)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._run.stage == "validate" and not ranks_may_skip_evaluation(trainer):
            self._run.finish_validate()  # Before a data module's `teardown` closes its files.

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if ranks_may_skip_evaluation(trainer):
            self._run.end_validation()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Weight averaging changes the weights as late as `on_train_end`, and asynchronous saves are complete by now.
        self._run.finish_fit()

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._run.recall()

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._run.start_test()

    on_test_batch_start, on_test_batch_end = on_validation_batch_start, on_validation_batch_end

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not ranks_may_skip_evaluation(trainer):
            self._run.end_test(pl_module)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        if self._is_attached_to(trainer):
            self._run.stop_watching()

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "validate":
            self._run.end_validation()
            self._run.finish_validate()
        elif stage == "test" and ranks_may_skip_evaluation(trainer):
            self._run.recall()
            self._run.end_test()
