"""Saved model outputs and their labels, from a table or an ``.npz`` file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.readers import cells
from lightning_crc.experiments.readers.arrays import array_names, read_array
from lightning_crc.experiments.readers.tables import Table, column_key, read_table

LABEL = ("label", "labels", "true_label", "target", "targets", "y_true", "mask", "masks")
PREDICTION = ("prediction", "predictions", "pred_label", "predicted_label", "y_pred")
LOGIT = ("logit", "logits")
PROBABILITY = ("prob", "probs", "probability", "probabilities", "score", "scores")
PER_CLASS = re.compile(rf"({'|'.join(LOGIT + PROBABILITY)})(?:_|(?=\d))(.+)")
EXPECTED = "'label' and one of: 'confidence' with 'prediction'; 'logit' or 'prob'; 'logit_<class>' or 'prob_<class>'"


@dataclass(frozen=True)
class Outputs:
    """Scores and labels. With ``top_only``, the top label's confidence and whether that label is right."""

    scores: np.ndarray
    target: np.ndarray
    from_logits: bool = False
    top_only: bool = False
    class_names: tuple[str, ...] = ()


def read_npz(path: Path) -> Outputs:
    """Read arrays by name. The name of the scores says whether they are logits."""
    names = {column_key(name): name for name in array_names(path)}
    label, prediction = _one_of(LABEL, names, path), _one_of(PREDICTION, names, path)
    scores = _one_of(LOGIT, names, path) or _one_of(PROBABILITY, names, path)
    if label is None or not (scores or (prediction and "confidence" in names)):
        raise InputError(
            f"{path} must hold 'labels' or 'masks', and 'logits', 'probs', or 'confidence' with 'prediction'. "
            f"It holds {some(names.values(), 12) or 'nothing'}."
        )
    wanted = [label, scores] if scores else [label, "confidence", str(prediction)]
    target, values, *predicted = arrays = [read_array(path, names[key]) for key in wanted]
    if any(not array.ndim or not array.size or len(array) != len(target) for array in arrays):
        shapes = ", ".join(f"{key!r} is {array.shape}" for key, array in zip(wanted, arrays, strict=True))
        raise InputError(f"The arrays of {path} must have one row for each example, but {shapes}.")
    if scores:
        return Outputs(values, target, scores in LOGIT)
    if any(array.size != len(array) for array in arrays):
        raise InputError(f"'confidence', {prediction!r} and {label!r} in {path} must have one value for each example.")
    truth, guesses = ([cells.label_key(text) for text in array.ravel().astype(str)] for array in (target, *predicted))
    if count := sum(key in cells.MISSING or not key for key in truth + guesses):
        raise InputError(f"{path} has {count:,} missing labels or predictions. Remove those examples.")
    return _top_only(path, values.ravel(), truth, guesses)


def read_csv(path: Path) -> Outputs:
    """Read columns by name. The name of the scores says whether they are logits."""
    table = read_table(path, lambda header: any(key in LABEL for key in header) and len(header) > 1, EXPECTED)
    label, prediction = str(_one_of(LABEL, table.header, path)), _one_of(PREDICTION, table.header, path)
    truth = cells.labels(table, label)
    for kind in (LOGIT, PROBABILITY):
        matches = [match for key in table.header if (match := PER_CLASS.fullmatch(key)) and match[1] in kind]
        columns = {match[0]: cells.label_key(match[2]) for match in matches}
        if len(columns) > 1:
            return _per_class(table, label, truth, columns, kind is LOGIT)
    if prediction and "confidence" in table.header:
        return _top_only(path, _probabilities(table, "confidence"), truth, cells.labels(table, prediction))
    if score := _one_of(LOGIT, table.header, path) or _one_of(PROBABILITY, table.header, path):
        values = cells.numbers(table, score) if score in LOGIT else _probabilities(table, score)
        return Outputs(values, _class_numbers(table, label, truth, ["0", "1"]), score in LOGIT)
    raise InputError(f"{path} needs the columns {EXPECTED}. It has {some(table.header, 12)}.")


def _per_class(table: Table, label: str, truth: list[str], columns: dict[str, str], from_logits: bool) -> Outputs:
    classes = list(columns.values())
    if len(set(classes)) < len(classes):
        raise InputError(f"{table.path} has two columns for one class among {some(columns, 12)}. Keep one set.")
    if all(name.isdigit() for name in classes):
        columns = dict(sorted(columns.items(), key=lambda item: int(item[1])))
        classes = list(columns.values())
    read = cells.numbers if from_logits else _probabilities
    scores = np.stack([read(table, name) for name in columns], axis=1)
    target = _class_numbers(table, label, [key if key in classes else column_key(key) for key in truth], classes)
    return Outputs(scores, target, from_logits, class_names=tuple(classes))


def _class_numbers(table: Table, label: str, truth: list[str], classes: list[str]) -> np.ndarray:
    places = {name: place for place, name in enumerate(classes)}
    for index, key in enumerate(truth):
        if key not in places:
            raise table.error(
                index, label, f"is {key!r}, but the score columns are for the classes {some(classes, 12)}"
            )
    return np.array([places[key] for key in truth])


def _probabilities(table: Table, name: str) -> np.ndarray:
    values = cells.numbers(table, name)
    if len(outside := np.flatnonzero(np.abs(values - 0.5) > 0.5 + 1e-6)):
        fix = "Write percentages with a % sign, and name columns of logits 'logit' or 'logit_<class>'"
        raise table.error(int(outside[0]), name, f"is {values[outside[0]]:g}, not a probability. {fix}")
    return values


def _top_only(path: Path, confidence: np.ndarray, truth: list[str], guesses: list[str]) -> Outputs:
    if set(truth).isdisjoint(guesses):
        raise InputError(
            f"In {path} the labels ({some(sorted(set(truth)))}) and the predictions ({some(sorted(set(guesses)))}) "
            "have no class in common. Write both the same way."
        )
    return Outputs(confidence, np.array([a == b for a, b in zip(truth, guesses, strict=True)]), top_only=True)


def _one_of(spellings: Sequence[str], names: Sequence[str] | dict[str, str], path: Path) -> str | None:
    found = [name for name in spellings if name in names]
    if len(found) > 1:
        raise InputError(f"{path} has {' and '.join(map(repr, found))}, and either could be meant. Rename one.")
    return found[0] if found else None
