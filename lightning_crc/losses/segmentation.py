"""Losses of flagged pixels or labels, each plain arithmetic on true and false positives."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_crc.functional.counts import count_outcomes
from lightning_crc.functional.grid import SafeEnd
from lightning_crc.functional.limits import widest_float
from lightning_crc.losses.base import Checks
from lightning_crc.losses.gridded import GridLoss
from lightning_crc.losses.inputs import check_choice, check_whole_number, shape_error, without_channel
from lightning_crc.losses.outcomes import SAFE_END_METHODS, LossCurves, Origin, Rule

_RULES: dict[str, Rule] = {"binary": "threshold", "multiclass": "multiclass", "multilabel": "multilabel"}


class SegmentationLoss(GridLoss):
    """A loss for each image, and for each class where there are several.

    Args:
        task: ``"binary"`` takes ``preds`` and a 0/1 ``target`` of shape ``(N, ...)`` or ``(N, 1, ...)``.
            ``"multiclass"`` takes ``(N, C, ...)`` and labels ``(N, ...)``, and thresholds each softmax probability.
            ``"multilabel"`` takes ``(N, C, ...)`` for both.
        num_classes: C, for the last two tasks.
        per_class: Whether each class gets its own threshold. If not, one controls the mean over classes.
        thresholds: None for a grid that resolves both tails, an int for that many even probabilities, or the values.
        from_logits: Whether ``preds`` holds logits or probabilities.
        ignore_index: The label of pixels to leave out.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.
    """

    _methods: tuple[str, ...]
    _safe_end: SafeEnd = None

    def __init__(
        self,
        task: str = "binary",
        *,
        num_classes: int | None = None,
        per_class: bool = True,
        thresholds: int | Sequence[float] | Tensor | None = None,
        from_logits: bool = True,
        ignore_index: int | None = None,
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        check_choice("task", task, _RULES)
        check_choice("per_class", per_class, (True, False))
        if task != "binary":
            num_classes = check_whole_number("num_classes", num_classes, 2 if task == "multiclass" else 1)
        elif num_classes not in (None, 1):
            raise ValueError(f"`num_classes={num_classes}` needs `task='multiclass'` or `task='multilabel'`.")
        settings = {"task": task, "num_classes": num_classes, "per_class": per_class}
        columns = (num_classes or 1) if per_class else 1
        super().__init__(
            thresholds, self._safe_end, columns, settings, from_logits, ignore_index, validate_args, **kwargs
        )
        self.task = task
        self.num_classes = None if task == "binary" else num_classes
        self.per_class = per_class

    @staticmethod
    def _fraction(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
        """Give the loss's numerator and denominator. Where the denominator is zero, so is the loss."""
        raise NotImplementedError

    def _check_shapes(self, preds: Tensor, target: Tensor) -> None:
        if self.task == "binary":
            if target.shape not in (preds.shape, without_channel(preds.shape), (len(preds), 1, *preds.shape[1:])):
                rule = (
                    "For `task='binary'` the shapes must match, apart from a channel of size 1 (else set `task`, or "
                    "for a classifier's labels use `SelectiveLoss` or `MiscoverageLoss`)"
                )
                raise shape_error(preds, target, rule)
        elif preds.ndim < 2 or preds.shape[1] != self.num_classes:
            raise shape_error(
                preds, target, f"Dimension 1 of `preds` must have `num_classes={self.num_classes}` entries"
            )
        elif self.task == "multilabel" and preds.shape != target.shape:
            raise shape_error(preds, target, "For `task='multilabel'` the shapes must match")
        elif self.task == "multiclass" and target.shape[1:] not in (preds.shape[2:], (1, *preds.shape[2:])):
            raise shape_error(preds, target, "For `task='multiclass'`, `target` must hold labels of shape (N, ...)")

    def _measure(self, preds: Tensor, target: Tensor) -> Iterator[tuple[Checks, list[Tensor]]]:
        self._check_shapes(preds, target)
        classes, exclusive, dtype = self.num_classes or 1, self.task == "multiclass", widest_float(preds.device)
        preds = preds.reshape(len(preds), classes, -1)
        target = target.reshape(len(target), 1 if exclusive else classes, -1)
        for counts in count_outcomes(preds, target, self._grid, exclusive=exclusive, ignore_index=self.ignore_index):
            numerator, denominator = self._fraction(counts.true_positives, counts.false_positives, counts.positives)
            losses = numerator.to(dtype).div_(denominator.clamp(min=1))
            flagged = counts.true_positives + counts.false_positives
            labelled, positives = counts.labelled, counts.positives
            hits, alarms = (part.sum(2, keepdim=True).to(dtype) for part in counts[:2])
            counted = (denominator > 0).expand_as(flagged).sum(2)
            lead = hits * (labelled - positives) - alarms * positives
            if not self.per_class:
                losses = losses.sum(1, keepdim=True) / (labelled > 0).sum(1, keepdim=True).clamp(min=1)
                counted = counted.amax(1, keepdim=True)
                parts = (flagged, labelled, positives, lead)
                flagged, labelled, positives, lead = (part.sum(1, keepdim=True) for part in parts)
            extent = [(flagged == labelled).sum(2), (flagged > 0).sum(2), lead.sign(), counted]
            total = labelled.sum((1, 2))
            nan, outside, bad = counts.faults.unbind(1)
            checks = Checks(nan, outside, bad, counts.bad_label, total, torch.full_like(total, self.num_classes or 0))
            yield checks, [labelled, positives, *extent, losses]

    def _origin(self) -> Origin:
        class_mean = self.task != "binary" and not self.per_class
        return Origin(self.name, _RULES[self.task], self._methods, binary_valued=False, class_mean=class_mean)

    def _build(self, values: Tensor, origin: Origin, **fields: Any) -> LossCurves:
        labelled, positives, *extent = values[:, : 6 * self._columns].unflatten(1, (6, -1)).unbind(1)
        losses = values[:, 6 * self._columns :].unflatten(1, (self._columns, -1))
        by_class = self.per_class and self.task != "binary"
        if len(values) and (empty := (positives.sum(0) == 0).nonzero()[:, 0].tolist()):
            where = f" of classes {empty}" if by_class else ""
            cause = (
                "" if self.ignore_index is None else f", and that `ignore_index={self.ignore_index}` is not its label"
            )
            origin.warnings += (f"`target` has no foreground{where} in any example. Check the masks{cause}.",)
        return super()._build(
            losses if by_class else losses[:, 0],
            origin,
            labelled=labelled > 0 if by_class and not labelled.all() else None,
            _extent=torch.stack(extent, 2).long(),
        )

    def _label_error(self, count: int, value: float, width: int) -> str:
        if self.task == "multiclass":
            return super()._label_error(count, value, width)
        fix = f"For masks saved as images, pass `target > 127`; if {value:g} marks unlabelled pixels, set "
        fix = "For soft masks, pass `target > 0.5`." if 0 < value < 1 else f"{fix}`ignore_index={value:g}`."
        fix = "Check that `preds` comes first and `target` second." if value % 1 and not 0 < value < 1 else fix
        fix = "Replace NaN by a label, or by one that you name as `ignore_index`." if value != value else fix
        return f"`target` must hold only 0 and 1, but {count:,} of its values do not, such as {value:g}. {fix}"


