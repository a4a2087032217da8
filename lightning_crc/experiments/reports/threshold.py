"""The report of a calibrated threshold, for the task ``calibrate``. ``held_out`` adds what the test split shows."""

import math
from dataclasses import replace

import numpy as np

from lightning_crc import Calibration, plots
from lightning_crc.calibration.evaluation import Evaluation
from lightning_crc.calibration.per_class import (
    ClassView,
    class_views,
    costs_of_class,
    evaluation_of_class,
    is_per_class,
    of_class,
)
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.measuring import SplitMeasurement
from lightning_crc.experiments.reports import cells, headline
from lightning_crc.experiments.reports.counts import calibrated_in_words, unit_noun, with_noun
from lightning_crc.experiments.reports.held_out import add_held_out
from lightning_crc.experiments.reports.report import Report, Row, Section, Unrounded
from lightning_crc.losses.cost import Cost, figures_of
from lightning_crc.losses.description import BUILT_IN, Description
from lightning_crc.plots.series import recall_at

_CLASSIFIER_RULES = {
    "selective": "The rule gives the top label where its probability is above the threshold, and otherwise abstains.",
    "multiclass": "The rule gives the set of all labels whose probability is above the threshold.",
}


def threshold_report(calibration: Calibration, info: DataInfo, held_out: SplitMeasurement | None) -> Report:
    """Report a rule, and how it did on the test split if there is one."""
    report = Report(
        title=_title(calibration),
        subject=info.description,
        statement=headline.statement(calibration, info),
        rows=_calibration_rows(calibration),
        warnings=[*calibration.warnings, *info.notes],
        checks=list(calibration.check_results),
        explanations=_explanations(calibration, info, held_out),
        headline=headline.rule_lines(calibration, info),
        opening=[headline.promise(calibration, info)],
        method=Section("Method", method_rows(calibration, info)),
    )
    _add_calibration_figures(report, calibration, info)
    weighing = cells.weighing(calibration, info)
    if held_out is None:
        _add_cost(report, calibration, calibration.cost, f"calibration data{weighing}")
        report.warnings.append("There is no test split, so the risk was not checked on held-out examples.")
    else:
        evaluation = calibration.evaluate(held_out.outcome)
        _add_cost(report, calibration, evaluation.cost, f"held-out data{weighing}")
        _add_held_out_columns(report.rows, calibration, evaluation, held_out)
        add_held_out(report, calibration, evaluation, held_out, info)
    if is_per_class(calibration) and len(info.class_names) == len(report.rows):
        for row, name in zip(report.rows, info.class_names, strict=True):
            row["name"] = name
    return report


def method_rows(calibration: Calibration, info: DataInfo) -> list[Row]:
    """Give the rows of the table "Method"."""
    return [
        {
            **cells.class_cell(calibration, view.index, info),
            "loss": calibration.loss,
            "method": calibration.method,
            "guarantee": _guarantee_of(calibration, view),
            "threshold": cells.threshold_in_words(calibration, view),
            "rule": cells.comparison(calibration, view),
            "β": view.beta,
            "risk bound": view.risk_bound,
            "calibrated on": _sample_in_words(calibration, view, info),
            "calibration risk": view.empirical_risk,
        }
        for view in cells.controlled_views(calibration)
    ]


def _sample_in_words(calibration: Calibration, view: ClassView, info: DataInfo) -> str:
    loss = _built_in(calibration)
    if loss is None:
        return with_noun(view.n, unit_noun(info))
    return calibrated_in_words(view.n, replace(loss, skips_empty="empty='skip'" in calibration.loss_settings), info)


def _built_in(calibration: Calibration) -> Description | None:
    built_in = BUILT_IN.get(calibration.loss)
    # A user's loss may have the name of one of ours, and then has another label.
    if built_in is None or built_in.label != calibration.label:
        return None
    return built_in


def _guarantee_of(calibration: Calibration, view: ClassView) -> str:
    """A class with a bound of 1, such as one whose target is out of reach, has none, whatever the others have."""
    if view.risk_bound == 1:
        return "none"
    return calibration.guarantee


def _title(calibration: Calibration) -> str:
    risk_name = calibration.label
    built_in = _built_in(calibration)
    if built_in is not None:
        risk_name = built_in.error_name
    if calibration.risk_bound is None:
        return risk_name
    return f"{risk_name} at α = {calibration.alpha:g}"


def _add_cost(report: Report, calibration: Calibration, cost: Cost | None, measured_on: str) -> None:
    """Say in the opening what the rule gives up, over the classes that it controls."""
    if cost is None:
        return
    controlled: dict[str, tuple[float, ...]] = {}
    for view in cells.controlled_views(calibration):
        for name, value in costs_of_class(cost, view.index).items():
            controlled[name] = (*controlled.get(name, ()), value)
    if not controlled:
        return
    in_words = str(Cost(**controlled))
    if calibration.rule == "detection":
        in_words = in_words.replace("what is flagged", "what is kept").replace("is flagged", "of the boxes are kept")
    report.opening.append(f"The cost, on the {measured_on}: {in_words}.")


