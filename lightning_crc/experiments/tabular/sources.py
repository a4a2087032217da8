"""The columns of a table and the arrays of a file, behind one interface."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs import arrays
from lightning_crc.experiments.inputs.arrays import Stored
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.tabular import cells, column_names
from lightning_crc.experiments.tabular.tables import NUMERIC, Table, column_key, read_table

EXPECTED = "'label' and a score such as 'prob', or other names"
CLASS_NAMES = ("class_names", "classes", "label_names")
Names = str | Sequence[str] | None


def as_names(value: Names) -> list[str]:
    """Give a setting as a list. Hydra has made a number of a name such as ``1``."""
    return [] if value is None else [str(name) for name in (value if isinstance(value, list | tuple) else [value])]


@dataclass(frozen=True)
class Source:
    """Named values with one row for each example. Methods take a name as it is in ``titles``.

    Attributes:
        table: The table, or those arrays that have one value for each example.
        stored: The arrays, if the file holds arrays.
        class_names: The names that such a file gives to its score columns.
    """

    table: Table
    stored: dict[str, Stored] = field(default_factory=dict)
    class_names: tuple[str, ...] = ()
    _read: dict[str, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.table.rows)

    @cached_property
    def titles(self) -> list[str]:
        """Each name once, as the file spells it."""
        first: dict[str, str] = {}
        for title in self.stored or self.table.titles:
            first.setdefault(column_key(title), title)
        return [title for key, title in first.items() if key]

    @property
    def contents(self) -> str:
        return f"It holds {some(self.titles, 60) or 'nothing'}."

    def find(self, name: object) -> str | None:
        return next((title for title in self.titles if column_key(title) == column_key(str(name))), None)

    def named(self, names: Names, key: str) -> tuple[str, ...]:
        """Give the file's spelling of the names in the setting ``data.<key>``."""
        titles = tuple(filter(None, map(self.find, as_names(names))))
        if missing := [name for name in as_names(names) if not self.find(name)]:
            raise InputError(
                f"{self.table.where} has no column {missing[0]!r}, which data.{key} names. {self.contents}"
            )
        if len(set(titles)) < len(titles):
            raise InputError(f"data.{key} names a column twice: {some(titles, 20)}.")
        return titles

    def only(self, indices: Sequence[int]) -> "Source":
        kept = {name: one.only(indices) if one.shape[:1] == (len(self),) else one for name, one in self.stored.items()}
        return replace(self, table=self.table.only(indices), stored=kept)

    def texts(self, title: str) -> list[str]:
        """Give a column unchecked, or nothing for an array that is no column."""
        if title not in self.table.titles:
            return []
        place = self.table.titles.index(title)
        return [row[place] for row in self.table.rows]

    def labels(self, title: str) -> list[str]:
        if self.stored and title not in self.table.titles:
            raise InputError(
                f"{title!r} in {self.table.where} must have one value for each example, but its shape is "
                f"{self.values(title).shape}."
            )
        return cells.labels(self.table, title)

    def values(self, title: str) -> np.ndarray:
        if title in self.stored:
            return self.stored[title].load()
        if title not in self._read:
            self._read[title] = cells.numbers(self.table, title)
        return self._read[title]

    def is_wide(self, title: str) -> bool:
        """Tell whether an example has several values under this name."""
        if title in self.stored:
            return math.prod(self.stored[title].shape[1:]) > 1
        return self.texts(title)[0].startswith("[")

    def has_fractions(self, title: str) -> bool:
        if title in self.stored and self.is_wide(title):
            return self.values(title).dtype.kind == "f"
        return any(map(cells.is_fraction, dict.fromkeys(self.texts(title))))

    def has_numbers(self, title: str) -> bool:
        return self.is_wide(title) or any(map(NUMERIC.fullmatch, self.texts(title)))

    def check_lengths(self, titles: Sequence[str]) -> None:
        shapes = {title: self.stored[title].shape for title in titles if title in self.stored}
        if any(shape[:1] != (len(self),) or 0 in shape for shape in shapes.values()):
            found = ", ".join(f"{title!r} is {shape}" for title, shape in shapes.items())
            raise InputError(f"The arrays of {self.table.where} must have one row for each example, but {found}.")


