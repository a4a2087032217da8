"""A few held-out masks, drawn over their images."""

from typing import Any

from lightning_crc import Calibration, plots
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.measuring import Measured
from lightning_crc.experiments.reports.held_out import class_name
from lightning_crc.experiments.reports.report import Report


def add_overlays(report: Report, calibration: Calibration, held_out: Measured, info: DataInfo) -> None:
    if held_out.misses is None:
        return
    samples = enumerate(held_out.samples.items())
    panels = [_panel(calibration, info, number, name, *sample) for number, (name, sample) in samples]
    if panels and None not in panels:
        masks, targets, images, titles = zip(*panels, strict=True)
        shown = None if any(image is None for image in images) else images
        figure, _ = plots.mask_overlays(masks, targets, images=shown, titles=titles, ignore_index=-1)
        caption = (
            f"The rule on {len(panels)} held-out cases. Of several slices, the one with the most to find is shown."
        )
        report.add_figure("overlays", figure, caption)


def _panel(
    calibration: Calibration, info: DataInfo, number: int, name: str, preds: Any, target: Any, image: Any
) -> Any:
    flagged, title, label = calibration.predict(preds[None])[0], name[-28:], 1
    if calibration.rule in ("multiclass", "multilabel"):
        # Take turns through the classes, so that the panels show several.
        classes = calibration.classes or range(len(flagged))
        shown = classes[number * max(1, len(classes) // 8) % len(classes)]
        target, label = (target[shown], 1) if target.shape == flagged.shape else (target, shown)
        flagged, title = flagged[shown], f"{title}\n{class_name(shown, info)}"
    truth = (target == label).long()
    if info.ignore_index is not None:
        truth = truth.masked_fill(target == info.ignore_index, -1)
    flagged, truth = (part[0] if part.ndim > 2 and len(part) == 1 else part for part in (flagged, truth))
    if flagged.ndim == 3:  # A volume, across its last axis.
        richest = int((truth == 1).sum((0, 1)).argmax())
        flagged, truth, image = flagged[..., richest], truth[..., richest], None
    if flagged.ndim != 2 or flagged.shape != truth.shape:
        return None
    fits = image is not None and image.ndim <= 3 and image.shape[-2:] == flagged.shape
    return flagged, truth, image if fits else None, title
