"""The columns of a table and the arrays of a file behind one interface, so that later steps treat them alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.arrays import LazyArray
from lightning_crc.experiments.tabular import cells
from lightning_crc.experiments.tabular.column_names import column_key
from lightning_crc.experiments.tabular.text_table import NUMERIC, TextTable

# A setting that holds one name, several or none.
Names = str | Sequence[str] | None


def as_names(value: Names) -> list[str]:
    """Give a setting as a list. Hydra has made a number of a name such as ``1``."""
    if value is None:
        return []
    if isinstance(value, list | tuple):
        return [str(name) for name in value]
    return [str(value)]


@dataclass(frozen=True)
class PredictionFile:
    """Named values with one row for each example. A ``title`` is a name as it is in ``titles``.

    Attributes:
        table: The table, or those arrays that have one value for each example.
        arrays: Every array by its title. Empty for a table.
        class_names: The names that a file of arrays gives to its score columns.
        renamed: The titles of the model's outputs that were named like the truth of a joined table, by their own.
        facts: How a second table was joined, for the report. ``notes`` has its warnings.
    """

    table: TextTable
    arrays: dict[str, LazyArray] = field(default_factory=dict)
    class_names: tuple[str, ...] = ()
    renamed: dict[str, str] = field(default_factory=dict)
    facts: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _parsed_numbers: dict[str, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.table.rows)

    @cached_property
    def titles(self) -> list[str]:
        """Each name once, as the file first spells it."""
        title_by_key: dict[str, str] = {}
        for title in self.arrays or self.table.titles:
            title_by_key.setdefault(column_key(title), title)
        return [title for key, title in title_by_key.items() if key]

    @property
    def where(self) -> str:
        return self.table.where

    @property
    def where_with_labels(self) -> str:
        """``where``, and the table that was joined to it."""
        if self.table.second is None:
            return self.where
        return f"{self.where}, with the labels in {self.table.second.where}"

    @property
    def contents(self) -> str:
        """A sentence for errors, which lists the titles."""
        if self.table.second is not None:
            return f"With {self.table.second.where}, it holds {some(self.titles, 60)}."
        return f"It holds {some(self.titles, 60) or 'nothing'}."

    def find(self, name: object) -> str | None:
        """Give the file's spelling of a name, if it has that name."""
        key = column_key(str(name))
        for title in self.titles:
            if column_key(title) == key:
                return title
        return None

    def find_output(self, name: object) -> str | None:
        """Likewise for one of the model's outputs, whose name the truth may have too."""
        for own_title, title in self.renamed.items():
            if column_key(own_title) == column_key(str(name)):
                return title
        return self.find(name)

    def own_title(self, title: str) -> str:
        """Give the title that a column has in its own file."""
        own_titles = {new_title: own_title for own_title, new_title in self.renamed.items()}
        return own_titles.get(title, title)

    def named(self, names: Names, setting: str) -> tuple[str, ...]:
        """Give the file's spelling of the names in ``data.<setting>``, all of which it must have."""
        find = self.find_output if setting in ("score", "prediction") else self.find
        titles = []
        for name in as_names(names):
            title = find(name)
            if title is None:
                raise InputError(f"{self.where} has no column {name!r}, which data.{setting} names. {self.contents}")
            titles.append(title)
        if len(set(titles)) < len(titles):
            raise InputError(f"data.{setting} names a column twice: {some(titles, 20)}.")
        return tuple(titles)

    def only(self, indices: Sequence[int]) -> "PredictionFile":
        """Keep some rows. An array without a row for each example stays whole."""
        arrays = dict(self.arrays)
        for title, array in self.arrays.items():
            if self._has_row_for_each_example(array):
                arrays[title] = array.only(indices)
        return replace(self, table=self.table.only(indices), arrays=arrays)

    def without(self, title: str) -> "PredictionFile":
        """Hide a column or an array from every later step. A column stays in the rows, without a name."""
        key = column_key(title)
        titles = ["" if column_key(other) == key else other for other in self.table.titles]
        arrays = {other: array for other, array in self.arrays.items() if column_key(other) != key}
        return replace(self, table=replace(self.table, titles=titles), arrays=arrays)

    def texts(self, title: str) -> list[str]:
        """Give a column's cells unchecked, or nothing for an array that is no column."""
        if title not in self.table.titles:
            return []
        place = self.table.titles.index(title)
        return [row[place] for row in self.table.rows]

    def labels(self, title: str) -> list[str]:
        """Give a column of classes in the spelling of ``cells.label_key``, and refuse a missing one."""
        if self.arrays and title not in self.table.titles:
            raise InputError(
                f"{title!r} in {self.where} must have one value for each example, but its shape is "
                f"{self.values(title).shape}."
            )
        return cells.labels(self.table, title)

    def values(self, title: str) -> np.ndarray:
        """Give an array as it is stored, or a column as float64."""
        if title in self.arrays:
            return self.arrays[title].load()
        if title not in self._parsed_numbers:
            self._parsed_numbers[title] = cells.numbers(self.table, title)
        return self._parsed_numbers[title]

    def is_wide(self, title: str) -> bool:
        """Tell whether an example has several values under this title."""
        if title in self.arrays:
            return math.prod(self.arrays[title].shape[1:]) > 1
        return self.texts(title)[0].startswith("[")

    def has_fractions(self, title: str) -> bool:
        """Tell whether some value is a number that is not whole, so that the column holds no labels."""
        if title in self.arrays and self.is_wide(title):
            return self.values(title).dtype.kind == "f"
        distinct_texts = dict.fromkeys(self.texts(title))
        return any(map(cells.is_fraction, distinct_texts))

    def has_numbers(self, title: str) -> bool:
        return self.is_wide(title) or any(map(NUMERIC.fullmatch, self.texts(title)))

    def check_lengths(self, titles: Sequence[str]) -> None:
        """Refuse arrays that are empty or lack a row for each example. A table's columns always have one."""
        arrays = {title: self.arrays[title] for title in titles if title in self.arrays}
        if all(self._has_row_for_each_example(array) and 0 not in array.shape for array in arrays.values()):
            return
        shapes = ", ".join(f"{title!r} is {array.shape}" for title, array in arrays.items())
        raise InputError(f"The arrays of {self.where} must have one row for each example, but {shapes}.")

    def _has_row_for_each_example(self, array: LazyArray) -> bool:
        return array.shape[:1] == (len(self),)
