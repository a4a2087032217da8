"""The figures of the studies, which their reports and ``docs/studies.md`` show."""

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from lightning_crc import Calibration, plots
from lightning_crc.drawing import canvas as style
from lightning_crc.experiments.measuring import SplitMeasurement
from lightning_crc.experiments.reports.report import Report
from lightning_crc.experiments.studies.trials import Trials

_IGNORED = -1


def add_threshold_figures(report: Report, trials: dict[str, Trials], population: SplitMeasurement) -> None:
    """Draw the population's risk curve, the spread of each method's risk, and that of its gain or threshold."""
    first_rules = [method_trials.calibrations[0] for method_trials in trials.values()]
    first = first_rules[0]
    figure, (left, middle, right) = style.pyplot().subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    _draw_risk_curve(left, population, first_rules)
    _draw_spread(middle, {method: method_trials.risks for method, method_trials in trials.items()}, first.label)
    if first.risk_bound is None:
        thresholds = [_drawn_threshold(rule) for rule in trials[first.method].calibrations]
        _draw_spread(right, {first.method: thresholds}, "Threshold")
    else:
        gain_name = "Share accepted" if population.misses is None else "Recall"
        _draw_spread(right, {method: method_trials.gains for method, method_trials in trials.items()}, gain_name)
        left.axhline(first.alpha, color="black", linestyle="--", linewidth=1, label=f"α = {first.alpha:g}")
        middle.axvline(first.alpha, color="black", linestyle="--", linewidth=1)
    style.add_legend(left)
    report.add_figure("study", figure, "The risk of the whole data, and where each method lands. A bar marks the mean.")
    _add_overlays(report, first, population)


def _draw_risk_curve(ax: Axes, population: SplitMeasurement, rules: list[Calibration]) -> None:
    plots.loss_curves(population.outcome, ax=ax)
    ax.lines[0].set_color(style.GREY)
    for rule in rules:
        colour = style.METHOD_COLOURS[rule.method]
        dashes = "--" if rule.method in style.METHOD_MARKS else "-"
        ax.axvline(_drawn_threshold(rule), color=colour, linestyle=dashes, label=rule.method)
    ax.set_title("Thresholds from one calibration set", fontsize="medium")


def _drawn_threshold(rule: Calibration) -> float:
    """Put a rule that flags everything or nothing at the end of the axis."""
    return float(np.clip(rule.threshold, 0, 1))


def _add_overlays(report: Report, rule: Calibration, population: SplitMeasurement) -> None:
    samples = [sample for sample in population.samples.values() if sample.preds.ndim == 2]
    if not samples:
        return
    masks = [rule.predict(sample.preds[None])[0] for sample in samples]
    truths = [_binary_truth(sample.target) for sample in samples]
    figure, _ = plots.mask_overlays(masks, truths, ignore_index=_IGNORED)
    report.add_figure("overlays", figure, f"One {rule.method} rule on the first {len(masks)} examples.")


def _binary_truth(target: Tensor) -> Tensor:
    is_ignored = (target != 0) & (target != 1)
    return (target == 1).long().masked_fill(is_ignored, _IGNORED)


def add_bias_figure(report: Report, names: list[str], raw: np.ndarray, after: dict[str, np.ndarray]) -> None:
    """Draw each group's bias: ``raw`` of shape ``(groups,)``, and each method's of shape ``(sets, groups)``."""
    figure, ax = style.canvas(None, height=1.4 + 0.6 * len(names))
    rows = np.arange(len(names))
    ax.axvline(0, color="black", linewidth=1)
    ax.plot(raw, rows, "s", color=style.RED, label="raw score")
    for (method, biases), shift, colour in zip(after.items(), (-0.2, 0.2), (style.BLUE, style.GREEN), strict=True):
        for row in rows:
            _draw_strip(ax, biases[:, row], row + shift, 0.12, colour)
        ax.plot([], [], "o", color=colour, label=method)
    ax.set_yticks(rows, [style.literal(name) for name in names])
    ax.set(xlabel="Bias: mean of prediction minus outcome", ylim=(len(names) - 0.5, -0.5))
    ax.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    report.add_figure("study", figure, "Each group's bias on the whole data: a dot for each set, a bar for the mean.")


def _draw_spread(ax: Axes, by_method: dict[str, list[float]], label: str) -> None:
    style.canvas(ax)
    for row, (method, values) in enumerate(by_method.items()):
        _draw_strip(ax, np.array(values), row, 0.25, style.METHOD_COLOURS[method])
    ax.set_yticks(range(len(by_method)), list(by_method))
    ax.set(xlabel=label, ylim=(len(by_method) - 0.5, -0.5))
    ax.locator_params(axis="x", nbins=6)
    ax.set_title("One dot for each calibration set", fontsize="medium")


def _draw_strip(ax: Axes, values: np.ndarray, row: float, reach: float, colour: str) -> None:
    """Draw a dot for each value, spread over ``row ± reach``, and a bar at their mean."""
    values = values[np.isfinite(values)]
    if len(values):
        ax.scatter(values, row + np.linspace(-reach, reach, len(values)), s=10, color=colour, alpha=0.55, linewidths=0)
        ax.vlines(values.mean(), row - 1.3 * reach, row + 1.3 * reach, color="black", linewidth=2)
