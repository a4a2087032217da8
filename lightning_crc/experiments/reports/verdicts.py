"""How a classifier's one threshold fared on each held-out example, for the tables of true classes and worst cases."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from lightning_crc import Calibration, LossCurves
from lightning_crc.calibration.per_class import class_views
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.measuring import SplitMeasurement
from lightning_crc.experiments.reports.cells import class_name
from lightning_crc.losses.base import describe
from lightning_crc.losses.outcomes import answers_at, row_losses_at
from lightning_crc.losses.result import Answers


@dataclass(frozen=True, kw_only=True)
class ExampleVerdicts:
    """Arrays with an entry for each labelled example. One on which the rule abstains is neither right nor wrong.

    Attributes:
        true_classes: Their names, or empty where the file says only whether each prediction is right.
        severity: Larger the worse an error is.
        weights: How much each counts, which is 1 without ``data.weight``.
        answers: The predictions behind the verdicts, for a rule that may abstain.
    """

    true_classes: np.ndarray
    right: np.ndarray
    wrong: np.ndarray
    severity: np.ndarray
    weights: np.ndarray
    answers: Answers | None = None


def example_verdicts(calibration: Calibration, held_out: SplitMeasurement, info: DataInfo) -> ExampleVerdicts | None:
    """Judge a selective rule or a rule of label sets. Give None for others, and where an example has no one class."""
    if describe(held_out.outcome).point or held_out.case_losses is not None:
        return None
    rows = held_out.example_rows
    if rows is None:
        true_classes = np.array(held_out.true_classes)
    elif rows["labels"].min() < 0:
        return None
    else:
        true_classes = np.array([class_name(label, info) for label in rows["labels"].tolist()])

    cut = class_views(calibration)[0].cut
    answers = answers_at(held_out.outcome, cut)
    if answers is not None:
        return ExampleVerdicts(
            true_classes=true_classes,
            right=answers.accepted & answers.correct,
            wrong=answers.accepted & ~answers.correct,
            severity=row_losses_at(held_out.outcome, 0, cut).severity,
            weights=np.ones(len(answers.accepted)),
            answers=answers,
        )
    if rows is None:
        return None
    # The outcome may be pooled by unit, so the examples' own rows tell where a set lacks the true label.
    is_missed = rows["curves"][:, 0].bool().cpu().numpy()
    grid = cast(LossCurves, held_out.outcome).cuts
    assert grid is not None
    wrong = is_missed[:, grid.tolist().index(cut)]
    weights = rows["weight"].cpu().numpy() if "weight" in rows else np.ones(len(wrong))
    return ExampleVerdicts(
        true_classes=true_classes, right=~wrong, wrong=wrong, severity=is_missed.sum(1), weights=weights
    )
