"""What one callback calibrates, and on which data. It does not change from run to run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_crc.arguments import check_choice, check_name, check_whole_number
from lightning_crc.calibration.record import Record
from lightning_crc.callbacks.joining import Measurement
from lightning_crc.callbacks.reporter import LoggedValues
from lightning_crc.losses.metric import ExampleMetric
from lightning_crc.measure.batches import BatchReader
from lightning_crc.measure.loaders import check_loader

Solver = Callable[[bool], Record]
"""Calibrates a measurement, with or without a progress bar."""


@dataclass(frozen=True)
class HeldOutResult:
    """What ``trainer.test`` logs of a record, and warns about."""

    values: LoggedValues
    warnings: list[str]


@dataclass(kw_only=True)
class CalibrationSpec(ABC):
    """The callback's arguments, and the steps that differ between a threshold and a debiasing."""

    reader: BatchReader
    given_name: str | None
    dataloader: Iterable[object] | str | None
    dataloader_idx: int
    weights_only: bool

    def __post_init__(self) -> None:
        if self.dataloader is not None and not isinstance(self.dataloader, str):
            check_loader(self.dataloader)
        if isinstance(self.dataloader, Iterator):
            raise ValueError("`dataloader` is run many times, which an iterator cannot be. Pass the DataLoader itself.")
        check_choice("weights_only", self.weights_only, (True, False))
        check_whole_number("dataloader_idx", self.dataloader_idx, 0)
        if self.given_name is not None:
            self.given_name = check_name(self.given_name)

    @abstractmethod
    def default_names(self) -> list[str]:
        """Give the names to try, from the shortest to the one most likely to be unique."""

    @abstractmethod
    def new_metric(self, record: Record | None = None) -> ExampleMetric:
        """Give an empty metric for calibrating, or for evaluating ``record``."""

    @abstractmethod
    def solver_for(self, measurement: Measurement) -> Solver:
        """Raise on bad values now, and leave calibrating for later."""

    def rehearse(self, measurement: Measurement) -> None:
        """Raise, from a few examples, what calibrating on all of them would."""
        self.solver_for(measurement)

    @abstractmethod
    def logged(self, record: Record) -> LoggedValues:
        """Give the values to log for a new record."""

    @abstractmethod
    def evaluate(self, record: Record, measurement: Measurement) -> HeldOutResult:
        """Apply ``record`` to held-out rows."""

    def adopt(self, record: Record) -> Record:
        """Give a record from a file or another process whatever could not be stored with it."""
        return record

    def name_among(self, specs: Sequence["CalibrationSpec"]) -> str:
        """Give a name that no other callback of the Trainer has. ``specs`` includes this one."""
        taken = [spec.given_name for spec in specs if spec.given_name]
        if self.given_name is not None:
            if taken.count(self.given_name) > 1:
                raise MisconfigurationException(
                    f"Two callbacks are named {self.given_name!r}. Give each its own `name`."
                )
            return self.given_name
        for spec in specs:
            if spec is not self and not spec.given_name:
                taken += spec.default_names()
        for name in self.default_names():
            if name not in taken:
                return name
        position = [spec is self for spec in specs].index(True)
        return f"{self.default_names()[0]}_{position}"
