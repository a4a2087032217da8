"""A finished run's rule, applied to a table or to arrays without labels."""

import csv
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.finished_run import FinishedRun
from lightning_crc.experiments.imaging.images import as_scores
from lightning_crc.experiments.inputs.advice import one_of, setting
from lightning_crc.experiments.reports.report import as_cell
from lightning_crc.experiments.tabular import cells, classes, layouts
from lightning_crc.experiments.tabular.column_names import score_name
from lightning_crc.experiments.tabular.predictions import read_confidence, read_scores
from lightning_crc.experiments.tabular.sources import Names, Source, as_names, open_source
from lightning_crc.experiments.tabular.tables import column_key
from lightning_crc.functional.scores import flag

DECISIONS, MASKS = "decisions.csv", "masks.npz"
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
    opened = open_source(source, as_names(score or run.reading.get("score")), sheet)
    titles = _score_titles(run, opened, score)
    opened.check_lengths(titles)
    facts = {"File": opened.table.where, "Scores": some(map(repr, titles), 20)}
    if run.calibration.rule == "selective" and run.calibration.num_classes is None:
        columns = {"decision": _accepted_labels(run, opened, titles[0], prediction)}
    elif prediction is not None:
        raise InputError("This run did not read a predicted label, so leave data.prediction out.")
    else:
        scores = read_scores(opened, titles)
        _check_like_the_run(run, opened, titles, scores)
        if scores.ndim > 2:
            return facts | _write_masks(run, opened, scores, folder / MASKS)
        columns = _decisions(run, _predict(run, scores, opened))
    _write_table(opened, columns, folder / DECISIONS)
    counts = {
        name: some((f"{v}: {n:,}" for v, n in Counter(column).most_common()), 8) for name, column in columns.items()
    }
    return facts | {"Rows": f"{len(opened):,}"} | counts | {"Written": str(folder / DECISIONS)}


def _score_titles(run: FinishedRun, source: Source, score: Names) -> tuple[str, ...]:
    if score is not None:
        return _in_class_order(run, source.named(score, "score"))
    wanted = run.reading.get("score", [])
    if wanted and all(map(source.find, wanted)):
        return source.named(wanted, "score")
    if len(source.stored) == 1 and source.table.path.suffix.lower() != ".npz":
        return tuple(source.titles)
    found = layouts.score_columns(source)
    options = layouts.families(found) or [(title,) for title in found or filter(source.has_fractions, source.titles)]
    options = [titles for titles in options if _fits_the_classes(run, titles)]
    missing = [name for name in wanted if not source.find(name)]
    problem = f"has no {some(map(repr, missing))}, which the run read" if wanted else "needs its scores named"
    advice = one_of([setting("score", titles) for titles in options[:10]]) if options else "Set data.score."
    raise InputError(f"{source.table.where} {problem}. {source.contents} {advice}")


def _fits_the_classes(run: FinishedRun, titles: tuple[str, ...]) -> bool:
    try:
        _in_class_order(run, titles)
    except InputError:
        return False
    return True


def _in_class_order(run: FinishedRun, titles: tuple[str, ...]) -> tuple[str, ...]:
    """Order columns that are named after the run's classes as the run did. Others are taken as they come."""
    wanted = [cells.label_key(name) for name in run.class_names]
    named = classes.match_classes([classes.subject(title, wanted) for title in titles], wanted)
    if len(titles) > 1 and sorted(named) == sorted(wanted):
        return tuple(titles[named.index(name)] for name in wanted)
    expected = wanted[-len(titles) :]
    if misplaced := [
        t for t, name, due in zip(titles, named, expected, strict=False) if name in wanted and name != due
    ]:
        raise InputError(f"The run needs the scores of {some(expected, 20)}, and {misplaced[0]!r} is another class's.")
    return titles


