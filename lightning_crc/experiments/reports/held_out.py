"""The tables of what a rule did on the held-out examples."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lightning_crc import Calibration, SelectiveOutcomes
from lightning_crc.calibration.evaluation import Evaluation
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.measuring import USUAL, Measured
from lightning_crc.experiments.reports.report import Section
from lightning_crc.functional.grid import to_cuts, to_thresholds
from lightning_crc.losses.base import describe
from lightning_crc.losses.cost import Cost, figures_of
from lightning_crc.losses.outcomes import ids_of
from lightning_crc.losses.scored import ScoredLabels

WORST = 10
INTERVALS = "Ranges are approximate 95% intervals."
_Z = 1.959964
_RARELY_FOUND = 0.25


def percent(share: float) -> str:
    return "–" if math.isnan(share) else f"{share:.1%}"


def with_interval(share: float, stderr: float, counted: float) -> str:
    """Give Wilson's interval, for as many independent trials as would have this standard error.

    >>> with_interval(0.0, 0.0, 20)
    '0.0% (0.0 to 16.1)'
    """
    if math.isnan(share) or not counted:
        return "–"
    # Losses that vary less than coin flips count for more, but one more example could still be a total loss.
    trials = max(counted, share * (1 - share) / (stderr**2 + counted**-2)) if stderr else counted
    middle, spread = share + _Z**2 / (2 * trials), _Z * math.sqrt(share * (1 - share) / trials + (_Z / trials) ** 2 / 4)
    low, high = (100 * (middle + side * spread) / (1 + _Z**2 / trials) for side in (-1, 1))
    return f"{percent(share)} ({max(low, 0):.1f} to {high:.1f})"


def class_name(index: int, info: DataInfo) -> str:
    return str(info.class_names[index]) if index < len(info.class_names) else f"class {index}"


def controlled(calibration: Calibration) -> Sequence[int]:
    by_class = isinstance(calibration.cut, tuple)
    return (calibration.classes or range(len(calibration.profiles))) if by_class else (0,)


def at(values: Any, index: int) -> Any:
    return values[index] if isinstance(values, tuple) else values


def risk_cell(met: Evaluation, index: int) -> str:
    return with_interval(at(met.risk, index), at(met.stderr, index), at(met.counted, index))


def cost_cells(cost: Cost | None, index: int, suffix: str = "") -> dict[str, str]:
    values = {name: at(value, index) for name, value in figures_of(cost).items()}
    return {
        name.replace("_", " ") + suffix: f"{value:.2f}" if name == "set_size" else percent(value)
        for name, value in values.items()
    }


def results(calibration: Calibration, met: Evaluation, held_out: Measured, info: DataInfo) -> Section:
    """Set each class's risk and cost beside those of the usual threshold."""
    usual = None
    if calibration.scale != "raw":
        usual = replace(calibration, threshold=USUAL, cut=float(to_cuts(USUAL, calibration.scale))).evaluate(
            held_out.outcome
        )
    rows, risk = [], describe(held_out.outcome).error_name
    for index in controlled(calibration):
        row = {"class": class_name(index, info)} if isinstance(calibration.cut, tuple) else {"held-out n": f"{met.n:,}"}
        row |= {
            "counted in the rate": f"{at(met.counted, index):,.0f}",
            risk: risk_cell(met, index),
            **cost_cells(met.cost, index),
        }
        if usual is not None:
            opposite = list(cost_cells(usual.cost, index, " at 0.5").items())[-1:]
            row |= {f"{risk} at 0.5": risk_cell(usual, index), **dict(opposite)}
        rows.append(row)
    what = f"{info.unit_name}s" if len(info.units) else "examples"
    note = f"On data that played no part in the rule. The first rate is over the {what} counted. {INTERVALS}"
    return Section("Held-out results", rows, note + " The usual threshold of 0.5 is for comparison." * bool(usual))


def by_true_class(calibration: Calibration, held_out: Measured, info: DataInfo) -> tuple[Section | None, list[str]]:
    """For one threshold over all of a classifier's classes, show how each fares, and warn of any passed over."""
    if (verdicts := _verdicts(calibration, held_out, info)) is None:
        return None, []
    labels, right, wrong, _ = verdicts
    rows, passed_over = [], []
    for label in dict.fromkeys(sorted(labels, key=lambda name: (len(name), name))):
        mine = labels == label
        count, found = int(mine.sum()), float(right[mine].mean())
        row = {"true class": label, "examples": count, "right": with_interval(found, 0.0, count)}
        if isinstance(held_out.outcome, SelectiveOutcomes):
            top = float(held_out.outcome.correct.cpu().numpy()[mine].mean())
            row |= {"wrong": percent(wrong[mine].mean()), "no answer": percent(1 - (right | wrong)[mine].mean())}
            row["right if always answering"] = with_interval(top, 0.0, count)
        rows.append(row)
        if count >= 5 and found < _RARELY_FOUND * right.mean():
            passed_over.append(f"{label} ({int(right[mine].sum())} of {count})")
    warning = (
        f"The rule almost never finds these held-out classes: {', '.join(passed_over[:10])}. Its promise is about all "
        "examples together. For one about each class, set loss=sensitivity."
    )
    note = f"The promise is not about any one class. {INTERVALS} They treat examples as independent."
    return Section("Held-out results by true class", rows, note) if rows else None, [warning] * bool(passed_over)


