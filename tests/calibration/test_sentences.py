"""A reader who counts what the lead sentence says finds the promise kept, for every loss.

The reader knows nothing of the loss: `reading_of` gets only the words. The count is over a whole finite population,
from which the calibration data is drawn, and in which other readings of the sentence give other numbers.
"""

import functools
import itertools
import math
import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pytest
import torch

from lightning_crc import (
    CustomLoss,
    DiceLoss,
    FDRLoss,
    FNRLoss,
    IoULoss,
    LesionLoss,
    MiscoverageLoss,
    NPVLoss,
    PrecisionLoss,
    SelectiveLoss,
    SensitivityLoss,
    SpecificityLoss,
    calibrate,
)

pytestmark = pytest.mark.filterwarnings("ignore::lightning_crc.CalibrationWarning")
UNITS = 400
DRAWS = 2000
GRID = (np.arange(-32, 41) / 8).tolist()
COARSE_GRID = [-3.0, 3.0, 5.0]  # Even the best of these loses much, so that IoU and Dice are far apart.
PADDING = -100


class Population(NamedTuple):
    scores: np.ndarray
    target: np.ndarray
    unit: np.ndarray
    weight: np.ndarray


@functools.cache
def population(kind):
    """One unit in five is hard, has many examples and weighs least. Each unit's first example is large, and harder.

    Masks and cases have two classes, whose scores differ. Some units are blank for a class, and half of a small mask
    is plainly background.
    """
    rng = np.random.default_rng(0)
    is_hard_unit = np.arange(UNITS) % 5 == 0
    unit = np.repeat(np.arange(UNITS), np.where(is_hard_unit, 8, 2))
    n = len(unit)
    is_hard = is_hard_unit[unit]
    is_large = np.diff(unit, prepend=-1) > 0
    is_blank = (rng.random((UNITS, 2)) < [0.5, 0.25])[unit]
    weight = np.where(is_hard, 0.25, 1)
    gap = np.where(is_hard, 1.5, 6.0)
    if kind == "cases":
        target = rng.random((n, 2)) < 0.3
        scores = gap[:, None] * (target - 0.5) + rng.standard_normal((n, 2)) + [0, 1]
    elif kind == "masks":
        large = np.array([1, 1, 1, 0, 1, 0, 1, 0, 1, 1, 0, 0], dtype=bool)
        objects = np.where(is_large[:, None], large, np.arange(12) < 2)
        target = objects[:, None] & ~is_blank[..., None]
        scores = gap[:, None, None] * (target - 0.5) + rng.standard_normal(target.shape) + np.array([[0], [2]])
        scores[:, 1] += rng.standard_normal((n, 12))
        scores[~is_large, :, 6:] -= 9
        scores = (scores - 9 * is_blank[..., None])[:, :, None]
        target = target[:, :, None]
    else:
        target = rng.integers(3, size=(n, 12))
        gap = np.where(is_hard, 0.5, 4.0)
        if kind == "tokens":
            gap = np.where(is_large, 0.4 * gap, 1.5 * gap)
        scores = gap[:, None, None] * np.eye(3)[target] + rng.standard_normal((n, 12, 3))
        scores = scores.transpose(0, 2, 1)
        if kind == "labels":
            scores, target = scores[..., 0], target[:, 0]
        else:
            scores[is_blank[:, 0]] *= 0.05
            target[~is_large, 2:] = PADDING
    return Population(scores.astype(np.float32), target, unit, weight)


def _of_flags(count):
    """Count from the numbers of hits, false alarms, misses and true negatives in one class of one example."""

    def counted(flags, truth):
        pairs = list(zip(flags, truth, strict=True))
        return count(*(pairs.count(pair) for pair in [(1, 1), (1, 0), (0, 1), (0, 0)]))

    return counted


def _lesions(flags, truth):
    runs = itertools.groupby(zip(flags, truth, strict=True), key=lambda pixel: pixel[1])
    lesions = [[flag for flag, _ in run] for is_lesion, run in runs if is_lesion]
    found = [sum(lesion) >= 0.1 * len(lesion) for lesion in lesions]
    return found.count(False), len(found)


def _of_labels(count):
    """Count from the answers and the labels of one example, without its padding."""
    return lambda answers, labels: count([pair for pair in zip(answers, labels, strict=True) if pair[1] != PADDING])


