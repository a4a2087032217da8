"""What a detector's rule did to the held-out boxes: by class, and drawn on a few images. ``held_out`` adds both."""

import math
from itertools import islice
from pathlib import Path

import torch
from torch import Tensor

from lightning_crc import Calibration
from lightning_crc.calibration.per_class import is_per_class
from lightning_crc.drawing.boxes import BoxPanel, DrawnBox, Kind, draw_boxes
from lightning_crc.experiments.coco.images import image_file
from lightning_crc.experiments.errors import some
from lightning_crc.experiments.imaging.images import read_image
from lightning_crc.experiments.measuring import BoxSplit
from lightning_crc.experiments.reports.cells import percent
from lightning_crc.experiments.reports.report import Report, Row, Section
from lightning_crc.functional.matching import match
from lightning_crc.losses.box_inputs import join_images

_MOST_PANELS = 6
_MOST_DROPPED = 5  # Of an image. A detector may give hundreds.
_LONGEST_TITLE = 36


def add_boxes(report: Report, calibration: Calibration, split: BoxSplit) -> None:
    """Add the table by class where all share one threshold, and the picture where the images are at hand."""
    if not is_per_class(calibration) and len(split.data.info.class_names) > 1:
        report.sections.append(_by_class(calibration, split))
    if split.data.folder is not None:
        _add_picture(report, calibration, split, split.data.folder)


def _by_class(calibration: Calibration, split: BoxSplit) -> Section:
    data = split.data
    kept = calibration.predict([data.found[index] for index in split.indices])
    batch = join_images(kept, [data.true[index] for index in split.indices])
    verdicts = match(batch.boxes, batch.objects, split.iou_threshold)
    names = data.info.class_names

    def count(labels: Tensor) -> list[int]:
        return labels.long().bincount(minlength=len(names)).tolist()

    objects = count(batch.objects.labels[~batch.objects.is_crowd])
    right = count(batch.boxes.labels[verdicts.is_right])
    false = count(batch.boxes.labels[verdicts.is_false])
    rows: list[Row] = []
    for place, name in enumerate(names):
        if not objects[place] and not false[place]:
            continue
        row: Row = {"class": name, "objects": objects[place], "right boxes": right[place], "false boxes": false[place]}
        row["false among kept"] = _share(false[place], right[place] + false[place])
        row["objects missed"] = _share(objects[place] - right[place], objects[place])
        rows.append(row)
    note = (
        "The boxes that the one threshold keeps, summed over the held-out images. The promise is about a mean over "
        "images, and about no one class: for a threshold and a promise for each, set loss.per_class=true."
    )
    return Section("Held-out boxes by class", rows, note)


def _share(part: int, whole: int) -> str:
    return percent(part / whole if whole else math.nan)


def _add_picture(report: Report, calibration: Calibration, split: BoxSplit, folder: Path) -> None:
    """An image that cannot be read costs its panel, and not the report."""
    data = split.data
    with_objects_first = sorted(split.indices, key=lambda index: not len(data.true[index]["boxes"]))
    files = ((index, image_file(folder, data.info.names[index])) for index in with_objects_first)
    at_hand = ((index, file) for index, file in files if file is not None)
    panels = []
    unread = []
    for index, file in islice(at_hand, _MOST_PANELS):
        try:
            pixels = read_image(file).transpose(1, 2, 0)
        except (ValueError, OSError):
            unread.append(file)
            continue
        size = data.sizes[index]
        if size.isnan().any():
            size = torch.tensor([pixels.shape[1], pixels.shape[0]])
        width, height = size.tolist()
        title = data.info.names[index][-_LONGEST_TITLE:]
        panels.append(BoxPanel(title, pixels, width, height, _drawn_boxes(calibration, split, index)))
    if unread:
        report.warnings.append(f"{some(unread)} could not be read, and are not drawn. No figure depends on them.")
    if panels:
        caption = (
            f"The rule on the first {len(panels)} held-out images. Of each one's dropped boxes, the {_MOST_DROPPED} "
            "with the highest scores are shown."
        )
        report.add_figure("overlays", draw_boxes(panels), caption)


def _drawn_boxes(calibration: Calibration, split: BoxSplit, index: int) -> list[DrawnBox]:
    names = split.data.info.class_names
    found = split.data.found[index]
    true = split.data.true[index]
    drawn = []
    for xywh, label, is_crowd in zip(true["boxes"].tolist(), true["labels"].tolist(), true["iscrowd"], strict=True):
        suffix = " (crowd)" if is_crowd else ""
        drawn.append(DrawnBox("true object", xywh, names[label] + suffix))

    batch = join_images([found], [true])
    verdicts = match(batch.boxes, batch.objects, split.iou_threshold)
    numbered = found | {"rows": torch.arange(len(found["scores"]))}
    kept = calibration.predict([numbered])[0]["rows"].tolist()
    for row in kept:
        kind: Kind = "kept, in a crowd"
        if verdicts.is_right[row]:
            kind = "kept, right"
        elif verdicts.is_false[row]:
            kind = "kept, false"
        caption = f"{names[int(found['labels'][row])]} {found['scores'][row]:.2f}"
        drawn.append(DrawnBox(kind, found["boxes"][row].tolist(), caption))
    dropped = [row for row in found["scores"].argsort(descending=True).tolist() if row not in kept]
    return drawn + [DrawnBox("dropped", found["boxes"][row].tolist()) for row in dropped[:_MOST_DROPPED]]
