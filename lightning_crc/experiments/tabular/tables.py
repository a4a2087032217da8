"""``read_table``, through which the command reads every table, whatever its format."""

from collections.abc import Callable
from pathlib import Path

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.tabular.formats import registry
from lightning_crc.experiments.tabular.formats.base import RawFile, TableRequest
from lightning_crc.experiments.tabular.text_table import TextTable

MAX_BYTES = 256 * 2**20
OLD_OR_LOCKED_WORKBOOK = b"\xd0\xcf\x11\xe0"
GZIP_ARCHIVE = b"\x1f\x8b"


def read_table(
    path: str | Path,
    is_header: Callable[[list[str]], bool],
    expected: str,
    *,
    sheet: str | None = None,
    any_header: bool = False,
) -> TextTable:
    """Read the rows below a file's header, in the first of ``registry.FORMATS`` that recognises the file.

    Args:
        path: The file, as the user gave it.
        is_header: Tells the header from titles and notes above it, given the ``column_key`` of each cell of a row.
        expected: The columns that ``is_header`` looks for, in words, for the error.
        sheet: The setting ``data.sheet``.
        any_header: Whether the row with the most names is the header, where none satisfies ``is_header``.
    """
    file = _open(existing(path))
    for table_format in registry.FORMATS:
        if sheet is not None and not table_format.has_sheets:
            continue
        if table_format.recognises(file):
            return table_format.read(file, TableRequest(is_header, expected, sheet, any_header))
    # Delimited text takes any file, so only the sheet can have ruled out every format.
    raise InputError(f"{file.path} is not a workbook, so leave data.sheet out.")


def has_sheets(path: str | Path) -> bool:
    """Tell whether ``data.sheet`` applies to a file."""
    file = _open(existing(path))
    return any(table_format.has_sheets and table_format.recognises(file) for table_format in registry.FORMATS)


def _open(path: Path) -> RawFile:
    if not path.is_file():
        raise InputError(f"{path} is not a file. Give the path of a table.")
    size = path.stat().st_size
    if size > MAX_BYTES:
        raise InputError(
            f"{path} is {size / 2**20:,.0f} MiB, and a table may be {MAX_BYTES // 2**20} MiB at most. "
            "Keep only the columns in use, or save predictions as .npz."
        )
    with path.open("rb") as file:
        first_bytes = file.read(4)
    if first_bytes.startswith((OLD_OR_LOCKED_WORKBOOK, GZIP_ARCHIVE)):
        raise InputError(
            f"{path} is an old or locked workbook, or an archive. Save or unpack it as {registry.advised_formats()}."
        )
    return RawFile(path, first_bytes)