def _add_calibration_figures(report: Report, calibration: Calibration, info: DataInfo) -> None:
    names = None
    if len(info.class_names) == len(calibration.profiles) > 1:
        names = [str(name) for name in info.class_names]
    figure, _ = plots.risk_curve(calibration, class_names=names)
    caption = (
        f"Risk on the calibration examples{cells.weighing(calibration, info)}. A dot marks a chosen threshold. Numbers "
        'are rounded here: copy the rule from the table "Method".'
    )
    report.add_figure("risk", figure, caption)
    if any(profile.gap_counts for profile in calibration.profiles):
        figure, _ = plots.bootstrap_gaps(calibration, class_names=names)
        caption = "How much worse an example does when it is left out of calibration. β is the mean, or 0 if negative."
        report.add_figure("gaps", figure, caption)


def _calibration_rows(calibration: Calibration) -> list[Row]:
    """Start the rows of ``results.csv``: one for each threshold, controlled or not."""
    rows = []
    for view in class_views(calibration):
        row: Row = {}
        if is_per_class(calibration):
            row["class"] = view.index
        row["threshold"] = Unrounded(view.threshold)
        row["rule"] = cells.comparison(calibration, view)
        if calibration.prevalence is not None:
            row["prevalence"] = of_class(calibration.prevalence, view.index)
        if calibration.mean_weight is not None:
            row["mean weight"] = of_class(calibration.mean_weight, view.index)
        if not calibration.p_value:  # A method that tests thresholds has no β.
            row["beta"] = view.beta
        if view.risk_bound is not None:
            row["risk bound"] = view.risk_bound
        row["calibration n"] = view.n
        row["calibration risk"] = view.empirical_risk
        row.update(_cost_columns(calibration.cost, view.index, "calibration"))
        rows.append(row)
    return rows


def _cost_columns(cost: Cost | None, index: int, split_name: str) -> Row:
    """Give one class's costs, with an empty cell for one that the data shows only for other classes."""
    shown = costs_of_class(cost, index)
    return {f"{split_name} {cells.cost_heading(name)}": shown.get(name) for name in figures_of(cost)}


def _add_held_out_columns(
    rows: list[Row], calibration: Calibration, evaluation: Evaluation, held_out: SplitMeasurement
) -> None:
    for index, row in enumerate(rows):
        tested = evaluation_of_class(evaluation, index)
        row["held-out n"] = evaluation.n
        row["held-out risk"] = tested.risk
        row["standard error"] = tested.stderr
        row.update(_cost_columns(evaluation.cost, index, "held-out"))
    if held_out.misses is not None:
        # The diagonal has each class at its own threshold.
        recalls = recall_at(held_out.misses, np.atleast_1d(calibration.threshold)).diagonal()
        for row, recall in zip(rows, np.broadcast_to(recalls, len(rows)).tolist(), strict=True):
            row["held-out recall"] = recall


def _explanations(calibration: Calibration, info: DataInfo, held_out: SplitMeasurement | None) -> list[str]:
    """Say how to read the report. The first text is what the rule does."""
    texts = [_rule_in_words(calibration, info)]
    if calibration.rule != "custom":
        texts.append('To use it elsewhere, copy the comparison under "Rule" with all its digits, which decide ties.')
    if any(view.cut == -math.inf for view in class_views(calibration)):
        texts.append("A threshold of −inf means that there is none: everything passes, whatever its score.")
    if calibration.guarantee not in ("high-probability", "none"):
        texts.append(
            "The guarantee is about an average, over new examples and over calibration sets. It promises nothing "
            "for one example, and one calibration can land on either side of its bound."
        )
    if info.has_units:
        texts.append(
            f"Each {info.unit_name} is one unit. New ones must come from the same source: not another site or device."
        )
    else:
        texts.append(
            "It needs new examples to come from the same source as these, each one on its own. Another site or device "
            "breaks that, and so do several frames of one video or images of one patient, for which there is data.unit."
        )
    if calibration.rule == "detection":
        texts.append('Each cost is a mean over the images that have such boxes or objects. "Flagged" means kept.')
    elif held_out is not None and held_out.misses is not None:
        texts.append("Each cost is a mean over the examples that have such pixels.")
    if info.class_names:
        legend = ", ".join(f"{index} = {name}" for index, name in enumerate(info.class_names))
        texts.append(f"Classes: {legend}.")
    return texts


def _rule_in_words(calibration: Calibration, info: DataInfo) -> str:
    if calibration.rule in _CLASSIFIER_RULES and not info.has_many_items:
        return _CLASSIFIER_RULES[calibration.rule]
    if calibration.rule == "detection":
        return "The rule keeps each box whose score is above the threshold. It never moves or enlarges a box."
    if calibration.scale == "raw":
        return "The rule flags whatever has a score above the threshold."
    return "The rule flags whatever has a probability above the threshold."
