"""Values that contradict the way their columns were read, and the settings that would read them otherwise.

A name can mislead: ``label`` may be the model's decision, and ``score`` its confidence. ``checked_reading`` calls
``find_contradictions``, and makes an error or a note of each.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from lightning_crc.experiments.errors import some
from lightning_crc.experiments.tabular import cells
from lightning_crc.experiments.tabular.candidates import decision_columns, score_columns
from lightning_crc.experiments.tabular.column_names import (
    column_key,
    is_bare_target,
    is_decision,
    is_target,
    score_names,
)
from lightning_crc.experiments.tabular.prediction_file import PredictionFile
from lightning_crc.experiments.tabular.predictions import LabelledScores, not_probabilities
from lightning_crc.experiments.tabular.roles import ColumnRoles, RoleSettings

MIN_ROWS = 20
SIGNIFICANCE = 2e-4
# An accuracy or an AUC that no real model reaches.
PERFECT = 0.999


@dataclass(frozen=True)
class Contradiction:
    """Something in the values that speaks against the roles of the columns.

    Attributes:
        other_readings: The settings for each reading that would explain it.
        confirmation: The settings that the user must give to keep this reading. None where a note is enough.
    """

    problem: str
    other_readings: Sequence[RoleSettings] = ()
    confirmation: RoleSettings | None = None


@dataclass(frozen=True)
class _Ranking:
    """How well a score ranks positives above negatives, and how often chance puts the AUC as far from a half."""

    auc: float
    p_value: float

    @classmethod
    def of(cls, score: np.ndarray, target: np.ndarray) -> "_Ranking":
        positives = score[target == 1]
        negatives = score[target == 0]
        if len(positives) == 0 or len(negatives) == 0:
            return cls(auc=0.5, p_value=1.0)
        test = stats.mannwhitneyu(positives, negatives, method="asymptotic")
        return cls(auc=test.statistic / (len(positives) * len(negatives)), p_value=test.pvalue)

    @property
    def is_significant(self) -> bool:
        return self.p_value < SIGNIFICANCE

    @property
    def is_informative(self) -> bool:
        return self.auc > 0.5 and self.is_significant

    @property
    def is_inverted(self) -> bool:
        return self.auc < 0.5 and self.is_significant

    @property
    def separates(self) -> bool:
        """Whether a cut of the score gives the labels, one way round or the other."""
        return max(self.auc, 1 - self.auc) >= PERFECT


def find_contradictions(file: PredictionFile, given: ColumnRoles, outputs: LabelledScores) -> Iterator[Contradiction]:
    """Run the tests that fit the kind of output, each only when the caller asks for more."""
    scores = outputs.scores
    target = outputs.target
    roles = outputs.roles
    yield from _unused_scores(file, given, roles)
    if len(scores) < MIN_ROWS or scores.ndim > 2 or scores.dtype.kind != "f" or np.isnan(scores).any():
        return

    columns = scores.reshape(len(scores), -1)
    if roles.prediction is not None:
        yield from _confidence_is_probability(file, roles, roles.prediction, scores)
        yield from _target_is_not_truth(file, given, roles, is_perfect=target.mean() >= PERFECT)
    elif target.ndim > 1:
        if target.shape == scores.shape and outputs.class_names:
            yield from _in_several_labels(outputs)
    elif columns.shape[1] > 2:
        accuracy = (scores.argmax(1) == target).mean()
        yield from _target_is_not_truth(file, given, roles, is_perfect=accuracy >= PERFECT)
        yield from _shuffled_classes(outputs)
    else:
        yield from _in_two_classes(file, given, outputs, columns)

    has_column_for_each_class = len(roles.score) > 1 and len(roles.target) == 1
    if has_column_for_each_class and not outputs.from_logits:
        yield from _not_one_model(roles, scores)


def _in_two_classes(
    file: PredictionFile, given: ColumnRoles, outputs: LabelledScores, columns: np.ndarray
) -> Iterator[Contradiction]:
    """Test scores of shape ``(N, 1)`` or ``(N, 2)``."""
    score = _score_of_positive(columns)
    ranking = _Ranking.of(score, outputs.target)
    if columns.shape[1] == 1 and not outputs.from_logits:
        yield from _score_is_confidence(file, outputs.roles, score, ranking)
    yield from _target_is_not_truth(file, given, outputs.roles, is_perfect=ranking.separates and ranking.is_significant)
    if ranking.is_inverted:
        yield _inverted(outputs, ranking.auc)


def _score_of_positive(columns: np.ndarray) -> np.ndarray:
    """Give the one score, or by how much the second of two leads."""
    if columns.shape[1] == 1:
        return columns[:, 0]
    return np.nan_to_num(columns[:, 1]) - np.nan_to_num(columns[:, 0])


def _in_several_labels(outputs: LabelledScores) -> Iterator[Contradiction]:
    """Test scores and labels of shape ``(N, C)``."""
    each_ranking = map(_Ranking.of, outputs.scores.T, outputs.target.T)
    rankings = dict(zip(outputs.class_names, each_ranking, strict=True))
    inverted = [name for name, ranking in rankings.items() if ranking.is_inverted]
    if inverted:
        yield Contradiction(f"Positives score lower than negatives for {some(inverted)}. Check how these are coded.")

    significant = [ranking for ranking in rankings.values() if ranking.is_significant]
    if significant and all(ranking.auc >= PERFECT for ranking in significant):
        targets = outputs.roles.target
        yield Contradiction(
            "The labels follow from the scores in every row, so they may be decisions. Check data.target.",
            confirmation=RoleSettings(target=targets) if len(targets) > 1 else None,
        )


def _unused_scores(file: PredictionFile, given: ColumnRoles, roles: ColumnRoles) -> Iterator[Contradiction]:
    """Name the scores of other models or labels. Another scale of the same scores needs no mention."""
    used_subjects = {name.subject for name in score_names(roles.score).values()}
    unused = []
    for title, name in score_names(score_columns(file)).items():
        if not name.is_bare and name.subject not in used_subjects and file.has_fractions(title):
            unused.append(title)
    follows_from_target = bool(given.target) and any(used_subjects)
    if unused and not given.score and not follows_from_target:
        yield Contradiction(
            f"The scores were read from {some(roles.score)}, and not from {some(unused)}. "
            "data.score names the right ones."
        )


def _target_is_not_truth(
    file: PredictionFile, given: ColumnRoles, roles: ColumnRoles, *, is_perfect: bool
) -> Iterator[Contradiction]:
    """Doubt labels that the model never gets wrong, and labels that differ from another column of the truth."""
    if is_perfect:
        yield _target_is_decision(roles.target[0], _rival_targets(file, roles))
    elif not given.target:
        rivals = [title for title in _rival_targets(file, roles) if is_bare_target(title)]
        if rivals:
            yield Contradiction(
                f"{roles.target[0]!r} was read as the truth, and {some(map(repr, rivals))} differs from it.",
                [RoleSettings(target=(title,)) for title in rivals],
            )


def _target_is_decision(target: str, rivals: list[str]) -> Contradiction:
    problem = f"{target!r} follows from the model's output in every row, so it may be its decision and not the truth."
    if not rivals:
        return Contradiction(f"{problem} Check where it came from.")
    return Contradiction(
        f"{problem} The truth may be in {some(map(repr, rivals))}.",
        [RoleSettings(target=(title,)) for title in rivals],
        confirmation=RoleSettings(target=(target,)),
    )


def _rival_targets(file: PredictionFile, roles: ColumnRoles) -> list[str]:
    """Give the other columns of labels that are named like the truth, and then those that go with it."""
    truth = file.labels(roles.target[0])
    class_count = len(set(truth))
    rivals = []
    for title in file.titles:
        if title in roles.titles or is_decision(title):
            continue
        texts = file.texts(title)
        if not 1 < len(set(texts)) <= 3 * class_count or file.has_fractions(title):
            continue
        counts = stats.contingency.crosstab(truth, cells.label_keys(texts)).count
        is_copy = np.count_nonzero(counts) <= max(counts.shape)
        if is_copy:
            continue
        goes_with_truth = counts.shape[1] <= class_count + 1 and stats.chi2_contingency(counts).pvalue < SIGNIFICANCE
        if is_target(title) or goes_with_truth:
            rivals.append(title)
    return sorted(rivals, key=lambda title: not is_target(title))


def _score_is_confidence(
    file: PredictionFile, roles: ColumnRoles, score: np.ndarray, ranking: _Ranking
) -> Iterator[Contradiction]:
    """Doubt a probability that is never below a half, as the larger of two classes' never is."""
    if score.min() < 0.5 or not_probabilities(score).any() or score.min() == score.max():
        return
    predictions = _possible_predictions(file, roles, score)
    if predictions:
        place = f"may be in {some(map(repr, predictions))}"
    else:
        place = "would need a column, named in data.prediction"
    is_doubtful = not ranking.is_informative or any(map(is_decision, predictions))
    yield Contradiction(
        f"{roles.score[0]!r} is never below 0.5, so it may be the confidence in the predicted label and not the "
        f"probability of the positive class. That label {place}.",
        [_as_confidence(roles, title) for title in predictions],
        confirmation=RoleSettings(score=roles.score, positive=roles.positive) if is_doubtful else None,
    )


