"""A table or a file of arrays as ``NewExamples``, read with a finished run's columns, classes and scale.

Nothing is inferred from the values, since one night's rows may well be all of one class.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

from lightning_crc.experiments import settings
from lightning_crc.experiments.arriving.examples import NewExamples, is_sorted_by_label, is_sorted_by_score, sorted_note
from lightning_crc.experiments.datasets.saved import BATCH_ROWS, BATCH_VALUES
from lightning_crc.experiments.datasets.saved_arrays import SavedArrays, saved_task
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.finished_run import FinishedRun
from lightning_crc.experiments.imaging.examples import ReadingLog
from lightning_crc.experiments.imaging.images import as_scores
from lightning_crc.experiments.inputs.module import digest
from lightning_crc.experiments.tabular import cells, classes
from lightning_crc.experiments.tabular.column_names import column_key, is_target
from lightning_crc.experiments.tabular.id_columns import ROW_IDS, UNIT_IDS, columns_named
from lightning_crc.experiments.tabular.joining import LabelsFile, labels_file
from lightning_crc.experiments.tabular.opening import open_predictions
from lightning_crc.experiments.tabular.prediction_file import Names, PredictionFile, as_names
from lightning_crc.experiments.tabular.predictions import LabelledScores, read_confidence, yes_or_no
from lightning_crc.experiments.tabular.roles import ColumnRoles, Titles
from lightning_crc.experiments.tasks.apply_tables import checked_scores, score_titles, title_of_prediction


def read_new_table(run: FinishedRun, source: Path, data_cfg: DictConfig) -> NewExamples:
    """Read every row, in the order of the file. A row whose label is blank has none."""
    given = settings.plain(data_cfg)
    named = as_names(given["score"]) + as_names(given["target"])
    if given["labels"] is None and given["score"] is None:
        named += run.reading.get("score", [])
    file = open_predictions(source, named, given["sheet"], _labels_file(run, given))
    log = ReadingLog(notes=list(file.notes), facts=dict(file.facts))
    roles = _roles(run, file, given, log)
    file.check_lengths(roles.titles)
    scores = _scores(run, file, roles, given["prediction"])
    units = _units(run, file, given["unit"], log)

    labelled = _labelled_rows(file, roles.target)
    place_among_labelled = {index: place for place, index in enumerate(labelled)}
    target = np.empty(0)
    labels: list[str | None] = [None] * len(file)
    if labelled:
        target = _target(run, file.only(labelled), roles, scores)
        for index, truth in zip(labelled, target, strict=True):
            labels[index] = digest(truth.astype(np.float32).tobytes())
    if scores.ndim <= 2:
        _note_sorting(file, roles, scores, labels, units, log)

    def read_outputs(indices: list[int]) -> Tensor:
        return torch.as_tensor(as_scores(scores[indices], file.where))

    def read_target(indices: list[int]) -> Tensor:
        return torch.as_tensor(target[[place_among_labelled[index] for index in indices]])

    return NewExamples(
        names=[f"{file.table.row_word} {line}" for line in file.table.lines],
        contents=_contents(file, scores),
        labels=labels,
        units=units,
        read_outputs=read_outputs,
        read_target=read_target,
        batch_size=min(BATCH_ROWS, BATCH_VALUES // scores[0].size + 1),
        log=log,
    )


def _labels_file(run: FinishedRun, given: dict[str, Names]) -> LabelsFile | None:
    path = None if given["labels"] is None else str(given["labels"])
    target = given["target"] or run.reading.get("target")
    labels = labels_file(path, given["id"], target=target, unit=given["unit"] or run.data.get("unit"))
    if labels is None:
        return None
    return replace(labels, usual_id=run.data.get("id"), keeps_unlabelled=True)


def _roles(run: FinishedRun, file: PredictionFile, given: dict[str, Names], log: ReadingLog) -> ColumnRoles:
    score = score_titles(run, file, given["score"])
    prediction = None
    if run.takes_confidences:
        prediction = title_of_prediction(run, file, given["prediction"])
    target = file.named(given["target"], "target") or _target_titles(run, file, (*score, prediction))
    if set(target) & {*score, prediction}:
        raise InputError(f"{some(target)} cannot be both the truth and the model's output. Correct data.target.")
    if not target and given["labels"] is not None:
        raise InputError(f"Set data.target to the labels of data.labels. {file.contents}")
    log.facts["Scores"] = some(map(repr, score), 20)
    log.facts["Truth"] = some(map(repr, target), 20) or "none; data.target names a column of labels"
    return ColumnRoles(target=target, score=score, prediction=prediction)


def _target_titles(run: FinishedRun, file: PredictionFile, taken: Sequence[str | None]) -> Titles:
    """Take the run's columns of labels, or none where the file has nothing like them."""
    run_titles = as_names(run.reading.get("target") or run.data.get("target"))
    if not run_titles and len(run.class_names) > 1 and all(map(file.find, run.class_names)):
        run_titles = [title for title in run.class_names if file.find(title) not in taken]
    found = [title for title in run_titles if file.find(title) not in (None, *taken)]
    if found and found == run_titles:
        return file.named(found, "target")
    usual = [title for title in file.titles if title not in taken and is_target(column_key(title))]
    if not run_titles and len(usual) == 1:  # Runs of earlier releases did not record the column.
        return tuple(usual)
    if found or usual:
        raise InputError(
            f"The run read its labels from {some(map(repr, run_titles)) or 'a column that it did not record'}, and "
            f"{file.where} has {some(map(repr, found or usual))}. Set data.target to the labels, or remove the column."
        )
    return ()