def open_source(
    path: str | Path, named: Sequence[str] = (), sheet: str | None = None, labels: str | None = None
) -> Source:
    """Open a table or a file of arrays.

    Args:
        named: The names that the settings give, which mark the header.
        labels: A second file, whose rows are in the order of the arrays'.
    """
    path = existing(path)
    keys = {column_key(name) for name in named}
    if path.suffix.lower() in (".pkl", ".pickle", ".ckpt", ".joblib"):
        raise InputError(f"{path} is not read. Save the outputs and labels together with numpy.savez, or as CSV.")
    if path.suffix.lower() not in arrays.SUFFIXES:
        if labels is not None:
            raise InputError(f"data.labels goes with a .npy or .pt file. Put the labels in a column of {path}.")
        return Source(read_table(path, lambda header: _is_header(header, keys), EXPECTED, sheet=sheet, any_header=True))
    stored = arrays.open_arrays(path)
    if labels is not None:
        stored = _with_labels(stored, existing(labels), keys, sheet)
    return _from_arrays(path, stored, keys)


def _is_header(header: list[str], named: set[str]) -> bool:
    if named and named <= set(header):
        return True
    if sum(map(bool, header)) < 2:
        return False
    # A title has such words too, but seldom with nothing else in its cells.
    bare = [name for key in header if (name := column_names.score_name(key)) and name.is_bare]
    has_target = any(column_names.is_target(key) and not column_names.label_subject(key) for key in header)
    return any(key in column_names.TARGETS for key in header) or (has_target and bool(bare))


def _with_labels(stored: dict[str, Stored], path: Path, named: set[str], sheet: str | None) -> dict[str, Stored]:
    if len(stored) == 1 and not named & set(map(column_key, stored)):
        # The one array is the scores whatever it is called, and its name tells only their scale.
        [(title, scores)] = stored.items()
        stored = {"logits" if (name := column_names.score_name(title)) and name.says_logit else "scores": scores}
    if path.suffix.lower() in arrays.SUFFIXES:
        added = arrays.open_arrays(path)
    else:
        table = read_table(
            path,
            lambda header: any(key in named or column_names.is_target(key) for key in header),
            "'label', or the name in data.target,",
            sheet=sheet,
            any_header=True,
        )
        added = {title: Stored.of(np.array(Source(table).texts(title))) for title in Source(table).titles}
    if len(added) == 1 and not named & set(map(column_key, added)):
        added = {"labels": next(iter(added.values()))}
    if both := set(map(column_key, stored)) & set(map(column_key, added)):
        raise InputError(f"data.path and data.labels both hold {some(sorted(both))}. Leave data.labels out.")
    return stored | added


def _from_arrays(path: Path, stored: dict[str, Stored], named: set[str]) -> Source:
    def rank(title: str) -> tuple[bool, bool, int]:
        key = column_key(title)
        is_plain = key in named or key in (*column_names.LOGITS, *column_names.PROBABILITIES, "confidence")
        return is_plain, column_names.score_name(title) is not None, math.prod(stored[title].shape)

    class_names: tuple[str, ...] = ()
    shaped = [title for title in stored if stored[title].shape]
    shape = stored[max(shaped, key=rank)].shape if shaped else (0,)
    columns = {}
    for title in shaped:
        with suppress(InputError):  # A pickled array is an error only where it is used.
            if column_key(title) in CLASS_NAMES and stored[title].shape == shape[1:2]:
                class_names = tuple(_as_text(stored[title].load()))
                stored = {name: one for name, one in stored.items() if name != title}
            elif stored[title].shape[0] == shape[0] == math.prod(stored[title].shape):
                columns[title] = _as_text(stored[title].load())
    rows = [[column[index] for column in columns.values()] for index in range(shape[0])] if columns else [[]] * shape[0]
    table = Table(path, ",", list(map(column_key, columns)), rows, list(range(shape[0])), list(columns), "index")
    return Source(table, stored, class_names)


def _as_text(array: np.ndarray) -> list[str]:
    values = array.ravel().tolist()
    return [
        (value.decode("utf-8", "surrogateescape") if isinstance(value, bytes) else str(value)).strip()
        for value in values
    ]
