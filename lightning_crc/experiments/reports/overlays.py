"""A few held-out masks, drawn over their images. ``held_out`` adds them to the report."""

from dataclasses import dataclass

from torch import Tensor

from lightning_crc import Calibration, plots
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.measuring import MOST_SAMPLES, MaskSample, SplitMeasurement
from lightning_crc.experiments.reports.cells import class_name
from lightning_crc.experiments.reports.report import Report

_IGNORED = -1
_LONGEST_TITLE = 28


@dataclass(frozen=True)
class _Panel:
    """One case to draw. The masks have shape ``(H, W)``, and ``truth`` holds 1, 0 or ``_IGNORED``."""

    flagged: Tensor
    truth: Tensor
    image: Tensor | None
    title: str


def add_overlays(report: Report, calibration: Calibration, held_out: SplitMeasurement, info: DataInfo) -> None:
    """Add the figure, if the loss is one of masks and every sample can be drawn."""
    if held_out.misses is None or not held_out.samples:
        return
    panels = []
    for number, (name, sample) in enumerate(held_out.samples.items()):
        panel = _panel(calibration, info, sample, name, number)
        if panel is None:
            return
        panels.append(panel)
    images = [panel.image for panel in panels if panel.image is not None]
    shown_images = images if len(images) == len(panels) else None
    masks = [panel.flagged for panel in panels]
    truths = [panel.truth for panel in panels]
    titles = [panel.title for panel in panels]
    figure, _ = plots.mask_overlays(masks, truths, images=shown_images, titles=titles, ignore_index=_IGNORED)
    caption = f"The rule on {len(panels)} held-out cases. Of several slices, the one with the most to find is shown."
    report.add_figure("overlays", figure, caption)


def _panel(calibration: Calibration, info: DataInfo, sample: MaskSample, name: str, number: int) -> _Panel | None:
    """Reduce a sample to one class and one slice. Give None if no picture is left, as for a row of labels."""
    flagged = calibration.predict(sample.preds[None])[0]
    target = sample.target
    title = name[-_LONGEST_TITLE:]
    label = 1
    if calibration.rule in ("multiclass", "multilabel"):
        shown = _class_to_show(calibration, len(flagged), number)
        has_channel_for_each_class = target.shape == flagged.shape
        if has_channel_for_each_class:
            target = target[shown]
        else:
            label = shown
        flagged = flagged[shown]
        title += f"\n{class_name(shown, info)}"
    truth = (target == label).long()
    if info.ignore_index is not None:
        truth = truth.masked_fill(target == info.ignore_index, _IGNORED)
    return _flat_panel(_without_channel(flagged), _without_channel(truth), sample.image, title)


def _class_to_show(calibration: Calibration, n_classes: int, panel_number: int) -> int:
    """Take turns through the controlled classes, so that the panels show several."""
    classes = calibration.classes or range(n_classes)
    step = max(1, len(classes) // MOST_SAMPLES)
    return classes[panel_number * step % len(classes)]


def _without_channel(mask: Tensor) -> Tensor:
    if mask.ndim > 2 and len(mask) == 1:
        return mask[0]
    return mask


def _flat_panel(flagged: Tensor, truth: Tensor, image: Tensor | None, title: str) -> _Panel | None:
    if flagged.ndim == 3:  # A volume, across its last axis.
        richest = int((truth == 1).sum((0, 1)).argmax())
        flagged = flagged[..., richest]
        truth = truth[..., richest]
        image = None
    if flagged.ndim != 2 or flagged.shape != truth.shape:
        return None
    if image is not None and (image.ndim > 3 or image.shape[-2:] != flagged.shape):
        image = None
    return _Panel(flagged, truth, image, title)
