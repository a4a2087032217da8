"""Join the rows of a table to the files that their ids name. ``table_layout.py`` calls this.

An id and a file fit where one's path ends with the other's, without extensions. The order of the rows plays no part.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.examples import ReadingLog
from lightning_crc.experiments.imaging.folders import shown_from
from lightning_crc.experiments.imaging.formats import all_suffixes, stem, suffix
from lightning_crc.experiments.inputs.names import name_key
from lightning_crc.experiments.inputs.paths import setting
from lightning_crc.experiments.tabular.id_columns import ROW_IDS, columns_named
from lightning_crc.experiments.tabular.prediction_file import PredictionFile

_Id = tuple[str, ...]
"""The folders of a path and its stem."""

# A spreadsheet drops the zeros before a number, and pandas may add one behind it.
_PADDED_NUMBER = re.compile(r"0*([0-9]+)(?:\.0)?")


@dataclass(frozen=True)
class Join:
    """A column of ids, and the rows of each file that it names."""

    title: str
    rows: dict[Path, list[int]]


def join_files(root: Path, files: list[Path], table: PredictionFile, name: str | None, log: ReadingLog) -> Join:
    """Join on the column ``name``, or on the one that names the files, and note what is left on either side."""
    index = _FileIndex(root, files)
    titles = table.named(name, "id") or table.titles
    joins = [Join(title, index.rows_of_files(table.texts(title))) for title in titles]
    most = max(len(join.rows) for join in joins)
    if not most:
        firsts = some(f"{table.texts(title)[0]!r} in {title!r}" for title in titles)
        raise InputError(
            f"None of the {len(table):,} rows of {table.where} names one of the {len(files):,} images in {root}. The "
            f"first image is {shown_from(root, files[0])}, and the first row has {firsts}. Check data.path and data.id."
        )
    join = _only_join([join for join in joins if 2 * len(join.rows) > most], table)
    _check_one_to_one(root, join, table)
    _note_leftovers(root, files, join, table, log)
    return join


class _FileIndex:
    """The files below a folder, to look up the ids of one column after another."""

    def __init__(self, root: Path, files: list[Path]) -> None:
        self._root_depth = len(root.absolute().parts)
        self._ids = {file: _id_of(file.absolute().as_posix()) for file in files}
        self._unpadded_ids = {file: _unpadded(file_id) for file, file_id in self._ids.items()}
        self._can_unpad = _stay_distinct(list(self._ids.values()))

    def rows_of_files(self, texts: list[str]) -> dict[Path, list[int]]:
        """Give each file the rows that share the longest end of its path."""
        row_ids = [_id_of(text) for text in texts]
        file_ids = self._ids
        if self._can_unpad and _stay_distinct(row_ids):
            row_ids = [_unpadded(row_id) for row_id in row_ids]
            file_ids = self._unpadded_ids
        whole: dict[_Id, list[int]] = defaultdict(list)
        by_end: dict[_Id, list[int]] = defaultdict(list)
        for row, row_id in enumerate(row_ids):
            whole[row_id].append(row)
            for start in range(len(row_id)):
                by_end[row_id[start:]].append(row)

        rows = {}
        for file, file_id in file_ids.items():
            for start in range(len(file_id)):
                # Folders above the root may differ between machines. Those below it must not contradict the id's.
                candidates = by_end if start <= self._root_depth else whole
                if file_id[start:] in candidates:
                    rows[file] = candidates[file_id[start:]]
                    break
        return rows


def _id_of(text: str) -> _Id:
    path = PurePosixPath(name_key(text))
    # A table often keeps the names of the DICOM files that the pictures were made from.
    if suffix(path) == ".dcm" or suffix(path) in all_suffixes():
        return (*path.parts[:-1], stem(path))
    return path.parts


def _unpadded(parts: _Id) -> _Id:
    number = _PADDED_NUMBER.fullmatch(parts[-1]) if parts else None
    if number is None:
        return parts
    return (*parts[:-1], number[1])


def _stay_distinct(ids: list[_Id]) -> bool:
    return len(set(map(_unpadded, ids))) == len(set(ids))


def _only_join(joins: list[Join], table: PredictionFile) -> Join:
    """Choose among columns that each name many files, as a row number does where the files are numbered."""
    named_for_files = columns_named(table, ROW_IDS[0])
    joins = [join for join in joins if join.title in named_for_files] or joins
    if all(join.rows == joins[0].rows for join in joins):
        return joins[0]
    choices = "".join(f"\n  {setting('id', join.title)}  (names {len(join.rows):,} images)" for join in joins)
    raise InputError(f"Several columns of {table.where} may name the images. Add one of:{choices}")


def _check_one_to_one(root: Path, join: Join, table: PredictionFile) -> None:
    texts = table.texts(join.title)
    files_of_row: dict[int, list[str]] = defaultdict(list)
    for file, rows in join.rows.items():
        if len({_unpadded(_id_of(texts[row])) for row in rows}) > 1:
            raise InputError(
                f"{file} fits several ids of {table.where}: {some(texts[row] for row in rows)}. "
                "Set data.path to the folder from which those paths start."
            )
        files_of_row[rows[0]].append(shown_from(root, file))
    shared = [row for row, names in files_of_row.items() if len(names) > 1]
    if shared:
        raise InputError(
            f"{len(shared):,} ids of {table.where} fit several images, as {texts[shared[0]]!r} fits "
            f"{some(files_of_row[shared[0]])}. Set data.path to a folder with one of each, or add folders to the ids."
        )


def _note_leftovers(root: Path, files: list[Path], join: Join, table: PredictionFile, log: ReadingLog) -> None:
    unlisted = [shown_from(root, file) for file in files if file not in join.rows]
    if unlisted:
        log.notes.append(
            f"{len(unlisted):,} of {len(files):,} images have no row in {table.where}, and are unused: "
            f"{some(unlisted)}."
        )
    used = {row for rows in join.rows.values() for row in rows}
    absent = [repr(text) for row, text in enumerate(table.texts(join.title)) if row not in used]
    if absent:
        log.notes.append(
            f"{len(absent):,} of {len(table):,} rows of {table.where} have no image in {root}, and are unused: "
            f"{some(absent)}."
        )
