"""The report of a calibrated threshold."""

import math
from typing import Any

import numpy as np

from lightning_crc import Calibration, plots
from lightning_crc.experiments.data.module import DataInfo
from lightning_crc.experiments.measuring import Measured
from lightning_crc.experiments.reports.report import Report, show
from lightning_crc.losses.base import describe
from lightning_crc.losses.cost import figures_of
from lightning_crc.plots.series import recall_at

_RULES = {
    "selective": "The rule gives the top label where its probability is above the threshold, and otherwise abstains.",
    "multiclass": "The rule gives the set of all labels whose probability is above the threshold.",
}


def threshold_report(calibration: Calibration, info: DataInfo, held_out: Measured | None) -> Report:
    target = "" if calibration.risk_bound is None else f" at α = {calibration.alpha:g}"
    rows = _rows(calibration, held_out)
    report = Report(
        f"{calibration.label}{target}, by {calibration.method}",
        info.description,
        calibration.statement,
        rows,
        [*calibration.warnings, *info.notes, *_surprises(calibration, rows)],
        _explanations(calibration, info, held_out),
    )
    caption = "Risk on the calibration examples. A dot marks a chosen threshold."
    report.add_figure("risk", plots.risk_curve(calibration)[0], caption)
    if any(profile.gap_counts for profile in calibration.profiles):
        caption = "How much worse an example does when it is left out of calibration. β is the mean, or 0 if negative."
        report.add_figure("gaps", plots.bootstrap_gaps(calibration)[0], caption)
    if held_out is None:
        report.warnings.append("There is no test split, so the risk was not checked on held-out examples.")
        return report
    loss = describe(held_out.outcome)
    if calibration.acceptance is not None or (held_out.misses is not None and not loss.monotone):
        figure, _ = plots.tradeoff(held_out.outcome, calibration, misses=held_out.misses)
        report.add_figure("tradeoff", figure, "What a lower risk costs, on the held-out examples.")
    _add_overlays(report, calibration, held_out, info.ignore_index)
    return report


def _rows(calibration: Calibration, held_out: Measured | None) -> list[dict[str, Any]]:
    count = len(calibration.profiles)
    columns: dict[str, Any] = {"class": list(range(count))} if isinstance(calibration.threshold, tuple) else {}
    beta = None if calibration.guarantee == "high-probability" else calibration.beta
    columns |= {"threshold": calibration.threshold, "beta": beta, "risk bound": calibration.risk_bound}
    columns |= {"calibration n": calibration.class_n or calibration.n, "calibration risk": calibration.empirical_risk}
    columns |= {f"calibration {name.replace('_', ' ')}": value for name, value in figures_of(calibration.cost).items()}
    if held_out is not None:
        met = calibration.evaluate(held_out.outcome)
        columns |= {"held-out n": met.n, "held-out risk": met.risk, "standard error": met.stderr}
        columns |= {"held-out acceptance": met.acceptance, "held-out set size": held_out.set_size}
        if held_out.misses is not None:
            columns["held-out recall"] = recall_at(held_out.misses, np.atleast_1d(calibration.threshold)).diagonal()
    filled = {name: np.broadcast_to(value, count).tolist() for name, value in columns.items() if value is not None}
    return [{name: values[index] for name, values in filled.items()} for index in range(count)]


def _surprises(calibration: Calibration, rows: list[dict[str, Any]]) -> list[str]:
    """Warn of a held-out risk that the noise of both samples does not explain."""
    messages = []
    for row in rows:
        if "held-out risk" in row and "risk bound" in row:
            noise = row["standard error"] * math.sqrt(1 + row["held-out n"] / calibration.n)
            if row["held-out risk"] > row["risk bound"] + 3 * noise:
                where = f" of class {row['class']}" if "class" in row else ""
                messages.append(
                    f"The held-out risk{where}, {show(row['held-out risk'])}, is further above the bound than chance "
                    "explains. Check that the calibration and test examples come from the same source."
                )
    return messages


def _explanations(calibration: Calibration, info: DataInfo, held_out: Measured | None) -> list[str]:
    texts = ["The rule flags whatever has a probability above the threshold."]
    if info.task not in ("binary", "multiclass", "multilabel"):
        texts = [_RULES.get(calibration.rule, texts[0])]
    if calibration.guarantee != "high-probability":
        texts.append(
            "The guarantee is about an average, over new examples and over calibration sets. It promises nothing "
            "for one example, and one calibration can land on either side of its bound."
        )
    texts.append(
        "It needs new examples to come from the same source as these, each one on its own. Another site or device "
        "breaks that, and so do several frames of one video or images of one patient."
    )
    if held_out is not None and held_out.misses is not None:
        texts.append("Recall is the mean over examples that have something to find.")
        if describe(held_out.outcome).safe_end == "last":
            texts.append("An example with nothing flagged has no loss, so read the risk with recall.")
    if info.class_names:
        texts.append(f"Classes: {', '.join(f'{index} = {name}' for index, name in enumerate(info.class_names))}.")
    return texts


def _add_overlays(report: Report, calibration: Calibration, held_out: Measured, ignore_index: int | None) -> None:
    panels = []
    for index, (preds, target, image) in enumerate(held_out.samples):
        flagged, title = calibration.predict(preds[None])[0], ""
        if calibration.rule in ("multiclass", "multilabel"):
            # Take turns through the classes, so that the panels show several.
            shown = index * max(1, len(flagged) // len(held_out.samples)) % len(flagged)
            target = target[shown] if calibration.rule == "multilabel" else target
            truth = (target == (shown if calibration.rule == "multiclass" else 1)).long()
            flagged, title = flagged[shown], f"class {shown}"
        else:
            truth = (target == 1).long()
        if ignore_index is not None:
            truth = truth.masked_fill(target == ignore_index, -1)
        if flagged.shape[:-2] not in ((), (1,)) or flagged.ndim < 2:
            return
        fits = image is not None and image.ndim <= 3 and image.shape[-2:] == flagged.shape[-2:]
        panels.append((flagged, truth, image if fits else truth * 0, title, fits))
    if panels:
        masks, targets, images, titles, fit = zip(*panels, strict=True)
        figure, _ = plots.mask_overlays(
            masks, targets, images=images if all(fit) else None, titles=titles, ignore_index=-1
        )
        report.add_figure("overlays", figure, f"The rule on the first {len(panels)} held-out examples.")
