"""A file's cells as text. Every format gives one, so that numbers and labels are parsed in one way, by ``cells``."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.tabular.column_names import column_key

# What bytes that are not UTF-8 become under "surrogateescape".
UNDECODED = re.compile("[\udc80-\udcff]")
# For str.translate: drops byte-order marks, zero-width spaces, direction marks and the end-of-file mark of DOS.
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
# Anything like a number or a list of them, however it is written. It tells data from names.
NUMERIC = re.compile(r"\[?[+−-]?[.,]?[0-9][0-9.,e+\s%\]-]*", re.IGNORECASE)

NumberedRow = tuple[int, list[str]]


@dataclass(frozen=True)
class TextTable:
    """The cells of a file as trimmed text, and what an error needs to point at one of them.

    Attributes:
        titles: The name of each column, as the file spells it.
        lines: For each row, the number under which the user finds it in the file.
        row_word: What the format calls the things that ``lines`` counts.
        second: Where some columns were joined from a second file, its table with their titles, the line of each
            joined row, and no cells.
    """

    path: Path
    titles: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str = ","
    row_word: str = "line"
    sheet: str | None = None
    second: "TextTable | None" = None

    @cached_property
    def keys(self) -> list[str]:
        """The ``column_key`` of each title."""
        return [column_key(title) for title in self.titles]

    @property
    def where(self) -> str:
        return _file_and_sheet(self.path, self.sheet)

    def only(self, indices: Sequence[int]) -> "TextTable":
        rows = [self.rows[index] for index in indices]
        lines = [self.lines[index] for index in indices]
        second = self.second
        if second is not None:
            second = replace(second, lines=[second.lines[index] for index in indices])
        return replace(self, rows=rows, lines=lines, second=second)

    def source_of(self, name: str) -> "TextTable":
        """Give the table of the file that a column came from."""
        if self.second is not None and column_key(name) in self.second.keys:
            return self.second
        return self

    def column(self, name: str) -> list[str]:
        """Give a column that has no empty cell. A repeated name is fine while its copies agree."""
        places = [place for place, key in enumerate(self.keys) if key == column_key(name)]
        if not places:
            raise InputError(f"{self.path} has no column {name!r}. It has {some(self.keys, 12)}.")
        first, *copies = places
        cells = [row[first] for row in self.rows]
        for index, (cell, row) in enumerate(zip(cells, self.rows, strict=True)):
            if copies and any(row[place] != cell for place in copies):
                raise self.error(index, name, "differs between two columns of this name. Rename or remove one")
            if not cell:
                raise self._empty_cell_error(index, name)
            if not cell.isascii() and UNDECODED.search(cell):
                raise self.error(index, name, "is in an unknown encoding. Save the file as UTF-8")
        return cells

    def error(self, index: int, name: str, problem: str) -> InputError:
        """Word an error about the cell in the row ``index`` and the column ``name``."""
        source = self.source_of(name)
        return InputError(f"{source.where}, {source.row_word} {source.lines[index]}: {name!r} {problem}.")

    def _empty_cell_error(self, index: int, name: str) -> InputError:
        problem = "is empty. Fill it in, or remove the row"
        if self.source_of(name).sheet is not None:
            problem += ". A formula has a value once a spreadsheet program has saved it"
        return self.error(index, name, problem)


def table_from_rows(
    path: Path,
    titles: list[str],
    body: Iterable[NumberedRow],
    *,
    delimiter: str = ",",
    row_word: str = "line",
    sheet: str | None = None,
) -> TextTable:
    """Make a table of a header and the rows below it, without empty rows and repeats of the header."""
    where = _file_and_sheet(path, sheet)
    titles = [" ".join(title.translate(INVISIBLE).split()) for title in titles]
    keys = [column_key(title) for title in titles]
    # A delimiter at the end of the header adds a column without a name.
    last_named = max((place for place, key in enumerate(keys) if key), default=0)
    width = last_named + 1

    rows = []
    lines = []
    for line, row in body:
        if not any(row) or _repeats_header(row, keys):
            continue
        if len(row) < width or any(row[len(keys) :]):
            raise InputError(
                f"{where}, {row_word} {line}: {len(row)} cells under a header of {width}. Remove notes "
                f"and totals, and put quotes round any cell that holds {delimiter!r}."
            )
        rows.append(row)
        lines.append(line)
    if not rows:
        raise InputError(f"{where} has a header but no rows.")
    return TextTable(path, titles[:width], rows, lines, delimiter, row_word, sheet)


def _repeats_header(row: list[str], keys: list[str]) -> bool:
    """Tell the header of a second file that was appended. The first cell alone rules out most rows quickly."""
    return column_key(row[0]) == keys[0] and [column_key(cell) for cell in row] == keys


def _file_and_sheet(path: Path, sheet: str | None) -> str:
    return str(path) if sheet is None else f"{path}, sheet {sheet!r}"