def _scores(run: FinishedRun, file: PredictionFile, roles: ColumnRoles, prediction: Names) -> np.ndarray:
    """A confidence is given as the probability of a first class, which is right or wrong."""
    if roles.prediction is None:
        return checked_scores(run, file, roles.score, prediction)
    confidence = as_scores(read_confidence(file, roles.score[0]), file.where)
    return np.stack([confidence, np.zeros_like(confidence)], axis=1)


def _units(run: FinishedRun, file: PredictionFile, unit: Names, log: ReadingLog) -> list[str]:
    names = as_names(unit or run.data.get("unit"))
    if not names:
        return []
    title = file.find(names[0])
    if title is None or len(names) > 1:
        raise InputError(
            f"{file.where} has no column {some(map(repr, names))}, which tells the rows that belong together. Set "
            f"data.unit to the one column that does. {file.contents}"
        )
    units = file.labels(title)
    log.facts["Units"] = f"{len(set(units)):,} {run.unit_name}s, from {title!r}"
    return units


def _labelled_rows(file: PredictionFile, titles: Titles) -> list[int]:
    """Give the rows with any label. One that has only some of several is refused when they are read."""
    if any(title not in file.table.titles for title in titles):  # An array of masks.
        return list(range(len(file)))
    columns = [cells.label_keys(file.texts(title)) for title in titles]
    blanks = {"", *cells.MISSING}
    return [index for index, row in enumerate(zip(*columns, strict=True)) if not blanks.issuperset(row)]


def _target(run: FinishedRun, file: PredictionFile, roles: ColumnRoles, scores: np.ndarray) -> np.ndarray:
    """Give the labels of ``file``, whose rows all have one, as the run's loss took its own."""
    if roles.prediction is not None:
        return _wrong_predictions(file, roles.target[0], roles.prediction)
    ignore_index = run.ignore_index
    if len(roles.target) > 1:
        positive = None if run.data.get("positive") is None else str(run.data["positive"])
        values = np.stack([yes_or_no(file, title, positive, ignore_index) for title in roles.target], axis=1)
    elif scores.ndim > 2 or file.is_wide(roles.target[0]):
        values = file.values(roles.target[0])
    else:
        values = classes.class_numbers(file, roles.target[0], _label_keys(run, file, roles, scores), ignore_index)
    outputs = LabelledScores(scores, values, roles)
    task = saved_task(file.table.path, outputs, run.data.get("num_classes"))
    arrays = SavedArrays(file.table.path, outputs, task, run.map_classes, ignore_index)
    return arrays.labels(list(range(len(file))))


def _wrong_predictions(file: PredictionFile, target: str, prediction: str) -> np.ndarray:
    return (np.array(file.labels(target)) != np.array(file.labels(prediction))).astype(np.int64)


def _label_keys(run: FinishedRun, file: PredictionFile, roles: ColumnRoles, scores: np.ndarray) -> list[str]:
    """Give each class's label. Arrays that name their classes may number them in the labels."""
    numbers = [str(index) for index in range(max(2, scores[0].size))]
    names = [cells.label_key(name) for name in run.class_names]
    labels = set(file.labels(roles.target[0]))
    if file.class_names and labels.isdisjoint(names):
        return numbers
    return names or numbers


def _contents(file: PredictionFile, scores: np.ndarray) -> list[str]:
    """Tell rows by their scores and ids, and not by columns that may be filled in later."""
    titles = columns_named(file, *ROW_IDS, *UNIT_IDS.values())
    id_columns = [file.texts(title) for title in titles if file.table.source_of(title) is file.table]
    digests = [digest(row.astype(np.float32).tobytes()) for row in scores]
    return [" ".join(row) for row in zip(digests, *filter(None, id_columns), strict=True)]


def _note_sorting(
    file: PredictionFile,
    roles: ColumnRoles,
    scores: np.ndarray,
    labels: Sequence[str | None],
    units: Sequence[str],
    log: ReadingLog,
) -> None:
    if is_sorted_by_score(scores, units):  # That largely sorts the labels too.
        log.notes.append(sorted_note("score"))
        return
    columns = [labels]
    for title in roles.target:
        texts = file.texts(title)
        if texts:  # An array that is no column has none.
            columns.append([text or None for text in texts])
    if any(is_sorted_by_label(column, units) for column in columns):
        log.notes.append(sorted_note("label"))
