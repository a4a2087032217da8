"""The share that a stored rule flags in each new example, and the range that the calibration leaves for its mean.

This is all that the shift alarm needs, and none of it needs a label.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import beta
from torch import Tensor

from lightning_crc.calibration.box_rule import BoxRule, Detections
from lightning_crc.calibration.own_loss import built_in_class, loss_arguments
from lightning_crc.calibration.per_class import costs_of_class, is_per_class
from lightning_crc.calibration.result import Calibration
from lightning_crc.losses.inputs import as_tensor
from lightning_crc.losses.shares import FlaggedShare, SharePart
from lightning_crc.monitoring.tallies import tallies_of

_WIDENING = 1.5  # Of the odds.


class ShareRange(NamedTuple):
    """The share in calibration, and the limits beyond which the data has changed."""

    share: float
    lower: float
    upper: float


def share_range(record: Calibration, index: int, level: float) -> ShareRange | None:
    """Bound a class's share from both sides, each at ``level``, and widen the bounds. None if it is not known."""
    parts = record.shares[index] if record.shares is not None else _share_of_older(record, index)
    if not parts:
        return None
    share = lower = upper = 0.0
    for part in parts:
        part_lower, part_upper = _clopper_pearson(part, level / len(parts))
        share += part.weight * part.share
        lower += part.weight * part_lower
        upper += part.weight * part_upper
    return ShareRange(share, _with_odds_times(lower, 1 / _WIDENING), _with_odds_times(upper, _WIDENING))


def _clopper_pearson(part: SharePart, level: float) -> tuple[float, float]:
    flagged = part.share * part.n
    others = part.n - flagged
    lower = float(beta.ppf(level, flagged, others + 1)) if flagged > 0 else 0.0
    upper = float(beta.isf(level, flagged + 1, others)) if others > 0 else 1.0
    return lower, upper


def _with_odds_times(share: float, factor: float) -> float:
    return min(1.0, factor * share / (factor * share + 1 - share))


def _share_of_older(record: Calibration, index: int) -> FlaggedShare:
    """Take the share from the cost in a record of format 1 or 2, if that was measured on all examples and items."""
    if built_in_class(record) is not None:
        arguments = loss_arguments(record)
        if arguments.get("ignore_index") is not None or arguments.get("empty") == "skip":
            return ()
    costs = costs_of_class(record.cost, index)
    share = costs.get("flagged", costs.get("acceptance", record.acceptance))
    if "set_size" in costs and record.num_classes:
        share = costs["set_size"] / record.num_classes
    if share is None or not record.n:
        return ()
    return (SharePart(share, record.n),)


def tallies_of_decisions(record: Calibration, decisions: Tensor | list[Tensor]) -> NDArray:
    """Count the flagged items of what ``predict`` gave, shape ``(N, C, 3)``."""
    if isinstance(decisions, list):
        return np.concatenate([tallies_of_decisions(record, example[None]) for example in decisions])
    if record.rule == "selective":
        decisions = decisions >= 0
    if not is_per_class(record) and record.classes is None:
        decisions = decisions[:, None]
    elif decisions.ndim > 2:
        decisions = decisions.movedim(record.class_dim, 1)
    by_item = decisions.reshape(*decisions.shape[:2], -1)
    flagged = by_item.sum(2).cpu().numpy()
    return _pooled_as_calibrated(record, flagged, np.full(flagged.shape, by_item.shape[2]))


def tallies_of_boxes(record: Calibration, rule: BoxRule, detections: Detections) -> NDArray:
    """Count each image's kept boxes, shape ``(N, C, 3)``."""
    classes = record.num_classes or 1
    kept = np.zeros((len(detections), classes))
    boxes = np.zeros_like(kept)
    for row, image in enumerate(detections):
        is_kept = rule.keeps(image).cpu().numpy()
        labels = _labels_of(image, len(is_kept), classes)
        kept[row] = np.bincount(labels, is_kept, classes)
        boxes[row] = np.bincount(labels, minlength=classes)
    return _pooled_as_calibrated(record, kept, boxes)


def _labels_of(image: Any, boxes: int, classes: int) -> NDArray:
    if classes == 1:
        return np.zeros(boxes, int)
    return as_tensor(image["labels"], "labels").to("cpu", torch.long).reshape(-1).numpy()


def _pooled_as_calibrated(record: Calibration, flagged: NDArray, items: NDArray) -> NDArray:
    """Where the classes share one threshold, add up those that it controls."""
    tallies = tallies_of(flagged, items, 1)
    if is_per_class(record):
        return tallies
    if record.classes is not None:
        tallies = tallies[:, list(record.classes)]
    return tallies.sum(1, keepdims=True)
