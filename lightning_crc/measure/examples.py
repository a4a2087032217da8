"""What is noted of the examples of one pass, for the checks that they are distinct and new.

The ``Collector`` shows each counted batch to an ``ExampleLog``. Its ``PassExamples`` is small and crosses ranks.
"""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc.losses.units import read_units
from lightning_crc.measure.batch_parts import record_columns
from lightning_crc.measure.batches import fields_of
from lightning_crc.measure.digests import Digests, mixed, sampled_input

SAMPLE_SIZE = 4096
SKETCH_WIDTH = 64

_ID_ENDING = r"s?(instance)?(u?ids?|idx|index|names?|number|no|key)?"
_ID_FIELD = re.compile(r"(patient|subject|case|study|video)" + _ID_ENDING)
_PERSON_FIELD = re.compile(r"(patient|subject)" + _ID_ENDING)  # The others may be numbered afresh in each unit.
_PERIOD = 12  # Values this far apart are of one channel, where up to four lie in the last dimension.
_FEWEST_CHANGES = 8
_NARROW = 32

Columns = dict[str, NDArray[np.int64]]


class ExampleSample(NamedTuple):
    """The examples with the smallest digests: a random sample that has all copies of each. Blank ones are left out.

    Attributes:
        digests: Ascending.
        sketches: Each input folded into ``SKETCH_WIDTH`` sums, which for a narrow row are its own values.
        labels: Each example's class, or 0 where it has no single one.
        units: Each example's unit, or 0.
    """

    digests: Digests
    sketches: NDArray[np.float32]
    labels: NDArray[np.int64]
    units: NDArray[np.int64]

    @classmethod
    def empty(cls) -> "ExampleSample":
        numbers = np.empty(0, np.int64)
        return cls(mixed(numbers), np.empty((0, SKETCH_WIDTH), np.float32), numbers, numbers)

    @classmethod
    def of_all(cls, samples: Sequence["ExampleSample"]) -> "ExampleSample":
        joined = cls(*map(np.concatenate, zip(*samples, strict=True)))
        return joined.select(np.argsort(joined.digests, kind="stable")[:SAMPLE_SIZE])

    def select(self, rows: NDArray) -> "ExampleSample":
        return ExampleSample(*(column[rows] for column in self))


@dataclass
class PassExamples:
    """What is known of all the examples of a pass.

    Attributes:
        count: How many have a digest.
        input_sum: The sum of their digests, which does not depend on their order. ``label_sum`` is that of the classes.
        forms: The forms of their inputs.
        units: The distinct units, where the user named them.
        id_fields: Otherwise, every value of each field that is named like an id.
        people: With units, each field that is named for a person, as rows of an example's unit and its value.
    """

    sample: ExampleSample = field(default_factory=ExampleSample.empty)
    count: int = 0
    input_sum: int = 0
    label_sum: int = 0
    forms: set[Hashable] = field(default_factory=set)
    units: Digests = field(default_factory=lambda: np.empty(0, np.uint64))
    id_fields: Columns = field(default_factory=dict)
    people: Columns = field(default_factory=dict)

    @classmethod
    def of_all_ranks(cls, parts: Sequence["PassExamples"]) -> "PassExamples":
        return reduce(cls._joined_with, parts)

    def _joined_with(self, other: "PassExamples") -> "PassExamples":
        return PassExamples(
            sample=ExampleSample.of_all([self.sample, other.sample]),
            count=self.count + other.count,
            input_sum=(self.input_sum + other.input_sum) % 2**64,
            label_sum=(self.label_sum + other.label_sum) % 2**64,
            forms=self.forms | other.forms,
            units=np.union1d(self.units, other.units),
            id_fields=_stacked(self.id_fields, other.id_fields),
            people=_stacked(self.people, other.people),
        )


class _BatchRows(NamedTuple):
    """One batch's columns, on its device."""

    digests: Tensor
    sketches: Tensor
    labels: Tensor
    units: Tensor
    is_blank: Tensor


