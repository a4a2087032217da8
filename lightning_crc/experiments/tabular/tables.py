"""Tables of any format as cells of text: find the encoding, the delimiter, the sheet and the header."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.advice import one_of, setting
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.tabular import records, workbooks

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
NUMERIC = re.compile(r"\[?[+−-]?[.,]?[0-9][0-9.,e+\s%\]-]*", re.IGNORECASE)
IsHeader = Callable[[list[str]], bool]


def column_key(name: str) -> str:
    """Reduce a column name to what tells it from others.

    >>> column_key(" True  Label ")
    'true_label'
    """
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


@dataclass(frozen=True)
class Table:
    """The cells of a file as trimmed text, with the line each row ends on.

    Attributes:
        header: The :func:`column_key` of each of the ``titles``.
        row_word: What the format calls the things that ``lines`` counts.
    """

    path: Path
    delimiter: str
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    titles: list[str]
    row_word: str = "line"
    sheet: str | None = None

    @property
    def where(self) -> str:
        return str(self.path) if self.sheet is None else f"{self.path}, sheet {self.sheet!r}"

    def only(self, indices: Sequence[int]) -> "Table":
        return replace(self, rows=[self.rows[i] for i in indices], lines=[self.lines[i] for i in indices])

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
                hint = "" if self.sheet is None else ". A formula has a value once a spreadsheet program has saved it"
                raise self.error(index, name, f"is empty. Fill it in, or remove the row{hint}")
            if not cell.isascii() and UNDECODED.search(cell):
                raise self.error(index, name, "is in an unknown encoding. Save the file as UTF-8")
        return cells

    def error(self, index: int, name: str, problem: str) -> InputError:
        return InputError(f"{self.where}, {self.row_word} {self.lines[index]}: {name!r} {problem}.")


def read_table(
    path: str | Path, is_header: IsHeader, expected: str, *, sheet: str | None = None, any_header: bool = False
) -> Table:
    """Read the rows below the first line whose column keys satisfy ``is_header``.

    Args:
        expected: The columns that ``is_header`` looks for, in words, for the error.
        any_header: Whether, failing that, the line with the most names is the header.
    """
    path = existing(path)
    start = _first_bytes(path)
    if start == b"PK\x03\x04":
        return _from_workbook(path, workbooks.read_sheets(path, sheet), is_header, expected, any_header)
    if sheet is not None:
        raise InputError(f"{path} is not a workbook, so leave data.sheet out.")
    if start == b"PAR1":
        return _below(Table(path, ",", [], [], [], [], "row"), *records.as_rows(path, records.parquet_records(path)))
    text = _decode(path)
    if path.suffix.lower() in (".jsonl", ".ndjson", ".json") or re.match(r'\s*\{\s*"', text):
        return _below(Table(path, ",", [], [], [], []), *records.as_rows(path, records.json_records(path, text)))
    top = list(islice(io.StringIO(text, newline=""), HEADER_WITHIN))
    splits = list(_split_each_way(top))
    place = _find_header([cells for _, _, cells in splits], is_header, any_header)
    if place is None:
        first = next((line.strip() for line in top if line.strip()), None)
        found = "The file is empty." if first is None else f"It begins {first[:100]!r}."
        raise InputError(f"{path} has no header with {expected} in its first {HEADER_WITHIN} lines. {found}")
    number, delimiter, titles = splits[place]
    return _below(Table(path, delimiter, [], [], [], []), titles, _records(path, text, delimiter, number))


def _below(table: Table, titles: list[str], body: Iterable[tuple[int, list[str]]]) -> Table:
    """Fill an empty table with a header and the rows below it."""
    titles = [" ".join(title.translate(INVISIBLE).split()) for title in titles]
    header = [column_key(title) for title in titles]
    width = max((place for place, key in enumerate(header) if key), default=0) + 1
    for line, row in body:
        if not any(row) or (column_key(row[0]) == header[0] and [column_key(cell) for cell in row] == header):
            continue
        if len(row) < width or any(row[len(header) :]):
            raise InputError(
                f"{table.where}, {table.row_word} {line}: {len(row)} cells under a header of {width}. Remove notes "
                f"and totals, and put quotes round any cell that holds {table.delimiter!r}."
            )
        table.rows.append(row)
        table.lines.append(line)
    if not table.rows:
        raise InputError(f"{table.where} has a header but no rows.")
    return replace(table, header=header[:width], titles=titles[:width])


def _find_header(lines: list[list[str]], is_header: IsHeader, any_header: bool) -> int | None:
    for place, cells in enumerate(lines):
        if is_header([column_key(cell.translate(INVISIBLE)) for cell in cells]):
            return place
    names = [0 if any(map(NUMERIC.fullmatch, cells)) else sum(map(bool, cells)) for cells in lines]
    return names.index(max(names)) if any_header and max(names, default=0) > 1 else None


def _from_workbook(
    path: Path, sheets: dict[str, workbooks.Rows], is_header: IsHeader, expected: str, any_header: bool
) -> Table:
    def headers(loosely: bool) -> dict[str, int]:
        tops = {name: [row for _, row in rows[:HEADER_WITHIN]] for name, rows in sheets.items()}
        places = {name: _find_header(top, is_header, loosely) for name, top in tops.items()}
        return {name: place for name, place in places.items() if place is not None and sheets[name][place + 1 :]}

    found = headers(False) or headers(any_header)
    # A sheet that only describes the columns has their names too.
    with_numbers = [name for name in found if any(NUMERIC.fullmatch(c) for _, row in sheets[name] for c in row)]
    if not (names := with_numbers or list(found)):
        raise InputError(f"No sheet of {path} ({some(sheets)}) has a header with {expected}, and rows below it.")
    if len(names) > 1:
        raise InputError(f"{path} has a table on several sheets. {one_of([setting('sheet', name) for name in names])}")
    rows = sheets[names[0]][found[names[0]] :]
    width = max(len(row) for _, row in rows)
    if width * len(rows) > workbooks.MAX_CELLS:
        raise InputError(f"A sheet of {path} may have {workbooks.MAX_CELLS:,} cells at most. Remove stray cells.")
    (_, titles), *body = ((n, [c.translate(INVISIBLE) for c in row] + [""] * (width - len(row))) for n, row in rows)
    return _below(Table(path, ",", [], [], [], [], "row", names[0]), titles, body)


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise InputError(f"{path} is not a file. Give the path of a table.")
    if (size := path.stat().st_size) > MAX_BYTES:
        raise InputError(
            f"{path} is {size / 2**20:,.0f} MiB, and a table may be {MAX_BYTES // 2**20} MiB at most. "
            "Keep only the columns in use, or save predictions as .npz."
        )
    with path.open("rb") as file:
        start = file.read(4)
    if start.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path} is an old or locked workbook, or an archive. Save or unpack it as .xlsx or CSV.")
    return start


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    encoding = next((name for mark, name in MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:200]:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        # A legacy code page is never guessed. Its bytes are an error only in a column that is used.
        text = raw.decode(encoding) if encoding else raw.decode("utf-8", "surrogateescape")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not text, or is cut short. Save it as CSV in UTF-8.") from error
    return text.translate(INVISIBLE)


def _split_each_way(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    for number, line in enumerate(lines, start=1):
        for delimiter in DELIMITERS:
            with suppress(csv.Error):
                cells = next(csv.reader([line.lstrip("# ")], delimiter=delimiter, skipinitialspace=True), [])
                yield number, delimiter, [cell.strip() for cell in cells]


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
