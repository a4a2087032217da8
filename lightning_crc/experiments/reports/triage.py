"""Turn the report of a rule-out into that of triage, for the task ``calibrate`` with ``triage.loss``."""

from lightning_crc import Triage
from lightning_crc.calibration.per_class import class_views, evaluation_of_class, of_class
from lightning_crc.calibration.triage import TriageEvaluation, rule_out_as_applied
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.measuring import SplitMeasurement
from lightning_crc.experiments.reports import cells
from lightning_crc.experiments.reports.costs import CostRates, cost_rates
from lightning_crc.experiments.reports.diagnostic import diagnostic_sections
from lightning_crc.experiments.reports.headline import has_empty_bound, promise, rule_lines, statement
from lightning_crc.experiments.reports.report import Report, Row, Section, Unrounded
from lightning_crc.experiments.reports.threshold import method_rows
from lightning_crc.losses.description import BUILT_IN

_ANSWERS = 'The answer is "yes" where the rule-in flags, "no" where neither flags, and else "unsure".'
_RULE = 'The answer is "yes" above the second threshold, "no" up to the lower one, and else "unsure".'
_OWN_PREVALENCE = (
    "The costs of the rule-out alone, also for the other targets, are at the data's own share of positives, and not at "
    "loss.prevalence. What it misses depends on neither."
)


def add_triage(
    report: Report,
    triage: Triage,
    held_out: SplitMeasurement | None,
    for_rule_in: SplitMeasurement | None,
    info: DataInfo,
) -> None:
    """Put both rules and promises first, and with a test split, as each loss measured it, what the answers came to."""
    report.title = "Triage: yes, no or unsure"
    report.statement = _statement(triage, info)
    report.headline = rule_lines(triage.rule_out, info, "rule-out") + rule_lines(triage.rule_in, info, "rule-in")
    report.opening = [
        _ANSWERS,
        f'Answers of "no": {promise(triage.rule_out, info)}',
        f'Answers of "yes": {promise(triage.rule_in, info)}',
    ]
    report.add_new_warnings(tuple(map(_as_rule_in_warning, triage.rule_in.warnings)))
    report.method = Section("Method", method_rows(triage.rule_out, info) + method_rows(triage.rule_in, info))
    report.explanations[0] = _RULE
    if held_out is None or for_rule_in is None:
        _add_columns(report.rows, triage, None)
        return
    evaluation = triage.evaluate(held_out.outcome, for_rule_in.outcome)
    _add_columns(report.rows, triage, evaluation)
    rules = {'"yes" or "unsure"': rule_out_as_applied(triage), '"yes"': triage.rule_in}
    report.key_sections = diagnostic_sections(rules, held_out, info, triage.rule_in.prevalence)

    classes = [view.index for view in cells.controlled_views(triage.rule_out)]
    report.sections[0].title = f"Held-out results of the rule-out alone{cells.weighing(triage.rule_out, info)}"
    if triage.rule_in.prevalence is not None:
        report.explanations.append(_OWN_PREVALENCE)
        report.sections[0].title += ", at the data's own prevalence"
    # The share that is unsure is measured with the rule-in's loss.
    weighing = cells.weighing(triage.rule_in, info)
    costs = cost_rates(triage.rule_in, for_rule_in.outcome)
    rows = [_held_out_row(triage, evaluation, costs[index], index, info) for index in classes]
    report.sections.insert(0, Section(f"Held-out triage{weighing}", rows, cells.INTERVALS))
    unsure = cells.span([of_class(evaluation.unsure, index) for index in classes])
    report.opening.append(f'The cost, on the held-out data{weighing}: {unsure} is "unsure".')


def _statement(triage: Triage, info: DataInfo) -> str:
    if has_empty_bound(triage.rule_out) or has_empty_bound(triage.rule_in):
        of_no = statement(triage.rule_out, info)
        of_yes = statement(triage.rule_in, info)
        return f'Answers of "no": {of_no}\nAnswers of "yes": {of_yes}'
    return triage.statement


def _as_rule_in_warning(warning: str) -> str:
    """Take back the advice to set ``loss.empty``, which reaches only the rule-out."""
    advice = 'For a promise about the rest, calibrate "yes" in a run of its own, with loss=fdr loss.empty=skip.'
    return warning.replace(BUILT_IN["fdr"].if_empty, advice)


def _held_out_row(triage: Triage, evaluation: TriageEvaluation, costs: CostRates, index: int, info: DataInfo) -> Row:
    # "Unsure" is a share of the same examples as "flagged". As coin flips, they give the widest interval.
    counted = costs["flagged"].weight
    return {
        **cells.class_cell(triage.rule_out, index, info),
        'missed by "no"': cells.risk_with_interval(evaluation_of_class(evaluation.rule_out, index)),
        f'"yes": {triage.rule_in.label}': cells.risk_with_interval(evaluation_of_class(evaluation.rule_in, index)),
        "unsure": cells.with_interval(of_class(evaluation.unsure, index), 0.0, counted),
    }


def _add_columns(rows: list[Row], triage: Triage, evaluation: TriageEvaluation | None) -> None:
    """Extend ``results.csv``, with empty cells for a class that is not controlled."""
    rule_in = triage.rule_in
    for view, row in zip(class_views(rule_in), rows, strict=True):
        added: Row = {"rule-in threshold": Unrounded(view.threshold)}
        if evaluation is not None:
            added["held-out unsure"] = of_class(evaluation.unsure, view.index)
            added["held-out rule-in risk"] = of_class(evaluation.rule_in.risk, view.index)
        added["rule-in rule"] = cells.comparison(rule_in, view)
        if rule_in.prevalence is not None:
            added["rule-in prevalence"] = of_class(rule_in.prevalence, view.index)
        if view.is_controlled:
            row.update(added)
        else:
            row.update(dict.fromkeys(added))
