"""The report of a calibrated threshold."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lightning_crc import Calibration, Triage, plots
from lightning_crc.calibration.evaluation import Evaluation, clearly_above
from lightning_crc.calibration.triage import TriageEvaluation
from lightning_crc.experiments.advice import with_unit_name
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.measuring import Measured
from lightning_crc.experiments.reports import held_out as tables
from lightning_crc.experiments.reports.held_out import at, class_name, controlled, percent, risk_cell
from lightning_crc.experiments.reports.overlays import add_overlays
from lightning_crc.experiments.reports.report import Report, Section, show
from lightning_crc.losses.base import describe
from lightning_crc.losses.cost import Cost, figures_of
from lightning_crc.losses.outcomes import BUILT_IN
from lightning_crc.plots.series import recall_at

_RULES = {
    "selective": "The rule gives the top label where its probability is above the threshold, and otherwise abstains.",
    "multiclass": "The rule gives the set of all labels whose probability is above the threshold.",
}


def threshold_report(calibration: Calibration, info: DataInfo, held_out: Measured | None) -> Report:
    target = "" if calibration.risk_bound is None else f" at α = {calibration.alpha:g}"
    met = None if held_out is None else calibration.evaluate(held_out.outcome)
    known = BUILT_IN.get(calibration.loss)
    label = known.error_name if known and known.label == calibration.label else calibration.label
    cost = _of_controlled(calibration.cost if met is None else met.cost, calibration)
    report = Report(
        f"{label}{target}",
        info.description,
        calibration.statement,
        _rows(calibration, info, held_out, met),
        [*calibration.warnings, *info.notes],
        _explanations(calibration, info, held_out),
        opening=[_promise(calibration, info)],
        method=Section("Method", _method_rows(calibration, info)),
    )
    if cost is not None:
        report.opening.append(f"The cost, on the {'calibration' if met is None else 'held-out'} data: {cost}.")
    names = list(map(str, info.class_names)) if len(info.class_names) == len(calibration.profiles) > 1 else None
    caption = "Risk on the calibration examples. A dot marks a chosen threshold."
    report.add_figure("risk", plots.risk_curve(calibration, class_names=names)[0], caption)
    if any(profile.gap_counts for profile in calibration.profiles):
        caption = "How much worse an example does when it is left out of calibration. β is the mean, or 0 if negative."
        report.add_figure("gaps", plots.bootstrap_gaps(calibration, class_names=names)[0], caption)
    if held_out is None or met is None:
        report.warnings.append("There is no test split, so the risk was not checked on held-out examples.")
    else:
        _add_held_out(report, calibration, info, held_out, met)
    return report


def _add_held_out(
    report: Report, calibration: Calibration, info: DataInfo, held_out: Measured, met: Evaluation
) -> None:
    loss = describe(held_out.outcome)
    by_label, warnings = tables.by_true_class(calibration, held_out, info)
    sections = (
        tables.results(calibration, met, held_out, info),
        by_label,
        tables.worst_cases(calibration, held_out, info),
    )
    report.sections += [section for section in sections if section is not None]
    report.warnings += [*warnings, *(message for message in loss.warnings if message not in report.warnings)]
    if calibration.risk_bound is not None:
        for index in np.flatnonzero(
            clearly_above(met, calibration.risk_bound, calibration.n, calibration.class_n, loss)
        ).tolist():
            where = f" of {class_name(index, info)}" if isinstance(met.risk, tuple) else ""
            report.warnings.append(
                f"The held-out risk{where}, {show(at(met.risk, index))}, is further above the bound than chance "
                "explains. Check that the calibration and test examples come from the same source."
            )
    if calibration.acceptance is not None or (held_out.misses is not None and not loss.monotone):
        figure, _ = plots.tradeoff(held_out.outcome, calibration, misses=held_out.misses)
        report.add_figure("tradeoff", figure, "What a lower risk costs, on the held-out examples.")
    add_overlays(report, calibration, held_out, info)


def _promise(calibration: Calibration, info: DataInfo) -> str:
    return with_unit_name(calibration.statement.partition("\n")[0], info.unit_name)


def _of_controlled(cost: Cost | None, calibration: Calibration) -> Cost | None:
    figures = figures_of(cost)
    return cost and Cost(**{name: tuple(at(figures[name], k) for k in controlled(calibration)) for name in figures})


def _threshold_in_words(calibration: Calibration, index: int) -> str:
    cut, verb = at(calibration.cut, index), "accepts" if calibration.rule == "selective" else "flags"
    if math.isinf(cut):
        return f"none: it {verb} {'everything' if cut < 0 else 'nothing'}"
    return show(at(calibration.threshold, index))


def _method_rows(calibration: Calibration, info: DataInfo) -> list[dict[str, Any]]:
    rows = []
    for index in controlled(calibration):
        row: dict[str, Any] = {"class": class_name(index, info)} if isinstance(calibration.cut, tuple) else {}
        row |= {"loss": calibration.loss, "method": calibration.method, "guarantee": calibration.guarantee}
        row |= {"threshold": _threshold_in_words(calibration, index), "β": at(calibration.beta, index)}
        row |= {"risk bound": at(calibration.risk_bound, index), "n": at(calibration.class_n or calibration.n, index)}
        rows.append(row | {"calibration risk": at(calibration.empirical_risk, index)})
    return rows


def add_triage(report: Report, triage: Triage, met: TriageEvaluation | None, info: DataInfo) -> None:
    """Put both promises first, with what the three answers came to."""
    out, into = triage.rule_out, triage.rule_in
    report.title, report.statement = "Triage: yes, no or unsure", triage.statement
    report.opening = [f'Answers of "no": {_promise(out, info)}', f'Answers of "yes": {_promise(into, info)}']
    report.warnings += [message for message in into.warnings if message not in report.warnings]
    report.method = Section("Method", _method_rows(out, info) + _method_rows(into, info))
    report.explanations[0] = (
        'The answer is "yes" above the second threshold, "no" up to the lower one, and else "unsure".'
    )
    if met is None:
        return
    rows = []
    for index in controlled(out):
        row = {"class": class_name(index, info)} if isinstance(out.cut, tuple) else {}
        row |= {'missed by "no"': risk_cell(met.rule_out, index), f'"yes": {into.label}': risk_cell(met.rule_in, index)}
        rows.append(row | {"unsure": percent(at(met.unsure, index))})
        report.rows[index] |= {"rule-in threshold": at(into.threshold, index), "held-out unsure": at(met.unsure, index)}
        report.rows[index]["held-out rule-in risk"] = at(met.rule_in.risk, index)
    report.rows = [dict.fromkeys(report.rows[controlled(out)[0]]) | row for row in report.rows]
    report.sections[0].title += " of the rule-out alone"
    report.sections.insert(0, Section("Held-out triage", rows, tables.INTERVALS))
    report.opening.append(
        f'The cost, on the held-out data: {_span([at(met.unsure, k) for k in controlled(out)])} is "unsure".'
    )


def _span(shares: Sequence[float], form: Any = percent) -> str:
    known = [share for share in shares if not math.isnan(share)] or [math.nan]
    return " to ".join(dict.fromkeys(form(end(known)) for end in (min, max)))


def add_other_targets(report: Report, calibrations: Sequence[Calibration], held_out: Measured | None) -> None:
    """Show what other values of α would give. The first calibration is the run's own."""
    rows, own, classes = [], calibrations[0], controlled(calibrations[0])
    for one in sorted(calibrations, key=lambda each: each.alpha or 0) if calibrations[1:] else ():
        met = None if held_out is None else one.evaluate(held_out.outcome)
        row = {"α": f"{one.alpha:g}{' (this run)' * (one is own)}"}
        row |= {"threshold": _threshold_in_words(one, 0)} if not isinstance(one.cut, tuple) else {}
        row["risk"] = _span([at(one.empirical_risk if met is None else met.risk, index) for index in classes])
        for name, value in figures_of(one.cost if met is None else met.cost).items():
            form = "{:.2f}".format if name == "set_size" else percent
            row[name.replace("_", " ")] = _span([at(value, index) for index in classes], form)
        rows.append(row)
    note = (
        f"On the {'calibration' if held_out is None else 'held-out'} data"
        f"{', from the lowest class to the highest' * (len(classes) > 1)}. "
        "Exploratory: an α that is chosen from this table needs new data for its guarantee."
    )
    if rows:
        report.sections = report.sections or [Section("Calibration results", report.rows)]
        place = len(report.sections) - report.sections[-1].title.startswith("The worst")
        report.sections.insert(place, Section("Other targets (exploratory)", rows, note))


