"""CSV and its relatives. The delimiter is the one under which a line near the top reads as the header."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.tabular.formats.base import HEADER_WITHIN, RawFile, TableFormat, TableRequest
from lightning_crc.experiments.tabular.text_table import NumberedRow, TextTable, table_from_rows

DELIMITERS = ",;\t|"
SPACES_AFTER_QUOTE = re.compile(r'" +(?=[,;\t|\r\n]|$)')


@dataclass(frozen=True)
class _SplitLine:
    """One line, cut at one of the delimiters."""

    number: int
    delimiter: str
    cells: list[str]


class DelimitedText(TableFormat):
    advised_as = "CSV"

    def recognises(self, file: RawFile) -> bool:
        return True  # Such files go by any name: .csv, .tsv, .txt, .dat, or none.

    def read(self, file: RawFile, request: TableRequest) -> TextTable:
        header = _find_header(file, request)
        return table_from_rows(file.path, header.cells, _rows_below(file, header), delimiter=header.delimiter)


def _find_header(file: RawFile, request: TableRequest) -> _SplitLine:
    top = list(islice(io.StringIO(file.text, newline=""), HEADER_WITHIN))
    candidates = list(_split_each_way(top))
    index = request.find_header([line.cells for line in candidates], or_fullest=request.any_header)
    if index is not None:
        return candidates[index]

    filled = [line.strip() for line in top if line.strip()]
    problem = f"{file.path} has no header with {request.expected} in its first {HEADER_WITHIN} lines."
    if not filled:
        raise InputError(f"{problem} The file is empty.")
    raise InputError(f"{problem} It begins {filled[0][:100]!r}.")


def _split_each_way(lines: list[str]) -> Iterator[_SplitLine]:
    for number, line in enumerate(lines, start=1):
        uncommented = line.lstrip("# ")  # numpy.savetxt writes its header as a comment.
        for delimiter in DELIMITERS:
            try:
                cells = next(csv.reader([uncommented], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            yield _SplitLine(number, delimiter, [cell.strip() for cell in cells])


def _rows_below(file: RawFile, header: _SplitLine) -> Iterator[NumberedRow]:
    lines = islice(io.StringIO(file.text, newline=""), header.number, None)
    tidied = (SPACES_AFTER_QUOTE.sub('"', line) for line in lines)
    # Strict, since an unclosed quote would otherwise swallow the rows below it.
    reader = csv.reader(tidied, delimiter=header.delimiter, skipinitialspace=True, strict=True)
    last_line = header.number
    try:
        for row in reader:
            last_line = header.number + reader.line_num
            yield last_line, [cell.strip() for cell in row]
    except csv.Error as error:
        raise InputError(f"{file.path}, line {last_line + 1}: {error}. Look for a stray quote.") from error
