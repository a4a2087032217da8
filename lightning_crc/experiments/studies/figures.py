"""The figures of the studies."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_crc import plots
from lightning_crc.experiments.measuring import Measured
from lightning_crc.experiments.reports.report import Report
from lightning_crc.plots import canvas as style

if TYPE_CHECKING:
    from lightning_crc.experiments.studies.thresholds import Trials


def add_threshold_figures(report: Report, trials: dict[str, Trials], population: Measured) -> None:
    first = [trial.calibrations[0] for trial in trials.values()]
    figure, (left, middle, right) = style.pyplot().subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    plots.loss_curves(population.outcome, ax=left)
    left.lines[0].set_color(style.GREY)
    for each in first:
        colour = style.METHOD_COLOURS[each.method]
        dashes = "--" if each.method in style.METHOD_MARKS else "-"
        left.axvline(np.clip(each.threshold, 0, 1), color=colour, linestyle=dashes, label=each.method)
    left.set_title("Thresholds from one calibration set", fontsize="medium")
    _spread(middle, {method: trial.risks for method, trial in trials.items()}, first[0].label)
    if first[0].risk_bound is None:
        thresholds = [float(np.clip(each.threshold, 0, 1)) for each in trials[first[0].method].calibrations]
        _spread(right, {first[0].method: thresholds}, "Threshold")
    else:
        gain = "Share accepted" if population.misses is None else "Recall"
        _spread(right, {method: trial.gains for method, trial in trials.items()}, gain)
        left.axhline(first[0].alpha, color="black", linestyle="--", linewidth=1, label=f"α = {first[0].alpha:g}")
        middle.axvline(first[0].alpha, color="black", linestyle="--", linewidth=1)
    style.add_legend(left)
    report.add_figure("study", figure, "The risk of the whole data, and where each method lands. A bar marks the mean.")
    if samples := [sample for sample in population.samples.values() if sample[0].ndim == 2]:
        masks = [first[0].predict(preds[None])[0] for preds, _, _ in samples]
        targets = [(target == 1).long() - ((target != 0) & (target != 1)).long() for _, target, _ in samples]
        figure, _ = plots.mask_overlays(masks, targets, ignore_index=-1)
        report.add_figure("overlays", figure, f"One {first[0].method} rule on the first {len(masks)} examples.")


def add_bias_figure(report: Report, names: list[str], raw: np.ndarray, after: dict[str, np.ndarray]) -> None:
    figure, ax = style.canvas(None, height=1.4 + 0.6 * len(names))
    rows = np.arange(len(names))
    ax.axvline(0, color="black", linewidth=1)
    ax.plot(raw, rows, "s", color=style.RED, label="raw score")
    for (method, biases), shift, colour in zip(after.items(), (-0.2, 0.2), (style.BLUE, style.GREEN), strict=True):
        for row in rows:
            _strip(ax, biases[:, row], row + shift, 0.12, colour)
        ax.plot([], [], "o", color=colour, label=method)
    ax.set_yticks(rows, [style.literal(name) for name in names])
    ax.set(xlabel="Bias: mean of prediction minus outcome", ylim=(len(names) - 0.5, -0.5))
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    report.add_figure("study", figure, "Each group's bias on the whole data: a dot for each set, a bar for the mean.")


def _spread(ax: Any, values: dict[str, list[float]], label: str) -> None:
    style.canvas(ax)
    for row, (method, each) in enumerate(values.items()):
        _strip(ax, np.array(each), row, 0.25, style.METHOD_COLOURS[method])
    ax.set_yticks(range(len(values)), list(values))
    ax.set(xlabel=label, ylim=(len(values) - 0.5, -0.5))
    ax.locator_params(axis="x", nbins=6)
    ax.set_title("One dot for each calibration set", fontsize="medium")


def _strip(ax: Any, values: np.ndarray, row: float, reach: float, colour: str) -> None:
    values = values[np.isfinite(values)]
    if len(values):
        ax.scatter(values, row + np.linspace(-reach, reach, len(values)), s=10, color=colour, alpha=0.55, linewidths=0)
        ax.vlines(values.mean(), row - 1.3 * reach, row + 1.3 * reach, color="black", linewidth=2)
