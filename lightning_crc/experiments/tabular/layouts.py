"""Which columns hold the truth, the scores and the predicted label."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.advice import Unsettled
from lightning_crc.experiments.tabular import cells, column_names
from lightning_crc.experiments.tabular.classes import match_classes, subject
from lightning_crc.experiments.tabular.column_names import is_decision, is_target, label_subject, score_name
from lightning_crc.experiments.tabular.sources import Source
from lightning_crc.experiments.tabular.tables import column_key

Titles = tuple[str, ...]


@dataclass(frozen=True)
class Layout:
    """The columns in use, or as far as the settings give them. Several targets pair with the scores in order."""

    target: Titles = ()
    score: Titles = ()
    prediction: str | None = None
    positive: str | None = None


def choose(source: Source, given: Layout) -> Layout:
    """Complete the settings from the names of the columns, or raise ``Unsettled``."""
    if len(source.stored) == 1:
        raise InputError(f"{source.table.where} needs labels and scores. {source.contents} Set data.labels=<file>.")
    scores = list(given.score) or [title for title in score_columns(source) if title not in given.target]
    scores = scores or _named_after_targets(source)
    pairs = _pairs(source, given.target or tuple(t for t in source.titles if t not in scores), scores)
    if len(given.target) > 1:
        return _multilabel(source, given, pairs)
    options: list[dict[str, Any]]
    targets = list(given.target) or _exactly(source, column_names.TARGETS)
    if not targets:
        targets = [title for title in source.titles if is_target(title) and title not in (*scores, given.prediction)]
        if pairs and all(title in pairs or label_subject(title) for title in targets):
            return _multilabel(source, Layout(tuple(pairs), given.score), pairs)
        if pairs:
            options = [{"target": tuple(pairs)}, *({"target": (title,)} for title in targets if title not in pairs)]
            raise Unsettled(f"The truth may be in {some(targets)}, or in {some(pairs)}.", options)
    if len(targets) != 1:
        problem = f"It has {' and '.join(map(repr, targets))}, and either could be meant as the truth."
        options = [{"target": (title,)} for title in targets or _label_columns(source, given)]
        raise Unsettled(problem if targets else "No column is plainly the truth.", options)
    return _one_target(source, given, targets[0], scores, pairs)


def score_columns(source: Source) -> list[str]:
    """Give the columns that are named like scores and hold something like them."""
    plain = _exactly(source, (*column_names.LOGITS, *column_names.PROBABILITIES, "confidence"))
    names = {title: name for title in source.titles if (name := score_name(title))}
    return [
        title
        for title, name in names.items()
        if title in plain or (source.has_fractions(title) if name.is_weak else source.has_numbers(title))
    ]


def decision_columns(source: Source) -> list[str]:
    """Give the columns that are named like a model's predicted label and hold labels."""
    named = [t for t in source.titles if is_decision(t) and source.texts(t) and not source.has_fractions(t)]
    return [title for title in named if column_key(title) in column_names.PREDICTIONS] or named


def _exactly(source: Source, keys: tuple[str, ...]) -> list[str]:
    return [title for title in source.titles if column_key(title) in keys]


def _named_after_targets(source: Source) -> list[str]:
    """Give columns such as ``Edema`` beside ``Edema_true``."""
    subjects = {label_subject(title) for title in source.titles if is_target(title)} - {""}
    return [title for title in source.titles if label_subject(title) in subjects and source.has_fractions(title)]


def _label_columns(source: Source, given: Layout) -> list[str]:
    """Give the columns that could hold labels, with the likeliest first."""
    counts = {t: len(set(source.texts(t))) for t in source.titles if t not in (*given.score, given.prediction)}
    fit = [t for t, n in counts.items() if (source.is_wide(t) or 1 < n < len(source)) and not source.has_fractions(t)]
    return sorted(fit, key=lambda title: (is_decision(title), counts[title], not source.has_numbers(title)))


def _pairs(source: Source, targets: Titles, scores: list[str]) -> dict[str, list[str]]:
    """Give the scores that are named after each column of yes-or-no labels."""
    named = defaultdict(list)
    for title in scores:
        name = score_name(title)
        for part in {label_subject(text) for text in ((name.before, name.after) if name else (title,))} - {""}:
            named[part].append(title)
    return {
        title: named[label_subject(title)]
        for title in targets
        if label_subject(title) in named
        and not is_decision(title)
        and len(set(cells.label_keys(source.texts(title))) - cells.MISSING - {""}) < 10
        and not source.has_fractions(title)
    }


def _multilabel(source: Source, given: Layout, pairs: dict[str, list[str]]) -> Layout:
    if all(len(pairs.get(title, ())) == 1 for title in given.target):
        scores = tuple(pairs[title][0] for title in given.target)
        if len(set(scores)) == len(scores) and set(given.score) <= set(scores):
            return Layout(given.target, scores)
    in_order = zip(given.target, given.score, strict=False)
    if len(given.score) == len(given.target) and all(score in pairs.get(title, [score]) for title, score in in_order):
        return given
    unpaired = [title for title in given.target if len(pairs.get(title, ())) != 1] or given.target
    # Each model's columns are the labels' names with the same words round them.
    models: dict[str, list[str]] = defaultdict(list)
    for title, found in pairs.items():
        for score in found:
            models["".join(column_names.words(score)).replace(label_subject(title), "", 1)].append(score)
    raise Unsettled(
        f"No one score column is named after {some(unpaired)}. Set data.target=[...] and data.score=[...] to the "
        "labels and their scores, in the same order.",
        [{"target": given.target, "score": tuple(one)} for one in models.values() if len(one) == len(given.target)],
    )


