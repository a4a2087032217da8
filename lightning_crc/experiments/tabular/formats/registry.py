"""The list of table formats, which ``tables.read_table`` tries in order."""

from lightning_crc.experiments.tabular.formats.base import TableFormat
from lightning_crc.experiments.tabular.formats.delimited import DelimitedText
from lightning_crc.experiments.tabular.formats.json_lines import JsonLines
from lightning_crc.experiments.tabular.formats.parquet import Parquet
from lightning_crc.experiments.tabular.formats.workbook import Workbook

# A new format goes above the last two: JsonLines decodes a file to recognise it, and DelimitedText takes any file.
FORMATS: tuple[TableFormat, ...] = (
    Workbook(),
    Parquet(),
    JsonLines(),
    DelimitedText(),
)


def advised_formats() -> str:
    """List the formats that an error tells the user to save a table in.

    >>> advised_formats()
    '.xlsx or CSV'
    """
    return " or ".join(table_format.advised_as for table_format in FORMATS if table_format.advised_as is not None)
