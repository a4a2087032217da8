"""Telling a copy from an example that came twice by chance, as blank tiles and rows of a few binary columns do.

Where equal examples arise by chance, nearly equal ones arise more often. So an example counts only if it is far from
every other one of the sample: the values in which it differs from the nearest must be too unlikely, all together, to
be met again among the examples that it is compared with.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lightning_crc.measure.examples import ExampleSample

LARGEST_SHARE = 0.01
"""The share of repeats, among the examples that count, above which a check fails."""

_MARGIN_BITS = 10  # An example that counts is met by chance once in a thousand times or less.
_MOST_BITS_OF_A_VALUE = 20
_MOST_NEIGHBOURS = 1024
_MOST_PROBED = 64
_MOST_PLACEHOLDERS = 2
_CONFLICTING_SHARE = 0.1


@dataclass(frozen=True)
class Repeats:
    """What a comparison of digests shows.

    Attributes:
        share: Of the examples that could not repeat by chance, the share that does repeat.
        could_show: Whether most examples are of that kind, so that a share of 0 is evidence.
    """

    share: float
    could_show: bool

    @property
    def are_too_many(self) -> bool:
        return self.share > LARGEST_SHARE


def count_repeats(sample: ExampleSample, is_repeat: NDArray[np.bool_], compared_with: int) -> Repeats:
    """Judge the examples of a sample that were met again, among ``compared_with`` others."""
    if not len(sample.digests) or _ties_are_by_chance(sample):
        return Repeats(0.0, could_show=False)
    distances = _Distances(sample, needed_bits=math.log2(compared_with + len(sample.digests)) + _MARGIN_BITS)
    has_content = ~_is_placeholder(sample)
    counted = distances.count_isolated(np.flatnonzero(has_content))
    repeats = distances.count_isolated(np.flatnonzero(has_content & is_repeat))
    return Repeats(repeats / max(counted, repeats, 1), could_show=counted >= len(sample.digests) / 2)


def _ties_are_by_chance(sample: ExampleSample) -> bool:
    """Copies have the same label. Equal inputs that often differ in it are few values drawn again and again."""
    follows_equal = sample.digests[1:] == sample.digests[:-1]
    conflicts = follows_equal & (sample.labels[1:] != sample.labels[:-1])
    return bool(conflicts.sum() >= max(2, _CONFLICTING_SHARE * follows_equal.sum()))


def _is_placeholder(sample: ExampleSample) -> NDArray[np.bool_]:
    """Tell the examples that stand for "no data": one or two inputs that come often, where no other does."""
    _, places, counts = np.unique(sample.digests, return_inverse=True, return_counts=True)
    comes_often = counts >= 3
    if comes_often.sum() > _MOST_PLACEHOLDERS:
        return np.zeros(len(places), bool)
    return comes_often[places]


class _Distances:
    """How far examples are from the distinct others of their sample, in bits of surprise."""

    def __init__(self, sample: ExampleSample, needed_bits: float) -> None:
        self._digests = sample.digests
        self._sketches = np.nan_to_num(sample.sketches)
        self._needed_bits = needed_bits
        self._neighbours = np.unique(sample.digests, return_index=True)[1][:_MOST_NEIGHBOURS]
        self._bits_of_new_value = _resolution(self._sketches[self._neighbours])

    def count_isolated(self, rows: NDArray[np.intp]) -> float:
        """Estimate how many of some rows are far from all others, from a few that are spread over them."""
        if not len(rows):
            return 0.0
        probed = rows[:: math.ceil(len(rows) / _MOST_PROBED)]
        return len(rows) * float(np.mean([self._is_isolated(row) for row in probed]))

    def _is_isolated(self, row: int) -> bool:
        others = self._neighbours[self._digests[self._neighbours] != self._digests[row]]
        if not len(others):
            return False
        differs = self._sketches[others] != self._sketches[row]
        shared_by = (~differs).sum(0)
        bits = np.where(shared_by > 0, np.log2((len(others) + 1) / (shared_by + 1)), self._bits_of_new_value)
        return bool((differs * bits).sum(1).min() >= self._needed_bits)


def _resolution(sketches: NDArray[np.float32]) -> NDArray[np.float64]:
    """Give for each column log₂ of how many of its smallest steps fit between its quartiles, and at least 1."""
    ordered = np.sort(sketches.astype(np.float64), axis=0)
    gaps = np.diff(ordered, axis=0)
    step = np.where(gaps > 0, gaps, np.inf).min(0, initial=np.inf)
    spread = ordered[3 * len(ordered) // 4] - ordered[len(ordered) // 4]
    return np.log2(spread / step + 1).clip(1, _MOST_BITS_OF_A_VALUE)
