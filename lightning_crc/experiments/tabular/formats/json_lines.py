"""JSON Lines, with one object on each line, and files that hold one JSON list of objects."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.tabular.formats.base import RawFile, TableFormat, TableRequest
from lightning_crc.experiments.tabular.formats.records import NumberedRecord, table_from_records
from lightning_crc.experiments.tabular.text_table import TextTable

START_OF_OBJECT = re.compile(r'\s*\{\s*"')


class JsonLines(TableFormat):
    suffixes = (".jsonl", ".ndjson", ".json")

    def recognises(self, file: RawFile) -> bool:
        return super().recognises(file) or START_OF_OBJECT.match(file.text) is not None

    def read(self, file: RawFile, request: TableRequest) -> TextTable:
        is_one_list = file.text.lstrip().startswith("[")
        records = _records_in_list(file) if is_one_list else _records_on_lines(file)
        return table_from_records(file.path, records, row_word="line")


def _records_in_list(file: RawFile) -> Iterator[NumberedRecord]:
    values = _parse(file.path, 1, file.text)
    assert isinstance(values, list)  # The text begins with a bracket.
    for number, value in enumerate(values, start=1):
        yield _as_record(file.path, number, value)


def _records_on_lines(file: RawFile) -> Iterator[NumberedRecord]:
    # str.splitlines would also cut at characters that JSON allows inside a string.
    lines = file.text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    for number, line in enumerate(lines, start=1):
        if line.strip():
            yield _as_record(file.path, number, _parse(file.path, number, line))


def _parse(path: Path, number: int, text: str) -> object:
    try:
        return json.loads(text, object_pairs_hook=_without_repeated_keys)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}, line {number}: {error}. Write one JSON object on each line.") from error


def _as_record(path: Path, number: int, value: object) -> NumberedRecord:
    if not isinstance(value, dict):
        raise InputError(f'{path}, line {number}: this is no object such as {{"label": 1, "prob": 0.9}}.')
    return number, value


def _without_repeated_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    record = dict(pairs)
    for key, value in pairs:
        # Identity is tested first, since NaN differs from itself.
        if value is not record[key] and value != record[key]:
            raise ValueError(f"the key {key!r} has two values")
    return record
