"""A report's first lines: the rule itself, or that no useful one was found, and the promise. For ``threshold``."""

import math

from lightning_crc import Calibration
from lightning_crc.calibration.per_class import ClassView, costs_of_class, is_per_class
from lightning_crc.experiments.advice import with_category_names, with_unit_name
from lightning_crc.experiments.errors import some
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.reports import cells

_MOST_RULES = 4
_NO_PROMISE = "Nothing is promised: the risk could not be bounded."


def rule_lines(calibration: Calibration, info: DataInfo, name: str = "rule") -> list[str]:
    """Give each threshold's comparison, after the news of any that is of no use."""
    views = cells.controlled_views(calibration)
    useless = [view for view in views if _is_useless(calibration, view)]
    if len(useless) == len(views):
        deeds = dict.fromkeys(_deed(calibration, view) for view in views)
        return [f"No useful {name} was found: the one that was saved {' or '.join(deeds)}. See the warnings."]
    if not is_per_class(calibration):
        return [f"The {name}: {_comparison(calibration, views[0])}"]

    lines = []
    if useless:
        names = some((cells.class_name(view.index, info) for view in useless), 10)
        lines.append(f"No useful {name} was found for {len(useless)} of {len(views)} classes: {names}.")
    useful = [view for view in views if not _is_useless(calibration, view)]
    if len(useful) > _MOST_RULES:
        return [*lines, f'The {name}: each of {len(views)} classes has its own threshold, in the table "Method".']
    for view in useful:
        lines.append(f"The {name} for {cells.class_name(view.index, info)}: {_comparison(calibration, view)}")
    return lines


def has_empty_bound(calibration: Calibration) -> bool:
    """Tell whether the record words a bound of 1 as a promise. That of a target out of reach does not."""
    bounds = [view.risk_bound or 0 for view in cells.controlled_views(calibration)]
    return calibration.status != "unreachable" and max(bounds) >= 1


def statement(calibration: Calibration, info: DataInfo) -> str:
    """Give the guarantee with its conditions."""
    if has_empty_bound(calibration):
        return _NO_PROMISE
    if calibration.rule == "detection":
        return with_category_names(calibration.statement, info.class_names)
    return calibration.statement


def promise(calibration: Calibration, info: DataInfo) -> str:
    """Give the guarantee's first sentence, with the data's own word for a unit."""
    return with_unit_name(statement(calibration, info).partition("\n")[0], info.unit_name)


def _comparison(calibration: Calibration, view: ClassView) -> str:
    return cells.comparison(calibration, view) or f"the loss's own decision at the threshold {view.threshold:g}"


def _share_taken(calibration: Calibration, view: ClassView) -> float | None:
    """Give the share of the calibration data that is flagged, kept or accepted, where it is known."""
    if math.isinf(view.cut):
        return float(view.cut < 0)
    costs = costs_of_class(calibration.cost, view.index)
    return costs.get("flagged", costs.get("acceptance"))


def _is_useless(calibration: Calibration, view: ClassView) -> bool:
    """The record says only that some class's rule is, so each class's is told by what it does."""
    if calibration.status == "ok":
        return False
    if not is_per_class(calibration):
        return True
    taken = _share_taken(calibration, view)
    # A detector's boxes may all be good enough to keep.
    takes_too_much = taken == 1 and (calibration.rule != "detection" or calibration.loss == "fnr")
    return taken == 0 or takes_too_much


def _deed(calibration: Calibration, view: ClassView) -> str:
    verb = cells.verb_of(calibration)
    where = "" if math.isinf(view.cut) else " in the calibration data"
    taken = _share_taken(calibration, view)
    if taken == 0:
        return f"{verb} nothing{where}"
    if taken == 1:
        return f"{verb} everything{where}"
    return "is at the end of the thresholds"
