"""What a lower risk costs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lightning_crc.calibration.result import Calibration
from lightning_crc.losses.outcomes import describe_outcome
from lightning_crc.plots import canvas as style
from lightning_crc.plots.curves import draw_alphas, method_style, several
from lightning_crc.plots.series import mean_losses, recall_at, selective_series


def tradeoff(
    outcome: Any,
    calibration: Calibration | Sequence[Calibration] | None = None,
    *,
    misses: Any = None,
    class_names: Sequence[str] | None = None,
    ax: Any = None,
) -> tuple[Any, Any]:
    """Draw the risk against the share accepted, or against recall, and mark where each calibration lands.

    Args:
        outcome: A ``SelectiveOutcomes`` or ``LossCurves``, usually of held-out examples.
        misses: With a ``LossCurves``, what ``FNRLoss`` computes on the same examples and thresholds.
    """
    calibrations = [] if calibration is None else several(calibration)
    ranked = describe_outcome(outcome).ranked
    if describe_outcome(outcome).point:
        raise ValueError("`tradeoff` is for masks and abstention. For an operating point, use `risk_curve` and `cost`.")
    if not ranked and misses is None:
        raise ValueError("Recall needs `misses=`: what `FNRLoss` computes on the same examples and thresholds.")
    if ranked:
        _, gains, risks = (series[None] for series in selective_series(outcome))
    else:
        gains, risks = recall_at(misses, style.to_numpy(outcome.thresholds)), mean_losses(outcome)
    fig, ax = style.canvas(ax)
    looks = style.class_styles(len(risks), class_names) if len(risks) > 1 else [{"color": style.GREY}]
    for gain, risk, look in zip(gains, risks, looks, strict=True):
        ax.plot(gain, risk, linewidth=1.3, **look)
    for each in calibrations:
        met = each.evaluate(outcome)
        reached = [met.acceptance] if ranked else recall_at(misses, np.resize(each.threshold, len(risks))).diagonal()
        for gain, risk, look in zip(reached, np.atleast_1d(met.risk), looks, strict=True):
            mark = {"color": look["color"]} if len(risks) > 1 else method_style(each)
            ax.plot(gain, risk, "o", zorder=3, clip_on=False, **mark)
    draw_alphas(ax, calibrations)
    ax.set(xlabel="Share accepted" if ranked else "Recall", ylabel=describe_outcome(outcome).label)
    ax.set(xlim=(0, 1.02), ylim=(0, None))
    style.add_legend(ax)
    return fig, ax
