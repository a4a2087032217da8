"""Parquet and JSON Lines files, as text. A list stays one cell, and a mapping gives a column for each key."""

import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.tabular.workbooks import MAX_CELLS, MAX_UNPACKED, Rows

Records = Iterable[tuple[int, Mapping[str, Any]]]


def json_records(path: Path, text: str) -> Records:
    """Give the object on each line, or those of one JSON list."""
    is_list = text.lstrip().startswith("[")
    for number, line in enumerate([text] if is_list else text.replace("\r\n", "\n").replace("\r", "\n").split("\n"), 1):
        if not line.strip():
            continue
        try:
            value = json.loads(line, object_pairs_hook=_without_repeats)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}, line {number}: {error}. Write one JSON object on each line.") from error
        for place, record in enumerate(value, 1) if is_list else [(number, value)]:
            if not isinstance(record, dict):
                raise InputError(f'{path}, line {place}: this is no object such as {{"label": 1, "prob": 0.9}}.')
            yield place, record


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if repeated := [key for key, value in pairs if value is not record[key] and value != record[key]]:
        raise ValueError(f"the key {repeated[0]!r} has two values")
    return record


def parquet_records(path: Path) -> Records:
    import pyarrow
    from pyarrow import parquet

    try:
        with path.open("rb") as handle:
            file = parquet.ParquetFile(handle)
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            chunks = [group.column(place) for group in groups for place in range(group.num_columns)]
            _check_size(path, sum(c.num_values for c in chunks), sum(c.total_uncompressed_size for c in chunks))
            # A long text that is stored once is unpacked for every row, so such files go in small batches.
            longest = sum(c.total_uncompressed_size for c in chunks if c.physical_type == "BYTE_ARRAY")
            number = size = 0
            for batch in file.iter_batches(min(4096, 4 * MAX_UNPACKED // (longest + 1))):
                _check_size(path, 0, size := size + batch.nbytes)
                yield from enumerate(batch.to_pylist(), number + 1)
                number += len(batch)
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{path} is not a whole Parquet file ({error}). Write it again.") from error


def as_rows(path: Path, records: Records) -> tuple[list[str], Rows]:
    """Give every key that occurs, and each record's cells under them."""
    flat = [(number, dict(_cells(record, ""))) for number, record in records]
    titles = list(dict.fromkeys(key for _, record in flat for key in record))
    if not titles:
        raise InputError(f"{path} is empty.")
    _check_size(path, len(titles) * len(flat), 0)
    return titles, [(number, [record.get(title, "") for title in titles]) for number, record in flat]


def _cells(record: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _cells(value, f"{prefix}{key}_")
        else:
            yield f"{prefix}{key}", "" if value is None or isinstance(value, bytes) else str(value).strip()


def _check_size(path: Path, cells: int, size: int) -> None:
    if cells > MAX_CELLS or size > MAX_UNPACKED:
        raise InputError(
            f"{path} may unpack to {MAX_CELLS:,} values and {MAX_UNPACKED // 2**20} MiB at most. "
            "Keep only the columns in use, or save predictions as .npz."
        )
