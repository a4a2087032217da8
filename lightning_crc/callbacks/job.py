"""What one callback calibrates, and on which data. It does not change from run to run."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_crc.arguments import check_choice, check_name, check_whole_number
from lightning_crc.calibration.record import Record
from lightning_crc.callbacks.joining import Measurement
from lightning_crc.losses.metric import ExampleMetric
from lightning_crc.measure.batches import BatchReader
from lightning_crc.measure.loaders import check_loader

Solver = Callable[[bool], Record]
"""Calibrates a measurement, with or without a progress bar."""


@dataclass
class Job(ABC):
    reader: BatchReader
    given_name: str | None
    dataloader: Any
    dataloader_idx: int
    weights_only: bool

    def __post_init__(self) -> None:
        if self.dataloader is not None and not isinstance(self.dataloader, str):
            check_loader(self.dataloader)
        if isinstance(self.dataloader, Iterator):
            raise ValueError("`dataloader` is run many times, which an iterator cannot be. Pass the DataLoader itself.")
        check_choice("weights_only", self.weights_only, (True, False))
        check_whole_number("dataloader_idx", self.dataloader_idx, 0)
        self.given_name = None if self.given_name is None else check_name(self.given_name)

    @abstractmethod
    def default_names(self) -> list[str]:
        """Give the names to try, from the shortest to the one most likely to be unique."""

    @abstractmethod
    def new_metric(self, record: Record | None = None) -> ExampleMetric:
        """Give an empty metric for calibrating, or for evaluating ``record``."""

    @abstractmethod
    def check(self, measurement: Measurement) -> Solver:
        """Raise on bad values now, and leave calibrating for later."""

    def rehearse(self, measurement: Measurement) -> None:
        """Raise, from a few examples, what calibrating on all of them would."""
        self.check(measurement)

    @abstractmethod
    def logged(self, record: Any) -> dict[str, Any]:
        """Give the values to log for a new record. A dict value is logged under each of its keys."""

    @abstractmethod
    def evaluate(self, record: Any, measurement: Measurement) -> tuple[dict[str, Any], list[str]]:
        """Give the values to log for ``record`` on held-out rows, and the warnings."""

    def adopt(self, record: Record) -> Record:
        """Give a record from a file or another process whatever could not be stored with it."""
        return record

    def name_among(self, jobs: list["Job"]) -> str:
        taken = [job.given_name for job in jobs if job.given_name]
        if self.given_name is not None:
            if taken.count(self.given_name) > 1:
                raise MisconfigurationException(
                    f"Two callbacks are named {self.given_name!r}. Give each its own `name`."
                )
            return self.given_name
        taken += [name for job in jobs if job is not self and not job.given_name for name in job.default_names()]
        numbered = f"{self.default_names()[0]}_{[job is self for job in jobs].index(True)}"
        return next((name for name in self.default_names() if name not in taken), numbered)
