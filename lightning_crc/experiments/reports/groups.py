"""The report of multigroup debiasing."""

import math
from typing import Any

import numpy as np

from lightning_crc import Debiasing, plots
from lightning_crc.experiments.reports.report import Report
from lightning_crc.experiments.tabular.groups import GroupTable


def groups_report(debiasing: Debiasing, data: GroupTable) -> Report:
    columns = debiasing.group_names, debiasing.group_sizes, debiasing.offsets, debiasing.bias_bound
    headings = "group", "calibration n", "offset", "bias bound"
    rows: list[dict[str, Any]] = [dict(zip(headings, values, strict=True)) for values in zip(*columns, strict=True)]
    report = Report("Bias by group", data.info.description, debiasing.statement, rows)
    report.warnings += [*debiasing.warnings, *data.info.notes]
    report.explanations += [
        "The rule adds to a prediction the offset of each group that its row is in.",
        "Bias is the mean of prediction minus outcome. The bound is on its average over calibration sets, so one "
        "calibration leaves each group some bias of either sign.",
    ]
    if data.splits["test"]:
        preds, target, groups = data.rows(data.splits["test"])
        errors = preds - target, debiasing.predict(preds, groups).numpy() - target
        for row in rows:
            row |= _held_out(*(error[groups[row["group"]]] for error in errors))
    else:
        report.warnings.append("There is no test split, so the bias was not checked on held-out rows.")
    report.add_figure("bias", plots.group_bias(debiasing)[0], "Bias on the calibration rows, with one standard error.")
    return report


def _held_out(before: np.ndarray, after: np.ndarray) -> dict[str, Any]:
    n = len(after)
    return {
        "held-out n": n,
        "held-out bias before": float(before.mean()) if n else None,
        "held-out bias after": float(after.mean()) if n else None,
        "standard error": float(after.std(ddof=1)) / math.sqrt(n) if n > 1 else None,
    }
