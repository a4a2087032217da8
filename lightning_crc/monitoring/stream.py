"""All that a monitor remembers, as immutable values: a batch that is refused cannot change it.

A monitor has two *streams*, of examples with labels and without. A stream has a *watch* for each rule and class. These
dataclasses are the stored format of ``to_json``.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from lightning_crc.monitoring.history import History
from lightning_crc.monitoring.tallies import Averaging
from lightning_crc.monitoring.wager import Wager


@dataclass(frozen=True, kw_only=True)
class Watch:
    """One quantity that is watched: the risk, or the share flagged, of one class of one rule.

    Attributes:
        rule: The rule's position: 0, or 1 for a ``Triage``'s rule-in.
        index: The threshold's position in that rule.
        expected: The risk that was promised, or the share in calibration.
        wagers: One for each limit.
    """

    rule: int
    index: int
    expected: float
    wagers: tuple[Wager, ...]
    history: History = field(default_factory=History)

    def after(self, values: NDArray, counts: NDArray, arrivals: NDArray) -> "Watch":
        """Give the watch after more observations, of which those with d = 0 are skipped."""
        counted = np.flatnonzero(counts)
        if not len(counted):
            return self
        observations = (values[counted], counts[counted], arrivals[counted])
        wagers = tuple(wager.after(*observations) for wager in self.wagers)
        return replace(self, wagers=wagers, history=self.history.after(*observations))

    @property
    def first_to_ring(self) -> Wager | None:
        ringing = [wager for wager in self.wagers if wager.rang_at is not None]
        return min(ringing, key=lambda wager: wager.rang_at or 0, default=None)

    @property
    def rang_at(self) -> int | None:
        return None if self.first_to_ring is None else self.first_to_ring.rang_at


@dataclass(frozen=True)
class OpenUnit:
    """The latest unit, of which more examples may come. It is judged once the next begins.

    Attributes:
        mark: 32 bits of a hash of its id.
        tallies: For each rule, the sum of its examples' tallies, flattened.
    """

    mark: int
    tallies: tuple[tuple[float, ...], ...]


@dataclass(frozen=True, kw_only=True)
class Stream:
    """What has been seen of the examples with labels, or of those without."""

    watches: tuple[Watch, ...]
    examples: int = 0
    open_unit: OpenUnit | None = None

    @property
    def rang_at(self) -> int | None:
        return min((watch.rang_at for watch in self.watches if watch.rang_at is not None), default=None)

    def after(self, tallies: Sequence[NDArray], averagings: Sequence[Averaging], units: NDArray | None) -> "Stream":
        """Give the stream after a batch of at least one example, from each rule's tallies of shape ``(N, C, 3)``."""
        self._check_units_as_before(units)
        examples = self.examples + len(tallies[0])
        arrivals = np.arange(self.examples, examples) + 1
        open_unit = None
        if units is not None:
            tallies, arrivals, open_unit = self._by_unit(tallies, units)
        observed = [averaging.observations(rows) for averaging, rows in zip(averagings, tallies, strict=True)]
        watches = []
        for watch in self.watches:
            values, counts = observed[watch.rule]
            watches.append(watch.after(values[:, watch.index], counts[:, watch.index], arrivals))
        return Stream(watches=tuple(watches), examples=examples, open_unit=open_unit)

    def _check_units_as_before(self, units: NDArray | None) -> None:
        if self.examples and (units is None) != (self.open_unit is None):
            has = "lacks" if units is None else "has"
            raise ValueError(f"`unit` must come with every batch or with none, but this one {has} it, unlike the last.")

    def _by_unit(self, tallies: Sequence[NDArray], units: NDArray) -> tuple[list[NDArray], NDArray, OpenUnit]:
        """Add up each unit. Give the tallies of those that are complete, where each ends, and the one that is not."""
        starts_unit = np.append(True, units[1:] != units[:-1])
        marks = [_mark_of(unit) for unit in units[starts_unit].tolist()]
        self._check_together(units[starts_unit], marks)
        before = self.examples
        if self.open_unit is not None:  # It goes in front, as if it were one example.
            earlier = [np.reshape(flat, (1, -1, 3)) for flat in self.open_unit.tallies]
            tallies = [np.concatenate(pair) for pair in zip(earlier, tallies, strict=True)]
            starts_unit[0] = marks[0] != self.open_unit.mark
            starts_unit = np.append(True, starts_unit)
            before -= 1
        places = starts_unit.cumsum() - 1
        sums = [_sums_in_order(rows, places) for rows in tallies]
        open_unit = OpenUnit(marks[-1], tuple(tuple(rows[-1].ravel().tolist()) for rows in sums))
        ends = before + np.flatnonzero(starts_unit)[1:]
        return [rows[:-1] for rows in sums], ends, open_unit

    def _check_together(self, ids: NDArray, marks: list[int]) -> None:
        returning = len(ids) - len(np.unique(ids))
        if self.open_unit is not None and self.open_unit.mark in marks[1:]:
            returning = max(1, returning)
        if returning:
            raise ValueError(
                f"The examples of a unit must come together, but {returning:,} times a unit returns after another. "
                "Order them by when each unit first came. If a patient may return, make the visit the unit."
            )


def _mark_of(unit: int) -> int:
    digest = hashlib.sha256(unit.to_bytes(8, "little", signed=True)).digest()
    return int.from_bytes(digest[:4], "little")


def _sums_in_order(rows: NDArray, places: NDArray) -> NDArray:
    """Add up the rows that share a place one by one, so that it does not matter where a batch ends."""
    sums = np.zeros((places[-1] + 1, *rows.shape[1:]))
    np.add.at(sums, places, rows)
    return sums


@dataclass(frozen=True, kw_only=True)
class MonitorState:
    """Both streams, and the chance of a false alarm in each."""

    delta: float
    labelled: Stream
    unlabelled: Stream
