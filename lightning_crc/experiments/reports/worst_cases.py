"""The table of the held-out cases on which the rule did worst, which often show a wrong label. ``held_out`` adds it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lightning_crc import Calibration, LossCurves
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.measuring import SplitMeasurement
from lightning_crc.experiments.reports.cells import class_cell, controlled_views, percent
from lightning_crc.experiments.reports.report import Report, Row, Section
from lightning_crc.experiments.reports.verdicts import example_verdicts
from lightning_crc.functional.grid import to_thresholds
from lightning_crc.losses.base import describe
from lightning_crc.losses.loss_curves import ids_of
from lightning_crc.losses.outcomes import Outcome, row_losses_at

TITLE = "The worst held-out cases"
_MOST_CASES = 10


@dataclass(frozen=True)
class _WorstCase:
    """One row of the table.

    Attributes:
        position: Of its name in ``SplitMeasurement.names``.
        class_index: The threshold under which it did worst.
        details: The cells that say what went wrong.
    """

    position: int
    class_index: int
    details: Row


class _ScoreError(NamedTuple):
    """An example on the wrong side of one class's threshold. The worst sorts first."""

    mildness: float
    position: int
    class_index: int


def add_worst_cases(report: Report, calibration: Calibration, held_out: SplitMeasurement, info: DataInfo) -> None:
    """Add the table, unless the cases have no names or the rule made no error."""
    if not len(held_out.names):
        return
    if held_out.case_losses is not None:
        cases = _worst_masks(calibration, held_out.case_losses)
    elif describe(held_out.outcome).point:
        cases = _worst_scores(calibration, held_out.outcome)
    else:
        cases = _worst_labels(calibration, held_out, info)
    if not cases:
        return
    rows: list[Row] = [
        {"case": held_out.names[case.position], **class_cell(calibration, case.class_index, info), **case.details}
        for case in cases
    ]
    note = "Look at these first: they often show a wrong label or an input of another kind."
    report.sections.append(Section(TITLE, rows, note))


def _worst_masks(calibration: Calibration, case_losses: LossCurves) -> list[_WorstCase]:
    """Rank the cases by the loss of their worst class."""
    views = controlled_views(calibration)
    losses = np.stack([row_losses_at(case_losses, view.index, view.cut).losses for view in views], axis=1)
    worst_losses = losses.max(axis=1)
    positions = ids_of(case_losses)
    risk_name = describe(case_losses).error_name
    cases = []
    for row in np.argsort(-worst_losses, kind="stable")[:_MOST_CASES]:
        if worst_losses[row] == 0:
            continue
        worst_view = views[losses[row].argmax()]
        cases.append(_WorstCase(positions[row], worst_view.index, {risk_name: percent(worst_losses[row])}))
    return cases


def _worst_scores(calibration: Calibration, outcome: Outcome) -> list[_WorstCase]:
    """List the errors that an operating point is about, from the most sure of itself down."""
    errors = []
    for view in controlled_views(calibration):
        at_cut = row_losses_at(outcome, view.index, view.cut)
        mildness = -at_cut.severity
        wrong = np.flatnonzero(at_cut.losses)
        for position in wrong[np.argsort(mildness[wrong])[:_MOST_CASES]]:
            errors.append(_ScoreError(mildness[position], position, view.index))

    errors_are_misses = describe(outcome).safe_end == "first"
    cases = []
    for error in sorted(errors)[:_MOST_CASES]:
        # A miss is the milder the higher its score is, and a false alarm the lower.
        if errors_are_misses:
            details = _score_cells("missed", error.mildness, calibration)
        else:
            details = _score_cells("false alarm", -error.mildness, calibration)
        cases.append(_WorstCase(error.position, error.class_index, details))
    return cases


def _score_cells(error: str, score: float, calibration: Calibration) -> Row:
    """Give a score as the thresholds are given: a logit as its probability."""
    return {"error": error, "score": float(to_thresholds(score, calibration.scale))}


def _worst_labels(calibration: Calibration, held_out: SplitMeasurement, info: DataInfo) -> list[_WorstCase]:
    """List the wrong answers of a selective rule, or the sets that lack the true label."""
    verdicts = example_verdicts(calibration, held_out, info)
    if verdicts is None:
        return []
    wrong = np.flatnonzero(verdicts.wrong)
    worst_first = np.argsort(-verdicts.severity[wrong], kind="stable")
    cases = []
    for position in wrong[worst_first[:_MOST_CASES]]:
        details: Row = {}
        if len(verdicts.true_classes):
            details["true class"] = verdicts.true_classes[position]
        if verdicts.answers is not None:
            details["confidence in the wrong answer"] = float(verdicts.answers.confidence[position])
        cases.append(_WorstCase(position, 0, details))
    return cases
