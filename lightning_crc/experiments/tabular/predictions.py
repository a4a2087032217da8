"""Saved model outputs and their labels, from a table or from arrays."""

from dataclasses import dataclass, field, replace

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.advice import Unsettled
from lightning_crc.experiments.tabular import cells, classes
from lightning_crc.experiments.tabular.column_names import score_name
from lightning_crc.experiments.tabular.layouts import Layout, Titles, choose, fraction_columns
from lightning_crc.experiments.tabular.sources import Source
from lightning_crc.functional.limits import ROUNDING


@dataclass(frozen=True)
class Outputs:
    """Scores and labels. Where the layout has a prediction, the top label's confidence and whether it is right.

    Attributes:
        layout: The columns, with the scores in the order of ``class_names``. Its ``positive`` is None unless there
            are two classes and the second is known to be the positive one.
    """

    scores: np.ndarray
    target: np.ndarray
    layout: Layout
    from_logits: bool = False
    class_names: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)


def read_outputs(source: Source, given: Layout, ignore_index: int | None = None) -> Outputs:
    """Read the columns that the settings and the names give. The name of the scores says whether they are logits."""
    layout = choose(source, given)
    source.check_lengths([*layout.target, *layout.score, *filter(None, [layout.prediction])])
    scores, from_logits = read_scores(source, layout.score), says_logits(layout.score)
    if layout.prediction is not None:
        return _top_label(source, layout, layout.prediction)
    if not from_logits and not given.score and not source.stored:
        _check_probabilities(source, layout.score)
    outputs = Outputs(scores, np.empty(0), layout, from_logits, source.class_names)
    if len(layout.target) > 1:
        return _multilabel(source, outputs, given.positive, ignore_index)
    [target] = layout.target
    if scores.ndim > 2 or source.is_wide(target):
        return replace(outputs, target=source.values(target))
    labels = set(source.labels(target))
    if scores.size > len(scores):
        return _per_class(source, outputs, labels, given.positive, ignore_index)
    names = classes.two_classes(source, target, layout.score[0], labels - {str(ignore_index)}, given.positive)
    return _numbered(source, outputs, names, ignore_index, is_ordered=True)


def read_scores(source: Source, titles: Titles) -> np.ndarray:
    columns = [source.values(title) for title in titles]
    if text := [title for title, column in zip(titles, columns, strict=True) if column.dtype.kind not in "biuf"]:
        raise InputError(f"{text[0]!r} in {source.table.where} holds text, and scores must be numbers.")
    if len(columns) > 1 and any(column.ndim > 1 for column in columns):
        raise InputError(f"data.score may list several names only where each has one number a row: {some(titles)}.")
    return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)


def says_logits(titles: Titles) -> bool:
    kinds = {bool(name and name.says_logit) for name in map(score_name, titles)}
    if len(kinds) > 1:
        raise InputError(f"Only some of {some(titles, 12)} are named as logits. Set data.score to one kind.")
    return kinds.pop()


def outside(values: np.ndarray) -> np.ndarray:
    """Tell which values are no probabilities, even allowing for rounding."""
    return ~(np.abs(values - 0.5) <= 0.5 + ROUNDING)


def read_confidence(source: Source, title: str) -> np.ndarray:
    values = read_scores(source, (title,))
    if values.size != len(values):
        raise InputError(f"{title!r} in {source.table.where} must have one value for each example.")
    if not source.stored and len(bad := np.flatnonzero(outside(values))):
        fix = "Write percentages with a % sign"
        raise source.table.error(int(bad[0]), title, f"is {values.flat[bad[0]]:g}, not a probability. {fix}")
    return np.where(outside(values), values, values.clip(0, 1)).ravel()


