"""The held-out results by true class, since one threshold can keep its promise and still never find a rare class."""

import math
from dataclasses import dataclass

import numpy as np

from lightning_crc import Calibration
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.measuring import SplitMeasurement
from lightning_crc.experiments.reports.cells import INTERVALS, weighing, with_interval
from lightning_crc.experiments.reports.counts import example_noun
from lightning_crc.experiments.reports.report import Report, Row, Section
from lightning_crc.experiments.reports.verdicts import ExampleVerdicts, example_verdicts

_RARELY_FOUND = 0.25  # Of the share of all examples that the rule gets right.
_FEWEST_TO_WARN = 5
_MOST_NAMED = 10


@dataclass(frozen=True)
class _TrueClass:
    """The held-out examples of one class. ``members`` marks them among all the verdicts."""

    name: str
    members: np.ndarray
    verdicts: ExampleVerdicts

    @property
    def size(self) -> int:
        return int(self.members.sum())

    @property
    def n_right(self) -> int:
        return int(self.verdicts.right[self.members].sum())

    def share(self, marked: np.ndarray) -> float:
        weights = self.verdicts.weights[self.members]
        if not weights.any():
            return math.nan
        return float(np.average(marked[self.members], weights=weights))

    def share_with_interval(self, marked: np.ndarray) -> str:
        """Weighted examples are worth (Σw)² / Σw² that count alike."""
        weights = self.verdicts.weights[self.members]
        worth = weights.sum() ** 2 / np.square(weights).sum() if weights.any() else 0.0
        return with_interval(self.share(marked), 0.0, worth)

    def is_rarely_found(self) -> bool:
        right = self.verdicts.right
        overall = np.average(right, weights=self.verdicts.weights)
        return self.size >= _FEWEST_TO_WARN and self.share(right) < _RARELY_FOUND * float(overall)

    def row(self, noun: str) -> Row:
        verdicts = self.verdicts
        row: Row = {"true class": self.name, f"{noun}s": self.size}
        row["right"] = self.share_with_interval(verdicts.right)
        if verdicts.answers is not None:
            row["wrong"] = self.share_with_interval(verdicts.wrong)
            row["no answer"] = self.share_with_interval(~verdicts.answers.accepted)
            row["right if always answering"] = self.share_with_interval(verdicts.answers.correct)
        return row


def add_true_classes(report: Report, calibration: Calibration, held_out: SplitMeasurement, info: DataInfo) -> None:
    """For one threshold over all of a classifier's classes, show how each fares, and warn of any passed over."""
    verdicts = example_verdicts(calibration, held_out, info)
    if verdicts is None or not len(verdicts.true_classes):
        return
    # Shorter names come first, so that "class 10" follows "class 9".
    names = sorted(set(verdicts.true_classes), key=lambda name: (len(name), name))
    note = f"The promise is not about any one class. {INTERVALS} They treat examples as independent."
    rows = []
    rarely_found = []
    for name in names:
        true_class = _TrueClass(name, verdicts.true_classes == name, verdicts)
        rows.append(true_class.row(example_noun(info)))
        if true_class.is_rarely_found():
            rarely_found.append(f"{name} ({true_class.n_right} of {true_class.size})")
    report.sections.append(Section(f"Held-out results by true class{weighing(calibration, info)}", rows, note))
    if rarely_found:
        report.warnings.append(
            f"The rule almost never finds these held-out classes: {', '.join(rarely_found[:_MOST_NAMED])}. Its promise "
            "is about all examples together. For one about each class, set loss=sensitivity."
        )
