"""Excel workbooks. A percent cell gives its share, and a formula the value that was saved with it."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.advice import data_setting, one_of
from lightning_crc.experiments.tabular.formats import limits
from lightning_crc.experiments.tabular.formats.base import HEADER_WITHIN, RawFile, TableFormat, TableRequest
from lightning_crc.experiments.tabular.text_table import INVISIBLE, NUMERIC, NumberedRow, TextTable, table_from_rows

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

RowsBySheet = dict[str, list[NumberedRow]]


class Workbook(TableFormat):
    has_sheets = True
    advised_as = ".xlsx"

    def recognises(self, file: RawFile) -> bool:
        return file.first_bytes == b"PK\x03\x04"  # A workbook is a zip archive.

    def read(self, file: RawFile, request: TableRequest) -> TextTable:
        sheets = _read_sheets(file.path, request.sheet)
        header_indices = _find_headers(sheets, request, or_fullest=False)
        if not header_indices:
            header_indices = _find_headers(sheets, request, or_fullest=request.any_header)
        if not header_indices:
            raise InputError(
                f"No sheet of {file.path} ({some(sheets)}) has a header with {request.expected}, and rows below it."
            )

        name = _only_sheet_with_data(file.path, sheets, list(header_indices))
        rows = sheets[name][header_indices[name] :]
        (_, titles), *body = _equally_wide(file.path, rows)
        return table_from_rows(file.path, titles, body, row_word="row", sheet=name)


def _find_headers(sheets: RowsBySheet, request: TableRequest, *, or_fullest: bool) -> dict[str, int]:
    """Give the index of the header in each sheet that has one with rows below it."""
    header_indices = {}
    for name, rows in sheets.items():
        top = [cells for _, cells in rows[:HEADER_WITHIN]]
        index = request.find_header(top, or_fullest=or_fullest)
        if index is not None and index + 1 < len(rows):
            header_indices[name] = index
    return header_indices


def _only_sheet_with_data(path: Path, sheets: RowsBySheet, with_header: list[str]) -> str:
    # A sheet that only describes the columns has their names too.
    with_numbers = [name for name in with_header if _has_numbers(sheets[name])]
    names = with_numbers or with_header
    if len(names) > 1:
        advice = one_of([data_setting("sheet", name) for name in names])
        raise InputError(f"{path} has a table on several sheets. {advice}")
    return names[0]


def _has_numbers(rows: list[NumberedRow]) -> bool:
    return any(NUMERIC.fullmatch(cell) for _, cells in rows for cell in cells)


def _equally_wide(path: Path, rows: list[NumberedRow]) -> Iterator[NumberedRow]:
    """Fill each row up with the empty cells that a workbook does not store."""
    width = max(len(cells) for _, cells in rows)
    if width * len(rows) > limits.MAX_CELLS:
        raise InputError(f"A sheet of {path} may have {limits.MAX_CELLS:,} cells at most. Remove stray cells.")
    for number, cells in rows:
        visible = [cell.translate(INVISIBLE) for cell in cells]
        yield number, visible + [""] * (width - len(cells))


def _read_sheets(path: Path, wanted: str | None) -> RowsBySheet:
    """Give the rows that are not empty, of the sheet that is wanted or else of each visible one."""
    import openpyxl

    try:
        _check_unpacked_size(path)
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # About styles and extensions, which hold no values.
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book:
                sheets = _sheets_to_read(path, book.worksheets, wanted)
                return {sheet.title: list(_filled_rows(path, sheet)) for sheet in sheets}
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise InputError(f"{path} is not a whole .xlsx workbook ({error}). Save it again, or as CSV.") from error


def _check_unpacked_size(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > limits.MAX_UNPACKED:
        raise InputError(f"{path} may unpack to {limits.MAX_UNPACKED // 2**20} MiB at most. Save the sheet as CSV.")


def _sheets_to_read(path: Path, sheets: list["ReadOnlyWorksheet"], wanted: str | None) -> list["ReadOnlyWorksheet"]:
    if wanted is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    named = [sheet for sheet in sheets if sheet.title.strip().casefold() == str(wanted).strip().casefold()]
    if not named:
        advice = one_of([data_setting("sheet", sheet.title) for sheet in sheets])
        raise InputError(f"{path} has no sheet {wanted!r}. {advice}")
    return named


def _filled_rows(path: Path, sheet: "ReadOnlyWorksheet") -> Iterator[NumberedRow]:
    sheet.reset_dimensions()  # Some programs store a wrong size, which would cut rows off.
    cell_count = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cell_count += 1 + len(values)  # Empty rows count too, or there could be no end of them.
        if cell_count > limits.MAX_CELLS:
            raise InputError(
                f"A sheet of {path} may have {limits.MAX_CELLS:,} cells at most. Keep only the columns in use."
            )
        cells = ["" if value is None else str(value).strip() for value in values]
        if any(cells):
            yield number, cells
