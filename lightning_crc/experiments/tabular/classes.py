"""Which label each score column is for, and which of two labels is the positive one."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.advice import Unsettled
from lightning_crc.experiments.tabular import cells
from lightning_crc.experiments.tabular.column_names import score_name
from lightning_crc.experiments.tabular.sources import Source
from lightning_crc.experiments.tabular.tables import column_key

PLAIN_PAIRS = (("0", "1"), ("-1", "1"), ("b", "m"), ("n", "y"), ("n", "p"), ("f", "t"))
NEGATIVE = re.compile(r"neg|negative|benign|normal|healthy|controls?|absent|absence|alive|none|(no|not|non)[ _-].+")
POSITIVE = re.compile(r"pos|positive|malignant|abnormal|cases?|diseased?|sick|present|presence|dead|died")


def plain_order(labels: Collection[str]) -> list[str] | None:
    """Give the negative and the positive label, where their words leave no doubt.

    >>> plain_order({"m", "b"}), plain_order({"pneumonia", "normal"}), plain_order({"m", "f"})
    (['b', 'm'], ['normal', 'pneumonia'], None)
    """
    for pair in PLAIN_PAIRS:
        if set(labels) == set(pair) or set(labels) < set(pair) == {"0", "1"}:
            return list(pair)
    signs = {label: bool(POSITIVE.fullmatch(label)) - bool(NEGATIVE.fullmatch(label)) for label in labels}
    return sorted(signs, key=signs.__getitem__) if len(set(signs.values())) == len(signs) == 2 else None


def subject(title: str, labels: Collection[str] = ()) -> str:
    """Give the class that a score column's name stands for."""
    name = None if cells.label_key(title) in labels else score_name(title)
    return cells.label_key(name.subject if name else title)


def match_classes(names: Sequence[str], labels: Collection[str]) -> list[str]:
    """Respell the names of classes as the labels do, where one label alone fits.

    >>> match_classes(["sea_lion", "class_0", "malignant", "rare"], {"sea lion", "0", "m"})
    ['sea lion', '0', 'm', 'rare']
    """
    found = {name: name for name in names if name in labels}
    for reduce in (column_key, _squeezed, lambda text: text[:1] if text[:1].isalpha() else text):
        left = [name for name in names if name not in found]
        for label in sorted(set(labels) - set(found.values())):
            wanted = label if reduce not in (column_key, _squeezed) else reduce(label)
            if len(fits := [name for name in left if reduce(name) == wanted]) == 1:
                found.setdefault(fits[0], label)
    return [found.get(name, name) for name in names]


def _squeezed(text: str) -> str:
    return cells.label_key(re.sub(r"^(class|label)(?=.)|[\s_]", "", text))


def two_classes(source: Source, target: str, score: str, labels: set[str], positive: str | None) -> list[str]:
    """Give the negative and the positive label of a column that has one score."""
    if len(labels) > 2:
        truth = source.labels(target)
        rarest = min(sorted(labels), key=truth.count)
        raise source.table.error(
            truth.index(rarest),
            target,
            f"is {rarest!r}, one of the classes {some(sorted(labels), 12)}, but the one score {score!r} tells two "
            "apart. Give a score for each class as data.score=[...], or the predicted label as data.prediction; if "
            "a number marks unlabelled rows, set data.ignore_index",
        )
    plain = plain_order(labels)
    if positive is not None:
        return positive_last(plain or sorted(labels), positive, target)
    [named] = match_classes([subject(score)], labels)
    if plain and named != plain[0] and not NEGATIVE.fullmatch(named):
        return plain
    if not plain and named in labels:
        return positive_last(sorted(labels), named, target)
    raise Unsettled(
        f"{target!r} holds {some(sorted(labels))}, and it is not plain which is the positive class, the one that a "
        f"high {score!r} stands for.",
        [{"positive": label} for label in ([named] if named in labels else sorted(labels))],
    )


def positive_last(classes: list[str], positive: str, target: str) -> list[str]:
    key = cells.label_key(positive)
    if len(classes) != 2 or key not in classes:
        raise InputError(f"data.positive={positive} must be one of two classes, and {target!r} has {some(classes)}.")
    return sorted(classes, key=lambda name: name == key)


def class_numbers(source: Source, target: str, classes: Sequence[str], ignore_index: int | None) -> np.ndarray:
    places = {} if ignore_index is None else {str(ignore_index): ignore_index}
    places |= {name: place for place, name in enumerate(classes)}
    truth = source.labels(target)
    for index, key in enumerate(truth):
        if key not in places:
            problem = f"is {key!r}, but the score columns are for the classes {some(classes, 12)}"
            raise source.table.error(
                index, target, f"{problem}. If a number marks unlabelled rows, set data.ignore_index"
            )
    return np.array([places[key] for key in truth])


def spelled(source: Source, target: str, classes: Sequence[str]) -> list[str]:
    """Give classes as the column of labels first spells them. Numbers keep their plain form."""
    first = {cells.label_key(text): text for text in reversed(dict.fromkeys(source.texts(target)))}
    return [text if (text := first.get(name, name))[:1].isalpha() else name for name in classes]
