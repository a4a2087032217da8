"""Risk against the threshold, and the bootstrap behind β."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lightning_crc.calibration.result import Calibration
from lightning_crc.losses.outcomes import Outcome, SelectiveOutcomes, describe_outcome
from lightning_crc.losses.scored import ScoredLabels
from lightning_crc.plots import canvas as style
from lightning_crc.plots.series import mean_losses, point_series, selective_series


def loss_curves(outcome: Outcome, *, ax: Any = None) -> tuple[Any, Any]:
    """Draw the mean loss against the threshold, with a line for each class."""
    fig, ax = style.canvas(ax)
    if isinstance(outcome, SelectiveOutcomes):
        thresholds, _, errors = selective_series(outcome)
        risks = errors[None]
    elif isinstance(outcome, ScoredLabels):
        thresholds, risks = point_series(outcome)
    else:
        thresholds, risks = style.to_numpy(outcome.thresholds), mean_losses(outcome)
    limits = style.threshold_axis(ax, thresholds, np.zeros(0), outcome.scale == "raw")
    looks = style.class_styles(len(risks), None) if len(risks) > 1 else [{"color": style.BLUE}]
    for risk, look in zip(risks, looks, strict=True):
        ax.plot(thresholds.clip(*limits), risk, **look)
    ax.set(ylabel=describe_outcome(outcome).label, ylim=(0, None))
    style.add_legend(ax)
    return fig, ax


def risk_curve(
    calibration: Calibration | Sequence[Calibration], *, class_names: Sequence[str] | None = None, ax: Any = None
) -> tuple[Any, Any]:
    """Draw the risk on the calibration examples, with α and the chosen threshold of one or several calibrations."""
    calibrations = several(calibration)
    fig, ax = style.canvas(ax)
    chosen = np.concatenate([np.atleast_1d(each.threshold) for each in calibrations])
    shown = np.concatenate([profile.thresholds for each in calibrations for profile in each.profiles])
    limits = style.threshold_axis(ax, shown, chosen, any(each.scale == "raw" for each in calibrations))
    for each in calibrations:
        by_class = isinstance(each.threshold, tuple)
        looks = style.class_styles(len(each.profiles), class_names) if by_class else [{"color": style.GREY}]
        points = zip(np.atleast_1d(each.threshold), np.atleast_1d(each.empirical_risk), strict=True)
        for profile, look, (threshold, risk) in zip(each.profiles, looks, points, strict=True):
            ax.plot(np.clip(profile.thresholds, *limits), profile.risk, linewidth=1.3, **look)
            mark = {"color": look["color"]} if by_class else method_style(each, f": threshold {threshold:.4g}")
            ax.plot(np.clip(threshold, *limits), risk, "o", zorder=3, clip_on=False, **mark)
    draw_alphas(ax, calibrations)
    labels = {each.label for each in calibrations}
    ax.set(ylabel=labels.pop() if len(labels) == 1 else "Risk", ylim=(0, None))
    style.add_legend(ax)
    return fig, ax


def bootstrap_gaps(
    calibration: Calibration, *, class_names: Sequence[str] | None = None, ax: Any = None
) -> tuple[Any, Any]:
    """Draw the histogram of the bootstrap sets' leave-one-out gaps. β is their mean, or 0 if that is negative."""
    if not any(profile.gap_counts for profile in calibration.profiles):
        raise ValueError(
            "This calibration ran no bootstrap. Use the method 'crc-c', 'crc' or 'erm' with its default β."
        )
    fig, ax = style.canvas(ax)
    if isinstance(calibration.beta, tuple):
        looks = style.class_styles(len(calibration.profiles), class_names)
    else:
        looks = [{"color": style.SKY, "fill": True}]
        ax.axvline(calibration.beta, color=style.RED, label=f"β = {calibration.beta:.3g}")
    for profile, look in zip(calibration.profiles, looks, strict=True):
        if profile.gap_counts:
            ax.stairs(profile.gap_counts, profile.gap_edges, **look)
    ax.set(xlabel="Leave-one-out loss minus in-sample loss", ylabel="Bootstrap sets")
    ax.locator_params(axis="x", nbins=6)
    style.add_legend(ax)
    return fig, ax


def several(calibration: Calibration | Sequence[Calibration]) -> list[Calibration]:
    calibrations = list(calibration) if isinstance(calibration, Sequence) else [calibration]
    if not calibrations:
        raise ValueError("`calibration` is an empty sequence. Pass at least one calibration.")
    return calibrations


def method_style(calibration: Calibration, detail: str = "") -> dict[str, Any]:
    colour, mark = style.METHOD_COLOURS.get(calibration.method, "black"), style.METHOD_MARKS.get(calibration.method, {})
    return {"color": colour, "label": calibration.method + detail, **mark}


def draw_alphas(ax: Any, calibrations: Sequence[Calibration]) -> None:
    for alpha in sorted({each.alpha for each in calibrations if each.alpha is not None}):
        ax.axhline(alpha, color="black", linestyle="--", linewidth=1, label=f"α = {alpha:g}")
