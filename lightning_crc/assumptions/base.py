"""The interface of an assumption, and the evidence that it is shown.

An assumption is asked at four moments, and answers with the ``Check`` values that the evidence gives. It keeps no
state. The command's readers find their evidence in files, and call the functions of ``files.py``.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from lightning.pytorch import LightningModule, Trainer

from lightning_crc.assumptions.comparison import Comparison
from lightning_crc.calibration.checks import Check
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.examples import PassExamples
from lightning_crc.measure.history import IndexOverlap
from lightning_crc.measure.restore import Numbers
from lightning_crc.measure.splits import IndicesRead


@dataclass(frozen=True, kw_only=True)
class SplitEvidence:
    """How the calibration data stands to the data that made the model.

    Attributes:
        trainer: The one that runs the callback. None in ``calibrate_model``.
        is_validation_data: Whether the calibration examples are, or include, those of validation.
        beside_training: The calibration loader's indices beside those of the training loaders.
        loaded_checkpoint_was_steered: Whether the run began from a checkpoint that validation data may have shaped.
        earlier_run_was_steered: Whether ``validate`` follows a run of this callback in which it may have.
        trained_earlier: For each rank, how the calibration indices stand to those that the module was trained on.
    """

    trainer: Trainer | None
    is_validation_data: bool
    beside_training: Sequence[list[IndicesRead]] = ()
    loaded_checkpoint_was_steered: bool = False
    earlier_run_was_steered: bool = False
    trained_earlier: Sequence[IndexOverlap] = ()


@dataclass(frozen=True, kw_only=True)
class ExampleEvidence:
    """The examples that were measured, on all ranks together.

    Attributes:
        comparison: How they stand to those that trained and validated the model.
        split_was_redrawn: Whether a resumed ``fit`` has another calibration set than its checkpoint had.
    """

    examples: PassExamples
    comparison: Comparison
    split_was_redrawn: bool = False


@dataclass(frozen=True, kw_only=True)
class FileEvidence:
    """A checkpoint that is about to get a calibration, while the model holds its weights.

    Attributes:
        numbers_at_start: The model's numbers outside its ``state_dict`` when ``fit`` began, as a new module has them.
        replays: Tells whether the model, as it is at that moment, gives the scores that were measured.
    """

    model: LightningModule
    checkpoint: Mapping[str, object]
    numbers_at_start: Numbers
    replays: Callable[[], bool]


class Assumption:
    """One thing that a guarantee takes for granted. A subclass answers at the moments when it has evidence."""

    def of_split(self, split: SplitEvidence) -> Iterable[Check]:
        """Judge the calibration data before it is measured. All ranks are shown the same evidence."""
        return ()

    def of_pass(self, collector: Collector) -> Iterable[Check]:
        """Judge one rank's finished pass, in which ``collector.metric`` still holds its rows."""
        return ()

    def of_examples(self, evidence: ExampleEvidence) -> Iterable[Check]:
        """Judge the examples of a whole pass. All ranks are shown the same evidence."""
        return ()

    def of_file(self, file: FileEvidence) -> Iterable[Check]:
        """Judge a checkpoint. What fails here marks every copy of the record of its weights."""
        return ()
