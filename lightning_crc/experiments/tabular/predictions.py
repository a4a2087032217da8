"""From the columns of a ``PredictionFile`` to arrays of scores and labels.

``checked_reading`` calls ``read_outputs``. Applying a rule needs no labels, and reads the scores alone.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.tabular import cells, classes
from lightning_crc.experiments.tabular.candidates import fraction_columns
from lightning_crc.experiments.tabular.choosing import choose_roles
from lightning_crc.experiments.tabular.column_names import says_logit, says_probability
from lightning_crc.experiments.tabular.prediction_file import PredictionFile
from lightning_crc.experiments.tabular.roles import AmbiguousRolesError, ColumnRoles, RoleSettings, Titles
from lightning_crc.functional.limits import ROUNDING


@dataclass(frozen=True)
class LabelledScores:
    """Scores and labels. Where the roles have a prediction, the top label's confidence and whether it is right.

    Attributes:
        scores: Shape ``(N,)``, ``(N, C)``, or that of N score maps.
        target: Class numbers of shape ``(N,)``, 0 and 1 of shape ``(N, C)``, or N masks.
        roles: The columns, with the scores in the order of ``class_names``. Its ``positive`` is None unless there
            are two classes and the second is known to be the positive one.
        notes: What looks wrong in the values, for the report.
        derived_from: The column of predicted labels, where the score was worked out from the confidence in them.
    """

    scores: np.ndarray
    target: np.ndarray
    roles: ColumnRoles
    from_logits: bool = False
    class_names: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    derived_from: str | None = None


@dataclass(frozen=True)
class _ClassOrder:
    """The classes of one column of labels, in the order in which they are numbered.

    Attributes:
        score_columns: The index of each class's score among the scores as they were read.
        ends_with_positive: Whether there are two classes, and the second is known to be the positive one.
    """

    names: list[str]
    score_columns: list[int]
    ends_with_positive: bool


def read_outputs(file: PredictionFile, given: ColumnRoles, ignore_index: int | None = None) -> LabelledScores:
    """Read the columns that the settings and the names give. The name of the scores says whether they are logits."""
    roles = choose_roles(file, given)
    file.check_lengths(roles.titles)
    scores = read_scores(file, roles.score)
    from_logits = _are_logits(roles.score)
    if roles.prediction is not None:
        return _top_label(file, roles, roles.prediction)
    if not from_logits and not given.score and not file.arrays:
        _check_probabilities(file, roles.score)

    if len(roles.target) > 1:
        columns = [yes_or_no(file, title, given.positive, ignore_index) for title in roles.target]
        return LabelledScores(scores, np.stack(columns, axis=1), roles, from_logits, class_names=roles.target)
    [target] = roles.target
    if scores.ndim > 2 or file.is_wide(target):
        return LabelledScores(scores, file.values(target), roles, from_logits, file.class_names)

    order = _order_classes(file, roles, scores, given.positive, ignore_index)
    if len(roles.score) > 1:
        scores = scores[:, order.score_columns]
        roles = replace(roles, score=tuple(roles.score[index] for index in order.score_columns))
    class_names = file.class_names or classes.as_spelled(file, target, order.names)
    if order.ends_with_positive:
        roles = replace(roles, positive=class_names[-1])
    class_numbers = classes.class_numbers(file, target, order.names, ignore_index)
    return LabelledScores(scores, class_numbers, roles, from_logits, class_names)


def read_scores(file: PredictionFile, titles: Titles) -> np.ndarray:
    """Give one title's values in their own shape, or several columns side by side, shape ``(N, C)``."""
    columns = [file.values(title) for title in titles]
    for title, column in zip(titles, columns, strict=True):
        if column.dtype.kind not in "biuf":
            raise InputError(f"{title!r} in {file.where} holds text, and scores must be numbers.")
    if len(columns) == 1:
        return columns[0]
    if any(column.ndim > 1 for column in columns):
        raise InputError(f"data.score may list several names only where each has one number a row: {some(titles)}.")
    return np.stack(columns, axis=1)


def read_confidence(file: PredictionFile, title: str) -> np.ndarray:
    """Give the confidence in each row's predicted label, shape ``(N,)``, with rounding beyond 0 and 1 undone."""
    values = read_scores(file, (title,))
    if values.size != len(values):
        raise InputError(f"{title!r} in {file.where} must have one value for each example.")
    is_outside = not_probabilities(values)
    if not file.arrays and is_outside.any():
        row = int(np.flatnonzero(is_outside)[0])
        problem = f"is {values.flat[row]:g}, not a probability. Write percentages with a % sign"
        raise file.table.error(row, title, problem)
    return np.where(is_outside, values, values.clip(0, 1)).ravel()


def not_probabilities(values: np.ndarray) -> np.ndarray:
    """Tell which values are NaN or outside [0, 1], even allowing for rounding."""
    return ~(np.abs(values - 0.5) <= 0.5 + ROUNDING)


