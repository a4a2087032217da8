"""The part of a threshold's report that shows what the rule did on the test split. ``threshold`` calls it."""

from dataclasses import replace

import numpy as np

from lightning_crc import Calibration, plots
from lightning_crc.calibration.evaluation import Evaluation
from lightning_crc.calibration.excess import clearly_above
from lightning_crc.calibration.per_class import evaluation_of_class, is_per_class
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.measuring import USUAL_THRESHOLD, SplitMeasurement
from lightning_crc.experiments.reports import cells
from lightning_crc.experiments.reports.boxes import add_boxes
from lightning_crc.experiments.reports.overlays import add_overlays
from lightning_crc.experiments.reports.report import Report, Row, Section, show
from lightning_crc.experiments.reports.true_classes import add_true_classes
from lightning_crc.experiments.reports.worst_cases import add_worst_cases
from lightning_crc.functional.grid import to_cuts
from lightning_crc.losses.base import describe
from lightning_crc.losses.description import Description


def add_held_out(
    report: Report, calibration: Calibration, evaluation: Evaluation, held_out: SplitMeasurement, info: DataInfo
) -> None:
    """Add the tables, warnings and figures of the test split, on which the rule met ``evaluation``."""
    loss = describe(held_out.outcome)
    report.sections.append(_results(calibration, evaluation, held_out, info))
    add_true_classes(report, calibration, held_out, info)
    if held_out.boxes is not None:
        add_boxes(report, calibration, held_out.boxes)
    add_worst_cases(report, calibration, held_out, info)
    report.add_new_warnings(loss.warnings)
    report.warnings += _risks_above_bound(calibration, evaluation, loss, info)
    abstains = calibration.acceptance is not None
    trades_against_recall = held_out.misses is not None and not loss.monotone
    if abstains or trades_against_recall:
        figure, _ = plots.tradeoff(held_out.outcome, calibration, misses=held_out.misses)
        report.add_figure("tradeoff", figure, "What a lower risk costs, on the held-out examples.")
    add_overlays(report, calibration, held_out, info)


def _results(calibration: Calibration, evaluation: Evaluation, held_out: SplitMeasurement, info: DataInfo) -> Section:
    """Set each class's risk and cost beside those of the usual threshold."""
    risk_name = describe(held_out.outcome).error_name
    at_usual = _evaluate_usual_threshold(calibration, held_out)
    rows = []
    for view in cells.controlled_views(calibration):
        tested = evaluation_of_class(evaluation, view.index)
        row = cells.class_cell(calibration, view.index, info)
        if not is_per_class(calibration):
            row["held-out n"] = f"{evaluation.n:,}"
        if isinstance(calibration.prevalence, tuple):
            row["prevalence"] = f"{100 * calibration.prevalence[view.index]:g}%"
        row["counted in the rate"] = f"{tested.counted:,.0f}"
        row[risk_name] = cells.risk_with_interval(tested)
        for name, value in cells.class_costs(evaluation.cost, view.index).items():
            row[cells.cost_heading(name)] = cells.cost_in_words(name, value)
        if at_usual is not None:
            row.update(_comparison_cells(at_usual, view.index, risk_name))
        rows.append(row)

    counted = f"{info.unit_name}s" if info.has_units else "examples"
    note = f"On data that played no part in the rule. The first rate is over the {counted} counted. {cells.INTERVALS}"
    weighing = cells.weighing(calibration, info)
    if weighing:
        note += f" Rates and costs are{weighing.removeprefix(',')}, and the count is what the {counted} are then worth."
    if at_usual is not None:
        note += " The usual threshold of 0.5 is for comparison."
    return Section(f"Held-out results{weighing}", rows, note)


def _evaluate_usual_threshold(calibration: Calibration, held_out: SplitMeasurement) -> Evaluation | None:
    """Raw scores have no usual threshold, and get None."""
    if calibration.scale == "raw":
        return None
    cut = float(to_cuts(USUAL_THRESHOLD, calibration.scale))
    return replace(calibration, threshold=USUAL_THRESHOLD, cut=cut).evaluate(held_out.outcome)


def _comparison_cells(at_usual: Evaluation, index: int, risk_name: str) -> Row:
    """Give the risk at the usual threshold, and the last of its costs, which is the error of the opposite kind."""
    row: Row = {f"{risk_name} at 0.5": cells.risk_with_interval(evaluation_of_class(at_usual, index))}
    costs = cells.class_costs(at_usual.cost, index)
    if costs:
        name = list(costs)[-1]
        row[f"{cells.cost_heading(name)} at 0.5"] = cells.cost_in_words(name, costs[name])
    return row


def _risks_above_bound(
    calibration: Calibration, evaluation: Evaluation, loss: Description, info: DataInfo
) -> list[str]:
    """Give a warning for each class whose held-out risk suggests that the two splits differ."""
    if calibration.risk_bound is None:
        return []
    is_above = clearly_above(evaluation, calibration, loss)
    warnings = []
    for index in np.flatnonzero(is_above).tolist():
        subject = "The held-out risk"
        if is_per_class(calibration):
            subject += f" of {cells.class_name(index, info)}"
        risk = evaluation_of_class(evaluation, index).risk
        warnings.append(
            f"{subject}, {show(risk)}, is further above the bound than chance explains. "
            "Check that the calibration and test examples come from the same source."
        )
    return warnings