def _verdicts(calibration: Calibration, held_out: Measured, info: DataInfo) -> tuple[Any, Any, Any, Any] | None:
    """Give each example's true class, whether the rule is right, whether it is wrong, and how badly."""
    table, outcome = held_out.table, held_out.outcome
    if (
        isinstance(outcome, ScoredLabels)
        or held_out.cases is not None
        or (table is not None and table["labels"].min() < 0)
    ):
        return None
    labels = np.array(held_out.labels if table is None else [class_name(k, info) for k in table["labels"].tolist()])
    if isinstance(outcome, SelectiveOutcomes):
        scores = (outcome.confidence.float() if outcome.log_odds is None else outcome.log_odds).cpu().numpy()
        accepted, correct = scores > np.float32(calibration.cut), outcome.correct.cpu().numpy()  # type: ignore[arg-type]
        return labels, accepted & correct, accepted & ~correct, scores
    if table is None:
        return None
    missed = table["curves"][:, 0].bool().cpu().numpy()
    wrong = missed[:, outcome.cuts.tolist().index(calibration.cut)]
    return labels, ~wrong, wrong, missed.sum(1)


def worst_cases(calibration: Calibration, held_out: Measured, info: DataInfo) -> Section | None:
    if not len(held_out.names):
        return None
    if held_out.cases is not None:
        rows = _worst_masks(calibration, held_out, info)
    elif isinstance(held_out.outcome, ScoredLabels):
        rows = _worst_scores(calibration, held_out, info)
    else:
        rows = _worst_labels(calibration, held_out, info)
    note = "Look at these first: they often show a wrong label or an input of another kind."
    return Section("The worst held-out cases", rows, note) if rows else None


def _worst_masks(calibration: Calibration, held_out: Measured, info: DataInfo) -> list[dict[str, Any]]:
    curves: Any = held_out.cases
    losses, cuts = curves.losses.cpu().numpy().reshape(len(curves.losses), -1, len(curves.cuts)), curves.cuts.tolist()
    classes = list(controlled(calibration))
    chosen = np.stack([losses[:, index, cuts.index(at(calibration.cut, index))] for index in classes], 1)
    rows, ids = [], ids_of(curves)
    for place in np.argsort(-chosen.max(1), kind="stable")[:WORST]:
        index, row = classes[chosen[place].argmax()], {"case": held_out.names[ids[place]]}
        row |= {"class": class_name(index, info)} if isinstance(calibration.cut, tuple) else {}
        rows += [row | {describe(curves).error_name: percent(chosen[place].max())}] * bool(chosen[place].max())
    return rows


def _worst_scores(calibration: Calibration, held_out: Measured, info: DataInfo) -> list[dict[str, Any]]:
    """List the errors that the rule is about, from the most sure of itself down."""
    outcome, found = held_out.outcome, []
    sign = -1 if describe(outcome).safe_end == "first" else 1
    for index in controlled(calibration):
        scores, labels = outcome.scores[:, index].cpu().numpy(), outcome.labels[:, index].cpu().numpy()
        cut = at(calibration.cut, index)
        flagged = (scores > np.float32(cut)) | (cut == -math.inf)
        errors = np.flatnonzero((labels == (sign < 0)) & (flagged == (sign > 0)))
        found += [(-sign * scores[row], row, index) for row in errors[np.argsort(-sign * scores[errors])[:WORST]]]
    rows = []
    for key, row, index in sorted(found)[:WORST]:
        which = {"class": class_name(index, info)} if isinstance(calibration.cut, tuple) else {}
        score, error = float(to_thresholds(-sign * key, calibration.scale)), "missed" if sign < 0 else "false alarm"
        rows.append({"case": held_out.names[row], **which, "error": error, "score": score})
    return rows


def _worst_labels(calibration: Calibration, held_out: Measured, info: DataInfo) -> list[dict[str, Any]]:
    if (verdicts := _verdicts(calibration, held_out, info)) is None:
        return []
    labels, _, wrong, badness = verdicts
    rows = []
    for place in np.flatnonzero(wrong)[np.argsort(-badness[wrong], kind="stable")[:WORST]]:
        row: dict[str, Any] = {"case": held_out.names[place]} | ({"true class": labels[place]} if len(labels) else {})
        if isinstance(held_out.outcome, SelectiveOutcomes):
            row["confidence in the wrong answer"] = float(held_out.outcome.confidence[place])
        rows.append(row)
    return rows
