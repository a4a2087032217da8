"""Which columns hold the truth, the scores and the predicted label, where the settings do not say.

``predictions.read_outputs`` calls ``choose_roles``. Nothing is guessed: where the names leave a choice, it raises
``AmbiguousRolesError`` with the settings for each reading.
"""

from collections import defaultdict

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.tabular import candidates, cells, column_names
from lightning_crc.experiments.tabular.candidates import ScoresByLabel, named_exactly
from lightning_crc.experiments.tabular.classes import class_of_score, match_classes
from lightning_crc.experiments.tabular.column_names import is_target, label_subject, score_name
from lightning_crc.experiments.tabular.prediction_file import PredictionFile
from lightning_crc.experiments.tabular.roles import AmbiguousRolesError, ColumnRoles, RoleSettings, Titles

MARKS_OF_UNLABELLED = {"-1", "-100", "255"}


def choose_roles(file: PredictionFile, given: ColumnRoles) -> ColumnRoles:
    """Complete the roles that the settings give, from the names of the columns."""
    if len(file.arrays) == 1:
        raise InputError(f"{file.where} needs labels and scores. {file.contents} Set data.labels=<file>.")
    scores = _possible_scores(file, given)
    possible_targets = given.target or [title for title in file.titles if title not in scores]
    pairs = candidates.scores_by_label(file, possible_targets, scores)
    if len(given.target) > 1:
        return _several_targets(given, pairs)

    targets = list(given.target) or named_exactly(file, column_names.TARGETS)
    if not targets:
        outputs = (*scores, given.prediction)
        targets = [title for title in file.titles if is_target(title) and title not in outputs]
        if pairs:
            _refuse_other_truth(targets, pairs)
            return _several_targets(ColumnRoles(target=tuple(pairs), score=given.score), pairs)
    return _one_target(file, given, _only_target(file, given, targets), scores, pairs)


def _possible_scores(file: PredictionFile, given: ColumnRoles) -> list[str]:
    if given.score:
        return list(given.score)
    named_like_scores = [title for title in candidates.score_columns(file) if title not in given.target]
    return named_like_scores or candidates.scores_named_after_targets(file)


def _refuse_other_truth(targets: list[str], pairs: ScoresByLabel) -> None:
    """Refuse a column such as ``y_test`` beside labels that each have a score, since either could be the truth."""
    unpaired = [title for title in targets if title not in pairs]
    if all(label_subject(title) for title in unpaired):
        return
    options = [RoleSettings(target=tuple(pairs))]
    options += [RoleSettings(target=(title,)) for title in unpaired]
    raise AmbiguousRolesError(f"The truth may be in {some(targets)}, or in {some(pairs)}.", options)


def _only_target(file: PredictionFile, given: ColumnRoles, targets: list[str]) -> str:
    if len(targets) == 1:
        return targets[0]
    if targets:
        problem = f"It has {' and '.join(map(repr, targets))}, and either could be meant as the truth."
    else:
        problem = "No column is plainly the truth."
        targets = candidates.label_columns(file, given)
        joined = candidates.joined_columns(file)
        if len(joined) == 1 and joined[0] in targets:
            return joined[0]
    raise AmbiguousRolesError(problem, [RoleSettings(target=(title,)) for title in targets])


def _several_targets(given: ColumnRoles, pairs: ScoresByLabel) -> ColumnRoles:
    """Give each label its score: by name, or else in the order of ``data.score``."""
    unpaired = [title for title in given.target if len(pairs.get(title, ())) != 1]
    if not unpaired:
        scores = tuple(pairs[title][0] for title in given.target)
        if len(set(scores)) == len(scores) and set(given.score) <= set(scores):
            return ColumnRoles(given.target, scores)
    if _order_agrees_with_names(given, pairs):
        return given

    complete_models = [scores for scores in _scores_by_model(pairs) if len(scores) == len(given.target)]
    raise AmbiguousRolesError(
        f"No one score column is named after {some(unpaired or given.target)}. Set data.target=[...] and "
        "data.score=[...] to the labels and their scores, in the same order.",
        [RoleSettings(target=given.target, score=scores) for scores in complete_models],
    )


def _order_agrees_with_names(given: ColumnRoles, pairs: ScoresByLabel) -> bool:
    if len(given.score) != len(given.target):
        return False
    in_order = zip(given.target, given.score, strict=True)
    return all(score in pairs[target] for target, score in in_order if target in pairs)


