"""A finished run's rule, applied to a table or to arrays without labels, for ``experiment=apply``.

The scores must mean what they meant in the run, so their columns, shape, classes and scale are held to its record.
"""

import csv
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.finished_run import FinishedRun
from lightning_crc.experiments.imaging.images import as_scores
from lightning_crc.experiments.inputs.advice import data_setting, one_of
from lightning_crc.experiments.inputs.arrays import array_format
from lightning_crc.experiments.reports.report import as_cell
from lightning_crc.experiments.tabular import candidates, cells, classes
from lightning_crc.experiments.tabular.column_names import column_key, says_logit, says_probability
from lightning_crc.experiments.tabular.opening import open_predictions
from lightning_crc.experiments.tabular.prediction_file import Names, PredictionFile, as_names
from lightning_crc.experiments.tabular.predictions import read_confidence, read_scores
from lightning_crc.experiments.tabular.roles import Titles
from lightning_crc.experiments.tabular.two_class_confidence import positive_probability
from lightning_crc.functional.scores import flag

DECISIONS = "decisions.csv"
MASKS = "masks.npz"
ANSWERS = {1: "yes", 0: "no", -1: "unsure"}


def apply_to_table(
    run: FinishedRun,
    source: Path,
    folder: Path,
    *,
    score: Names = None,
    prediction: Names = None,
    sheet: str | None = None,
) -> dict[str, str]:
    """Read the scores as the run read its own, write the decisions to ``folder``, and give facts to print."""
    file = open_predictions(source, as_names(score or run.reading.get("score")), sheet)
    titles = score_titles(run, file, score)
    file.check_lengths(titles)
    facts = {"File": file.where, "Scores": some(map(repr, titles), 20)}

    if run.takes_confidences:
        decisions = {"decision": _accepted_labels(run, file, titles[0], prediction)}
        return facts | _write_decisions(file, decisions, folder / DECISIONS)

    scores = checked_scores(run, file, titles, prediction)
    if scores.ndim > 2:
        return facts | _write_masks(run, file, scores, folder / MASKS)
    decisions = _in_words(run, _predict(run, file, scores))
    return facts | _write_decisions(file, decisions, folder / DECISIONS)


def checked_scores(run: FinishedRun, file: PredictionFile, titles: Titles, prediction: Names) -> np.ndarray:
    """Read scores, and refuse another shape, order of classes or scale than the run's."""
    if run.reading.get("derives_probability"):
        return _derived_scores(run, file, titles, prediction)
    if prediction is not None:
        raise InputError("This run did not read a predicted label, so leave data.prediction out.")
    scores = read_scores(file, titles)
    _check_shape(run, file, scores.shape[1:])
    _check_class_names(run, file)
    _check_scale(run, titles)
    return scores


def _derived_scores(run: FinishedRun, file: PredictionFile, titles: Titles, prediction: Names) -> np.ndarray:
    """Work out the positive class's probability as the run did. Another column is a confidence only if that is said."""
    is_runs_column = titles[0] == file.find_output(run.reading["score"][0])
    if len(titles) > 1 or (prediction is None and not is_runs_column):
        raise InputError(
            "This run read a predicted label and the confidence in it. Set data.prediction and data.score to those two."
        )
    names = [cells.label_key(name) for name in run.class_names]
    return positive_probability(file, titles[0], title_of_prediction(run, file, prediction), names)


def score_titles(run: FinishedRun, file: PredictionFile, score: Names) -> Titles:
    """Take the columns in ``data.score``, or those that the run read, or a file's one array."""
    if score is not None:
        return _in_class_order(run, file.named(score, "score"))
    run_titles = run.reading.get("score", [])
    missing = [title for title in run_titles if not file.find_output(title)]
    if run_titles and not missing:
        return file.named(run_titles, "score")
    if _is_one_unnamed_array(file):
        return tuple(file.titles)

    advice = f"{file.contents} {_advice_on_scores(run, file)}"
    if missing:
        raise InputError(f"{file.where} has no {some(map(repr, missing))}, which the run read. {advice}")
    raise InputError(f"{file.where} needs its scores named. {advice}")