def _rows(
    calibration: Calibration, info: DataInfo, held_out: Measured | None, met: Evaluation | None
) -> list[dict[str, Any]]:
    count = len(calibration.profiles)
    columns: dict[str, Any] = {"class": list(range(count))} if isinstance(calibration.threshold, tuple) else {}
    beta = None if calibration.p_value else calibration.beta
    columns |= {"threshold": calibration.threshold, "beta": beta, "risk bound": calibration.risk_bound}
    columns |= {"calibration n": calibration.class_n or calibration.n, "calibration risk": calibration.empirical_risk}
    columns |= {f"calibration {name.replace('_', ' ')}": value for name, value in figures_of(calibration.cost).items()}
    if held_out is not None and met is not None:
        columns |= {"held-out n": met.n, "held-out risk": met.risk, "standard error": met.stderr}
        columns |= {f"held-out {name.replace('_', ' ')}": value for name, value in figures_of(met.cost).items()}
        if held_out.misses is not None:
            columns["held-out recall"] = recall_at(held_out.misses, np.atleast_1d(calibration.threshold)).diagonal()
    if "class" in columns and len(info.class_names) == count:
        columns["name"] = list(info.class_names)
    filled = {name: np.broadcast_to(value, count).tolist() for name, value in columns.items() if value is not None}
    return [{name: values[index] for name, values in filled.items()} for index in range(count)]


def _explanations(calibration: Calibration, info: DataInfo, held_out: Measured | None) -> list[str]:
    texts = [
        f"The rule flags whatever has a {'score' if calibration.scale == 'raw' else 'probability'} above the threshold."
    ]
    if info.task not in ("binary", "multiclass", "multilabel"):
        texts = [_RULES.get(calibration.rule, texts[0])]
    if -math.inf in np.atleast_1d(calibration.cut):
        texts.append("A threshold of −inf means that there is none: everything passes, whatever its score.")
    if calibration.guarantee != "high-probability":
        texts.append(
            "The guarantee is about an average, over new examples and over calibration sets. It promises nothing "
            "for one example, and one calibration can land on either side of its bound."
        )
    if len(info.units):
        texts.append(
            f"Each {info.unit_name} is one unit. New ones must come from the same source: not another site or device."
        )
    else:
        texts.append(
            "It needs new examples to come from the same source as these, each one on its own. Another site or device "
            "breaks that, and so do several frames of one video or images of one patient, for which there is data.unit."
        )
    if held_out is not None and held_out.misses is not None:
        texts.append("Each cost is a mean over the examples that have such pixels.")
    if info.class_names:
        texts.append(f"Classes: {', '.join(f'{index} = {name}' for index, name in enumerate(info.class_names))}.")
    return texts
