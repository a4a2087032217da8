"""Time and memory of a detection loss, against pycocotools on the same boxes."""

import torch

from benchmarks import coco, data
from benchmarks.scale import MIB
from benchmarks.timing import duration, extra_memory, ratio_row, row, seconds
from lightning_crc import FDRLoss

VOC_CLASSES = 20
BATCH = 16


def _curves(preds, target, batch=None, **options):
    """Do all the work from boxes to the losses at every threshold, by default in one ``update``."""
    loss = FDRLoss("detection", **options)
    batch = batch or len(preds)
    for start in range(0, len(preds), batch):
        loss.update(preds[start : start + batch], target[start : start + batch])
    return loss.compute()


def _on(device, images):
    return [{key: value.to(device) for key, value in image.items()} for image in images]


def _against_pycocotools(preds, target, device):
    evaluation = coco.evaluator(preds, target, VOC_CLASSES, [0.5])
    baseline = seconds(lambda: coco.silently(evaluation.evaluate), 2, pick=min)

    def time_with(**options):
        return seconds(lambda: _curves(preds, target, **options), 3, device)

    ratio_row("VOC boxes, all thresholds", time_with(), baseline, "pycocotools", 5)
    others = {
        f"in batches of {BATCH}": {"batch": BATCH},
        "for each of 20 classes": {"num_classes": VOC_CLASSES},
        "for each class, 101 thresholds": {"num_classes": VOC_CLASSES, "thresholds": 101},
    }
    for work, options in others.items():
        ours = time_with(**options)
        row(f"The same, {work}", duration(ours), f"{baseline / ours:.1f} x pycocotools")


def _growth(preds, target, device):
    small = seconds(lambda: _curves(preds, target), 3, device)
    large = seconds(lambda: _curves(10 * preds, 10 * target), 2, device)
    work = f"VOC boxes, images from {len(preds):,} to {10 * len(preds):,}"
    row(work, duration(large), f"{large / small:.1f} x the time", "15 x", large <= 15 * small)


def _one_full_image(work, spread, device):
    """Time one image of one class. Its boxes are 50 to 60 pixels wide, and start within ``spread`` pixels."""

    def scattered(count):
        start = spread * torch.rand(count, 2, device=device)
        boxes = torch.cat([start, start + 50 + 10 * torch.rand_like(start)], 1)
        return {"boxes": boxes, "labels": torch.zeros(count, dtype=torch.long, device=device)}

    preds = [scattered(5000) | {"scores": torch.rand(5000, device=device)}]
    target = [scattered(2000)]
    memory = extra_memory(lambda: _curves(preds, target), device)
    ours = seconds(lambda: _curves(preds, target), 1, device)
    row(work, duration(ours), f"{memory / MIB:,.0f} MiB", "1 GB", not memory >= 1e9)


def detection(device):
    preds, target = (_on(device, side) for side in data.detections(data.VOC))
    _against_pycocotools(preds, target, device)
    _growth(preds, target, device)
    _one_full_image("An image with 2,000 objects and 5,000 boxes", 1000, device)
    _one_full_image("The same, where every box overlaps every object", 2, device)
