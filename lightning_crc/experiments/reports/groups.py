"""The report of multigroup debiasing, for the task ``debias``."""

import math
from dataclasses import dataclass

import numpy as np

from lightning_crc import Debiasing, plots
from lightning_crc.experiments.reports.report import Report, Row
from lightning_crc.experiments.tabular.groups import GroupTable


@dataclass(frozen=True)
class _HeldOutBias:
    """One group's mean of prediction minus outcome on the test split. A figure is None with too few rows for it."""

    n: int
    before: float | None = None
    after: float | None = None
    stderr: float | None = None

    @classmethod
    def of(cls, errors_before: np.ndarray, errors_after: np.ndarray) -> "_HeldOutBias":
        n = len(errors_after)
        if n == 0:
            return cls(n)
        stderr = None
        if n > 1:
            stderr = float(errors_after.std(ddof=1)) / math.sqrt(n)
        return cls(n, float(errors_before.mean()), float(errors_after.mean()), stderr)

    def cells(self) -> Row:
        return {
            "held-out n": self.n,
            "held-out bias before": self.before,
            "held-out bias after": self.after,
            "standard error": self.stderr,
        }


def groups_report(debiasing: Debiasing, data: GroupTable) -> Report:
    """Report each group's offset, and its bias on the test split if there is one."""
    report = Report("Bias by group", data.info.description, debiasing.statement, _calibration_rows(debiasing))
    report.warnings += [*debiasing.warnings, *data.info.notes]
    report.checks = list(debiasing.check_results)
    report.explanations += [
        "The rule adds to a prediction the offset of each group that its row is in.",
        "Bias is the mean of prediction minus outcome. The bound is on its average over calibration sets, so one "
        "calibration leaves each group some bias of either sign.",
    ]
    if debiasing.from_logits:
        report.explanations.append("The predictions are logits. Every bias is that of their probabilities.")
    if data.splits["test"]:
        for row, bias in zip(report.rows, _held_out_biases(debiasing, data), strict=True):
            row.update(bias.cells())
    else:
        report.warnings.append("There is no test split, so the bias was not checked on held-out rows.")
    figure, _ = plots.group_bias(debiasing)
    report.add_figure("bias", figure, "Bias on the calibration rows, with one standard error.")
    return report


def _calibration_rows(debiasing: Debiasing) -> list[Row]:
    groups = zip(debiasing.group_names, debiasing.group_sizes, debiasing.offsets, debiasing.bias_bound, strict=True)
    return [
        {"group": name, "calibration n": size, "offset": offset, "bias bound": bound}
        for name, size, offset, bound in groups
    ]


def _held_out_biases(debiasing: Debiasing, data: GroupTable) -> list[_HeldOutBias]:
    held_out = data.splits["test"]
    preds, target, members = data.rows(held_out)
    before = data.uncorrected(debiasing.from_logits)[held_out] - target
    after = debiasing.predict(preds, members).numpy() - target
    return [_HeldOutBias.of(before[members[name]], after[members[name]]) for name in debiasing.group_names]
