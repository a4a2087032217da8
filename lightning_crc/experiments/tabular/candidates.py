"""The columns that could have a role, by their names and values. ``choosing`` picks among them."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from lightning_crc.experiments.tabular import cells, column_names
from lightning_crc.experiments.tabular.column_names import (
    column_key,
    is_decision,
    is_target,
    label_subject,
    score_name,
    score_names,
)
from lightning_crc.experiments.tabular.join_columns import is_id, is_row_number
from lightning_crc.experiments.tabular.prediction_file import PredictionFile
from lightning_crc.experiments.tabular.roles import ColumnRoles, Titles
from lightning_crc.experiments.tabular.split_column import find_split_column

# A column of yes and no may hold marks for uncertain and unlabelled rows too.
MAX_YES_OR_NO_VALUES = 9

# For each column of labels, the score columns that are named after it.
ScoresByLabel = dict[str, list[str]]


def named_exactly(file: PredictionFile, keys: Collection[str]) -> list[str]:
    return [title for title in file.titles if column_key(title) in keys]


def score_columns(file: PredictionFile) -> list[str]:
    """Give the columns that are named like scores and hold something like them."""
    plain = named_exactly(file, column_names.PLAIN_SCORES)
    titles = []
    for title, name in score_names(file.titles).items():
        if title in plain:
            is_score = True
        elif name.is_weak:
            is_score = file.has_fractions(title)
        else:
            is_score = file.has_numbers(title)
        if is_score:
            titles.append(title)
    return titles


def scores_named_after_targets(file: PredictionFile) -> list[str]:
    """Give columns such as ``Edema`` beside ``Edema_true``."""
    subjects = {label_subject(title) for title in file.titles if is_target(title)} - {""}
    return [title for title in file.titles if label_subject(title) in subjects and file.has_fractions(title)]


def fraction_columns(file: PredictionFile, *, except_for: str) -> list[str]:
    """Give the columns that could hold scores, whatever their names."""
    return [title for title in file.titles if title != except_for and file.has_fractions(title)]


def decision_columns(file: PredictionFile) -> list[str]:
    """Give the columns that are named like a model's predicted label and hold labels."""
    named = [title for title in file.titles if is_decision(title)]
    with_labels = [title for title in named if file.texts(title) and not file.has_fractions(title)]
    plain = [title for title in with_labels if column_key(title) in column_names.PREDICTIONS]
    return plain or with_labels


def label_columns(file: PredictionFile, given: ColumnRoles) -> list[str]:
    """Give the columns that could hold the truth, whatever their names, with the likeliest first."""
    value_counts = {}
    for title in file.titles:
        if title in (*given.score, given.prediction):
            continue
        count = len(set(file.texts(title)))
        could_be_classes = file.is_wide(title) or 1 < count < len(file)
        if could_be_classes and not file.has_fractions(title):
            value_counts[title] = count
    return sorted(
        value_counts, key=lambda title: (is_decision(title), value_counts[title], not file.has_numbers(title))
    )


def joined_columns(file: PredictionFile) -> list[str]:
    """Give the columns of ``data.labels``, without those of ids and of the split."""
    second = file.table.second
    if second is None:
        return []
    split_column = find_split_column(file)
    titles = [title for title in file.titles if file.table.source_of(title) is second]
    if split_column is not None:
        titles = [title for title in titles if title != split_column.title]
    return [title for title in titles if not is_id(title) and not is_row_number(title)]


def scores_by_label(file: PredictionFile, targets: Sequence[str], scores: list[str]) -> ScoresByLabel:
    """Give the scores that are named after each column of yes-or-no labels, as ``Edema_prob`` is after ``Edema``."""
    scores_by_subject = defaultdict(list)
    for title in scores:
        for subject in _possible_subjects(title):
            scores_by_subject[subject].append(title)

    pairs = {}
    for title in targets:
        subject = label_subject(title)
        if subject in scores_by_subject and _holds_yes_or_no(file, title):
            pairs[title] = scores_by_subject[subject]
    return pairs


def _possible_subjects(score: str) -> set[str]:
    name = score_name(score)
    if name is None:
        return {label_subject(score)} - {""}
    return {label_subject(name.before), label_subject(name.after)} - {""}


def _holds_yes_or_no(file: PredictionFile, title: str) -> bool:
    if is_decision(title):
        return False
    values = set(cells.label_keys(file.texts(title))) - cells.MISSING - {""}
    return len(values) <= MAX_YES_OR_NO_VALUES and not file.has_fractions(title)


def families(scores: list[str]) -> list[Titles]:
    """Group the columns that differ only in a class, with logits first.

    >>> families(["prob_cat", "prob_dog", "logit_cat", "logit_dog", "score"])
    [('logit_cat', 'logit_dog'), ('prob_cat', 'prob_dog')]
    """
    members = defaultdict(list)
    for title, name in score_names(scores).items():
        if name.subject:
            members[name.marker, name.model].append(title)
    groups = [tuple(titles) for titles in members.values() if len(titles) > 1]
    return sorted(groups, key=lambda titles: not column_names.says_logit(titles[0]))