def _is_one_unnamed_array(file: PredictionFile) -> bool:
    file_format = array_format(file.table.path)
    return file_format is not None and file_format.can_be_unnamed and len(file.arrays) == 1


def _advice_on_scores(run: FinishedRun, file: PredictionFile) -> str:
    scores = candidates.score_columns(file)
    if not scores:
        options: list[Titles] = [(title,) for title in file.titles if file.has_fractions(title)]
    else:
        options = candidates.families(scores) or [(title,) for title in scores]
    lines = [data_setting("score", titles) for titles in options if _fits_the_classes(run, titles)]
    if not lines:
        return "Set data.score."
    return one_of(lines[:10])


def _fits_the_classes(run: FinishedRun, titles: Titles) -> bool:
    try:
        _in_class_order(run, titles)
    except InputError:
        return False
    return True


def _in_class_order(run: FinishedRun, titles: Titles) -> Titles:
    """Order columns that are named after the run's classes as the run did. Others are taken as they come."""
    run_classes = [cells.label_key(name) for name in run.class_names]
    named = [classes.class_of_score(title, run_classes) for title in titles]
    column_classes = classes.match_classes(named, run_classes)
    if len(titles) > 1 and sorted(column_classes) == sorted(run_classes):
        return tuple(titles[column_classes.index(name)] for name in run_classes)

    expected_classes = run_classes[-len(titles) :]  # One score alone is the last, positive class's.
    for title, column_class, expected in zip(titles, column_classes, expected_classes, strict=False):
        if column_class in run_classes and column_class != expected:
            raise InputError(
                f"The run needs the scores of {some(expected_classes, 20)}, and {title!r} is another class's."
            )
    return titles


def _check_shape(run: FinishedRun, file: PredictionFile, shape: tuple[int, ...]) -> None:
    """Hold one example's shape to the run's. Axes of length 1 do not count, and maps may have any size."""
    run_shape = run.reading.get("shape")
    if run_shape is None:
        return
    run_axes = _long_axes(run_shape)
    axes = _long_axes(shape)
    run_read_maps = len(run_shape) >= 2
    fits = len(axes) == len(run_axes) if run_read_maps else axes == run_axes
    if not fits:
        raise InputError(f"An example in {file.where} has shape {shape}, and in the run {tuple(run_shape)}.")


def _long_axes(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size > 1]


def _check_class_names(run: FinishedRun, file: PredictionFile) -> None:
    if file.class_names and run.class_names and file.class_names != run.class_names:
        raise InputError(f"The classes of {file.where} must be the run's, in its order: {some(run.class_names, 20)}.")


def _check_scale(run: FinishedRun, titles: Titles) -> None:
    """Refuse a column that the run did not read, if its name says that it is on another scale than the rule."""
    title = titles[0]
    if column_key(title) in map(column_key, run.reading.get("score", titles)):
        return
    scale = run.calibration.scale
    names_other_scale = says_probability(title) if scale == "log-odds" else says_logit(title)
    if names_other_scale:
        raise InputError(f"The run's rule is for {scale} scores, and {title!r} is named otherwise.")


def _is_triage(run: FinishedRun) -> bool:
    return run.rule is not run.calibration


def _predict(run: FinishedRun, file: PredictionFile, scores: np.ndarray) -> np.ndarray:
    return run.rule.predict(torch.as_tensor(as_scores(scores, file.where))).numpy()


def _accepted_labels(run: FinishedRun, file: PredictionFile, confidence_title: str, prediction: Names) -> list[str]:
    """Give each row's predicted label where its confidence passes the threshold, and "abstain" elsewhere."""
    prediction_title = title_of_prediction(run, file, prediction)
    file.labels(prediction_title)  # Refuses a missing one.
    confidence = torch.as_tensor(as_scores(read_confidence(file, confidence_title), file.where)).float()
    accepted = flag(confidence, torch.tensor(run.calibration.cut)).tolist()
    labels = file.texts(prediction_title)
    return [label if is_accepted else "abstain" for label, is_accepted in zip(labels, accepted, strict=True)]


