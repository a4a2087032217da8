"""Images whose classes are in a table, as competitions publish them. ``class_folders`` gets its examples here."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_crc.assumptions import files as findings
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.examples import Example, ReadingLog
from lightning_crc.experiments.imaging.file_ids import join_files
from lightning_crc.experiments.imaging.folders import list_files
from lightning_crc.experiments.imaging.formats import image_suffixes, stem
from lightning_crc.experiments.inputs.names import Placement, find_splits, name_key
from lightning_crc.experiments.inputs.paths import setting
from lightning_crc.experiments.tabular import cells, column_names
from lightning_crc.experiments.tabular.id_columns import UNIT_IDS, columns_named
from lightning_crc.experiments.tabular.prediction_file import Names, PredictionFile, as_names
from lightning_crc.experiments.tabular.split_column import SplitColumn, find_split_column
from lightning_crc.experiments.tabular.tables import read_table

_MOST_CHOICES = 12


@dataclass(frozen=True)
class LabelSettings:
    """The settings of these names under ``data``: the table, and its columns. None finds a column."""

    labels: str
    id: str | None = None
    target: Names = None
    split_column: str | None = None
    unit: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class _Classes:
    """The names of the classes in the order of their numbers, and each row's number."""

    names: list[str]
    numbers: list[int]


def table_examples(root: Path, settings: LabelSettings, log: ReadingLog) -> tuple[list[Example[int]], list[str]]:
    """Give the images below ``root`` that the table lists, in the order that a folder for each class would give.

    Returns:
        The examples, and the names of the classes in the order of their numbers.
    """
    table = _open(settings)
    files = list_files(root, log.notes, image_suffixes())
    join = join_files(root, files, table, settings.id, log)
    # Rows without an image are not read, so they may lack a label.
    paths = [path for path, rows in join.rows.items() for _ in rows]
    table = table.only([row for rows in join.rows.values() for row in rows])

    split_column = _split_column(table, settings.split_column)
    unit_title = None if settings.unit is None else table.find(settings.unit)
    others = [title for title in table.titles if title not in (join.title, unit_title)]
    if split_column is not None:
        others = [title for title in others if title != split_column.title]
    targets = table.named(settings.target, "target") or _find_targets(table, others)
    classes = _read_classes(table, targets)
    log.facts["Labels"] = f"{some(map(repr, targets), _MOST_CHOICES)} of {table.where}, joined on {join.title!r}"

    placements = find_splits([path.relative_to(root).parts[:-1] for path in paths])
    if split_column is not None:
        parts = _parts(table, split_column, log)
        placements = [Placement(part, placement.folders) for part, placement in zip(parts, placements, strict=True)]
    units = [None] * len(paths) if unit_title is None else table.labels(unit_title)
    rows = [_example(root, *row) for row in zip(paths, classes.numbers, placements, units, strict=True)]
    examples = _without_repeats(rows, table, log)
    if settings.unit is None:
        _check_no_column_of_units(table, rows, log)
    examples.sort(key=lambda example: name_key(f"{classes.names[example.target]}/{example.name}"))
    return examples, classes.names


def _open(settings: LabelSettings) -> PredictionFile:
    named = {column_names.column_key(name) for name in as_names(settings.id) + as_names(settings.target)}

    def is_header(keys: list[str]) -> bool:
        return sum(map(bool, keys)) > 1 and any(key in named or key in column_names.TARGETS for key in keys)

    expected = "a column of file names and one of classes"
    return PredictionFile(read_table(settings.labels, is_header, expected, sheet=settings.sheet, any_header=True))


def _example(root: Path, path: Path, label: int, placement: Placement, unit: str | None) -> Example[int]:
    name = path.relative_to(root)
    key = name_key(name.with_name(stem(name)).as_posix())
    folders = tuple(folder for folder in placement.folders if folder != "images")
    return Example(path, label, key, name.as_posix(), placement.split, folders, unit=unit)


def _find_targets(table: PredictionFile, titles: list[str]) -> tuple[str, ...]:
    """Give the one column of classes among ``titles``, or else the one-hot columns."""
    flags = [title for title in titles if set(cells.label_keys(table.texts(title))) <= {"0", "1"}]
    are_one_hot = len(flags) > 1 and (_ones(table, flags).sum(axis=1) == 1).all()
    plain = [title for title in titles if column_names.column_key(title) in column_names.TARGETS]
    likely = [title for title in titles if column_names.is_target(title)]
    if are_one_hot and not plain and set(likely) <= set(flags):
        return tuple(flags)
    candidates = plain or likely or titles
    if len(candidates) == 1:
        return (candidates[0],)
    if not candidates:
        raise InputError(f"{table.where} has no column of classes beside its ids. {table.contents}")
    choices = "".join(f"\n  {setting('target', title)}" for title in candidates[:_MOST_CHOICES])
    raise InputError(f"It is not plain which column of {table.where} holds the classes. Add one of:{choices}")


