"""Predictions and the table in ``data.labels`` as one ``PredictionFile``, whose rows are in the predictions' order.

``opening`` and ``groups`` call ``join_labels``. Every row that is left out is counted in a note.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.advice import data_setting
from lightning_crc.experiments.inputs.arrays import LazyArray
from lightning_crc.experiments.tabular.column_names import column_key
from lightning_crc.experiments.tabular.join_columns import IdColumns, choose_ids
from lightning_crc.experiments.tabular.prediction_file import Names, PredictionFile, as_names
from lightning_crc.experiments.tabular.shared_columns import ColumnPlan, plan_columns
from lightning_crc.experiments.tabular.split_column import find_split_column
from lightning_crc.experiments.tabular.text_table import TextTable


@dataclass(frozen=True, kw_only=True)
class LabelsFile:
    """The file of ``data.labels``, and the settings under ``data`` that bear on joining it.

    Attributes:
        usual_id: The ``data.id`` of a finished run, which holds where ``id`` is None and the tables have those columns.
        describing: The columns of weights and groups.
        keeps_unlabelled: Whether a prediction without a label stays, with empty cells, as a monitor needs it.
    """

    path: str
    id: Names = None
    usual_id: Names = None
    target: Names = None
    unit: Names = None
    describing: Sequence[str] = ()
    keeps_unlabelled: bool = False


def labels_file(
    path: str | None, id: Names, *, target: Names, unit: Names, weight: Names = None, groups: Names = None
) -> LabelsFile | None:
    """Gather the settings of these names under ``data``, or give None without a ``path`` from ``data.labels``."""
    if path is None:
        if id is not None:
            raise InputError("data.id names the ids by which data.labels is joined. Set data.labels, or leave it out.")
        return None
    describing = [*as_names(weight), *as_names(groups)]
    return LabelsFile(path=path, id=id, target=target, unit=unit, describing=describing)


def join_labels(file: PredictionFile, labels: PredictionFile, request: LabelsFile) -> PredictionFile:
    """Give each row of ``file`` the cells of the row of ``labels`` that has its id."""
    ids = choose_ids(file, labels, request.id or _if_present(request.usual_id, file, labels))
    notes = _check_repeated_labels(labels, ids.label_title)
    plan = plan_columns(file, labels, ids, as_names(request.target), [*as_names(request.unit), *request.describing])
    label_rows = ids.match.label_rows
    unused = _unused_label_rows(labels, ids)
    training = _training_rows(file, labels, unused, request)
    notes += _notes_on_leftovers(file, labels, ids, sorted(set(unused) - set(training)), request)
    fact = _describe(file, labels, ids, plan)

    if not request.keeps_unlabelled and ids.match.count < len(file):
        file = file.only([row for row, label_row in enumerate(label_rows) if label_row is not None])
        label_rows = [label_row for label_row in label_rows if label_row is not None]
    joined = _side_by_side(file, labels, plan, label_rows, training)
    notes += _check_repeated_predictions(joined, ids.title, request.unit)
    return replace(joined, facts={"Joined": fact}, notes=[*notes, *plan.notes])


def _if_present(id_names: Names, file: PredictionFile, labels: PredictionFile) -> Names:
    names = as_names(id_names)
    if names and file.find(names[0]) and labels.find(names[-1]):
        return names
    return None


def _repeated(ids: Iterable[str]) -> dict[str, int]:
    return {text: count for text, count in Counter(ids).items() if text and count > 1}


def _in_words(repeated: dict[str, int]) -> str:
    return some(f"{text!r} ({count:,} times)" for text, count in repeated.items())


def _check_repeated_labels(labels: PredictionFile, title: str) -> list[str]:
    """Refuse an id with rows that differ, and give a note on rows that are only there twice."""
    ids = labels.texts(title)
    repeated = _repeated(ids)
    if not repeated:
        return []
    distinct_rows = {(text, *row) for text, row in zip(ids, labels.table.rows, strict=True) if text in repeated}
    differing = _repeated(row[0] for row in distinct_rows)
    if differing:
        counts = {text: count for text, count in repeated.items() if text in differing}
        raise InputError(
            f"{len(counts):,} ids in {title!r} of {labels.where} are repeated, in rows that differ: "
            f"{_in_words(counts)}. Keep one row for each, or set data.id to a column that tells the rows apart."
        )
    return [f"{len(repeated):,} ids of {labels.where} have equal rows, of which one is used: {_in_words(repeated)}."]


def _check_repeated_predictions(joined: PredictionFile, title: str, unit: Names) -> list[str]:
    """Rows that share their truth are not independent, so they must be of one unit."""
    ids = joined.texts(title)
    repeated = _repeated(ids)
    if not repeated:
        return []
    problem = f"{len(repeated):,} ids in {title!r} of {joined.where} are repeated: {_in_words(repeated)}."
    unit_titles = joined.named(unit, "unit")
    if unit_titles:
        units_of_ids = set(zip(ids, joined.texts(unit_titles[0]), strict=False))
        if not _repeated(text for text, _ in units_of_ids):
            return [f"{problem} The rows of each get the same label."]
    raise InputError(
        f"{problem} Keep one row for each. If they are several examples with one label, such as a patient's images, "
        f"add this to the command:\n  {data_setting('unit', title)}"
    )


def _unused_label_rows(labels: PredictionFile, ids: IdColumns) -> list[int]:
    label_ids = labels.texts(ids.label_title)
    used = {label_ids[row] for row in ids.match.label_rows if row is not None}
    return [row for row, text in enumerate(label_ids) if text not in used]


def _training_rows(file: PredictionFile, labels: PredictionFile, unused: list[int], request: LabelsFile) -> list[int]:
    """Give the training rows among ``unused``. They need no prediction to show which patients trained the model."""
    if not unused or file.arrays or request.keeps_unlabelled or not all(map(labels.find, as_names(request.unit))):
        return []
    column = find_split_column(labels)
    if column is None:
        return []
    training_values = column.values_of("train")
    return [row for row in unused if column.values[row] in training_values]


def _notes_on_leftovers(
    file: PredictionFile, labels: PredictionFile, ids: IdColumns, unused: list[int], request: LabelsFile
) -> list[str]:
    notes = []
    pairs = zip(file.texts(ids.title), ids.match.label_rows, strict=True)
    unlabelled = [repr(text) for text, label_row in pairs if label_row is None]
    if unlabelled:
        note = f"{len(unlabelled):,} of the {len(file):,} rows of {file.where} have no row in {labels.where}"
        if request.keeps_unlabelled:
            notes.append(f"{note}: {some(unlabelled)}.")
        else:
            notes.append(
                f"{note}, and are left out: {some(unlabelled)}. The guarantee needs the others to be a random sample, "
                "which they are not if only suspicious cases got a label."
            )
    if unused:
        label_ids = labels.texts(ids.label_title)
        notes.append(
            f"{len(unused):,} of the {len(labels):,} rows of {labels.where} have no prediction in {file.where}, and "
            f"are left out: {some(repr(label_ids[row]) for row in unused)}. If the model failed on them, the result "
            "does not cover such cases."
        )
    return notes


def _describe(file: PredictionFile, labels: PredictionFile, ids: IdColumns, plan: ColumnPlan) -> str:
    fact = f"{ids.match.count:,} rows, by {ids.title!r}"
    if ids.label_title != ids.title:
        fact += f" and {ids.label_title!r}"
    if ids.match.overlooked:
        label_ids = labels.texts(ids.label_title)
        pairs = zip(file.texts(ids.title), ids.match.label_rows, strict=True)
        spellings = ((text, label_ids[row]) for text, row in pairs if row is not None)
        example = next(f"{text!r} is {other!r}" for text, other in spellings if text != other)
        fact += f", ignoring {some(ids.match.overlooked)}, so that {example}"
    if plan.renamed:
        renamed = some(f"{title!r} is called {new_title!r}" for title, new_title in plan.renamed.items())
        fact += f". Of the model's outputs, {renamed}"
    return fact


def _side_by_side(
    file: PredictionFile, labels: PredictionFile, plan: ColumnPlan, label_rows: list[int | None], training: list[int]
) -> PredictionFile:
    """Put the columns of the labels after those of the predictions, and the rows ``training`` below all others."""
    table = file.table
    titles = [plan.title_of(title) for title in table.titles]
    taken = set(map(column_key, plan.from_labels))
    # Every copy of a repeated column is taken, so that the copies are still compared.
    places = [place for place, key in enumerate(labels.table.keys) if key in taken]
    label_titles = [labels.table.titles[place] for place in places]
    shared = set(map(column_key, plan.replaced))

    rows = []
    label_lines = []
    for row, label_row in zip(table.rows, label_rows, strict=True):
        if label_row is None:
            label_cells = _stand_in(row, table, labels.table, shared)
            label_lines.append(0)
        else:
            label_cells = labels.table.rows[label_row]
            label_lines.append(labels.table.lines[label_row])
        rows.append(row[: len(titles)] + [label_cells[place] for place in places])
    for label_row in training:
        label_cells = labels.table.rows[label_row]
        own_cells = _stand_in(label_cells, labels.table, table, table.keys)
        rows.append(own_cells + [label_cells[place] for place in places])
        label_lines.append(labels.table.lines[label_row])

    second = replace(labels.table, titles=label_titles, rows=[], lines=label_lines)
    lines = table.lines + [0] * len(training)
    joined = PredictionFile(replace(table, titles=titles + label_titles, rows=rows, lines=lines, second=second))
    arrays = {plan.title_of(title): array for title, array in file.arrays.items() if plan.title_of(title)}
    if arrays:
        arrays |= {title: LazyArray.of(np.array(joined.texts(title))) for title in plan.from_labels}
    return replace(joined, arrays=arrays, class_names=file.class_names, renamed=plan.renamed)


def _stand_in(row: list[str], table: TextTable, other: TextTable, keys: Collection[str]) -> list[str]:
    """Make up the row that ``other`` lacks. It is empty, but for those of the columns ``keys`` that ``row`` has."""
    known = {key: cell for key, cell in zip(table.keys, row, strict=False) if key in keys}
    return [known.get(key, "") for key in other.keys]