class FDRLoss(SegmentationLoss):
    """False discovery rate, FP / (TP + FP), and 0 where nothing is flagged. See ``SegmentationLoss`` for arguments.

    >>> loss = FDRLoss(thresholds=[0.5])
    >>> loss.update(torch.tensor([[2.0, 1.0, -3.0]]), torch.tensor([[1, 0, 0]]))
    >>> loss.compute().losses.tolist()
    [[0.5, 0.0]]
    """

    name = "fdr"
    _methods = SAFE_END_METHODS
    _safe_end = "last"

    @staticmethod
    def _fraction(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
        return false_positives, true_positives + false_positives


class FNRLoss(SegmentationLoss):
    """False negative rate, FN / (TP + FN), and 0 for an empty target. See ``SegmentationLoss`` for arguments.

    >>> FNRLoss(thresholds=[0.5])(torch.tensor([[2.0, -1.0]]), torch.tensor([[1, 1]])).losses.tolist()
    [[0.0, 0.5]]
    """

    name = "fnr"
    _methods = ("monotone", *SAFE_END_METHODS)
    _safe_end = "first"

    @staticmethod
    def _fraction(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
        return positives - true_positives, positives


class IoULoss(SegmentationLoss):
    """1 − intersection over union, and 0 where both are empty. See ``SegmentationLoss`` for arguments.

    >>> IoULoss(thresholds=[0.5])(torch.tensor([[2.0, 1.0]]), torch.tensor([[1, 0]])).losses.tolist()
    [[0.5]]
    """

    name = "iou"
    _methods = ("erm",)

    @staticmethod
    def _fraction(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
        union = positives + false_positives
        return union - true_positives, union


class DiceLoss(SegmentationLoss):
    """1 − Dice score, and 0 where both masks are empty. See ``SegmentationLoss`` for arguments.

    >>> DiceLoss(thresholds=[0.5])(torch.tensor([[2.0, 1.0, 3.0]]), torch.tensor([[1, 0, 0]])).losses.tolist()
    [[0.5]]
    """

    name = "dice"
    _methods = ("erm",)

    @staticmethod
    def _fraction(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
        sizes = positives + true_positives + false_positives
        return sizes - 2 * true_positives, sizes