def _ones(table: PredictionFile, titles: list[str]) -> np.ndarray:
    """Tell where columns of 0 and 1 hold 1, shape ``(rows, titles)``."""
    for title in titles:
        for row, label in enumerate(table.labels(title)):
            if label not in ("0", "1"):
                raise table.table.error(row, title, f"is {label!r}. Several columns in data.target must hold 0 or 1")
    return np.array([table.labels(title) for title in titles]).T == "1"


def _read_classes(table: PredictionFile, titles: tuple[str, ...]) -> _Classes:
    if len(titles) > 1:
        return _one_hot_classes(table, list(titles))
    [title] = titles
    if table.has_fractions(title) or table.is_wide(title):
        raise InputError(
            f"{title!r} of {table.where} holds fractions or lists. Name a column of classes in data.target."
        )
    keys = table.labels(title)
    spellings: dict[str, str] = {}
    for key, text in zip(keys, table.texts(title), strict=True):
        spellings.setdefault(key, key if text[-1].isdigit() and cells.WHOLE.fullmatch(key) else text)
    if all(map(cells.WHOLE.fullmatch, spellings)):
        ordered = sorted(spellings, key=int)
    else:
        ordered = sorted(spellings, key=lambda key: spellings[key])
    number_of = {key: number for number, key in enumerate(ordered)}
    return _Classes([spellings[key] for key in ordered], [number_of[key] for key in keys])


def _one_hot_classes(table: PredictionFile, titles: list[str]) -> _Classes:
    ones = _ones(table, titles)
    wrong = np.flatnonzero(ones.sum(axis=1) != 1)
    if len(wrong):
        lines = some(table.table.lines[row] for row in wrong)
        raise InputError(
            f"An image must have 1 in exactly one of {some(titles)}, but {len(wrong):,} rows of {table.where} do not: "
            f"{table.table.row_word} {lines}. For one finding against the rest, set {setting('target', titles[0])}"
        )
    return _Classes(titles, ones.argmax(axis=1).tolist())


def _split_column(table: PredictionFile, name: str | None) -> SplitColumn | None:
    """Follow a column that the settings do not name too, since a model must not be calibrated on its training rows."""
    if name is not None:
        [title] = table.named(name, "split_column")
        return SplitColumn(title, table.labels(title))
    found = find_split_column(table)
    if found is None or not any(found.parts.values()):
        return None
    return found


def _parts(table: PredictionFile, column: SplitColumn, log: ReadingLog) -> list[str | None]:
    for row, value in enumerate(column.values):
        if column.parts[value] is None:
            raise table.table.error(row, column.title, f"is {value!r}. Use train, val, calibration or test")
    log.facts["Split column"] = column.describe(set(column.values))
    return [column.parts[value] for value in column.values]


def _without_repeats(rows: list[Example[int]], table: PredictionFile, log: ReadingLog) -> list[Example[int]]:
    """Keep one of the rows of an image, if they agree."""
    examples = list(dict.fromkeys(rows))
    contradicted = _repeated_names(examples)
    if contradicted:
        raise InputError(
            f"{table.where} repeats {len(contradicted):,} of its ids with another class, unit or split: "
            f"{some(contradicted)}. Keep one row for each image."
        )
    repeated = _repeated_names(rows)
    if repeated:
        log.notes.append(f"{table.where} repeats {len(repeated):,} of its ids, and each counts once: {some(repeated)}.")
    return examples


def _repeated_names(examples: list[Example[int]]) -> list[str]:
    counts = Counter(example.name for example in examples)
    return [name for name, count in counts.items() if count > 1]


def _check_no_column_of_units(table: PredictionFile, rows: list[Example[int]], log: ReadingLog) -> None:
    """Fail a check where a column such as ``patient_id`` shows that images belong together."""
    for title in columns_named(table, *UNIT_IDS.values()):
        first_of_unit: dict[str, str] = {}
        for example, unit in zip(rows, table.texts(title), strict=True):
            first = first_of_unit.setdefault(unit, example.name)
            if unit and first != example.name:
                log.checks.append(findings.files_share_a_source(first, example.name, setting("unit", title)))
                return
