"""Delimited text files: find the encoding, the delimiter and the header."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.readers.paths import existing

MAX_BYTES = 256 * 2**20
HEADER_WITHIN = 50
DELIMITERS = ",;\t|"
# The UTF-32 marks go first, since one of them begins with a UTF-16 mark.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNDECODED = re.compile("[\udc80-\udcff]")
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))


def column_key(name: str) -> str:
    """Reduce a column name to what tells it from others.

    >>> column_key(" True  Label ")
    'true_label'
    """
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


@dataclass(frozen=True)
class Table:
    """The cells of a file as trimmed text, with the line each row ends on."""

    path: Path
    delimiter: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]

    def column(self, name: str) -> list[str]:
        """Give a column that has no empty cell. A repeated name is fine while its copies agree."""
        places = [place for place, key in enumerate(self.header) if key == column_key(name)]
        if not places:
            raise InputError(f"{self.path} has no column {name!r}. It has {some(self.header, 12)}.")
        cells = [row[places[0]] for row in self.rows]
        for index, (cell, row) in enumerate(zip(cells, self.rows, strict=True)):
            if any(row[place] != cell for place in places[1:]):
                raise self.error(index, name, "differs between two columns of this name. Rename or remove one")
            if not cell:
                raise self.error(index, name, "is empty. Fill it in, or remove the row")
            if not cell.isascii() and UNDECODED.search(cell):
                raise self.error(index, name, "is in an unknown encoding. Save the file as UTF-8")
        return cells

    def error(self, index: int, name: str, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[index]}: {name!r} {problem}.")


def read_table(path: str | Path, is_header: Callable[[list[str]], bool], expected: str) -> Table:
    """Read the rows below the first line whose column keys satisfy ``is_header``.

    Args:
        expected: The columns that ``is_header`` looks for, in words, for the error.
    """
    path = existing(path)
    text = _decode(path)
    delimiter, start, header = _find_header(path, text, is_header, expected)
    rows, lines = [], []
    width = max(place for place, key in enumerate(header) if key) + 1
    for line, row in _records(path, text, delimiter, start):
        if not any(row) or (column_key(row[0]) == header[0] and [column_key(cell) for cell in row] == header):
            continue
        if len(row) < width or any(row[len(header) :]):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells under a header of {width}. Remove notes and totals, "
                f"and put quotes round any cell that holds {delimiter!r}."
            )
        rows.append(row)
        lines.append(line)
    if not rows:
        raise InputError(f"{path} has a header but no rows.")
    return Table(path, delimiter, header[:width], rows, lines)


def _decode(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"{path} is not a file. Give the path of a CSV file.")
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(
            f"{path} is {size / 2**20:,.0f} MiB, and a table may be {MAX_BYTES // 2**20} MiB at most. "
            "Keep only the columns in use, or save predictions as .npz."
        )
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is a workbook or an archive. Save or unpack it as CSV.")
    encoding = next((name for mark, name in MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:200]:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        # A legacy code page is never guessed. Its bytes are an error only in a column that is used.
        text = raw.decode(encoding) if encoding else raw.decode("utf-8", "surrogateescape")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not text, or is cut short. Save it as CSV in UTF-8.") from error
    return text.translate(INVISIBLE)


def _find_header(
    path: Path, text: str, is_header: Callable[[list[str]], bool], expected: str
) -> tuple[str, int, list[str]]:
    """Give the delimiter, the number of lines up to the header's end, and the column keys."""
    top = list(islice(io.StringIO(text, newline=""), HEADER_WITHIN))
    for number, line in enumerate(top, start=1):
        for delimiter in DELIMITERS:
            try:
                cells = next(csv.reader([line.lstrip("# ")], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            if is_header(header := [column_key(cell) for cell in cells]):
                return delimiter, number, header
    first = next((line.strip() for line in top if line.strip()), None)
    found = "The file is empty." if first is None else f"It begins {first[:100]!r}."
    raise InputError(f"{path} has no header with {expected} in its first {HEADER_WITHIN} lines. {found}")


def _records(path: Path, text: str, delimiter: str, start: int) -> Iterator[tuple[int, list[str]]]:
    # Strict, since an unclosed quote would otherwise swallow the rows below it.
    lines = (re.sub(r'" +(?=[,;\t|\r\n]|$)', '"', line) for line in islice(io.StringIO(text, newline=""), start, None))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = start
    try:
        for row in reader:
            line = start + reader.line_num
            yield line, [cell.strip() for cell in row]
    except csv.Error as error:
        raise InputError(f"{path}, line {line + 1}: {error}. Look for a stray quote.") from error