def _as_confidence(roles: ColumnRoles, other_labels: str) -> RoleSettings:
    """Read the score as a confidence. Beside a column such as ``gold``, it is ``label`` that the model predicted."""
    [target] = roles.target
    if is_bare_target(other_labels) and column_key(target) in ("label", "labels"):
        return RoleSettings(target=(other_labels,), score=roles.score, prediction=target)
    return RoleSettings(score=roles.score, prediction=other_labels)


def _possible_predictions(file: PredictionFile, roles: ColumnRoles, score: np.ndarray) -> list[str]:
    """Give the other columns that hold the same classes as the truth, with those named like decisions first."""
    labels = set(file.labels(roles.target[0]))
    titles = []
    for title in dict.fromkeys([*decision_columns(file), *file.titles]):
        if title in roles.target:
            continue
        column = cells.label_keys(file.texts(title))
        # Decisions that are a cut of the score show that it is one class's.
        if set(column) == labels and not _Ranking.of(score, np.array(column) == min(labels)).separates:
            titles.append(title)
    return titles


def _confidence_is_probability(
    file: PredictionFile, roles: ColumnRoles, prediction: str, confidence: np.ndarray
) -> Iterator[Contradiction]:
    """Doubt a confidence in one of two classes that is often below a half, and whose cut gives the predicted label."""
    predicted = file.labels(prediction)
    class_count = len({*predicted, *file.labels(roles.target[0])})
    if class_count != 2 or (confidence < 0.5).mean() < 0.02:
        return
    ranking = _Ranking.of(confidence, np.array(predicted) == max(predicted))
    if ranking.separates or len(set(predicted)) == 1:
        yield Contradiction(
            f"{roles.score[0]!r} is low for one class in {prediction!r} and high for the other, so it may be the "
            "probability of a class and not the confidence in the predicted label.",
            [RoleSettings(score=roles.score, prediction=None)],
            confirmation=RoleSettings(prediction=prediction),
        )


