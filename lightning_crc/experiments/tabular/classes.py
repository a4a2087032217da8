"""Which label each score column is for, and which of two labels is the positive one.

Labels and classes are in the spelling of ``cells.label_key``, until ``as_spelled`` gives them for the report.
"""

import re
from collections.abc import Callable, Collection, Sequence

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.tabular import cells
from lightning_crc.experiments.tabular.column_names import column_key, score_name
from lightning_crc.experiments.tabular.prediction_file import PredictionFile
from lightning_crc.experiments.tabular.roles import AmbiguousRolesError, RoleSettings

# Each has the negative label first.
PLAIN_PAIRS: tuple[tuple[str, str], ...] = (("-1", "1"), ("b", "m"), ("n", "y"), ("n", "p"), ("f", "t"))
# No and yes in other languages. "No" itself is spelled "0".
PLAIN_PAIRS += (("nein", "ja"), ("nee", "ja"), ("nej", "ja"), ("non", "oui"), ("não", "sim"))
PLAIN_PAIRS += (("0", "sí"), ("0", "sì"), ("0", "si"))
NEGATIVE = re.compile(r"neg|negative|benign|normal|healthy|controls?|absent|absence|alive|none|(no|not|non)[ _-].+")
POSITIVE = re.compile(r"pos|positive|malignant|abnormal|cases?|diseased?|sick|present|presence|dead|died")


def plain_order(labels: Collection[str]) -> list[str] | None:
    """Give the negative and the positive label, where their words leave no doubt.

    >>> plain_order({"m", "b"}), plain_order({"pneumonia", "normal"}), plain_order({"m", "f"})
    (['b', 'm'], ['normal', 'pneumonia'], None)
    """
    distinct = set(labels)
    if distinct <= {"0", "1"}:
        return ["0", "1"]
    for pair in PLAIN_PAIRS:
        if distinct == set(pair):
            return list(pair)
    if len(distinct) == 2 and len({_sign(label) for label in distinct}) == 2:
        return sorted(distinct, key=_sign)
    return None


def _sign(label: str) -> int:
    if POSITIVE.fullmatch(label):
        return 1
    if NEGATIVE.fullmatch(label):
        return -1
    return 0


def class_of_score(title: str, labels: Collection[str] = ()) -> str:
    """Give the class that a score column's name stands for.

    >>> class_of_score("prob_Cat"), class_of_score("High risk", labels={"high risk"})
    ('cat', 'high risk')
    """
    name = score_name(title)
    if name is None or cells.label_key(title) in labels:
        return cells.label_key(title)
    return cells.label_key(name.subject)


def match_classes(names: Sequence[str], labels: Collection[str]) -> list[str]:
    """Respell the names of classes as the labels do, where a label fits one name alone.

    >>> match_classes(["sea_lion", "class_0", "malignant", "rare"], {"sea lion", "0", "m"})
    ['sea lion', '0', 'm', 'rare']
    """
    label_by_name = {name: name for name in names if name in labels}

    def match(simplify_name: Callable[[str], str], simplify_label: Callable[[str], str]) -> None:
        unmatched = [name for name in names if name not in label_by_name]
        for label in sorted(set(labels) - set(label_by_name.values())):
            simple_label = simplify_label(label)
            fitting = [name for name in unmatched if simplify_name(name) == simple_label]
            if len(fitting) == 1:
                label_by_name.setdefault(fitting[0], label)

    # From the strictest likeness to the loosest.
    match(column_key, column_key)
    match(_without_prefix_and_spaces, _without_prefix_and_spaces)
    match(_initial, lambda label: label)
    return [label_by_name.get(name, name) for name in names]


def _without_prefix_and_spaces(text: str) -> str:
    return cells.label_key(re.sub(r"^(class|label)(?=.)|[\s_]", "", text))


def _initial(text: str) -> str:
    return text[:1] if text[:1].isalpha() else text


def two_classes(file: PredictionFile, target: str, score: str, labels: set[str], positive: str | None) -> list[str]:
    """Give the negative and the positive label of a column that has one score."""
    if len(labels) > 2:
        raise _too_many_classes(file, target, score, labels)
    plain = plain_order(labels)
    if positive is not None:
        return positive_last(plain or sorted(labels), positive, target)

    [scored_class] = match_classes([class_of_score(score)], labels)
    if plain is not None:
        scores_the_negative = scored_class == plain[0] or NEGATIVE.fullmatch(scored_class)
        if not scores_the_negative:
            return plain
    elif scored_class in labels:
        return positive_last(sorted(labels), scored_class, target)

    named_by_score = labels & {scored_class}
    possible = sorted(named_by_score or labels)
    raise AmbiguousRolesError(
        f"{target!r} holds {some(sorted(labels))}, and it is not plain which is the positive class, the one that a "
        f"high {score!r} stands for.",
        [RoleSettings(positive=label) for label in possible],
    )


def _too_many_classes(file: PredictionFile, target: str, score: str, labels: set[str]) -> InputError:
    """Point at the rarest label, which is the likeliest to be a slip."""
    truth = file.labels(target)
    rarest = min(sorted(labels), key=truth.count)
    return file.table.error(
        truth.index(rarest),
        target,
        f"is {rarest!r}, one of the classes {some(sorted(labels), 12)}, but the one score {score!r} tells two "
        "apart. Give a score for each class as data.score=[...], or the predicted label as data.prediction; if "
        "a number marks unlabelled rows, set data.ignore_index",
    )


def positive_last(classes: list[str], positive: str, target: str) -> list[str]:
    key = cells.label_key(positive)
    if len(classes) != 2 or key not in classes:
        raise InputError(f"data.positive={positive} must be one of two classes, and {target!r} has {some(classes)}.")
    return sorted(classes, key=lambda name: name == key)


def class_numbers(file: PredictionFile, target: str, classes: Sequence[str], ignore_index: int | None) -> np.ndarray:
    """Give each row's label as its index in ``classes``, shape ``(N,)``. ``ignore_index`` stays as it is."""
    numbers = {name: index for index, name in enumerate(classes)}
    if ignore_index is not None:
        numbers.setdefault(str(ignore_index), ignore_index)
    truth = file.labels(target)
    for row, label in enumerate(truth):
        if label not in numbers:
            raise file.table.error(
                row,
                target,
                f"is {label!r}, but the score columns are for the classes {some(classes, 12)}. "
                "If a number marks unlabelled rows, set data.ignore_index",
            )
    return np.array([numbers[label] for label in truth])


def _is_code(text: str) -> bool:
    """Tell a class such as 007 from a number."""
    return len(text) > 1 and text.isdigit() and text.startswith("0")


def as_spelled(file: PredictionFile, target: str, classes: Sequence[str]) -> tuple[str, ...]:
    """Give classes as the column of labels first spells them. Numbers keep their plain form, but codes their zeros."""
    first_spelling: dict[str, str] = {}
    for text in dict.fromkeys(file.texts(target)):
        first_spelling.setdefault(cells.label_key(text), text)
    words = {key: text for key, text in first_spelling.items() if text[:1].isalpha() or _is_code(text)}
    return tuple(words.get(name, name) for name in classes)
