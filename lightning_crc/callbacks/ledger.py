"""Results by the fingerprint of their weights. A measurement is calibrated only when its result is wanted."""

import dataclasses
from collections.abc import Callable

from lightning_crc.calibration.record import Record
from lightning_crc.callbacks.ranks import Measurement
from lightning_crc.exceptions import describe


def messages_of(result: Record | str) -> tuple[str, ...]:
    return result.warnings if isinstance(result, Record) else (result,)


class Ledger:
    """Map a fingerprint to its record, or to the reason why calibrating those weights failed.

    Attributes:
        news: Results not yet logged or warned about.
    """

    def __init__(self) -> None:
        self.results: dict[str, Record | str] = {}
        self.news: list[Record | str] = []
        self._waiting: Measurement | None = None
        self._reuse: str | None = None

    def hold(self, measurement: Measurement, reuse: str | None) -> None:
        """Keep the latest measurement, and why its guarantee would be only approximate. An earlier one is dropped."""
        self._waiting, self._reuse = measurement, measurement.dependence or reuse
        self.results.pop(str(measurement.fingerprint), None)

    def fail(self, weights: str | None, error: Exception) -> str:
        reason = f"Calibration failed. {describe(error)}"
        if weights is not None:
            self.results[weights] = reason
            if self._waiting is not None and self._waiting.fingerprint == weights:
                self._waiting = None
        self.news.append(reason)
        return reason

    def get(self, weights: str, solve: Callable[[Measurement], Record]) -> Record | str | None:
        """Give the result for some weights, calibrating them now if their measurement is waiting."""
        measurement = self._waiting
        if measurement is not None and measurement.fingerprint == weights:
            try:
                record = solve(measurement)
            except Exception as error:
                return self.fail(weights, error)
            record = dataclasses.replace(
                record, fingerprint=weights, warnings=(*measurement.warnings, *record.warnings)
            )
            self.results[weights] = record if self._reuse is None else record._made_approximate(self._reuse)
            self.news.append(self.results[weights])
            self._waiting = None
        return self.results.get(weights)
