"""From a path to a ``PredictionFile``, for calibrating on saved predictions and for applying a rule to new ones."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.arrays import LazyArray, array_format
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.tabular import column_names
from lightning_crc.experiments.tabular.column_names import column_key, score_name
from lightning_crc.experiments.tabular.join_columns import id_titles, is_id
from lightning_crc.experiments.tabular.joining import LabelsFile, join_labels
from lightning_crc.experiments.tabular.prediction_file import Names, PredictionFile, as_names
from lightning_crc.experiments.tabular.tables import has_sheets, read_table
from lightning_crc.experiments.tabular.text_table import TextTable

PICKLE_SUFFIXES = (".pkl", ".pickle", ".ckpt", ".joblib")
CLASS_NAMES = ("class_names", "classes", "label_names")


def open_predictions(
    path: str | Path, named: Sequence[str] = (), sheet: Names = None, labels: LabelsFile | None = None
) -> PredictionFile:
    """Open a table or a file of arrays.

    Args:
        path: The setting ``data.path``.
        named: The columns that the settings name, which mark the header.
        sheet: The sheet of a workbook, or one for each file.
        labels: A second file with the truth. It is joined on ids, or by order to arrays that have none.
    """
    path = existing(path)
    named_keys = _keys(named)
    if path.suffix.lower() in PICKLE_SUFFIXES:
        raise InputError(f"{path} is not read. Save the outputs and labels together with numpy.savez, or as CSV.")
    own_sheet, labels_sheet = sheets(path, sheet, labels)

    file_format = array_format(path)
    if file_format is None:
        if labels is not None:
            file = _table_with_ids(path, named_keys, own_sheet, labels.id)
            return join_labels(file, _open_labels(labels, named_keys, labels_sheet, needs_ids=True), labels)
        is_header = partial(_is_header_of_predictions, named_keys)
        expected = "'label' and a score such as 'prob', or other names"
        return PredictionFile(read_table(path, is_header, expected, sheet=own_sheet, any_header=True))

    arrays = file_format.open(path)
    file = _from_arrays(path, arrays, named_keys)
    if labels is None:
        return file
    truth = _open_labels(labels, named_keys, labels_sheet, needs_ids=labels.id is not None)
    if labels.id is not None or (id_titles(file) and id_titles(truth)):
        return join_labels(file, truth, labels)
    return _from_arrays(path, _in_same_order(arrays, truth, named_keys), named_keys)


def sheets(path: Path, sheet: Names, labels: LabelsFile | None) -> tuple[str | None, str | None]:
    """Give the sheet of the predictions and that of the labels. One name is for the first workbook."""
    names = as_names(sheet)
    if not names:
        return None, None
    if len(names) > 2 or (len(names) == 2 and labels is None):
        raise InputError(f"data.sheet is one sheet, or a pair for data.path and data.labels. It has {some(names)}.")
    if len(names) == 2:
        return names[0], names[1]
    if labels is not None and (array_format(path) is not None or not has_sheets(path)):
        return None, names[0]
    return names[0], None


def _table_with_ids(path: Path, named_keys: set[str], sheet: str | None, id_names: Names) -> PredictionFile:
    is_header = partial(_is_header_with_ids, named_keys | _keys(as_names(id_names)))
    expected = "'id' or the name in data.id beside other names"
    return PredictionFile(read_table(path, is_header, expected, sheet=sheet, any_header=True))


def _is_header_with_ids(named_keys: set[str], keys: list[str]) -> bool:
    names = [key for key in keys if key and not key.endswith(":")]  # "Name:" begins a line of a title.
    if len(names) < 2:
        return False
    known_keys = named_keys.union(column_names.TARGETS)
    return any(key in known_keys or is_id(key) for key in names)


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
    if _is_header_with_ids(named_keys, keys):
        return True
    return any(key in named_keys or column_names.is_target(key) for key in keys)


def _in_same_order(outputs: dict[str, LazyArray], truth: PredictionFile, named_keys: set[str]) -> dict[str, LazyArray]:
    """Add the arrays or columns of ``data.labels``. A file's only array has that file's role, whatever its name."""
    if len(outputs) == 1 and named_keys.isdisjoint(_keys(outputs)):
        [(title, scores)] = outputs.items()
        role = "logits" if column_names.says_logit(title) else "scores"
        outputs = {role: scores}

    labels = truth.arrays or {title: LazyArray.of(np.array(truth.texts(title))) for title in truth.titles}
    if len(labels) == 1 and named_keys.isdisjoint(_keys(labels)):
        [only_array] = labels.values()
        labels = {"labels": only_array}

    in_both = _keys(outputs) & _keys(labels)
    if in_both:
        raise InputError(f"data.path and data.labels both hold {some(sorted(in_both))}. Leave data.labels out.")
    return outputs | labels


def _open_labels(labels: LabelsFile, named_keys: set[str], sheet: str | None, *, needs_ids: bool) -> PredictionFile:
    path = existing(labels.path)
    file_format = array_format(path)
    if file_format is not None:
        arrays = file_format.open(path)
        return replace(_from_arrays(path, arrays, named_keys), arrays=arrays)
    try:
        if needs_ids:
            return _table_with_ids(path, named_keys, sheet, labels.id)
        is_header = partial(_is_header_of_labels, named_keys)
        expected = "'label' or the name in data.target"
        return PredictionFile(read_table(path, is_header, expected, sheet=sheet, any_header=True))
    except InputError as error:
        if "data.sheet" not in str(error) or not has_sheets(path):
            raise
        raise InputError(f"{error}\nWith two workbooks, name both sheets: 'data.sheet=[predictions,labels]'.") from None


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
