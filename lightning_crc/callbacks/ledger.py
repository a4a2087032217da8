"""A callback's results by the fingerprint of their weights. They outlive a run."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import nn

from lightning_crc.calibration.fingerprint import gathered_fingerprint, has_fingerprint, sharded_modules
from lightning_crc.calibration.record import Record, from_plain, made_approximate, to_plain
from lightning_crc.callbacks.job import Job, Solver
from lightning_crc.callbacks.joining import Measurement
from lightning_crc.callbacks.mailbox import Mailbox
from lightning_crc.exceptions import explain
from lightning_crc.measure.isolation import keep_random_state
from lightning_crc.measure.replay import FirstBatch
from lightning_crc.storage.checkpoint import Entry


@dataclass(frozen=True)
class _Waiting:
    weights: str | None
    solve: Solver
    warnings: tuple[str, ...]
    doubt: str | None  # Why the guarantee is only approximate.


class Ledger:
    """Map a fingerprint to its record, or to the reason why there is none. A record is made when it is first wanted.

    Attributes:
        news: Results not yet logged or warned about.
        latest: The record of the weights that the last run ended with.
    """

    def __init__(self, job: Job) -> None:
        self.job, self.name = job, job.given_name or job.default_names()[0]
        self.latest: Record | None = None
        self._mailbox = Mailbox()
        self.clear()

    def clear(self) -> None:
        self.results: dict[str, Record | str] = {}
        self.news: list[Record | str] = []
        self.witnesses: dict[str, FirstBatch] = {}  # That of the latest measurement alone.
        self.units: set[int] = set()  # Those of the latest measurement, which no record or checkpoint holds.
        self._waiting: _Waiting | None = None

    def hold(self, measurement: Measurement, reuse: str | None, witness: FirstBatch | None) -> None:
        """Check a measurement and keep it, in place of any earlier one."""
        solve, doubt = self.job.check(measurement), next(iter(measurement.findings.doubts), reuse)
        if measurement.device.type != "cpu":  # It may wait for a whole epoch, and training needs the device's memory.
            solve = partial(self._solve_on, measurement.device, measurement.to("cpu"))
        self._waiting = _Waiting(measurement.fingerprint, solve, tuple(measurement.findings.warnings()), doubt)
        self.units = measurement.units()
        self.witnesses = {} if witness is None else {str(measurement.fingerprint): witness}
        self.results.pop(str(measurement.fingerprint), None)

    def _solve_on(self, device: torch.device, measurement: Measurement, progress: bool) -> Record:
        return self.job.check(measurement.to(device))(progress)

    def discard(self, weights: str, reason: str) -> None:
        self.results[weights] = reason
        self.witnesses.pop(weights, None)
        if self._waiting is not None and self._waiting.weights == weights:
            self._waiting = None

    def fail(self, weights: str | None, error: BaseException) -> str:
        reason = f"Calibration failed. {explain(error)}"
        if weights is not None:
            self.discard(weights, reason)
        self.news.append(reason)
        return reason

    def get(self, weights: str, progress: bool) -> Record | str | None:
        waiting = self._waiting
        if waiting is not None and waiting.weights == weights:
            try:
                with keep_random_state():
                    record = waiting.solve(progress)
            except Exception as error:
                return self.fail(weights, error)
            except KeyboardInterrupt as error:
                self.fail(weights, error)
                raise
            record = replace(record, name=self.name, fingerprint=weights, warnings=waiting.warnings + record.warnings)
            self.results[weights] = record if waiting.doubt is None else made_approximate(record, waiting.doubt)
            self.news.append(self.results[weights])
            self._waiting = None
        return self.results.get(weights)

    def take(self, stored: dict[str, Any]) -> Record:
        """Enter a record that another process made."""
        record = self.job.adopt(from_plain(stored, Record))
        self.results[str(record.fingerprint)] = record
        return record

    def recall(self, model: nn.Module, loaded: Any) -> Record | str:
        """Find the record of a model's weights, first in a loaded checkpoint's entry, or say why there is none."""
        weights = gathered_fingerprint(model)
        reason = "Pass `ckpt_path=` of a calibrated checkpoint, or call `fit` or `validate` first."
        if loaded is not None:
            entry = Entry.parse(loaded, "the checkpoint")
            names = [self.name, *([] if self.job.given_name else reversed(self.job.default_names()))]
            name = next((name for name in names if name in entry.calibrations), None)
            if name is None:
                reason = entry.missing.get(self.name, f"The checkpoint has {list(entry.calibrations)}; set `name=`.")
            elif entry.weights == weights or (not sharded_modules(model) and has_fingerprint(model, entry.weights)):
                self.results[weights] = self.job.adopt(entry.get(name, "the checkpoint"))
            else:
                reason = (
                    "They were changed after calibration, or on loading, as by weight averaging or another precision."
                )
        known = self.results.get(weights)
        self.latest = known if isinstance(known, Record) else None
        return self.latest or reason

    def evaluate(self, measurement: Measurement) -> tuple[dict[str, Any], list[str]]:
        """Give the values to log for the latest record on test data, and the warnings."""
        values, messages = self.job.evaluate(self.latest, measurement)
        if both := measurement.units() & self.units:
            messages.append(
                f"{len(both):,} of the {len(measurement.units()):,} units in the test data are also in the "
                "calibration data, so the test risk is not that of new ones. Split the data by unit."
            )
        return values, messages

    def send_to_parent(self) -> None:
        try:
            record = self.latest and to_plain(self.latest)
            self._mailbox.send({"name": self.name, "record": record, "units": list(self.units)})
        except OSError as error:
            self.news.append(f"The result cannot reach the parent process ({error}). Load the checkpoint.")

    def receive(self, spawned: bool = False) -> None:
        """Take up what the spawned processes of an earlier run sent."""
        if message := self._mailbox.peek() if spawned else self._mailbox.receive():
            self.name, self.latest = message["name"], message["record"] and self.take(message["record"])
            self.units = set(message["units"])