_FALSE_FLAGS = _of_flags(lambda hits, alarms, misses, rest: (alarms, hits + alarms))
_MISSES = _of_flags(lambda hits, alarms, misses, rest: (misses, hits + misses))
# The words for what is counted, and the function that gives the number of errors and the number they are among.
QUANTITIES = {
    "what is flagged .* is false": _FALSE_FLAGS,
    "what there is to find .* is missed": _MISSES,
    "the lesions .* are missed": _lesions,
    "IoU loss": _of_flags(lambda hits, alarms, misses, rest: (alarms + misses, hits + alarms + misses)),
    "Dice loss": _of_flags(lambda hits, alarms, misses, rest: (alarms + misses, 2 * hits + alarms + misses)),
    "custom loss": _of_flags(lambda hits, alarms, misses, rest: (alarms, hits + alarms + misses + rest)),
    "the positives .* are missed": _MISSES,
    "the negatives .* are flagged": _of_flags(lambda hits, alarms, misses, rest: (alarms, alarms + rest)),
    "the flagged examples .* are negative": _FALSE_FLAGS,
    "the cleared examples .* are positive": _of_flags(lambda hits, alarms, misses, rest: (misses, misses + rest)),
    "the sets of labels .* miss the true one": _of_labels(
        lambda items: (sum(not included[label] for included, label in items), len(items))
    ),
    "the labels in the sets are wrong": _of_labels(
        lambda items: (
            sum(sum(included) - included[label] for included, label in items),
            sum(sum(included) for included, _ in items),
        )
    ),
    "the accepted predictions .* are wrong": _of_labels(
        lambda items: (
            sum(answer not in (-1, label) for answer, label in items),
            sum(answer >= 0 for answer, _ in items),
        )
    ),
    "all predictions are wrong or withheld": _of_labels(
        lambda items: (sum(answer != label for answer, label in items), len(items))
    ),
}


class Reading(NamedTuple):
    """One way to count.

    Attributes:
        quantity: A key of ``QUANTITIES``.
        within: What has a rate of its own: "all" for one rate, "drawn" for one rate over an example drawn from each
            unit, "example", "unit", or "examples of a unit" for the mean of their rates.
        empty: What becomes of 0/0: "zero", "skip", or None if the sentence does not say.
        class_mean: Whether there is one number for all classes.
    """

    quantity: str
    within: str
    empty: str | None
    class_mean: bool
    weighted: bool
    prevalence: float | None


def _first_found(sentence, meanings):
    return next((meaning for words, meaning in meanings.items() if re.search(words, sentence)), None)


def reading_of(sentence):
    (quantity,) = (words for words in QUANTITIES if re.search(words, sentence))
    within = {
        "in new data .* one example at random from each unit": "drawn",
        "in new data": "all",
        "mean over (its examples|the examples of a new unit)": "examples of a unit",
        "[io]n a new unit": "unit",
        "[io]n a new example": "example",
    }
    prevalence = re.search(r"at a prevalence of ([\d.]+)%", sentence)
    return Reading(
        quantity=quantity,
        within=_first_found(sentence, within),
        empty=_first_found(sentence, {"with nothing .* as 0": "zero", r"among the \w+s (with|that have)": "skip"}),
        class_mean=bool(re.search("mean over (its )?classes", sentence)),
        weighted="counts by its weight" in sentence,
        prevalence=prevalence and float(prevalence[1]) / 100,
    )


def cells_of(quantity, decisions, people):
    """Give the errors and the number they are among, for each example and class."""
    count = QUANTITIES[quantity]
    n = len(decisions)
    if people.target.dtype == bool:
        shape = n, people.target.shape[1], -1
        rows = zip(decisions.reshape(shape).tolist(), people.target.reshape(shape).tolist(), strict=True)
        return [[count(*one_class) for one_class in zip(*row, strict=True)] for row in rows]
    answers = decisions.reshape(n, -1)
    if decisions.dtype == bool:  # A set of labels for each token.
        answers = answers.reshape(n, 3, -1).transpose(0, 2, 1)
    return [[count(*row)] for row in zip(answers.tolist(), people.target.reshape(n, -1).tolist(), strict=True)]


def _mean_rate(cells, empty):
    """Give the mean of errors over totals, or None if all are skipped."""
    rates = [errors / total for errors, total in cells if total]
    if len(rates) < len(cells):
        assert empty is not None, "the sentence does not say what becomes of 0/0"
    if empty == "zero":
        return sum(rates) / len(cells)
    return sum(rates) / len(rates) if rates else None