class ExampleLog:
    """Note the batches of one pass. They wait on their device until there are enough to be worth a copy."""

    def __init__(self) -> None:
        self._examples = PassExamples()
        self._waiting: list[_BatchRows] = []
        self._waiting_count = 0
        self._units: list[Tensor] = []
        self._id_fields: dict[str, list[Tensor]] = defaultdict(list)
        self._people: dict[str, list[Tensor]] = defaultdict(list)

    def add(self, batch: object, rows: int, target: object, unit: Tensor | None, padding: int | None) -> None:
        """Note a batch that gave ``rows`` rows of scores, less the row ``padding``, which another rank has too."""
        if unit is None:
            for name, ids in _id_columns(batch, rows, _ID_FIELD):
                self._id_fields[name].append(_without(ids, padding))
        else:
            self._units.append(unit)
            for name, ids in _id_columns(batch, rows, _PERSON_FIELD):
                self._people[name].append(torch.stack([unit, ids.to(unit.device)], 1))
        sampled = sampled_input(batch)
        if sampled is None or len(sampled.values) != rows:
            return  # Its rows are not the examples, as the nodes of graphs are not.
        with suppress(RuntimeError, TypeError):  # The device lacks an operation.
            digests = sampled.digests()
            columns = _BatchRows(
                digests=digests,
                sketches=_folded(sampled.values),
                labels=_one_number_each(target, like=digests),
                units=_one_number_each(unit, like=digests),
                is_blank=_is_blank(sampled.values),
            )
            self._waiting.append(_BatchRows(*(_without(column, padding) for column in columns)))
            self._waiting_count += rows
            self._examples.forms.add(sampled.form)
        if self._waiting_count >= SAMPLE_SIZE:
            self._bring_to_host()

    def _bring_to_host(self) -> None:
        if not self._waiting:
            return
        columns = (_joined(parts) for parts in zip(*self._waiting, strict=True))
        digests, sketches, labels, units, is_blank = columns
        self._waiting = []
        self._waiting_count = 0
        added = ExampleSample(mixed(digests), sketches, labels, units)
        examples = self._examples
        examples.sample = ExampleSample.of_all([examples.sample, added.select(~is_blank)])
        examples.count += len(digests)
        examples.input_sum = (examples.input_sum + int(added.digests.sum())) % 2**64
        examples.label_sum = (examples.label_sum + int(mixed(labels).sum())) % 2**64

    def result(self) -> PassExamples:
        self._bring_to_host()
        if self._units:
            self._examples.units = np.unique(mixed(_joined(self._units)))
        self._examples.id_fields = {name: _joined(parts) for name, parts in self._id_fields.items()}
        self._examples.people = {name: _joined(parts) for name, parts in self._people.items()}
        return self._examples


def _id_columns(batch: object, rows: int, pattern: re.Pattern[str]) -> Iterator[tuple[str, Tensor]]:
    """Yield the batch's fields that hold an id for each example, and whose names match in their letters."""
    for name, value in (fields_of(batch) | record_columns(batch)).items():
        letters = re.sub(r"[^a-z]", "", name.rpartition(".")[2].lower())
        is_a_column = getattr(value, "ndim", 1) == 1 or tuple(getattr(value, "shape", ())) == (rows, 1)
        if not pattern.fullmatch(letters) or not is_a_column:
            continue
        try:
            ids = read_units(value, rows)
        except (ValueError, TypeError):  # So it holds something other than ids.
            continue
        yield name, ids


def _stacked(first: Columns, second: Columns) -> Columns:
    stacked = dict(first)
    for name, ids in second.items():
        stacked[name] = np.concatenate([first.get(name, ids[:0]), ids])
    return stacked


def _joined(parts: Sequence[Tensor]) -> NDArray:
    return torch.cat([part.cpu() for part in parts]).numpy()


def _without(column: Tensor, row: int | None) -> Tensor:
    if row is None:
        return column
    return torch.cat([column[:row], column[row + 1 :]])


def _folded(values: Tensor) -> Tensor:
    """Add up the values of each row ``(N, k)`` whose positions are equal modulo ``SKETCH_WIDTH``."""
    padded = torch.nn.functional.pad(values, (0, -values.shape[1] % SKETCH_WIDTH))
    return padded.reshape(len(values), -1, SKETCH_WIDTH).sum(1)


def _one_number_each(value: object, like: Tensor) -> Tensor:
    if not isinstance(value, Tensor) or value.numel() != len(like):
        return torch.zeros_like(like)
    return value.detach().as_subclass(Tensor).reshape(-1).to(like.device, torch.long, copy=True)


def _is_blank(values: Tensor) -> Tensor:
    """Tell the examples with next to no content, such as empty tiles in any colour or rows of zeros."""
    width = values.shape[1]
    if width == 1:
        return values[:, 0] == 0
    if width < _NARROW:
        return (values == values[:, :1]).all(1)
    changes = (values[:, 1:] != values[:, :-1]).sum(1)
    changes_in_channel = (values[:, _PERIOD:] != values[:, :-_PERIOD]).sum(1)
    return torch.minimum(changes, changes_in_channel) < max(_FEWEST_CHANGES, width // SKETCH_WIDTH)
