"""The part of the validity study on detectors: false boxes, giving up on misses, and skipping images with no box.

Calibration sets are images drawn with replacement from a file. A rule is judged on the whole file, by pycocotools.
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch

from benchmarks import coco, data
from benchmarks.pages import Findings, run_study
from benchmarks.populations import Mean, draw_rows
from benchmarks.validity import DELTA
from lightning_crc import CalibrationWarning, FDRLoss, FNRLoss, calibrate

IOU = 0.5
IMAGES = 500
ALPHA = 0.1
MISS_TARGETS = (("VOC", 0.1), ("VOC", 0.15), ("WIDER", 0.1))
SKIP_IMAGES = 2000
SKIP_ALPHA = 0.2
SKIP_CLASSES = ("person", "car", "dog", "bottle")
SKIP_SETTINGS = (("zero", "crc-c"), ("skip", "crc-c"), ("skip", "ltt"))
OPTIONS = {"proved": {}, "crc-c": {"n_bootstrap": 200, "progress": False}, "ltt": {"delta": DELTA, "p_value": "gaffke"}}
SKIP_THRESHOLDS = 201
SKIP_TIMES_FEWER_DRAWS = 5  # These samples are larger, and need a bootstrap.


class Detector(NamedTuple):
    preds: list
    target: list
    judged: coco.Judged

    @classmethod
    def read(cls, name, classes):
        preds, target = data.detections(name)
        return cls(preds, target, coco.judge(preds, target, classes, [IOU])[IOU])


class Rule(NamedTuple):
    """What one calibration set led to, with its counts on the whole file."""

    counts: coco.Counts
    gave_up: bool


def curves_of(loss, preds, target):
    loss.update(preds, target)
    return loss.compute()


def rules_on(curves, judged, n, draws, alpha, method, label=None):
    rules = []
    for rows in draw_rows(len(judged.objects), n, draws):
        record = calibrate(curves.select(torch.from_numpy(rows)), alpha, method=method, **OPTIONS[method])
        rules.append(Rule(judged.counts(record.cut, label), record.status == "unreachable"))
    return rules


def is_broken(method, risks, alpha):
    """Tell whether the true risks of many rules contradict a method's proof."""
    if method == "ltt":
        return Mean.of(risks > alpha).is_clearly_above(DELTA)
    return method == "proved" and Mean.of(risks).is_clearly_above(alpha)


def false_boxes_study(detectors, draws):
    heading = ["Data", "Right, false and objects at 0.5", "Floor of FNR", "True FDR", "Share of all objects found"]
    rows = [[*heading, "Mean recall of an image"]]
    broken = []
    for name, (preds, target, judged) in detectors.items():
        rules = rules_on(curves_of(FDRLoss("detection"), preds, target), judged, IMAGES, draws, ALPHA, "proved")
        risks = np.array([rule.counts.fdr.mean() for rule in rules])
        found = Mean.of([rule.counts.right.sum() / rule.counts.objects.sum() for rule in rules])
        recall = Mean.of([1 - rule.counts.fnr.mean() for rule in rules])
        totals = "; ".join(f"{column.sum():,}" for column in judged.counts(0.5))
        floor = judged.counts(-np.inf).fnr.mean()
        rows.append([name, totals, f"{floor:.4f}", str(Mean.of(risks)), str(found), str(recall)])
        if is_broken("proved", risks, ALPHA):
            broken.append(f"the FDR of {name}")
    return Findings({"false boxes": rows}, broken)


def giving_up_study(detectors, draws):
    rows = [["Data", "α", "Method", "Samples that reach α", "Their true FNR", "With giving up as 0", "Above α"]]
    broken = []
    for name, alpha in MISS_TARGETS:
        preds, target, judged = detectors[name]
        curves = curves_of(FNRLoss("detection"), preds, target)
        for method in ("proved", "ltt"):
            rules = rules_on(curves, judged, IMAGES, draws, alpha, method)
            has_reached = np.array([not rule.gave_up for rule in rules])
            risks = has_reached * np.array([rule.counts.fnr.mean() for rule in rules])
            of_reached = str(Mean.of(risks[has_reached])) if has_reached.sum() > 1 else ""
            figures = [f"{has_reached.mean():.1%}", of_reached, str(Mean.of(risks)), f"{np.mean(risks > alpha):.1%}"]
            rows.append([name, f"{alpha:g}", f"`{method}`", *figures])
            if is_broken(method, risks, alpha):
                broken.append(f"`{method}` for the FNR of {name} at {alpha:g}")
    return Findings({"giving up": rows}, broken)


def of_class(images, label):
    return [{key: value[image["labels"] == label] for key, value in image.items()} for image in images]


def fdr_where_kept(counts):
    return counts.fdr.sum() / max(1, np.count_nonzero(counts.right + counts.false))


def skipping_study(detectors, draws):
    heading = ["Class", "`empty`", "Method", "Keeps any box", "True FDR of images with boxes"]
    rows = [[*heading, "Share of boxes that are right"]]
    broken = []
    preds, target, judged = detectors["VOC"]
    draws = max(2, draws // SKIP_TIMES_FEWER_DRAWS)
    for name in SKIP_CLASSES:
        label = data.voc_classes().index(name)
        boxes = of_class(preds, label)
        objects = of_class(target, label)
        for empty, method in SKIP_SETTINGS:
            curves = curves_of(FDRLoss("detection", empty=empty, thresholds=SKIP_THRESHOLDS), boxes, objects)
            rules = rules_on(curves, judged, SKIP_IMAGES, draws, SKIP_ALPHA, method, label)
            risks = np.array([fdr_where_kept(rule.counts) for rule in rules])
            right = np.array([rule.counts.right.sum() for rule in rules])
            kept = right + [rule.counts.false.sum() for rule in rules]
            keeps = kept > 0
            figures = ["", ""]
            if keeps.sum() > 1:
                figures = [str(Mean.of(risks[keeps])), str(Mean.of(right[keeps] / kept[keeps]))]
            rows.append([name, f'`"{empty}"`', f"`{method}`", f"{keeps.mean():.0%}", *figures])
            if is_broken(method, risks, SKIP_ALPHA):
                broken.append(f"skipping for the class {name}")
    return Findings({"skipping": rows}, broken)


def run(draws):
    detectors = {"VOC": Detector.read(data.VOC, len(data.voc_classes())), "WIDER": Detector.read(data.WIDER, 1)}
    studies = (false_boxes_study, giving_up_study, skipping_study)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        return Findings.of_all([study(detectors, draws) for study in studies])


if __name__ == "__main__":
    run_study(run, __doc__, draws=500)