def _parts(reading, cells, people, classes):
    """Yield for each example its share of the risk's numerator and denominator."""
    members = defaultdict(list)
    for example, unit in enumerate(people.unit.tolist()):
        members[unit].append(example)
    for example, unit in enumerate(people.unit.tolist()):
        weight = people.weight[example] if reading.weighted else 1
        if reading.within not in ("all", "example"):
            weight /= len(members[unit])
        own = [cells[example][index] for index in classes]
        if reading.within in ("all", "drawn"):
            if reading.prevalence is not None:
                label = people.target[example, classes[0]]
                yield *(weight * np.sum(own, 0)), weight, label
            else:
                yield weight * sum(cell[0] for cell in own), weight * sum(cell[1] for cell in own), weight, 0
            continue
        if reading.within == "unit":
            of_classes = ([cells[member][index] for member in members[unit]] for index in classes)
            own = [tuple(map(sum, zip(*one_class, strict=True))) for one_class in of_classes]
        rate = _mean_rate(own, reading.empty)
        yield (0, 0, weight, 0) if rate is None else (weight * rate, weight, weight, 0)


def count(reading, decisions, people, drawn_by):
    """Give the risk of each class, or of their mean, and its standard error on ``DRAWS`` draws of ``drawn_by``."""
    cells = cells_of(reading.quantity, decisions, people)
    classes = range(len(cells[0]))
    risks, stderrs = [], []
    for together in [classes] if reading.class_mean else [[index] for index in classes]:
        errors, totals, weights, labels = np.array(list(_parts(reading, cells, people, together)), dtype=float).T
        if reading.prevalence is not None:
            here = np.average(labels, weights=weights)
            factor = np.where(labels, reading.prevalence / here, (1 - reading.prevalence) / (1 - here))
            errors, totals = factor * errors, factor * totals
        risk = errors.sum() / totals.sum()
        residuals = errors - risk * totals
        if reading.within == "drawn":
            variance = np.sum(residuals**2 / weights)
        else:
            variance = np.sum(np.bincount(drawn_by, residuals) ** 2)
        risks.append(risk)
        stderrs.append(math.sqrt(variance * (drawn_by.max() + 1) / DRAWS) / totals.sum())
    return np.array(risks), np.array(stderrs)


def flagged_background(preds, target, thresholds):
    return ((preds[..., None] > thresholds) & (target[..., None] == 0)).flatten(1, -2).double().mean(1)


class Kind(NamedTuple):
    """A loss, its population, the options that it takes, a quantity that it might be taken for, and its target."""

    make: functools.partial
    data: str
    options: tuple[str, ...]
    other_quantity: str
    alpha: float | None = 0.2


def _of_masks(loss, grid=GRID):
    return functools.partial(loss, scale="raw", thresholds=grid)


_OF_OVERLAP = ("units", "weights", "per class", "class mean")
_OF_MASKS = (*_OF_OVERLAP, "skip")
_OF_TAIL = ("units", "weights", "per class")
_OF_RATIO = ("units", "per class", "prevalence")
_TOKENS = {"thresholds": 101, "ignore_index": PADDING}
LOSSES = {
    "fdr": Kind(_of_masks(FDRLoss), "masks", _OF_MASKS, "the negatives .* are flagged"),
    "fnr": Kind(_of_masks(FNRLoss), "masks", _OF_MASKS, "the lesions .* are missed"),
    "lesions": Kind(_of_masks(LesionLoss), "masks", _OF_MASKS, "what there is to find .* is missed"),
    "iou": Kind(_of_masks(IoULoss, COARSE_GRID), "masks", _OF_OVERLAP, "Dice loss", alpha=None),
    "dice": Kind(_of_masks(DiceLoss, COARSE_GRID), "masks", _OF_OVERLAP, "IoU loss", alpha=None),
    "custom": Kind(
        functools.partial(CustomLoss, flagged_background, scale="raw", thresholds=[*GRID, 99]),
        "masks",
        ("units", "weights"),
        "IoU loss",
        alpha=0.03,
    ),
    "sets": Kind(functools.partial(MiscoverageLoss), "labels", _OF_TAIL[:2], "the labels in the sets are wrong"),
    "sets of tokens": Kind(
        functools.partial(MiscoverageLoss, **_TOKENS), "tokens", _OF_TAIL[:2], "the labels in the sets are wrong"
    ),
    "selective": Kind(functools.partial(SelectiveLoss), "labels", ("units",), "all predictions are wrong or withheld"),
    "selective tokens": Kind(
        functools.partial(SelectiveLoss, **_TOKENS), "tokens", _OF_TAIL[:2], "all predictions are wrong or withheld"
    ),
    "sensitivity": Kind(functools.partial(SensitivityLoss), "cases", _OF_TAIL, "the cleared examples .* are positive"),
    "specificity": Kind(functools.partial(SpecificityLoss), "cases", _OF_TAIL, "the flagged examples .* are negative"),
    "precision": Kind(functools.partial(PrecisionLoss), "cases", _OF_RATIO, "the negatives .* are flagged"),
    "npv": Kind(functools.partial(NPVLoss), "cases", _OF_RATIO, "the positives .* are missed"),
}