def _check_like_the_run(run: FinishedRun, source: Source, titles: tuple[str, ...], scores: np.ndarray) -> None:
    shape, where = run.reading.get("shape"), source.table.where
    if shape is not None:
        sizes = [[size for size in one if size > 1] for one in (shape, scores.shape[1:])]
        if len(sizes[0]) != len(sizes[1]) or (len(shape) < 2 and sizes[0] != sizes[1]):
            raise InputError(f"An example in {where} has shape {scores.shape[1:]}, and in the run {tuple(shape)}.")
    if source.class_names and run.class_names and source.class_names != run.class_names:
        raise InputError(f"The classes of {where} must be the run's, in its order: {some(run.class_names, 20)}.")
    name, takes_logits = score_name(titles[0]), run.calibration.scale == "log-odds"
    is_renamed = column_key(titles[0]) not in map(column_key, run.reading.get("score", titles))
    if name and is_renamed and (name.says_probability if takes_logits else name.says_logit):
        raise InputError(f"The run's rule is for {run.calibration.scale} scores, and {titles[0]!r} is named otherwise.")


def _predict(run: FinishedRun, scores: np.ndarray, source: Source) -> np.ndarray:
    return run.rule.predict(torch.as_tensor(as_scores(scores, source.table.where))).numpy()


def _accepted_labels(run: FinishedRun, source: Source, title: str, prediction: Names) -> list[str]:
    names = as_names(prediction or run.reading.get("prediction")) or layouts.decision_columns(source)
    if len(names) != 1 or not (column := source.find(names[0])):
        raise InputError(f"Set data.prediction to the predicted label in {source.table.where}. {source.contents}")
    source.labels(column)  # Refuses a missing one.
    confidence = torch.as_tensor(as_scores(read_confidence(source, title), source.table.where)).float()
    accepted = flag(confidence, torch.tensor(run.calibration.cut)).tolist()
    return [
        label if is_accepted else "abstain" for label, is_accepted in zip(source.texts(column), accepted, strict=True)
    ]


def _decisions(run: FinishedRun, decided: np.ndarray) -> dict[str, list[str]]:
    names = dict(enumerate(run.class_names))
    if decided.size > len(decided):
        # A class that is not controlled is never flagged, which must not read as "no".
        places = run.calibration.classes or range(decided.shape[1])
        return {f"decision_{names.get(at, at)}": [ANSWERS[one] for one in decided[:, at].tolist()] for at in places}
    words = ANSWERS if run.rule is not run.calibration else names | {-1: "abstain"}
    return {"decision": [words.get(one, str(one)) for one in decided.ravel().astype(int).tolist()]}


def _write_table(source: Source, columns: dict[str, list[str]], path: Path) -> None:
    table, added = source.table, list(columns)
    while any(column_key(name) in table.header for name in added):
        added = [f"new_{name}" for name in added]
    header = [*(["index"] if source.stored else []), *table.titles, *added]
    with path.open("w", newline="", encoding="utf-8-sig", errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_cell, header))
        for index, row in enumerate(table.rows):
            texts = [*([str(index)] if source.stored else []), *row[: len(table.titles)]]
            texts += [column[index] for column in columns.values()]
            writer.writerow(text if cells.NUMBER.fullmatch(text.replace(",", ".")) else as_cell(text) for text in texts)


def _write_masks(run: FinishedRun, source: Source, scores: np.ndarray, path: Path) -> dict[str, str]:
    kind = np.uint8 if run.rule is run.calibration else np.int8
    masks = np.concatenate([_predict(run, one[None], source).astype(kind) for one in scores])
    kept: dict[str, Any] = {
        title: np.array(source.texts(title)) for title in source.table.titles if title not in ("masks", "file")
    }
    np.savez_compressed(path, masks=masks, **kept)
    facts = {"Examples": f"{len(masks):,} of shape {masks.shape[1:]}", "Flagged": f"{(masks == 1).mean():.1%}"}
    if run.rule is not run.calibration:
        facts["Unsure, written as −1"] = f"{(masks == -1).mean():.1%}"
    if shape := run.reading.get("shape"):
        facts["Guarantee measured at"] = f"shape {tuple(shape)}"
    return facts | {"Written": str(path)}