def _one_target(source: Source, given: Layout, target: str, scores: list[str], pairs: dict[str, list[str]]) -> Layout:
    source.check_lengths([target, *scores[:1]] if len(scores) == 1 else [target])
    labels = set() if source.is_wide(target) else set(source.labels(target))
    if given.prediction is not None:
        confidences = scores if given.score else _exactly(source, ("confidence",)) or scores
        if source.has_fractions(given.prediction):
            option = {"prediction": None, "score": (given.prediction,)}
            raise Unsettled(
                f"data.prediction names the predicted label, but {given.prediction!r} has scores.", [option]
            )
        if len(confidences) == 1:
            return Layout((target,), (confidences[0],), given.prediction)
        options = [{"score": (title,)} for title in confidences or fraction_columns(source, target)]
        raise Unsettled(f"No one column is plainly the confidence in {given.prediction!r}.", options)
    if len(given.score) > 1:
        return Layout((target,), given.score)
    if not given.score and (by_class := _by_class(source, target, scores, labels)):
        return Layout((target,), by_class)
    decisions = [title for title in decision_columns(source) if title != target]
    plain = _exactly(source, column_names.LOGITS) or _exactly(source, column_names.PROBABILITIES)
    scores_first = plain and (source.stored or source.is_wide(plain[0]))
    if not given.score and not scores_first and decisions and (confidence := source.find("confidence")):
        return _top_label(target, confidence, decisions)
    found = list(given.score) or pairs.get(target) or plain or _only_score(source, target, scores, labels, pairs)
    if len(found) != 1:
        raise _no_one_score(source, target, found or scores, pairs)
    if decisions and len(labels) > 2 and not source.is_wide(found[0]) and not _is_ignorable(labels):
        return _top_label(target, found[0], decisions)
    return Layout((target,), (found[0],))


def _is_ignorable(labels: set[str]) -> bool:
    """Tell two classes with a mark for unlabelled rows from three classes."""
    return labels - {"-1", "-100", "255"} <= {"0", "1"}


def _top_label(target: str, confidence: str, decisions: list[str]) -> Layout:
    if len(decisions) > 1:
        options = [{"score": (confidence,), "prediction": title} for title in decisions]
        raise Unsettled(f"It has {some(decisions)}, and either could be meant as the predicted label.", options)
    return Layout((target,), (confidence,), decisions[0])


def families(scores: list[str]) -> list[Titles]:
    """Group the columns that differ only in a class, with logits first."""
    found = defaultdict(list)
    for title in scores:
        if (name := score_name(title)) and name.subject:
            found[not name.says_logit, name.family].append(title)
    return [tuple(titles) for _, titles in sorted(found.items(), key=lambda item: item[0][0]) if len(titles) > 1]


def _by_class(source: Source, target: str, scores: list[str], labels: set[str]) -> Titles:
    """Give the columns that hold a score for each class, if there are such."""
    bare = tuple(title for title in source.titles if cells.label_key(title) in labels and source.has_fractions(title))
    fits, truth = [], cells.label_keys(source.texts(target))
    for titles in [*families(scores), *([bare] if len(bare) > 1 else [])]:
        known = labels & set(match_classes([subject(title, labels) for title in titles], labels))
        # A few stray labels then get an error with their line.
        if known and (known == labels or (len(known) > 1 and sum(key in known for key in truth) > len(truth) / 2)):
            fits.append(titles)
    if len({name.family[1] for titles in fits if (name := score_name(titles[0]))}) > 1:
        raise Unsettled("Several sets of columns have a score for each class.", [{"score": titles} for titles in fits])
    return fits[0] if fits else ()


def fraction_columns(source: Source, target: str) -> list[str]:
    return [title for title in source.titles if title != target and source.has_fractions(title)]


def _only_score(
    source: Source, target: str, scores: list[str], labels: set[str], pairs: dict[str, list[str]]
) -> list[str]:
    """Give the one score, if its name says no more than that, names a class, or has no rival."""
    if len(scores) != 1 or pairs or not (name := score_name(scores[0])):
        return []
    if name.is_bare or match_classes([subject(scores[0])], labels)[0] in labels:
        return scores
    others = [title for title in fraction_columns(source, target) if title != scores[0]]
    rivals = [title for title in others if all(text.startswith(("0", "1.0", ".")) for text in source.texts(title)[:5])]
    return scores if (name.says_probability or name.says_logit) and not rivals else []


def _no_one_score(source: Source, target: str, scores: list[str], pairs: dict[str, list[str]]) -> Unsettled:
    others = [title for title in fraction_columns(source, target) if title not in scores]
    options: list[dict[str, Any]] = [{"target": tuple(pairs)}] if set(pairs) - {target} else []
    count = len(set(cells.label_keys(source.texts(target))))
    sets = [one for one in (*families(scores), (*scores, *others)) if len(one) == count > 2]
    options += [{"score": titles} for titles in sets] or [{"score": (title,)} for title in [*scores, *others]]
    if len(scores) > 1:
        classes = "".join(
            f" The labels do not match the classes {some(map(subject, one))}." for one in families(scores)
        )
        return Unsettled(f"It has the scores {some(scores, 12)}, and either could be meant.{classes}", options)
    problem = f"No column is plainly the score for {target!r}."
    if not options:
        problem += " The command needs the columns 'label' and 'prob', or others in data.target and data.score."
    if decisions := decision_columns(source):
        problem += f" Under {some(decisions)} are decisions and not scores."
    return Unsettled(problem, options)