def every_case():
    """Yield each loss with no option, with each alone, and with as many as go together."""
    for name, kind in LOSSES.items():
        combinations = [(), *((option,) for option in kind.options)]
        if "class mean" in kind.options:
            combinations.append(tuple(option for option in kind.options if option != "per class"))
        if "class mean" not in kind.options or name in ("fdr", "fnr"):
            combinations.append(tuple(option for option in kind.options if option != "class mean"))
        for options in dict.fromkeys(combinations):
            yield pytest.param(name, options, id="-".join([name, *options]))


def loss_and_people(name, options):
    kind = LOSSES[name]
    people = population(kind.data)
    settings = {}
    if "skip" in options:
        settings["empty"] = "skip"
    if "prevalence" in options:
        settings["prevalence"] = 0.6
    if "class mean" in options:
        settings["per_class"] = False
    if "per class" in options or "class mean" in options:
        settings |= {"task": "multilabel", "num_classes": 2}
    elif people.target.dtype == bool:
        people = people._replace(scores=people.scores[:, :1], target=people.target[:, :1])
    return kind.make(**settings), people


def calibrated(loss, alpha, people, options, drawn_by):
    """Calibrate on independent draws of the population's units, or of its examples."""
    drawn = np.random.default_rng(1).integers(drawn_by.max() + 1, size=DRAWS)
    members = np.split(np.arange(len(drawn_by)), np.flatnonzero(np.diff(drawn_by)) + 1)
    rows = np.concatenate([members[index] for index in drawn])
    columns = {}
    if "units" in options:
        columns["unit"] = np.repeat(np.arange(DRAWS), np.bincount(drawn_by)[drawn])
    if "weights" in options:
        columns["weight"] = people.weight[rows]
    loss.update(torch.from_numpy(people.scores[rows]), torch.from_numpy(people.target[rows]), **columns)
    return calibrate(loss, alpha, n_bootstrap=10)


def rivals_of(reading, name, options):
    """Yield for each option the readings of someone who overlooks the words for it."""
    if options in ((), ("per class",)):
        yield reading._replace(quantity=LOSSES[name].other_quantity, empty=reading.empty or "zero")
    if "units" in options:
        has_items = LOSSES[name].data in ("masks", "tokens")
        yield reading._replace(within="example" if has_items else "all")
    if "units" in options and LOSSES[name].data == "tokens":
        yield reading._replace(within="unit")
    if "weights" in options:
        yield reading._replace(weighted=False)
    if "class mean" in options:
        yield reading._replace(class_mean=False)
    if "skip" in options:
        yield reading._replace(empty="zero")
    if reading.empty == "zero" and not options:
        yield reading._replace(empty="skip")
    if "prevalence" in options:
        yield reading._replace(prevalence=None)


@pytest.mark.parametrize(("name", "options"), list(every_case()))
def test_counting_what_the_lead_sentence_says_finds_it_kept(name, options):
    loss, people = loss_and_people(name, options)
    drawn_by = people.unit if "units" in options else np.arange(len(people.unit))
    calibration = calibrated(loss, LOSSES[name].alpha, people, options, drawn_by)
    sentence = calibration.statement.split(". (")[0]
    reading = reading_of(sentence)
    decisions = calibration.predict(people.scores).numpy()

    risks, stderrs = count(reading, decisions, people, drawn_by)

    assert ("for each class taken alone" in sentence) == (len(risks) > 1)
    bound = re.search(r"at most ([\d.e-]+)(%?)", sentence)
    promised = float(bound[1]) / (100 if bound[2] else 1)
    if "above the best threshold's" in sentence:
        best = np.min([count(reading, people.scores > cut, people, drawn_by)[0] for cut in COARSE_GRID], 0)
        assert np.all(risks <= best + promised + 4 * stderrs), sentence
    else:
        assert np.all(risks <= promised + 4 * stderrs), sentence
    # A safe rule could keep any sentence. This one's own figure must be for the same quantity.
    assert calibration.status == "ok"
    assert np.all(abs(risks - calibration.empirical_risk) <= 4 * stderrs), sentence
    for rival in rivals_of(reading, name, options):
        others, _ = count(rival, decisions, people, drawn_by)
        assert np.any(abs(others - calibration.empirical_risk) > 4 * stderrs), (rival, others, risks, stderrs)
