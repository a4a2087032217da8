"""From records to a table, for the formats in which each row is a mapping of names to values.

A list stays one cell, and a nested mapping gives a column for each key: ``{"prob": {"cat": 0.9}}`` gives ``prob_cat``.
"""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.tabular.formats import limits
from lightning_crc.experiments.tabular.text_table import NumberedRow, TextTable, table_from_rows

NumberedRecord = tuple[int, Mapping[str, object]]


def table_from_records(path: Path, records: Iterable[NumberedRecord], *, row_word: str) -> TextTable:
    """Give a table with a column for every key that occurs. A record without that key has an empty cell."""
    titles, rows = _titles_and_rows(path, records)
    return table_from_rows(path, titles, rows, row_word=row_word)


def check_size(path: Path, *, values: int = 0, unpacked_bytes: int = 0) -> None:
    if values > limits.MAX_CELLS or unpacked_bytes > limits.MAX_UNPACKED:
        raise InputError(
            f"{path} may unpack to {limits.MAX_CELLS:,} values and {limits.MAX_UNPACKED // 2**20} MiB at most. "
            "Keep only the columns in use, or save predictions as .npz."
        )


def _titles_and_rows(path: Path, records: Iterable[NumberedRecord]) -> tuple[list[str], list[NumberedRow]]:
    flat_records = [(number, dict(_titled_cells(record))) for number, record in records]
    titles = list(dict.fromkeys(title for _, record in flat_records for title in record))
    if not titles:
        raise InputError(f"{path} is empty.")
    check_size(path, values=len(titles) * len(flat_records))
    return titles, [(number, [record.get(title, "") for title in titles]) for number, record in flat_records]


def _titled_cells(record: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        title = f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _titled_cells(value, prefix=f"{title}_")
        elif value is None or isinstance(value, bytes):
            yield title, ""
        else:
            yield title, str(value).strip()
