"""Plots of losses and calibrations, for notebooks and reports.

Each function returns the figure and its axes. matplotlib is imported only when one is called.
"""

from lightning_crc.plots.curves import bootstrap_gaps, loss_curves, risk_curve
from lightning_crc.plots.groups import group_bias
from lightning_crc.plots.masks import mask_overlays
from lightning_crc.plots.tradeoffs import tradeoff

__all__ = ["bootstrap_gaps", "group_bias", "loss_curves", "mask_overlays", "risk_curve", "tradeoff"]
