"""A callback's results by the fingerprint of their weights. They outlive a run."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import nn

from lightning_crc.assumptions.split_digest import SplitDigest
from lightning_crc.calibration.checks import Check
from lightning_crc.calibration.fingerprint import gathered_fingerprint, has_fingerprint
from lightning_crc.calibration.record import Record, from_plain, to_plain, with_checks
from lightning_crc.callbacks.joining import Measurement
from lightning_crc.callbacks.mailbox import CalibrationData, Mailbox, Message
from lightning_crc.callbacks.spec import CalibrationSpec, Solver
from lightning_crc.exceptions import explain
from lightning_crc.measure.isolation import keep_random_state
from lightning_crc.measure.replay import FirstBatch
from lightning_crc.measure.sharded import sharding_of
from lightning_crc.storage.checkpoint import Entry

_NOTHING_LOADED = "Pass `ckpt_path=` of a calibrated checkpoint, or call `fit` or `validate` first."
_CHANGED_ON_LOADING = "They were changed after calibration, or on loading, as by weight averaging or another precision."


@dataclass(frozen=True)
class Missing:
    """There is no record of these weights, because of ``reason``, which is in whole sentences."""

    reason: str


Result = Record | Missing


def record_in(result: Result | None) -> Record | None:
    return result if isinstance(result, Record) else None


def put_result(entry: Entry, name: str, result: Result) -> None:
    entry.put(name, result.reason if isinstance(result, Missing) else result)


def put_split(entry: Entry, name: str, split: SplitDigest | None) -> None:
    if split is not None:
        entry.splits = {**(entry.splits or {}), name: split.to_plain()}


@dataclass
class Unreported:
    """The records that are still to be logged, and the problems that are still to be warned about."""

    records: list[Record] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Pending:
    """A measurement that is calibrated only when its result is wanted, since most weights are never saved."""

    fingerprint: str
    device: torch.device
    solve: Solver  # From the spec's `solver_for`, so for a threshold it runs `calibrate`.
    notes: tuple[str, ...]
    checks: tuple[Check, ...]


class ResultStore:
    """Map a fingerprint to its record, or to the reason why there is none.

    Attributes:
        latest: The record of the weights that the last run ended with.
        first_batches: That of the latest measurement alone, by the fingerprint of its weights.
        data: What the latest measurement was made on, which no record or checkpoint holds.
        split: The one digest of the calibration set that goes into checkpoints.
    """

    def __init__(self, spec: CalibrationSpec) -> None:
        self.spec = spec
        self.name = spec.given_name or spec.default_names()[0]
        self.latest: Record | None = None
        self._mailbox = Mailbox()
        self.clear()

    def clear(self) -> None:
        self.results: dict[str, Result] = {}
        self.unreported = Unreported()
        self.first_batches: dict[str, FirstBatch] = {}
        self.data = CalibrationData()
        self.split: SplitDigest | None = None
        self._pending: _Pending | None = None

    def take_unreported(self) -> Unreported:
        taken = self.unreported
        self.unreported = Unreported()
        return taken

    def hold(self, measurement: Measurement, data_checks: Sequence[Check]) -> None:
        """Keep a measurement for calibrating, in place of any earlier one. Bad values raise now."""
        fingerprint = str(measurement.fingerprint)
        solve = self.spec.solver_for(measurement)
        if measurement.device.type != "cpu":  # It may wait for a whole epoch, and training needs the device's memory.
            solve = partial(self._solve_on, measurement.device, measurement.to("cpu"))
        checks = (*measurement.checks, *data_checks)
        self._pending = _Pending(fingerprint, measurement.device, solve, measurement.notes, checks)
        self.data = CalibrationData(measurement.examples.units, measurement.examples.sample.digests)
        self.first_batches = {}
        if measurement.first_batch is not None:
            self.first_batches[fingerprint] = measurement.first_batch
        self.results.pop(fingerprint, None)

    def _solve_on(self, device: torch.device, measurement: Measurement, progress: bool) -> Record:
        return self.spec.solver_for(measurement.to(device))(progress)

    def calibrate_if_pending(self, fingerprint: str, progress: bool) -> None:
        """Turn the measurement that is held into a result, if it is of these weights."""
        pending = self._pending
        if pending is None or pending.fingerprint != fingerprint:
            return
        try:
            with keep_random_state(pending.device):
                record = pending.solve(progress)
        except Exception as error:
            self.fail(fingerprint, error)
            return
        except KeyboardInterrupt as error:
            self.fail(fingerprint, error)
            raise
        record = with_checks(record, pending.checks)
        record = replace(record, name=self.name, fingerprint=fingerprint, warnings=pending.notes + record.warnings)
        self.results[fingerprint] = record
        self.unreported.records.append(record)
        self._pending = None

    def discard(self, fingerprint: str, missing: Missing) -> None:
        """Drop all that is known of some weights."""
        self.results[fingerprint] = missing
        self.first_batches.pop(fingerprint, None)
        if self._pending is not None and self._pending.fingerprint == fingerprint:
            self._pending = None

    def fail(self, fingerprint: str | None, error: BaseException) -> Missing:
        missing = Missing(f"Calibration failed. {explain(error)}")
        if fingerprint is not None:
            self.discard(fingerprint, missing)
        self.unreported.problems.append(missing.reason)
        return missing

    def enter(self, stored: object) -> Record:
        """Enter a record that another process made, from its plain form."""
        record = self.spec.adopt(from_plain(stored, Record))
        self.results[str(record.fingerprint)] = record
        return record

    def recall(self, model: nn.Module, loaded_entry: object) -> Result:
        """Make the record of a model's weights the latest. That of a loaded checkpoint comes before one in memory."""
        fingerprint = gathered_fingerprint(model)
        loaded: Result = Missing(_NOTHING_LOADED)
        if loaded_entry is not None:
            loaded = self._from_entry(Entry.parse(loaded_entry, "the checkpoint"), model, fingerprint)
        if isinstance(loaded, Record):
            self.results[fingerprint] = loaded
        self.latest = record_in(self.results.get(fingerprint))
        return self.latest or loaded

    def _from_entry(self, entry: Entry, model: nn.Module, fingerprint: str) -> Result:
        names = [self.name]
        if not self.spec.given_name:
            names += reversed(self.spec.default_names())
        present = [name for name in names if name in entry.calibrations]
        if not present:
            return Missing(entry.missing.get(self.name, f"The checkpoint has {list(entry.calibrations)}; set `name=`."))
        is_of_model = entry.weights == fingerprint or (
            sharding_of(model).is_whole and has_fingerprint(model, entry.weights)
        )
        if not is_of_model:
            return Missing(_CHANGED_ON_LOADING)
        return self.spec.adopt(entry.get(present[0], "the checkpoint"))

    # Between spawned processes and their parent

    def send_to_parent(self) -> None:
        record = None if self.latest is None else to_plain(self.latest)
        try:
            self._mailbox.send(Message(name=self.name, record=record, data=self.data))
        except OSError as error:
            self.unreported.problems.append(
                f"The result cannot reach the parent process ({error}). Load the checkpoint."
            )

    def receive_from_children(self) -> None:
        """Take up what the spawned processes of an earlier run sent."""
        self._apply_message(self._mailbox.receive())

    def inherit_from_earlier_children(self) -> None:
        """In a spawned process, take up what the parent has been sent and has not yet read."""
        self._apply_message(self._mailbox.peek())

    def _apply_message(self, message: Message | None) -> None:
        if message is None:
            return
        self.name = message.name
        self.latest = None if message.record is None else self.enter(message.record)
        self.data = message.data