def _scores_by_model(pairs: ScoresByLabel) -> list[Titles]:
    """Group the score columns by model. Each model's are the labels' names with the same words round them."""
    models = defaultdict(list)
    for target, scores in pairs.items():
        for score in scores:
            other_words = column_names.squeezed(score).replace(label_subject(target), "", 1)
            models[other_words].append(score)
    return [tuple(scores) for scores in models.values()]


def _one_target(
    file: PredictionFile, given: ColumnRoles, target: str, scores: list[str], pairs: ScoresByLabel
) -> ColumnRoles:
    """Choose among a confidence in a predicted label, a score for each class, and one score."""
    arrays_in_use = [target]
    if len(scores) == 1:
        arrays_in_use += scores
    file.check_lengths(arrays_in_use)
    labels = set() if file.is_wide(target) else set(file.labels(target))
    if given.prediction is not None:
        confidence = _confidence_in(file, given.prediction, given, target, scores)
        return ColumnRoles((target,), (confidence,), given.prediction)
    if len(given.score) > 1:
        return ColumnRoles((target,), given.score)
    if not given.score:
        class_scores = _score_for_each_class(file, target, scores, labels)
        if class_scores:
            return ColumnRoles((target,), class_scores)

    decisions = [title for title in candidates.decision_columns(file) if title != target]
    plain_scores = named_exactly(file, column_names.LOGITS) or named_exactly(file, column_names.PROBABILITIES)
    if not given.score and not _outrank_confidence(file, plain_scores):
        confidence_title = file.find("confidence")
        if decisions and confidence_title:
            return _top_label(target, confidence_title, decisions)

    chosen = list(given.score) or pairs.get(target) or plain_scores
    if not chosen and not pairs and _is_one_clear_score(file, target, scores, labels):
        chosen = scores
    if len(chosen) != 1:
        raise _no_one_score(file, target, chosen or scores, pairs)
    [score] = chosen
    # One number cannot score three classes, so it is the confidence in the predicted one.
    if decisions and _has_over_two_classes(labels) and not file.is_wide(score):
        return _top_label(target, score, decisions)
    if not given.score and len(decisions) == 1 and _is_confidence_of_two(file, score, decisions[0], labels):
        return _top_label(target, score, decisions)
    return ColumnRoles((target,), (score,))


def _is_confidence_of_two(file: PredictionFile, score: str, decision: str, labels: set[str]) -> bool:
    """Tell a probability that is never below a half, and of which the predicted one of two labels is no cut."""
    if file.is_wide(score) or column_names.says_logit(score) or not file.has_fractions(score):
        return False
    predicted = np.array(cells.label_keys(file.texts(decision)))
    if len(labels) != 2 or set(predicted) != labels:
        return False
    values = file.values(score).ravel()
    if values.dtype.kind != "f" or not ((values >= 0.5) & (values <= 1)).all():
        return False
    first, second = (values[predicted == label] for label in labels)
    return bool(first.min() < second.max() and second.min() < first.max())


def _confidence_in(file: PredictionFile, prediction: str, given: ColumnRoles, target: str, scores: list[str]) -> str:
    """Give the column with the confidence in the label that ``data.prediction`` names."""
    if file.has_fractions(prediction):
        raise AmbiguousRolesError(
            f"data.prediction names the predicted label, but {prediction!r} has scores.",
            [RoleSettings(prediction=None, score=(prediction,))],
        )
    confidences = list(given.score) or named_exactly(file, ["confidence"]) or scores
    if len(confidences) == 1:
        return confidences[0]
    possible = confidences or candidates.fraction_columns(file, except_for=target)
    raise AmbiguousRolesError(
        f"No one column is plainly the confidence in {prediction!r}.",
        [RoleSettings(score=(title,)) for title in possible],
    )


def _outrank_confidence(file: PredictionFile, plain_scores: list[str]) -> bool:
    """Tell whether scores are the model's whole output, as an array or a list is, and so say more than a confidence."""
    if not plain_scores:
        return False
    return bool(file.arrays) or file.is_wide(plain_scores[0])


def _has_over_two_classes(labels: set[str]) -> bool:
    """Tell three classes from two with a mark for unlabelled rows."""
    is_binary_with_mark = labels - MARKS_OF_UNLABELLED <= {"0", "1"}
    return len(labels) > 2 and not is_binary_with_mark


