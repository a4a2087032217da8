"""Plots of losses and calibrations, for notebooks and reports.

They need matplotlib, which is imported only when one is called. Each function returns the figure and its axes, and all
but ``mask_overlays`` take ``ax=``.

Examples:
    >>> import torch
    >>> from lightning_crc import FDRLoss, FNRLoss, calibrate, plots
    >>> generator = torch.Generator().manual_seed(0)
    >>> masks = torch.rand(300, 16, 16, generator=generator) < 0.3
    >>> logits = 3 * masks - 1.5 + torch.randn(300, 16, 16, generator=generator)
    >>> curves = FDRLoss()(logits, masks)
    >>> proved = calibrate(curves, 0.1, method="proved")
    >>> figure, ax = plots.risk_curve([proved, calibrate(curves, 0.1, method="ltt")])  # Where two methods land.
    >>> figure, ax = plots.tradeoff(curves, proved, misses=FNRLoss()(logits, masks))  # What a lower FDR costs.
    >>> figure, axes = plots.mask_overlays(proved.predict(logits[:4]), masks[:4])
    >>> len(axes)
    4
"""

from lightning_crc.plots.curves import bootstrap_gaps, loss_curves, risk_curve
from lightning_crc.plots.groups import group_bias
from lightning_crc.plots.masks import mask_overlays
from lightning_crc.plots.tradeoffs import tradeoff

__all__ = ["bootstrap_gaps", "group_bias", "loss_curves", "mask_overlays", "risk_curve", "tradeoff"]