def _inverted(outputs: LabelledScores, auc: float) -> Contradiction:
    negative, positive = outputs.class_names
    roles = outputs.roles
    problem = (
        f"Rows where {roles.target[0]!r} is {positive} score lower in {roles.score[-1]!r} than those where it is "
        f"{negative} (AUC {auc:.2f}), so the labels or the scores may be the wrong way round."
    )
    has_score_for_each_class = outputs.scores.size > len(outputs.scores)
    if has_score_for_each_class:
        return Contradiction(problem, confirmation=RoleSettings(target=roles.target, score=roles.score))
    return Contradiction(problem, [RoleSettings(positive=negative)], confirmation=RoleSettings(positive=positive))


def _shuffled_classes(outputs: LabelledScores) -> Iterator[Contradiction]:
    """Doubt the numbering of the classes where another would make the model far more accurate."""
    class_count = outputs.scores.shape[1]
    is_labelled = (outputs.target >= 0) & (outputs.target < class_count)
    row_count = is_labelled.sum()
    if row_count < 10 * class_count:
        return
    confusion = np.zeros((class_count, class_count))
    np.add.at(confusion, (outputs.target[is_labelled], outputs.scores.argmax(1)[is_labelled]), 1 / row_count)
    accuracy = confusion.trace()
    best_accuracy = confusion[optimize.linear_sum_assignment(confusion, maximize=True)].sum()
    if best_accuracy - accuracy > 0.1 + 2 / row_count**0.5:
        yield Contradiction(
            f"The top score is for the true class in {accuracy:.0%} of rows, and would be in {best_accuracy:.0%} with "
            "the classes in another order. Check how the labels and the scores are numbered."
        )


def _not_one_model(roles: ColumnRoles, scores: np.ndarray) -> Iterator[Contradiction]:
    if not not_probabilities(scores).any() and np.median(np.abs(scores.sum(1) - 1)) > 0.05:
        yield Contradiction(
            f"{some(roles.score)} were read as the classes of one model, but do not add up to 1.",
            [RoleSettings(score=(title,)) for title in roles.score],
        )
