"""The sheets of an Excel workbook, as text."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs.advice import one_of, setting

MAX_UNPACKED = 256 * 2**20
MAX_CELLS = 25_000_000
Rows = list[tuple[int, list[str]]]


def read_sheets(path: Path, sheet: str | None) -> dict[str, Rows]:
    """Give the rows that are not empty, with their numbers, of the sheet named or else of each visible one.

    A percent cell gives its share, and a formula the value that was saved with it.
    """
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
                raise InputError(f"{path} may unpack to {MAX_UNPACKED // 2**20} MiB at most. Save the sheet as CSV.")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # About styles and extensions, which hold no values.
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
                return {page.title: list(_rows(path, page)) for page in _chosen(path, book.worksheets, sheet)}
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise InputError(f"{path} is not a whole .xlsx workbook ({error}). Save it again, or as CSV.") from error


def _chosen(path: Path, pages: list[Any], sheet: str | None) -> list[Any]:
    if sheet is None:
        return [page for page in pages if page.sheet_state == "visible"]
    if named := [page for page in pages if page.title.strip().casefold() == str(sheet).strip().casefold()]:
        return named
    raise InputError(f"{path} has no sheet {sheet!r}. {one_of([setting('sheet', page.title) for page in pages])}")


def _rows(path: Path, page: Any) -> Iterator[tuple[int, list[str]]]:
    page.reset_dimensions()  # Some programs store a wrong size, which would cut rows off.
    count = 0
    for number, values in enumerate(page.iter_rows(values_only=True), start=1):
        if (count := count + 1 + len(values)) > MAX_CELLS:
            raise InputError(f"A sheet of {path} may have {MAX_CELLS:,} cells at most. Keep only the columns in use.")
        if any(row := ["" if value is None else str(value).strip() for value in values]):
            yield number, row
