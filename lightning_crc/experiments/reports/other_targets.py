"""The table of what other values of α would have given, for the task ``calibrate``."""

from collections.abc import Sequence
from functools import partial

from lightning_crc import Calibration
from lightning_crc.calibration.per_class import class_views, is_per_class, of_class
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.measuring import SplitMeasurement
from lightning_crc.experiments.reports import cells, worst_cases
from lightning_crc.experiments.reports.report import Report, Row, Section
from lightning_crc.losses.cost import figures_of


def add_other_targets(
    report: Report,
    calibration: Calibration,
    others: Sequence[Calibration],
    held_out: SplitMeasurement | None,
    info: DataInfo,
) -> None:
    """Show the run's own calibration among ``others``, in the order of α."""
    if not others:
        return
    classes = [view.index for view in cells.controlled_views(calibration)]
    rows: list[Row] = []
    for rule in sorted([calibration, *others], key=lambda rule: rule.alpha or 0):
        target = f"{rule.alpha:g}"
        if rule is calibration:
            target += " (this run)"
        if rule.status == "unreachable":
            target += ", not reached"
        rows.append({"α": target, **_result_cells(rule, classes, held_out)})

    weighing = cells.weighing(calibration, info)
    if not report.sections:
        report.sections.append(Section(f"Calibration results{weighing}", report.rows))
    position = len(report.sections)
    if report.sections[-1].title == worst_cases.TITLE:
        position -= 1
    report.sections.insert(position, Section("Other targets (exploratory)", rows, _note(classes, held_out, weighing)))


def _result_cells(rule: Calibration, classes: list[int], held_out: SplitMeasurement | None) -> Row:
    """Give the risk and the costs, on the test split if there is one, as ranges over the classes."""
    risk = rule.empirical_risk
    cost = rule.cost
    if held_out is not None:
        evaluation = rule.evaluate(held_out.outcome)
        risk = evaluation.risk
        cost = evaluation.cost
    row: Row = {}
    if not is_per_class(rule):
        row["threshold"] = cells.threshold_in_words(rule, class_views(rule)[0])
    row["risk"] = cells.span([of_class(risk, index) for index in classes])
    for name in figures_of(cost):
        values = [cells.class_costs(cost, index)[name] for index in classes]
        row[cells.cost_heading(name)] = cells.span(values, partial(cells.cost_in_words, name))
    return row


def _note(classes: list[int], held_out: SplitMeasurement | None, weighing: str) -> str:
    scope = "On the calibration data" if held_out is None else "On the held-out data"
    scope += weighing
    if len(classes) > 1:
        scope += ", from the lowest class to the highest"
    return f"{scope}. Exploratory: an α that is chosen from this table needs new data for its guarantee."
