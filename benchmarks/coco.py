"""Boxes as pycocotools judges them: the reference of the detection tests, the validity study and the benchmark."""

import contextlib
import io
import math
from typing import NamedTuple

import numpy as np
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval


class Counts(NamedTuple):
    """For each image: the right and the false boxes that are kept, and the objects that are no crowds."""

    right: np.ndarray
    false: np.ndarray
    objects: np.ndarray

    @property
    def fdr(self):
        return self.false / (self.right + self.false).clip(min=1)

    @property
    def fnr(self):
        return (self.objects - self.right) / self.objects.clip(min=1)

    @property
    def dice(self):
        return (self.objects - self.right + self.false) / (self.objects + self.right + self.false).clip(min=1)


class Judged(NamedTuple):
    """A row for each box that counts, and the number of objects of each image and class."""

    image: np.ndarray
    label: np.ndarray
    score: np.ndarray
    is_right: np.ndarray
    objects: np.ndarray

    def counts(self, cut, label=None):
        """Count the boxes above a cut, of one class or of all."""
        is_kept = self.score > cut
        objects = self.objects.sum(1)
        if label is not None:
            is_kept &= self.label == label
            objects = self.objects[:, label]
        right = np.bincount(self.image[is_kept & self.is_right], minlength=len(objects))
        false = np.bincount(self.image[is_kept & ~self.is_right], minlength=len(objects))
        return Counts(right, false, objects)


def _as_coco(images, classes):
    annotations = []
    for index, image in enumerate(images):
        columns = {key: value.tolist() for key, value in image.items()}
        for row, (left, top, right, bottom) in enumerate(columns["boxes"]):
            annotation = {
                "id": len(annotations) + 1,  # To pycocotools, 0 means no match.
                "image_id": index,
                "category_id": columns["labels"][row],
                "bbox": [left, top, right - left, bottom - top],
                "area": 1,
                "iscrowd": 0,
            }
            if "iscrowd" in columns:
                annotation["iscrowd"] = int(columns["iscrowd"][row])
            if "scores" in columns:
                annotation["score"] = columns["scores"][row]
            annotations.append(annotation)
    coco = COCO()
    coco.dataset = {
        "images": [{"id": index} for index in range(len(images))],
        "categories": [{"id": label} for label in range(classes)],
        "annotations": annotations,
    }
    coco.createIndex()
    return coco


def silently(work, *arguments):
    with contextlib.redirect_stdout(io.StringIO()):
        return work(*arguments)


def evaluator(preds, target, classes, ious):
    """Set up pycocotools for boxes given by their corners, with one area range and no limit on an image's boxes."""
    evaluation = COCOeval(silently(_as_coco, target, classes), silently(_as_coco, preds, classes), "bbox")
    evaluation.params.iouThrs = np.array(ious)
    evaluation.params.areaRng = [[0, math.inf]]
    evaluation.params.areaRngLbl = ["all"]
    evaluation.params.maxDets = [10**9]
    return evaluation


def judge(preds, target, classes, ious):
    """Give a ``Judged`` for each IoU."""
    evaluation = evaluator(preds, target, classes, ious)
    silently(evaluation.evaluate)
    cells = [cell for cell in evaluation.evalImgs if cell is not None]
    objects = np.zeros((len(target), classes), dtype=int)
    for cell in cells:
        objects[cell["image_id"], cell["category_id"]] = np.count_nonzero(cell["gtIgnore"] == 0)
    image = np.array([cell["image_id"] for cell in cells for _ in cell["dtIds"]], dtype=int)
    label = np.array([cell["category_id"] for cell in cells for _ in cell["dtIds"]], dtype=int)
    score = np.array([score for cell in cells for score in cell["dtScores"]], dtype=np.float32)
    no_boxes = np.zeros((len(ious), 0))
    is_matched = np.hstack([no_boxes, *(cell["dtMatches"] for cell in cells)]) > 0
    is_counted = np.hstack([no_boxes, *(cell["dtIgnore"] for cell in cells)]) == 0
    return {
        iou: Judged(image[rows], label[rows], score[rows], matched[rows], objects)
        for iou, matched, rows in zip(ious, is_matched, is_counted, strict=True)
    }
