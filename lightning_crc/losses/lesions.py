"""The share of a target's connected parts that are missed."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from lightning_crc.functional.limits import TOLERANCE, chunk_size
from lightning_crc.functional.scores import class_log_odds
from lightning_crc.losses.counted import misses
from lightning_crc.losses.description import Description
from lightning_crc.losses.inputs import Shape, shape_error, without_axis
from lightning_crc.losses.segmentation import FNRLoss, SegmentationLoss
from lightning_crc.losses.table import Table


class LesionLoss(SegmentationLoss):
    """The share of lesions with less than ``overlap`` of their pixels flagged, and 0 where there is none.

    A lesion is a connected part of the target, in 2-D or 3-D, and corners connect. ``update`` copies the target and the
    lesions' scores to the host, where SciPy finds the parts. See ``SegmentationLoss`` for the other arguments.

    >>> preds, target = torch.tensor([[[3.0, -3.0, -3.0, -3.0]]]), torch.tensor([[[1, 1, 0, 1]]])
    >>> LesionLoss(overlap=0.5, thresholds=[0.5])(preds, target).losses.tolist()
    [[0.0, 0.5]]
    """

    _description = replace(
        FNRLoss._description,
        name="lesion",
        risk="share of lesions missed",
        promise="at most {most} of a new {unit}'s lesions are missed",
        label="Lesions missed",
        default_method="proved",
    )
    _column_names = (*SegmentationLoss._column_names, "lesions", "found")
    _fraction = staticmethod(misses)

    def __init__(self, task: str = "binary", *, overlap: float = 0.1, **kwargs: Any) -> None:
        if isinstance(overlap, bool) or not isinstance(overlap, Real) or not 0 < overlap <= 1:
            raise ValueError(
                f"`overlap` must be above 0 and at most 1, but it is {overlap!r}. To count a lesion as found by any "
                "one pixel, pass a tiny share such as 1e-9."
            )
        self.overlap: float = float(overlap)
        self._own_settings = {"overlap": self.overlap}
        super().__init__(task, **kwargs)

    def _describe(self) -> Description:
        described = super()._describe()
        found = f"A lesion counts as found when {100 * self.overlap:g}% of it is flagged."
        return replace(described, caveat=f"{found} {described.caveat}")

    def _check_shapes(self, preds: Shape, target: Shape) -> None:
        super()._check_shapes(preds, target)
        sides = (preds if self.task == "binary" else without_axis(preds, self.class_dim))[1:]
        if len(sides) < 2 or sum(side > 1 for side in sides) > 3:
            raise shape_error(preds, target, "Lesions need images or volumes, with 2 or 3 dimensions of pixels")

    def _measure(self, preds: Tensor, target: Tensor) -> Iterator[Table]:
        examples = zip(*self._classes_first(preds, target.float().cpu()), strict=True)
        for table in super()._measure(preds, target):
            counts = np.stack([self._count_found(*next(examples)) for _ in range(len(table))])
            found = torch.from_numpy(counts).to(preds.device)
            yield table.plus(lesions=found[..., 0].long(), found=found[..., 1:])

    def _count_found(self, preds: Tensor, target: Tensor) -> NDArray:
        """Give each class's number of lesions in one example, and then the number found at each threshold."""
        classes, cuts = self.num_classes or 1, self._grid.cuts
        sides = [side for side in (preds.shape if self.task == "binary" else preds.shape[1:]) if side > 1] or [1]
        labels, counts = target.numpy().reshape(-1, *sides), np.zeros((classes, 1 + len(cuts)), np.int32)
        for index in range(classes):
            mask = labels[index] == 1 if len(labels) == classes else labels[0] == index
            if self.task != "multiclass" and self.ignore_index == 1:
                continue
            parts = ndimage.label(mask, np.ones([3] * len(sides)))[0][mask]
            scores = self._scores_at(preds.reshape(classes, -1), index, np.flatnonzero(mask))
            # A lesion is found exactly where the k-th highest of its scores is flagged.
            sizes = np.bincount(parts)[1:]
            needed = np.maximum(1, np.ceil(self.overlap * sizes - TOLERANCE)).astype(int)
            deciding = np.sort(scores[np.lexsort((scores, parts))][np.cumsum(sizes) - needed])
            missed = np.where(cuts == -np.inf, 0, np.searchsorted(deciding, cuts, side="right"))
            counts[index] = len(sizes) - np.append(0, missed)
        return counts

    def _scores_at(self, preds: Tensor, index: int, pixels: NDArray) -> NDArray:
        places = torch.from_numpy(pixels).to(preds.device)
        if self.task != "multiclass" or not self.from_logits:
            return preds[index, places].float().cpu().numpy()
        chunks = places.split(max(1, chunk_size(preds.device) // len(preds)))
        return torch.cat([class_log_odds(preds[None, :, chunk])[0, index] for chunk in chunks]).cpu().numpy()

    def _counts(self, table: Table) -> tuple[Tensor, Tensor, Tensor]:
        return table["found"], table["found"][..., :1] * 0, table["lesions"]
