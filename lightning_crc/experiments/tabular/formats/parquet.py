"""Parquet files, read in batches so that one that unpacks to too much is refused in time."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.tabular.formats import limits
from lightning_crc.experiments.tabular.formats.base import RawFile, TableFormat, TableRequest
from lightning_crc.experiments.tabular.formats.records import NumberedRecord, check_size, table_from_records
from lightning_crc.experiments.tabular.text_table import TextTable

if TYPE_CHECKING:
    from pyarrow.parquet import ParquetFile

MAX_BATCH_ROWS = 4096


class Parquet(TableFormat):
    def recognises(self, file: RawFile) -> bool:
        return file.first_bytes == b"PAR1"

    def read(self, file: RawFile, request: TableRequest) -> TextTable:
        return table_from_records(file.path, _records(file.path), row_word="row")


def _records(path: Path) -> Iterator[NumberedRecord]:
    import pyarrow
    from pyarrow.parquet import ParquetFile

    try:
        with path.open("rb") as handle:
            file = ParquetFile(handle)
            rows_read = 0
            bytes_read = 0
            for batch in file.iter_batches(_safe_batch_size(path, file)):
                bytes_read += batch.nbytes
                check_size(path, unpacked_bytes=bytes_read)
                yield from enumerate(batch.to_pylist(), start=rows_read + 1)
                rows_read += len(batch)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{path} is not a whole Parquet file ({error}). Write it again.") from error


def _safe_batch_size(path: Path, file: "ParquetFile") -> int:
    """Give the rows that may be unpacked at once, or refuse a file that declares more than the limits."""
    row_groups = map(file.metadata.row_group, range(file.num_row_groups))
    chunks = [group.column(index) for group in row_groups for index in range(group.num_columns)]
    check_size(
        path,
        values=sum(chunk.num_values for chunk in chunks),
        unpacked_bytes=sum(chunk.total_uncompressed_size for chunk in chunks),
    )
    # A long text that is stored once is unpacked for every row, so such files go in small batches.
    text_bytes = sum(chunk.total_uncompressed_size for chunk in chunks if chunk.physical_type == "BYTE_ARRAY")
    return min(MAX_BATCH_ROWS, 4 * limits.MAX_UNPACKED // (text_bytes + 1))
