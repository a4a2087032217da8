"""``LesionLoss``, which counts a target's connected parts where the other losses of masks count its pixels."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import ndimage
from torch import Tensor

from lightning_crc.functional.limits import TOLERANCE, chunk_size
from lightning_crc.functional.scores import class_log_odds
from lightning_crc.losses.counted import Confusion, misses
from lightning_crc.losses.description import Description, Share
from lightning_crc.losses.inputs import Shape, shape_error, without_axis
from lightning_crc.losses.loss_curves import LossCurves
from lightning_crc.losses.mask_rows import add_up_units
from lightning_crc.losses.segmentation import FNRLoss, SegmentationLoss
from lightning_crc.losses.table import Table

_OF_SLICES = ("unit", "slices", "bad_label", "bad_labels")  # What `add_up_units` needs to count a unit's slices.


class LesionLoss(SegmentationLoss):
    """The share of an image's lesions that a mask misses. A small lesion counts as much as a large one.

    Use it to say "on average, at most 10% of a new scan's lesions are missed". A lesion is a connected part of the
    target, in 2-D or 3-D, and corners connect. For each example:

        loss = lesions with less than `overlap` of their pixels flagged / all lesions, and 0 where there is none

    An example is one image or volume, and a pixel is flagged where its score is above the threshold. With ``unit=`` in
    ``update``, an example is a whole unit, such as a patient, whose counts are added up. Lesions are still found
    within each image, so one that crosses five slices counts five times, unless you pass the volume.

    The guarantee of ``calibrate(loss, alpha)`` is proved, for new examples that are like the calibration data.
    ``update`` copies the target and the lesions' scores to the host, where SciPy finds the parts.

    Shapes, for N examples and C classes, where ``...`` are the pixels:

    - ``"binary"``: ``preds`` and a 0/1 ``target`` are each ``(N, ...)`` or ``(N, 1, ...)``.
    - ``"multiclass"``: ``preds`` is ``(N, C, ...)``, and ``target`` has labels ``(N, ...)`` or is one-hot and shaped
      like ``preds``. The threshold is on each softmax probability.
    - ``"multilabel"``: ``preds`` and a 0/1 ``target`` are both ``(N, C, ...)``.
    - ``compute`` gives ``LossCurves``, whose ``losses`` at m thresholds are ``(N, m)``, or ``(N, C, m)`` where each
      class has its own threshold.

    Args:
        task: ``"binary"``, ``"multiclass"`` for classes that exclude each other, or ``"multilabel"``.
        overlap: The share of a lesion that must be flagged for it to count as found, above 0 and at most 1.
        kwargs: ``num_classes``, ``class_dim``, ``classes``, ``per_class``, ``empty``, ``thresholds``, ``from_logits``,
            ``scale``, ``ignore_index`` and ``validate_args``, as for ``FNRLoss`` on masks and with the same defaults.
            Others are passed to ``torchmetrics.Metric``.

    Examples:
        >>> import torch
        >>> from lightning_crc import LesionLoss
        >>> target = torch.tensor([[[1, 1, 0, 0], [1, 1, 0, 1]]])  # One image, with lesions of 4 pixels and of 1.
        >>> preds = torch.tensor([[[0.9, 0.7, 0.1, 0.1], [0.4, 0.4, 0.1, 0.3]]])
        >>> loss = LesionLoss(overlap=0.5, thresholds=[0.2, 0.5, 0.8], from_logits=False)
        >>> loss.update(preds, target)
        >>> curves = loss.compute()
        >>> curves.thresholds.tolist()  # The first is added: it flags everything, so it is always safe.
        [-inf, 0.2, 0.5, 0.8]
        >>> curves.losses.tolist()
        [[0.0, 0.0, 0.5, 1.0]]
    """

    _description = replace(
        FNRLoss._description,
        name="lesion",
        risk="share of lesions missed",
        share=Share("the lesions", "are missed"),
        unit_caveat="where a lesion counts once for each example, such as a slice, that it crosses",
        label="Lesions missed",
        default_method="proved",
    )
    # The number of lesions, shape (N, C), and of those found at each threshold, shape (N, C, m). "slices" counts
    # a row's examples that are flat and have a lesion.
    _column_names = (*SegmentationLoss._column_names, "lesions", "found", "slices")
    _optional = (*SegmentationLoss._optional, "slices")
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
        definition = f"A lesion counts as found when {100 * self.overlap:g}% of it is flagged."
        return replace(super()._describe(), caveat=definition)

    def _sides(self, preds: Shape) -> Shape:
        """Give the size in pixels of one example of a batch. A binary task's channel stays, as a side of 1."""
        if self.task == "binary":
            return preds[1:]
        return without_axis(preds, self.class_dim)[1:]

    def _check_shapes(self, preds: Shape, target: Shape) -> None:
        super()._check_shapes(preds, target)
        sides = self._sides(preds)
        if len(sides) < 2 or sum(side > 1 for side in sides) > 3:
            raise shape_error(preds, target, "Lesions need images or volumes, with 2 or 3 dimensions of pixels")

    def _measure(self, preds: Tensor, target: Tensor) -> Iterator[Table]:
        # Without its sides of 1, an image with a channel is an image and not a thin volume.
        sides = [side for side in self._sides(preds.shape) if side > 1] or [1]
        scores, labels = self._classes_first(preds, target.float().cpu())
        examples = zip(scores, labels, strict=True)
        for table in super()._measure(preds, target):
            per_example = [self._count_lesions(*example, sides) for example in islice(examples, len(table))]
            counts = torch.from_numpy(np.stack(per_example)).to(preds.device)
            lesions = counts[..., 0].long()
            slices = (lesions.sum(1) > 0).long() * (len(sides) < 3)
            yield table.plus(lesions=lesions, found=counts[..., 1:], slices=slices)

    def _build(self, table: Table, description: Description) -> LossCurves:
        if "unit" in table and "slices" in table:
            description.warnings += _slice_warnings(add_up_units(table.only(_OF_SLICES))["slices"])
        return super()._build(table, description)

    def _count_lesions(self, preds: Tensor, target: Tensor, sides: list[int]) -> NDArray:
        """Give a row for each class of one example: its number of lesions, then the number found at each threshold.

        They share one array so that they reach the device in one copy.
        """
        counts = np.zeros((self._channels, 1 + len(self._grid.cuts)), np.int32)
        if self.task != "multiclass" and self.ignore_index == 1:  # Every pixel of a lesion is ignored.
            return counts
        labels = target.numpy().reshape(-1, *sides)
        with_corners = np.ones([3] * len(sides))
        for index in range(self._channels):
            mask = self._mask_of_class(labels, index)
            lesion_of_pixel = ndimage.label(mask, with_corners)[0][mask]
            scores = self._scores_at(preds.reshape(self._channels, -1), index, np.flatnonzero(mask))
            deciding = _deciding_scores(scores, lesion_of_pixel, self.overlap)
            counts[index, 0] = len(deciding)
            counts[index, 1:] = len(deciding) - _count_missed(deciding, self._grid.cuts)
        return counts

    def _mask_of_class(self, labels: NDArray, index: int) -> NDArray:
        """Give where a class is, from a 0/1 channel for each class or from one channel of class numbers."""
        if len(labels) == self._channels:
            return labels[index] == 1
        return labels[0] == index

    def _scores_at(self, preds: Tensor, index: int, pixels: NDArray) -> NDArray:
        """Give one class's scores at some pixels, on the grid's scale, from outputs of shape ``(C, P)``."""
        places = torch.from_numpy(pixels).to(preds.device)
        if self.task != "multiclass" or not self.from_logits:
            return preds[index, places].float().cpu().numpy()
        chunks = places.split(max(1, chunk_size(preds.device) // len(preds)))
        return torch.cat([class_log_odds(preds[None, :, chunk])[0, index] for chunk in chunks]).cpu().numpy()

    def _confusion(self, table: Table) -> Confusion:
        no_false_positives = table["found"][..., :1] * 0
        return Confusion(table["found"], no_false_positives, table["lesions"])


def _slice_warnings(slices: Tensor) -> tuple[str, ...]:
    """Warn where units have lesions in several flat images, which may be slices of the same lesions."""
    with_several = int((slices > 1).sum())
    if not with_several:
        return ()
    return (
        f"{with_several:,} of {len(slices):,} units have lesions in several 2-D images. If those are slices, a lesion "
        "counts once for each slice that it crosses, so small ones count for little and far more of them may be "
        "missed. Pass whole volumes, of shape (N, D, H, W), to count each lesion once.",
    )


def _deciding_scores(scores: NDArray, lesion_of_pixel: NDArray, overlap: float) -> NDArray:
    """Give one score for each lesion, sorted. Lesions are numbered from 1.

    A lesion that needs k flagged pixels is found exactly where the k-th highest of its scores is flagged.
    """
    sizes = np.bincount(lesion_of_pixel)[1:]
    needed = np.maximum(1, np.ceil(overlap * sizes - TOLERANCE)).astype(int)
    by_lesion_then_score = scores[np.lexsort((scores, lesion_of_pixel))]
    ends = np.cumsum(sizes)
    return np.sort(by_lesion_then_score[ends - needed])


def _count_missed(deciding: NDArray, cuts: NDArray) -> NDArray:
    """Count the sorted scores that each cut does not flag. The cut −inf flags everything, even a score of −inf."""
    return np.where(cuts == -np.inf, 0, np.searchsorted(deciding, cuts, side="right"))