def _top_label(target: str, confidence: str, decisions: list[str]) -> ColumnRoles:
    if len(decisions) > 1:
        raise AmbiguousRolesError(
            f"It has {some(decisions)}, and either could be meant as the predicted label.",
            [RoleSettings(score=(confidence,), prediction=title) for title in decisions],
        )
    return ColumnRoles((target,), (confidence,), decisions[0])


def _score_for_each_class(file: PredictionFile, target: str, scores: list[str], labels: set[str]) -> Titles:
    """Give the columns that hold a score for each class, or none."""
    column_sets = candidates.families(scores)
    named_as_classes = [title for title in file.titles if cells.label_key(title) in labels]
    bare_scores = tuple(title for title in named_as_classes if file.has_fractions(title))
    if len(bare_scores) > 1:
        column_sets.append(bare_scores)

    truth = cells.label_keys(file.texts(target))
    fitting = [titles for titles in column_sets if _cover_the_labels(titles, labels, truth)]
    if not fitting:
        return ()
    # One model's logits and probabilities say the same, so only a second model leaves a choice.
    first_names = column_names.score_names(titles[0] for titles in fitting)
    if len({name.model for name in first_names.values()}) > 1:
        raise AmbiguousRolesError(
            "Several sets of columns have a score for each class.", [RoleSettings(score=titles) for titles in fitting]
        )
    return fitting[0]


def _cover_the_labels(scores: Titles, labels: set[str], truth: list[str]) -> bool:
    """Tell whether the columns are named after the labels of most rows. A stray label gets its own error later."""
    classes = match_classes([class_of_score(title, labels) for title in scores], labels)
    covered = labels & set(classes)
    if covered and covered == labels:
        return True
    return len(covered) > 1 and sum(label in covered for label in truth) > len(truth) / 2


def _is_one_clear_score(file: PredictionFile, target: str, scores: list[str], labels: set[str]) -> bool:
    """Tell whether there is one score, whose name says no more than that, names a class, or has no rival."""
    if len(scores) != 1:
        return False
    [score] = scores
    name = score_name(score)
    if name is None:
        return False
    [named_class] = match_classes([class_of_score(score)], labels)
    if name.is_bare or named_class in labels:
        return True
    others = [title for title in candidates.fraction_columns(file, except_for=target) if title != score]
    has_rival = any(_begins_like_probabilities(file, title) for title in others)
    return (name.says_probability or name.says_logit) and not has_rival


def _begins_like_probabilities(file: PredictionFile, title: str) -> bool:
    return all(text.startswith(("0", "1.0", ".")) for text in file.texts(title)[:5])


def _no_one_score(file: PredictionFile, target: str, scores: list[str], pairs: ScoresByLabel) -> AmbiguousRolesError:
    options = _score_options(file, target, scores, pairs)
    if len(scores) > 1:
        problem = f"It has the scores {some(scores, 12)}, and either could be meant."
        for family in candidates.families(scores):
            problem += f" The labels do not match the classes {some(map(class_of_score, family))}."
        return AmbiguousRolesError(problem, options)

    problem = f"No column is plainly the score for {target!r}."
    if not options:
        problem += " The command needs the columns 'label' and 'prob', or others in data.target and data.score."
    decisions = candidates.decision_columns(file)
    if decisions:
        problem += f" Under {some(decisions)} are decisions and not scores."
    return AmbiguousRolesError(problem, options)


def _score_options(file: PredictionFile, target: str, scores: list[str], pairs: ScoresByLabel) -> list[RoleSettings]:
    """Offer the other labels that have scores, and then a column for each class or else each column alone."""
    options = []
    if set(pairs) - {target}:
        options.append(RoleSettings(target=tuple(pairs)))

    others = [title for title in candidates.fraction_columns(file, except_for=target) if title not in scores]
    every_score = (*scores, *others)
    class_count = len(set(cells.label_keys(file.texts(target))))
    column_sets = [*candidates.families(scores), every_score]
    class_scores = [titles for titles in column_sets if len(titles) == class_count]
    if class_count > 2 and class_scores:
        return options + [RoleSettings(score=titles) for titles in class_scores]
    return options + [RoleSettings(score=(title,)) for title in every_score]
