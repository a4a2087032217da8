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
from lightning_crc.experiments.reports.costs import CostRates, cost_rates
from lightning_crc.experiments.reports.counts import counted_in_words, unit_noun, with_noun
from lightning_crc.experiments.reports.diagnostic import diagnostic_sections
from lightning_crc.experiments.reports.overlays import add_overlays
from lightning_crc.experiments.reports.report import Report, Row, Section, show
from lightning_crc.experiments.reports.true_classes import add_true_classes
from lightning_crc.experiments.reports.worst_cases import add_worst_cases
from lightning_crc.functional.grid import to_cuts
from lightning_crc.functional.ratio import NO_RATE
from lightning_crc.losses.base import describe
from lightning_crc.losses.cost import figures_of
from lightning_crc.losses.description import Description
from lightning_crc.losses.outcomes import count_rows


def add_held_out(
    report: Report, calibration: Calibration, evaluation: Evaluation, held_out: SplitMeasurement, info: DataInfo
) -> None:
    """Add the tables, warnings and figures of the test split, on which the rule met ``evaluation``."""
    loss = describe(held_out.outcome)
    if evaluation.acceptance != 0:  # Without any answer, those tables would be empty.
        report.key_sections = diagnostic_sections({"": calibration}, held_out, info, calibration.prevalence)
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
    loss = describe(held_out.outcome)
    costs = cost_rates(calibration, held_out.outcome)
    size = with_noun(_size(held_out), unit_noun(info))
    at_usual = _usual_threshold_cells(calibration, held_out)
    rows = []
    for view in cells.controlled_views(calibration):
        tested = evaluation_of_class(evaluation, view.index)
        row = cells.class_cell(calibration, view.index, info)
        if not is_per_class(calibration):
            row["held out"] = size
        if isinstance(calibration.prevalence, tuple):
            row["prevalence"] = f"{100 * calibration.prevalence[view.index]:g}%"
        row["counted in the rate"] = counted_in_words(tested.counted, loss, info)
        row[loss.error_name] = cells.risk_with_interval(tested)
        for name in figures_of(evaluation.cost):
            row[cells.cost_heading(name)] = _cost_cell(name, costs[view.index])
        rows.append(row | at_usual.get(view.index, {}))

    note = f"On {size} that played no part in the rule. {cells.INTERVALS}"
    weighing = cells.weighing(calibration, info)
    if weighing:
        note += f" Rates and costs are{weighing.removeprefix(',')}, and the count is what the data is then worth."
    if at_usual:
        note += " The usual threshold of 0.5 is for comparison."
    return Section(f"Held-out results{weighing}", rows, note)


def _size(held_out: SplitMeasurement) -> int:
    """Count the units or examples, also those that a loss of masks or boxes skips as empty."""
    if held_out.case_losses is not None:
        return len(held_out.names)
    return count_rows(held_out.outcome).units


def _cost_cell(name: str, costs: CostRates) -> str:
    return cells.cost_with_interval(name, costs.get(name, NO_RATE))


def _usual_threshold_cells(calibration: Calibration, held_out: SplitMeasurement) -> dict[int, Row]:
    """Give each class's risk and one cost at the usual threshold, which raw scores do not have."""
    if calibration.scale == "raw":
        return {}
    cut = float(to_cuts(USUAL_THRESHOLD, calibration.scale))
    usual = replace(calibration, threshold=USUAL_THRESHOLD, cut=cut)
    evaluation = usual.evaluate(held_out.outcome)
    risk_name = describe(held_out.outcome).error_name
    cost_names = figures_of(evaluation.cost)
    rows = {}
    for index, costs in enumerate(cost_rates(usual, held_out.outcome)):
        row: Row = {f"{risk_name} at 0.5": cells.risk_with_interval(evaluation_of_class(evaluation, index))}
        if cost_names:
            name = cells.opposite_cost(cost_names)
            row[f"{cells.cost_heading(name)} at 0.5"] = _cost_cell(name, costs)
        rows[index] = row
    return rows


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
