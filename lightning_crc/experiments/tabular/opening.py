"""From a path to a ``PredictionFile``, for calibrating on saved predictions and for applying a rule to new ones."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.arrays import LazyArray, array_format, suffixes_of_unnamed_arrays
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.tabular import column_names
from lightning_crc.experiments.tabular.column_names import column_key, score_name
from lightning_crc.experiments.tabular.prediction_file import PredictionFile
from lightning_crc.experiments.tabular.tables import read_table
from lightning_crc.experiments.tabular.text_table import TextTable

PICKLE_SUFFIXES = (".pkl", ".pickle", ".ckpt", ".joblib")
CLASS_NAMES = ("class_names", "classes", "label_names")


def open_predictions(
    path: str | Path, named: Sequence[str] = (), sheet: str | None = None, labels: str | None = None
) -> PredictionFile:
    """Open a table or a file of arrays.

    Args:
        path: The setting ``data.path``.
        named: The columns that the settings name, which mark the header.
        sheet: The sheet of a workbook.
        labels: A second file, whose rows are in the order of the arrays'.
    """
    path = existing(path)
    named_keys = _keys(named)
    if path.suffix.lower() in PICKLE_SUFFIXES:
        raise InputError(f"{path} is not read. Save the outputs and labels together with numpy.savez, or as CSV.")

    file_format = array_format(path)
    if file_format is None:
        if labels is not None:
            raise InputError(
                f"data.labels goes with a {suffixes_of_unnamed_arrays()} file. Put the labels in a column of {path}."
            )
        is_header = partial(_is_header_of_predictions, named_keys)
        expected = "'label' and a score such as 'prob', or other names"
        return PredictionFile(read_table(path, is_header, expected, sheet=sheet, any_header=True))

    arrays = file_format.open(path)
    if labels is not None:
        arrays = _with_labels(arrays, existing(labels), named_keys, sheet)
    return _from_arrays(path, arrays, named_keys)


def _keys(titles: Iterable[str]) -> set[str]:
    return {column_key(title) for title in titles}


def _is_header_of_predictions(named_keys: set[str], keys: list[str]) -> bool:
    if named_keys and named_keys <= set(keys):
        return True
    if sum(1 for key in keys if key) < 2:
        return False
    if any(key in column_names.TARGETS for key in keys):
        return True
    # A title above the table has such words too, but seldom with nothing else in its cells.
    has_bare_target = any(map(column_names.is_bare_target, keys))
    has_bare_score = any(name.is_bare for name in column_names.score_names(keys).values())
    return has_bare_target and has_bare_score


def _is_header_of_labels(named_keys: set[str], keys: list[str]) -> bool:
    return any(key in named_keys or column_names.is_target(key) for key in keys)


def _with_labels(
    outputs: dict[str, LazyArray], labels_path: Path, named_keys: set[str], sheet: str | None
) -> dict[str, LazyArray]:
    """Add the arrays or columns of ``data.labels``. A file's only array has that file's role, whatever its name."""
    if len(outputs) == 1 and named_keys.isdisjoint(_keys(outputs)):
        [(title, scores)] = outputs.items()
        role = "logits" if column_names.says_logit(title) else "scores"
        outputs = {role: scores}

    labels = _open_labels(labels_path, named_keys, sheet)
    if len(labels) == 1 and named_keys.isdisjoint(_keys(labels)):
        [truth] = labels.values()
        labels = {"labels": truth}

    in_both = _keys(outputs) & _keys(labels)
    if in_both:
        raise InputError(f"data.path and data.labels both hold {some(sorted(in_both))}. Leave data.labels out.")
    return outputs | labels


def _open_labels(path: Path, named_keys: set[str], sheet: str | None) -> dict[str, LazyArray]:
    file_format = array_format(path)
    if file_format is not None:
        return file_format.open(path)
    is_header = partial(_is_header_of_labels, named_keys)
    expected = "'label', or the name in data.target,"
    file = PredictionFile(read_table(path, is_header, expected, sheet=sheet, any_header=True))
    return {title: LazyArray.of(np.array(file.texts(title))) for title in file.titles}


def _from_arrays(path: Path, arrays: dict[str, LazyArray], named_keys: set[str]) -> PredictionFile:
    """Take out the names of the classes, and make a column of each array with one value for each example."""
    scores_shape = _shape_of_scores(arrays, named_keys)
    row_count = scores_shape[0]
    kept = dict(arrays)
    class_names: tuple[str, ...] = ()
    columns = {}
    for title, array in arrays.items():
        if not array.shape:
            continue
        with suppress(InputError):  # A pickled array is an error only where it is used.
            if column_key(title) in CLASS_NAMES and array.shape == scores_shape[1:2]:
                class_names = tuple(_as_text(array.load()))
                del kept[title]
            elif array.shape[0] == row_count == math.prod(array.shape):
                columns[title] = _as_text(array.load())

    rows = _as_rows(list(columns.values()), row_count)
    table = TextTable(path, list(columns), rows, lines=list(range(row_count)), row_word="index")
    return PredictionFile(table, kept, class_names)


def _shape_of_scores(arrays: dict[str, LazyArray], named_keys: set[str]) -> tuple[int, ...]:
    """Give the shape of the array that is most like the scores, by its name and then by its size."""

    def likeness(title: str) -> tuple[bool, bool, int]:
        key = column_key(title)
        is_plain = key in named_keys or key in column_names.PLAIN_SCORES
        return is_plain, score_name(title) is not None, math.prod(arrays[title].shape)

    titles = [title for title, array in arrays.items() if array.shape]
    if not titles:
        return (0,)
    return arrays[max(titles, key=likeness)].shape


def _as_rows(columns: list[list[str]], row_count: int) -> list[list[str]]:
    if not columns:
        return [[]] * row_count  # One shared empty list, which saves memory.
    return [[column[index] for column in columns] for index in range(row_count)]


def _as_text(array: np.ndarray) -> list[str]:
    texts = []
    for value in array.ravel().tolist():
        text = value.decode("utf-8", "surrogateescape") if isinstance(value, bytes) else str(value)
        texts.append(text.strip())
    return texts