def title_of_prediction(run: FinishedRun, file: PredictionFile, prediction: Names) -> str:
    """Take the column in ``data.prediction``, or the one that the run read."""
    names = as_names(prediction or run.reading.get("prediction")) or candidates.decision_columns(file)
    if len(names) == 1:
        title = file.find_output(names[0])
        if title is not None:
            return title
    raise InputError(f"Set data.prediction to the predicted label in {file.where}. {file.contents}")


def _in_words(run: FinishedRun, decided: np.ndarray) -> dict[str, list[str]]:
    """Turn a rule's output into one column of decisions, or for shape ``(N, C)`` into one for each class."""
    class_names = dict(enumerate(run.class_names))
    if decided.size == len(decided):
        words = ANSWERS if _is_triage(run) else class_names | {-1: "abstain"}
        return {"decision": [words.get(code, str(code)) for code in decided.ravel().astype(int).tolist()]}

    # A class that is not controlled is never flagged, which must not read as "no".
    controlled = run.calibration.classes or range(decided.shape[1])
    columns = {}
    for index in controlled:
        title = f"decision_{class_names.get(index, index)}"
        columns[title] = [ANSWERS[code] for code in decided[:, index].tolist()]
    return columns


def _write_decisions(file: PredictionFile, decisions: dict[str, list[str]], path: Path) -> dict[str, str]:
    """Write the file's own columns with the decisions after them, and give facts to print."""
    table = file.table
    header = [*table.titles, *_unused_titles(list(decisions), table.keys)]
    if file.arrays:
        header.insert(0, "index")
    with path.open("w", newline="", encoding="utf-8-sig", errors="replace") as output:
        writer = csv.writer(output)
        writer.writerow(map(as_cell, header))
        for index, row in enumerate(table.rows):
            texts = row[: len(table.titles)] + [column[index] for column in decisions.values()]
            if file.arrays:
                texts.insert(0, str(index))
            writer.writerow(map(_number_or_safe_text, texts))

    facts = {"Rows": f"{len(file):,}"}
    for title, column in decisions.items():
        facts[title] = some((f"{word}: {count:,}" for word, count in Counter(column).most_common()), 8)
    return facts | {"Written": str(path)}


def _unused_titles(titles: list[str], taken_keys: list[str]) -> list[str]:
    while any(column_key(title) in taken_keys for title in titles):
        titles = [f"new_{title}" for title in titles]
    return titles


def _number_or_safe_text(text: str) -> str:
    """Keep a spreadsheet from running text as a formula. A negative number only looks like one."""
    return text if cells.NUMBER.fullmatch(text.replace(",", ".")) else str(as_cell(text))


def _write_masks(run: FinishedRun, file: PredictionFile, scores: np.ndarray, path: Path) -> dict[str, str]:
    """Write a mask for each score map beside the file's columns, and give facts to print."""
    dtype = np.int8 if _is_triage(run) else np.uint8
    masks = np.concatenate([_predict(run, file, score_map[None]).astype(dtype) for score_map in scores])
    # These two names are taken, as arguments of savez_compressed.
    titles = [title for title in file.table.titles if title not in ("masks", "file")]
    columns: dict[str, Any] = {title: np.array(file.texts(title)) for title in titles}
    np.savez_compressed(path, masks=masks, **columns)

    facts = {"Examples": f"{len(masks):,} of shape {masks.shape[1:]}", "Flagged": f"{(masks == 1).mean():.1%}"}
    if _is_triage(run):
        facts["Unsure, written as −1"] = f"{(masks == -1).mean():.1%}"
    run_shape = run.reading.get("shape")
    if run_shape:
        facts["Guarantee measured at"] = f"shape {tuple(run_shape)}"
    return facts | {"Written": str(path)}