def _are_logits(titles: Titles) -> bool:
    answers = {says_logit(title) for title in titles}
    if len(answers) > 1:
        raise InputError(f"Only some of {some(titles, 12)} are named as logits. Set data.score to one kind.")
    return answers.pop()


def _check_probabilities(file: PredictionFile, titles: Titles) -> None:
    """Refuse a value that belies its column's name, or that strays alone. Other scales are for the loss to judge."""
    for title in titles:
        values = file.values(title)
        strays = np.argwhere(not_probabilities(values))
        if len(strays) == 0:
            continue
        row = int(strays[0, 0])
        problem = f"is {values[tuple(strays[0])]:g}, not a probability"
        if len(strays) <= max(1, values.size // 100):
            fix = "Correct it, or remove the row. If the scores have a scale of their own, name them in data.score"
            raise file.table.error(row, title, f"{problem}. {fix}")

        rivals = fraction_columns(file, except_for=title) if len(titles) == 1 else []
        if rivals or says_probability(title):
            options = [RoleSettings(score=titles)]
            options += [RoleSettings(score=(rival,)) for rival in rivals]
            place = f"{file.table.row_word} {file.table.lines[row]}"
            raise AmbiguousRolesError(f"On {place}, {title!r} {problem}. Write percentages with a % sign.", options)


def _top_label(file: PredictionFile, roles: ColumnRoles, prediction: str) -> LabelledScores:
    truth = file.labels(roles.target[0])
    predicted = file.labels(prediction)
    if set(truth).isdisjoint(predicted):
        raise InputError(
            f"In {file.where} the labels ({some(sorted(set(truth)))}) and the predictions "
            f"({some(sorted(set(predicted)))}) have no class in common. Write both the same way."
        )
    confidence = read_confidence(file, roles.score[0])
    is_right = np.array(truth) == np.array(predicted)
    return LabelledScores(confidence, is_right, roles)


def yes_or_no(file: PredictionFile, title: str, positive: str | None, ignore_index: int | None) -> np.ndarray:
    """Read one of several columns of labels as 0 and 1."""
    labels = set(file.labels(title)) - {str(ignore_index)}
    if positive is None and labels & {"0", "1", "-1"}:
        # Among several labels, −1 often means uncertain, so it is never taken for a negative.
        names = ["0", "1"]
    else:
        names = classes.two_classes(file, title, "score", labels, positive)
    return classes.class_numbers(file, title, names, ignore_index)


def _order_classes(
    file: PredictionFile, roles: ColumnRoles, scores: np.ndarray, positive: str | None, ignore_index: int | None
) -> _ClassOrder:
    [target] = roles.target
    labels = set(file.labels(target))
    if scores.size > len(scores):
        return _order_scored_classes(file, roles, labels, scores.shape[1], positive)
    names = classes.two_classes(file, target, roles.score[0], labels - {str(ignore_index)}, positive)
    return _ClassOrder(names, score_columns=[0], ends_with_positive=True)


def _order_scored_classes(
    file: PredictionFile, roles: ColumnRoles, labels: set[str], width: int, positive: str | None
) -> _ClassOrder:
    """Order classes that each have a score: as stored, but numbers ascending and the positive of two last."""
    can_reorder = len(roles.score) > 1  # The scores within one array or list stay as they are.
    names = _classes_of_scores(file, roles.score, labels)
    order = list(range(width))
    if labels.isdisjoint(names):
        _check_labels_are_numbers(file, labels)
        names = [str(index) for index in order]
    elif can_reorder and all(name.isdigit() for name in names):
        order.sort(key=lambda index: int(names[index]))

    if positive is None:
        negative_then_positive = classes.plain_order(names)
    else:
        negative_then_positive = classes.positive_last(names, positive, roles.target[0])
    if negative_then_positive and (can_reorder or negative_then_positive == names):
        order = [names.index(name) for name in negative_then_positive]
    elif positive is not None:
        raise InputError(f"The last column of {roles.score[0]!r} is the positive class. Save them the other way round.")

    ordered_names = [names[index] for index in order]
    return _ClassOrder(ordered_names, order, ends_with_positive=ordered_names == negative_then_positive)


def _classes_of_scores(file: PredictionFile, scores: Titles, labels: set[str]) -> list[str]:
    """Give the class of each score, from the titles or from the file's class names. Empty if it has neither."""
    if len(scores) > 1:
        names = [classes.class_of_score(title, labels) for title in scores]
    else:
        names = [cells.label_key(name) for name in file.class_names]
    names = classes.match_classes(names, labels)
    if len(set(names)) < len(names):
        raise InputError(f"{file.where} has two columns for one class among {some(scores, 12)}.")
    return names


def _check_labels_are_numbers(file: PredictionFile, labels: set[str]) -> None:
    if not all(label.lstrip("-").isdigit() for label in labels):
        raise InputError(
            f"The labels in {file.where} are text ({some(sorted(labels))}), and no score column is named "
            "after them. Name the columns like 'prob_<class>', save an array 'class_names' with the scores, or "
            "write each label as the number of its column, from 0."
        )
