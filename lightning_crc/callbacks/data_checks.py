"""Gathering a run's evidence about its data, and showing it to the assumptions. All ranks must make the same calls."""

from lightning_crc.assumptions.base import ExampleEvidence, SplitEvidence
from lightning_crc.assumptions.comparison import compare
from lightning_crc.assumptions.registry import check_examples, check_split
from lightning_crc.assumptions.selection import uses_of_validation
from lightning_crc.assumptions.split_digest import SplitDigest
from lightning_crc.calibration.checks import Check
from lightning_crc.callbacks.joining import Measurement
from lightning_crc.callbacks.results import record_in
from lightning_crc.callbacks.run import Run
from lightning_crc.measure import history, splits
from lightning_crc.measure.batches import overrides
from lightning_crc.measure.history import History
from lightning_crc.measure.loaders import flatten, holds_one_item
from lightning_crc.measure.model_pass import TRANSFER_HOOKS


class DataChecks:
    """Note the batches of training in the model's history, and compare the calibration data with that."""

    def __init__(self, run: Run, *, is_fitting: bool) -> None:
        self._run = run
        self._is_fitting = is_fitting
        self._training: History | None = None  # From the start of training on.
        self.split_checks: list[Check] = []
        self.step_checks: list[Check] = []  # What the validation step has done to the model, which no pass undoes.
        self._indices: SplitDigest | None = None
        self._content: SplitDigest | None = None

    # Training

    def start_training(self) -> None:
        run = self._run
        loaders = flatten(run.trainer.train_dataloader)
        self._training = history.start_training(run.model)
        self._training.add_training_loaders(loaders)
        self._training.is_unaugmented = all(map(splits.gives_stored_examples, loaders)) and not self._changes_batches()
        if uses_of_validation(run.trainer) or run.io.loaded.was_steered:
            self._training.was_steered = True

    def _changes_batches(self) -> bool:
        owners = (self._run.model, getattr(self._run.trainer, "datamodule", None))
        return any(overrides(owner, hook) for owner in owners for hook in TRANSFER_HOOKS)

    def see_training_batch(self, batch: object) -> None:
        if self._training is not None:
            self._training.add_training_batch(batch, self._run.spec.reader.unit)

    def see_validation_batch(self, batch: object) -> None:
        if self._training is not None and self._training.was_steered:
            self._training.validated.add(batch)

    def mark_weights(self) -> None:
        if self._training is not None:
            self._training.mark_weights(self._run.model)

    def _history(self) -> History | None:
        return self._training or history.history_of(self._run.model)

    # Checking

    def check_split(self, loader: object, *, is_validation_data: bool) -> None:
        """Find out how the calibration data may have shaped the weights."""
        run = self._run
        if holds_one_item(loader):
            loader = None  # Training and calibration may take different nodes of the same graph.
        split = SplitEvidence(
            trainer=run.trainer,
            beside_training=run.ranks.gather(splits.beside(loader, run.trainer.train_dataloader)),
            is_validation_data=is_validation_data,
            loaded_checkpoint_was_steered=run.io.loaded.was_steered,
            earlier_run_was_steered=not self._is_fitting and self._earlier_result_failed_selection(),
            trained_earlier=run.ranks.gather(history.index_overlap(self._history(), loader)),
        )
        self.split_checks = check_split(split)
        self._indices = run.ranks.broadcast(SplitDigest.of_indices(loader))
        self._note_split()

    def _earlier_result_failed_selection(self) -> bool:
        records = filter(None, map(record_in, self._run.store.results.values()))
        return any(record.checks["selection"] == "failed" for record in records)

    def check_examples(self, measurement: Measurement) -> list[Check]:
        """Give the checks of the split, and what the examples of a measurement add to them."""
        run = self._run
        content = SplitDigest.of_examples(measurement.examples)
        if content is not None:
            self._content = content.after(self._content)
        self._note_split()
        evidence = ExampleEvidence(
            examples=measurement.examples,
            comparison=compare(measurement.examples, self._history(), run.spec.reader.unit, run.ranks.gather),
            split_was_redrawn=self._was_redrawn(),
        )
        so_far = self.split_checks + self.step_checks
        return so_far + check_examples(evidence, (*measurement.checks, *so_far))

    def _was_redrawn(self) -> bool:
        resumed = self._run.io.loaded.split_of(self._run.name)
        present = self._indices or self._content
        if not self._is_fitting or resumed is None or present is None:
            return False
        return present.is_another_draw_than(resumed)

    def _note_split(self) -> None:
        """Keep the digest for the checkpoints. After a redraw it stays the first, so that a later resume fails too."""
        if self._was_redrawn():
            self._run.store.split = self._run.io.loaded.split_of(self._run.name)
        elif self._is_fitting:
            self._run.store.split = self._indices or self._content or self._run.io.loaded.split_of(self._run.name)