def _check_probabilities(source: Source, titles: Titles) -> None:
    """Refuse a value that belies its column's name, or that strays alone. Other scales are for the loss to judge."""
    for title in titles:
        values, name = source.values(title), score_name(title)
        if not len(bad := np.argwhere(outside(values))):
            continue
        problem = f"is {values[tuple(bad[0])]:g}, not a probability"
        if len(bad) <= max(1, values.size // 100):
            fix = "Correct it, or remove the row. If the scores have a scale of their own, name them in data.score"
            raise source.table.error(int(bad[0, 0]), title, f"{problem}. {fix}")
        others = [other for other in fraction_columns(source, title) if other not in titles and len(titles) == 1]
        if others or (name and name.says_probability):
            where = f"On {source.table.row_word} {source.table.lines[bad[0, 0]]}, {title!r}"
            raise Unsettled(
                f"{where} {problem}. Write percentages with a % sign.",
                [{"score": one} for one in (titles, *((other,) for other in others))],
            )


def _top_label(source: Source, layout: Layout, prediction: str) -> Outputs:
    truth, guesses = source.labels(layout.target[0]), source.labels(prediction)
    if set(truth).isdisjoint(guesses):
        raise InputError(
            f"In {source.table.where} the labels ({some(sorted(set(truth)))}) and the predictions "
            f"({some(sorted(set(guesses)))}) have no class in common. Write both the same way."
        )
    return Outputs(read_confidence(source, layout.score[0]), np.array(truth) == np.array(guesses), layout)


def _multilabel(source: Source, outputs: Outputs, positive: str | None, ignore_index: int | None) -> Outputs:
    columns = []
    for title in outputs.layout.target:
        labels = set(source.labels(title)) - {str(ignore_index)}
        # Among several labels, −1 often means uncertain, so it is never taken for a negative.
        names = ["0", "1"] if labels & {"0", "1", "-1"} and positive is None else None
        names = names or classes.two_classes(source, title, "score", labels, positive)
        columns.append(classes.class_numbers(source, title, names, ignore_index))
    return replace(outputs, target=np.stack(columns, axis=1), class_names=outputs.layout.target)


def _per_class(
    source: Source, outputs: Outputs, labels: set[str], positive: str | None, ignore_index: int | None
) -> Outputs:
    layout, width = outputs.layout, outputs.scores.shape[1]
    named = [cells.label_key(name) for name in source.class_names]
    names = classes.match_classes(
        [classes.subject(t, labels) for t in layout.score] if len(layout.score) > 1 else named, labels
    )
    if len(set(names)) < len(names):
        raise InputError(f"{source.table.where} has two columns for one class among {some(layout.score, 12)}.")
    order = list(range(width))
    if labels.isdisjoint(names):
        if not all(label.lstrip("-").isdigit() for label in labels):
            raise InputError(
                f"The labels in {source.table.where} are text ({some(sorted(labels))}), and no score column is named "
                "after them. Name the columns like 'prob_<class>', save an array 'class_names' with the scores, or "
                "write each label as the number of its column, from 0."
            )
        names = [str(place) for place in order]
    elif len(layout.score) > 1 and all(name.isdigit() for name in names):
        order.sort(key=lambda place: int(names[place]))
    plain = classes.plain_order(names) if positive is None else classes.positive_last(names, positive, layout.target[0])
    if plain and (len(layout.score) > 1 or plain == names):
        order = [names.index(name) for name in plain]
    elif positive is not None:
        raise InputError(
            f"The last column of {layout.score[0]!r} is the positive class. Save them the other way round."
        )
    if len(layout.score) > 1:
        layout = replace(layout, score=tuple(layout.score[place] for place in order))
        outputs = replace(outputs, scores=outputs.scores[:, order], layout=layout)
    names = [names[place] for place in order]
    return _numbered(source, outputs, names, ignore_index, is_ordered=plain == names)


def _numbered(
    source: Source, outputs: Outputs, names: list[str], ignore_index: int | None, is_ordered: bool
) -> Outputs:
    [title] = outputs.layout.target
    spelled = outputs.class_names or tuple(classes.spelled(source, title, names))
    layout = replace(outputs.layout, positive=spelled[-1] if is_ordered else None)
    target = classes.class_numbers(source, title, names, ignore_index)
    return replace(outputs, target=target, layout=layout, class_names=spelled)
