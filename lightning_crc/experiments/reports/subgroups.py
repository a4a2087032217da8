"""The held-out results by each column of ``data.groups``, for the task ``calibrate``.

A promise is about all examples together, so a rule can keep it and still fail the oldest patients, or one site.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from scipy.stats import betabinom

from lightning_crc import Calibration
from lightning_crc.calibration.per_class import ClassView, evaluation_of_class, is_per_class
from lightning_crc.experiments.errors import some
from lightning_crc.experiments.finished_run import SUBGROUPS
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.inputs.splits import Splits
from lightning_crc.experiments.reports import cells
from lightning_crc.experiments.reports.costs import CostRates, cost_rates
from lightning_crc.experiments.reports.counts import counted_in_words, example_noun
from lightning_crc.experiments.reports.intervals import share_interval, trials_of
from lightning_crc.experiments.reports.report import Report, Row, Section
from lightning_crc.functional.ratio import NO_RATE, Rate
from lightning_crc.losses.base import describe
from lightning_crc.losses.cost import figures_of
from lightning_crc.losses.description import Description
from lightning_crc.losses.outcomes import Outcome

_FALSE_ALARM = 0.05  # The chance of naming any group, where all are alike.
_MOST_GROUPS = 200  # Of one column. The smallest of the others are taken together.
_MOST_SHOWN = 30
_FEWEST_TO_TELL = 10
_ROUNDING = 1e-9
_BLANK = "(blank)"
_WORSE = "clearly worse"
_TOGETHER = "The promise is for all groups together, and not for any one of them."


@dataclass(frozen=True)
class HeldOutRule:
    """A rule with a way to measure its loss on some rows.

    Attributes:
        name: Empty, but for the two rules of triage.
        outcome: Of the whole test split.
        measure: Gives the outcome of the rows at some indices, or None if none of them counts.
    """

    name: str
    calibration: Calibration
    outcome: Outcome
    measure: Callable[[Sequence[int]], Outcome | None]


@dataclass(frozen=True)
class _Group:
    column: str
    name: str
    indices: list[int]


@dataclass(frozen=True, kw_only=True)
class _Result:
    """One threshold in one group. ``chance`` is that of so high a risk under the promise, or None without either."""

    group: _Group
    rule: HeldOutRule
    loss: Description
    view: ClassView
    risk: Rate
    costs: CostRates
    chance: float | None

    def is_worse(self, level: float) -> bool:
        return self.chance is not None and self.chance < level

    def rank(self) -> float:
        """Give a key that sorts the strongest evidence against the promise first."""
        if self.chance is None:
            return 1
        return self.chance

    def finding(self, level: float) -> str:
        if self.is_worse(level):
            return _WORSE
        if self.risk.weight < _FEWEST_TO_TELL:
            return "too few to tell"
        if self.chance is None:
            return "nothing promised"
        if self.risk.share > (self.view.risk_bound or 0):
            return "above, within chance"
        return "not above"

    def heading_cells(self, info: DataInfo) -> Row:
        row: Row = {"group": self.group.name, **cells.class_cell(self.rule.calibration, self.view.index, info)}
        if self.rule.name:
            row["rule"] = self.rule.name
        return row


def add_subgroups(report: Report, rules: Sequence[HeldOutRule], splits: Splits, info: DataInfo) -> None:
    """Add a table for each column, the rows of ``subgroups.csv``, and the names of the groups that fare badly."""
    groups = [group for column in info.groups for group in _groups_of(column, splits["test"], info)]
    calibration_per_test = len(splits["calibration"]) / len(splits["test"])
    results = [result for rule in rules for result in _results(rule, groups, calibration_per_test)]
    comparisons = sum(result.chance is not None for result in results)
    level = _FALSE_ALARM / max(1, comparisons)
    for column in info.groups:
        of_column = [result for result in results if result.group.column == column]
        report.key_sections.append(_section(column, of_column, level, info))
    report.tables[SUBGROUPS] = [_file_row(result, level, info) for result in results]
    worse = [result for result in results if result.is_worse(level)]
    worse.sort(key=_Result.rank)
    if worse:
        named = some((_in_words(result, info) for result in worse), 5)
        report.alerts.append(f"Clearly worse than the promise, on the held-out data: {named}. {_TOGETHER}")
    elif comparisons:
        report.opening.append(f"No held-out group is clearly worse than the promise. {_TOGETHER}")


def _groups_of(column: str, held_out: Sequence[int], info: DataInfo) -> list[_Group]:
    """Give the groups by name, with the blank cells and then the smallest of too many groups last."""
    values = info.groups[column]
    indices_by_value: dict[str, list[int]] = defaultdict(list)
    for index in held_out:
        indices_by_value[values[index]].append(index)
    blank = indices_by_value.pop("", [])
    largest_first = sorted(indices_by_value, key=lambda value: (-len(indices_by_value[value]), value))
    groups = [_Group(column, value, indices_by_value[value]) for value in sorted(largest_first[:_MOST_GROUPS])]
    if blank:
        groups.append(_Group(column, _BLANK, blank))
    smallest = largest_first[_MOST_GROUPS:]
    if smallest:
        indices = sorted(index for value in smallest for index in indices_by_value[value])
        groups.append(_Group(column, f"(the {len(smallest):,} smallest, together)", indices))
    return groups


def _results(rule: HeldOutRule, groups: Sequence[_Group], calibration_per_test: float) -> Iterator[_Result]:
    calibration = rule.calibration
    loss = describe(rule.outcome)
    overall = calibration.evaluate(rule.outcome)
    cost_names = list(figures_of(overall.cost))
    views = cells.controlled_views(calibration)
    calibration_trials = {}
    for view in views:
        overall_risk = cells.risk_rate(evaluation_of_class(overall, view.index))
        calibration_trials[view.index] = trials_of(overall_risk) * calibration_per_test

    for group in groups:
        outcome = rule.measure(group.indices)
        if outcome is None:
            for view in views:
                yield _Result(group=group, rule=rule, loss=loss, view=view, risk=NO_RATE, costs={}, chance=None)
            continue
        evaluation = calibration.evaluate(outcome)
        all_costs = cost_rates(calibration, outcome)
        for view in views:
            risk = cells.risk_rate(evaluation_of_class(evaluation, view.index))
            costs = {name: all_costs[view.index].get(name, NO_RATE) for name in cost_names}
            chance = _chance_of(risk, view.risk_bound, calibration_trials[view.index])
            yield _Result(group=group, rule=rule, loss=loss, view=view, risk=risk, costs=costs, chance=chance)


def _chance_of(risk: Rate, bound: float | None, calibrated: float) -> float | None:
    """Give the chance of at least this risk in a group like the rest, for a cut chosen on ``calibrated`` trials.

    The errors beyond an order statistic are beta-binomial, which allows for the luck of the calibration set too.
    """
    if bound is None or not 0 < bound < 1 or math.isnan(risk.share) or not risk.weight:
        return None
    trials = trials_of(risk)
    errors = math.floor(risk.share * trials + _ROUNDING)
    draws = calibrated + 1
    return float(betabinom.sf(errors - 1, math.ceil(trials - _ROUNDING), draws * bound, draws * (1 - bound)))


def _section(column: str, results: list[_Result], level: float, info: DataInfo) -> Section:
    note = (
        f'{_TOGETHER} "{_WORSE.capitalize()}" allows for the number of groups and classes, and the 95% intervals do '
        "not. A group that is not named may still be worse: see its interval."
    )
    title = f"Held-out groups by {column}{cells.weighing(results[0].rule.calibration, info)}"
    if len(results) > _MOST_SHOWN:
        title += f": {_MOST_SHOWN} of {len(results):,} lines, with all in {SUBGROUPS}"
        note += " Shown are the lines with the strongest evidence against the promise."
        results = sorted(results, key=_Result.rank)[:_MOST_SHOWN]
    if len(set(info.groups[column])) > _MOST_GROUPS:
        note += " This column has very many values. For groups that are large enough to judge, put them in bands."
    return Section(title, [_shown_row(result, level, info) for result in results], note)


def _shown_row(result: _Result, level: float, info: DataInfo) -> Row:
    row = result.heading_cells(info)
    risk_name = "risk" if result.rule.name else result.loss.error_name
    row[risk_name] = cells.with_interval(*result.risk)
    row["against the promise"] = result.finding(level)
    row["counted in the rate"] = counted_in_words(result.risk.weight, result.loss, info)
    row[f"{example_noun(info)}s"] = len(result.group.indices)
    if result.costs and not result.rule.name:
        name = cells.opposite_cost(result.costs)
        row[cells.cost_heading(name)] = cells.cost_with_interval(name, result.costs[name])
    return row


def _file_row(result: _Result, level: float, info: DataInfo) -> Row:
    low, high = share_interval(result.risk)
    row: Row = {"column": result.group.column, **result.heading_cells(info), "loss": result.loss.name}
    row["examples"] = len(result.group.indices)
    if info.has_units:
        row["units"] = len({info.units[index] for index in result.group.indices})
    row["counted"] = result.risk.weight
    row["risk bound"] = result.view.risk_bound
    figures = {"held-out risk": result.risk.share, "95% low": low, "95% high": high}
    figures |= {f"held-out {cells.cost_heading(name)}": cost.share for name, cost in result.costs.items()}
    row["against the promise"] = result.finding(level)
    return row | {name: None if math.isnan(figure) else figure for name, figure in figures.items()}


def _in_words(result: _Result, info: DataInfo) -> str:
    subject = f'{result.group.column} "{result.group.name}"'
    if is_per_class(result.rule.calibration):
        subject += f" for {cells.class_name(result.view.index, info)}"
    bound = f"{100 * (result.view.risk_bound or 0):.3g}%"
    return f"{subject} ({result.loss.error_name}: {cells.percent(result.risk.share)}, promised {bound})"
