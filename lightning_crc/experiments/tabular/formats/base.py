"""What a table format implements, and what ``tables.read_table`` hands to it."""

import codecs
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.tabular.column_names import column_key
from lightning_crc.experiments.tabular.text_table import INVISIBLE, NUMERIC, TextTable

HEADER_WITHIN = 50
# The UTF-32 marks go first, since one of them begins with a UTF-16 mark.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class RawFile:
    """A file that exists and is small enough to read, whatever its format."""

    path: Path
    first_bytes: bytes

    @cached_property
    def text(self) -> str:
        """The whole file, decoded and without invisible characters."""
        content = self.path.read_bytes()
        encoding = _wide_encoding(content)
        try:
            # A legacy code page is never guessed. Its bytes are an error only in a column that is used.
            text = content.decode(encoding) if encoding else content.decode("utf-8", "surrogateescape")
        except UnicodeDecodeError as error:
            raise InputError(f"{self.path} is not text, or is cut short. Save it as CSV in UTF-8.") from error
        return text.translate(INVISIBLE)


def _wide_encoding(content: bytes) -> str | None:
    """Recognise UTF-16 or UTF-32 by a byte-order mark, or UTF-16 by the zero byte of each ASCII character."""
    for mark, encoding in BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:200]
    if b"\0" not in start:
        return None
    zeros_come_first = start[0::2].count(0) > start[1::2].count(0)
    return "utf-16-be" if zeros_come_first else "utf-16-le"


@dataclass(frozen=True)
class TableRequest:
    """How to find the wanted table, in a format that may have titles and notes above it. See ``read_table``."""

    is_header: Callable[[list[str]], bool]
    expected: str
    sheet: str | None
    any_header: bool

    def find_header(self, rows: list[list[str]], *, or_fullest: bool) -> int | None:
        """Give the index of the first row with the wanted names, or with ``or_fullest`` of that with the most names."""
        for index, row in enumerate(rows):
            if self.is_header([column_key(cell.translate(INVISIBLE)) for cell in row]):
                return index
        name_counts = [_count_names(row) for row in rows]
        if or_fullest and max(name_counts, default=0) > 1:
            return name_counts.index(max(name_counts))
        return None


def _count_names(row: list[str]) -> int:
    if any(NUMERIC.fullmatch(cell) for cell in row):
        return 0  # A row with a number in it is data.
    return sum(1 for cell in row if cell)


class TableFormat(ABC):
    """One way to store a table. A subclass lists its ``suffixes`` or overrides ``recognises``, and has a ``read``.

    Attributes:
        suffixes: Its extensions, in lower case and with the dot.
        has_sheets: Whether ``data.sheet`` applies to it.
        advised_as: Its name in errors that say how to save a table, or None to leave it out of them.
    """

    suffixes: tuple[str, ...] = ()
    has_sheets: bool = False
    advised_as: str | None = None

    def recognises(self, file: RawFile) -> bool:
        return file.path.suffix.lower() in self.suffixes

    @abstractmethod
    def read(self, file: RawFile, request: TableRequest) -> TextTable:
        """Give the cells as trimmed text, by way of ``table_from_rows`` or ``records.table_from_records``."""
