"""How classes, rates, costs and thresholds read in a cell. Every table of a threshold's report words them here."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from lightning_crc import Calibration
from lightning_crc.calibration.per_class import ClassEvaluation, ClassView, class_views, costs_of_class, is_per_class
from lightning_crc.calibration.printed_rule import printed_thresholds, rule_in_words
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.reports.intervals import share_interval, size_interval
from lightning_crc.experiments.reports.report import Row
from lightning_crc.functional.ratio import Rate
from lightning_crc.losses.class_values import PerClass
from lightning_crc.losses.cost import Cost, figures_of

INTERVALS = "Ranges are approximate 95% intervals."
_VERBS = {"selective": "accepts", "detection": "keeps"}


def controlled_views(calibration: Calibration) -> list[ClassView]:
    """Give the thresholds that carry a promise. A table has a row for each."""
    return [view for view in class_views(calibration) if view.is_controlled]


def class_name(index: int, info: DataInfo) -> str:
    if index < len(info.class_names):
        return str(info.class_names[index])
    return f"class {index}"


def class_cell(calibration: Calibration, index: int, info: DataInfo) -> Row:
    """Give the column "class", which a rule with one threshold does not have."""
    if not is_per_class(calibration):
        return {}
    return {"class": class_name(index, info)}


def verb_of(calibration: Calibration) -> str:
    return _VERBS.get(calibration.rule, "flags")


def threshold_in_words(calibration: Calibration, view: ClassView) -> str:
    """Give a threshold with the digits that make ``score > threshold`` decide tied scores as the rule does."""
    if not math.isinf(view.cut):
        return printed_thresholds(calibration)[view.index]
    verb = verb_of(calibration)
    if view.cut < 0:
        return f"none: it {verb} everything"
    return f"none: it {verb} nothing"


def comparison(calibration: Calibration, view: ClassView) -> str | None:
    """Give one threshold's rule on the scale of the scores, such as "flag where logit > 0.625000029802"."""
    if is_per_class(calibration):
        calibration = replace(calibration, threshold=view.threshold, cut=view.cut, classes=None)
    return rule_in_words(calibration) or None


def weighing(calibration: Calibration, info: DataInfo) -> str:
    """Give the words that follow a heading whose figures are not the plain shares of the data."""
    if info.has_weights:
        return ", weighted"
    if calibration.prevalence is None:
        return ""
    return f", {at_prevalence(calibration.prevalence)}"


def at_prevalence(prevalence: PerClass) -> str:
    if isinstance(prevalence, tuple):
        return "at each class's prevalence in use"
    return f"at a prevalence of {100 * prevalence:g}%"


def percent(share: float) -> str:
    if math.isnan(share):
        return "–"
    return f"{share:.1%}"


def with_interval(share: float, stderr: float, counted: float) -> str:
    """Give a share with its 95% interval.

    >>> with_interval(0.0, 0.0, 20)
    '0.0% (0.0 to 16.1)'
    """
    if math.isnan(share) or not counted:
        return "–"
    low, high = share_interval(Rate(share, stderr, counted))
    return f"{percent(share)} ({100 * low:.1f} to {100 * high:.1f})"


def risk_rate(held_out: ClassEvaluation) -> Rate:
    return Rate(held_out.risk, held_out.stderr, held_out.counted)


def risk_with_interval(held_out: ClassEvaluation) -> str:
    return with_interval(*risk_rate(held_out))


def cost_with_interval(name: str, cost: Rate) -> str:
    """Write a field of ``Cost`` with its 95% interval."""
    if name != "set_size" or not cost.weight:
        return with_interval(*cost)
    low, high = size_interval(cost)
    return f"{cost.share:.2f} ({low:.2f} to {high:.2f})"


def opposite_cost(names: Iterable[str]) -> str:
    """Choose the last of a loss's costs, which is the error of the opposite kind."""
    return list(names)[-1]


def cost_heading(name: str) -> str:
    """Give the heading for a field of ``Cost``."""
    return name.replace("_", " ")


def class_costs(cost: Cost | None, index: int) -> dict[str, float]:
    """Give one class's costs by name, with NaN for one that the data shows only for other classes."""
    return dict.fromkeys(figures_of(cost), math.nan) | costs_of_class(cost, index)


def cost_in_words(name: str, value: float) -> str:
    """Write a field of ``Cost``. All but the size of a set are shares."""
    if name == "set_size" and not math.isnan(value):
        return f"{value:.2f}"
    return percent(value)


def span(values: Sequence[float], in_words: Callable[[float], str] = percent) -> str:
    """Give the range of a figure over the classes, or one number where its ends read the same.

    >>> span([0.3, math.nan, 0.1]), span([0.2])
    ('10.0% to 30.0%', '20.0%')
    """
    known = [value for value in values if not math.isnan(value)]
    lowest = in_words(min(known, default=math.nan))
    highest = in_words(max(known, default=math.nan))
    if lowest == highest:
        return lowest
    return f"{lowest} to {highest}"
