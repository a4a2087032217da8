"""Losses of flagged pixels or labels, each plain arithmetic on true and false positives."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_crc.checks import check_choice, check_whole_number
from lightning_crc.functional.audit import NOT_ONE_HOT, looks_one_hot
from lightning_crc.functional.counts import count_outcomes
from lightning_crc.functional.limits import chunk_size, widest_float
from lightning_crc.losses.base import CHECKS
from lightning_crc.losses.cost import COUNTS
from lightning_crc.losses.description import Description, Rule
from lightning_crc.losses.gridded import GridLoss, Thresholds
from lightning_crc.losses.inputs import Shape, shape_error, size_at
from lightning_crc.losses.layout import Layout
from lightning_crc.losses.outcomes import LANDMARKS, MARKS, LossCurves
from lightning_crc.losses.table import Table

_RULES: dict[str, Rule] = {"binary": "threshold", "multiclass": "multiclass", "multilabel": "multilabel"}
_ENOUGH_TO_TELL_ONE_HOT = 10
_BOTH_ERRORS = ("flagged", "missed", "false_discoveries")


class SegmentationLoss(GridLoss):
    """A loss for each image, and for each class where there are several.

    Args:
        task: ``"binary"`` takes ``preds`` and a 0/1 ``target`` of shape ``(N, ...)`` or ``(N, 1, ...)``.
            ``"multiclass"`` takes ``(N, C, ...)`` and labels ``(N, ...)`` or a one-hot target shaped like ``preds``,
            and thresholds each softmax probability. ``"multilabel"`` takes ``(N, C, ...)`` for both.
        num_classes: C, for the last two tasks.
        class_dim: Where C is, or the binary task's channel of size 1, in ``preds`` and in a ``target`` that has it.
            −1 takes a token model's ``(N, T, C)`` with labels ``(N, T)``, or channels-last images.
        per_class: Whether each class gets its own threshold. If not, one controls the mean over classes.
        thresholds: None for a grid that resolves both tails, an int for that many even probabilities, or the values.
        from_logits: Whether ``preds`` holds logits or probabilities.
        ignore_index: The label of pixels to leave out. In a one-hot target, those are the pixels of that class,
            and those that hold it in every channel.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.
    """

    # The curves and landmarks follow from the counts, and are in the state only where those are summed over classes.
    # `one_hot` is the number of channels of a binary target that looks one-hot, or else 0.
    _column_names = (
        *CHECKS,
        "one_hot",
        "items",
        "positives",
        "true_positives",
        "false_positives",
        "curves",
        *LANDMARKS,
    )
    _optional = COUNTS[:2]

    def __init__(
        self,
        task: str = "binary",
        *,
        num_classes: int | None = None,
        class_dim: int = 1,
        per_class: bool = True,
        thresholds: Thresholds = None,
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
        settings = {"task": task, "num_classes": num_classes, "per_class": per_class, "class_dim": class_dim}
        safe_end = self._description.safe_end
        super().__init__(thresholds, safe_end, settings, from_logits, ignore_index, validate_args, **kwargs)
        self._curves_per_example = (num_classes or 1) if per_class else 1
        self.task = task
        self.num_classes = None if task == "binary" else num_classes
        self.per_class = per_class

    @staticmethod
    def _fraction(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
        """Give the loss's numerator and denominator. Where the denominator is zero, so is the loss."""
        raise NotImplementedError

    def _check_shapes(self, preds: Shape, target: Shape) -> None:
        layout = Layout(self.task, self.num_classes, self.class_dim)
        if rule := layout.broken_rule(preds, target):
            raise shape_error(preds, target, rule, layout.advice(preds, target))

    def _describe(self) -> Description:
        class_mean = self.task != "binary" and not self.per_class
        return replace(super()._describe(), rule=_RULES[self.task], class_mean=class_mean)

    def _measure(self, preds: Tensor, target: Tensor) -> Iterator[Table]:
        classes, exclusive = self.num_classes or 1, self.task == "multiclass"
        one_hot, done = self._one_hot_channels(preds.shape, target), 0
        if self.task != "binary" and self.class_dim != 1:
            target = target.movedim(self.class_dim, 1) if target.ndim == preds.ndim else target
            preds = preds.movedim(self.class_dim, 1)
        preds = preds.reshape(len(preds), classes, -1)
        target = target.reshape(len(target), -1, preds.shape[2])
        whole = torch.int32 if preds.shape[2] < 2**31 else torch.int64
        for counts in count_outcomes(preds, target, self._grid, exclusive=exclusive, ignore_index=self.ignore_index):
            labelled = counts.items.sum(1)
            checks = (
                *counts.faults.unbind(1),
                counts.bad_label,
                labelled,
                torch.full_like(labelled, self.num_classes or 0),
            )
            table = Table(
                **dict(zip(CHECKS, checks, strict=True)),
                one_hot=one_hot[done : done + len(labelled)],
                items=counts.items,
                positives=counts.positives,
                true_positives=counts.true_positives.to(whole),
                false_positives=counts.false_positives.to(whole),
            )
            done += len(table)
            # A mean over classes is C times smaller than the counts behind it.
            yield self._reduce(table) if classes > self._curves_per_example else table

    def _one_hot_channels(self, preds: Shape, target: Tensor) -> Tensor:
        """Give the ``one_hot`` column. Spot checks keep it cheap, and ``_review`` adds the count of all positives."""
        channels = size_at(preds, self.class_dim) or 1
        # Rows of three or more labels may well have one each, and still be a multi-label task.
        if self.task != "binary" or target.shape != preds or channels == 1 or (len(preds) == 2 and channels > 2):
            return target.new_zeros(len(target), dtype=torch.long)
        by_channel = target.movedim(self.class_dim, 1).reshape(len(target), channels, -1)
        return looks_one_hot(by_channel, self.ignore_index) * channels

    def _append(self, tables: Sequence[Table]) -> None:
        # The rows of an earlier release are curves, and counts can join them only as such.
        if self._parts()["curves"] or any("curves" in table for table in tables):
            tables = [table if "curves" in table else self._reduce(table) for table in tables]
        super()._append(tables)

    def _reduce(self, table: Table) -> Table:
        """Turn counts into curves and their landmarks."""
        hits, alarms = table["true_positives"].long(), table["false_positives"].long()
        items, positives, dtype = table["items"], table["positives"], widest_float(hits.device)
        numerator, denominator = self._fraction(hits, alarms, positives[..., None])
        curves = numerator.to(dtype).div_(denominator.clamp(min=1))
        flagged = hits + alarms
        defined = (denominator > 0).expand_as(flagged).sum(2)
        lead = hits.sum(2).to(dtype) * (items - positives) - alarms.sum(2).to(dtype) * positives
        if not self.per_class:
            curves = curves.sum(1, keepdim=True) / (items > 0).sum(1).clamp(min=1)[:, None, None]
            defined = defined.amax(1, keepdim=True)
            flagged, items, positives, lead, hits, alarms = (
                part.sum(1, keepdim=True) for part in (flagged, items, positives, lead, hits, alarms)
            )
        return Table(
            **{name: table[name] for name in (*CHECKS, "one_hot")},
            items=items,
            positives=positives,
            true_positives=hits,
            false_positives=alarms,
            curves=curves,
            all_flagged_below=(flagged == items[..., None]).sum(2),
            any_flagged_below=(flagged > 0).sum(2),
            defined_below=defined,
            order=lead.sign(),
        )

    def _build(self, table: Table, description: Description) -> LossCurves:
        if "curves" not in table:
            rows = chunk_size(table["items"].device) // (self._curves_per_example * len(self._grid.cuts))
            reduced = Table.join([self._reduce(part).without(COUNTS) for part in table.split(max(1, rows))])
            table = Table(**table.columns | reduced.columns)
        by_class = self.per_class and self.task != "binary"
        if len(table) and (empty := (table["positives"].sum(0) == 0).nonzero()[:, 0].tolist()):
            where = f" of classes {empty}" if by_class else ""
            cause = (
                "" if self.ignore_index is None else f", and that `ignore_index={self.ignore_index}` is not its label"
            )
            description.warnings += (f"`target` has no foreground{where} in any example. Check the masks{cause}.",)
        return self._curves(
            table["curves"] if by_class else table["curves"][:, 0],
            description,
            table.only(MARKS),
            table["items"] > 0 if by_class and not table["items"].all() else None,
        )

    def _review(self, table: Table) -> list[str]:
        warnings = super()._review(table)
        one_hot, positives, items = (table[name].cpu() for name in ("one_hot", "positives", "items"))
        channels = int(one_hot[0])
        everywhere = channels and (one_hot == channels).all() and (positives * channels == items).all()
        if everywhere and positives.sum() >= _ENOUGH_TO_TELL_ONE_HOT:
            warnings.append(
                f"`target` is one-hot along dimension {self.class_dim}, but `task='binary'` pools its {channels} "
                "channels, so the background counts as something to find. If they are classes, set "
                f'`task="multiclass", num_classes={channels}`, or pass only the channel of interest.'
            )
        return warnings

    def _label_error(self, count: int, value: float, width: int) -> str:
        if self.task == "multiclass" and value == NOT_ONE_HOT:
            return (
                f"A `target` shaped like `preds` must be one-hot along dimension {self.class_dim}, but {count:,} "
                f"labels are not. For soft labels, pass `target.argmax({self.class_dim})`; for classes that "
                "overlap, set `task='multilabel'`; for unlabelled pixels, put 255 in every channel and set "
                "`ignore_index=255`."
            )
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

    _description = Description(
        name="fdr",
        risk="false discovery rate",
        promise="at most {most} of what is flagged in a new {unit} is false",
        caveat="Each {unit} has its own rate (0 where nothing is flagged).",
        costs=("flagged", "missed"),
        label="False discovery rate",
        safe_end="last",
        zero_one=False,
        monotone=False,
    )

    @staticmethod
    def _fraction(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
        return false_positives, true_positives + false_positives


class FNRLoss(SegmentationLoss):
    """False negative rate, FN / (TP + FN), and 0 for an empty target. See ``SegmentationLoss`` for arguments.

    >>> FNRLoss(thresholds=[0.5])(torch.tensor([[2.0, -1.0]]), torch.tensor([[1, 1]])).losses.tolist()
    [[0.0, 0.5]]
    """

    _description = Description(
        name="fnr",
        risk="false negative rate",
        promise="at most {most} of what there is to find in a new {unit} is missed",
        caveat="Each {unit} has its own rate (0 where there is nothing to find).",
        costs=("flagged", "false_discoveries", "false_alarms"),
        label="False negative rate",
        safe_end="first",
        default_method="monotone",
        zero_one=False,
        monotone=True,
    )

    @staticmethod
    def _fraction(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
        return positives - true_positives, positives


class IoULoss(SegmentationLoss):
    """1 − intersection over union, and 0 where both are empty. See ``SegmentationLoss`` for arguments.

    >>> IoULoss(thresholds=[0.5])(torch.tensor([[2.0, 1.0]]), torch.tensor([[1, 0]])).losses.tolist()
    [[0.5]]
    """

    _description = Description(name="iou", risk="IoU loss", costs=_BOTH_ERRORS, label="1 − IoU", zero_one=False)

    @staticmethod
    def _fraction(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
        union = positives + false_positives
        return union - true_positives, union


class DiceLoss(SegmentationLoss):
    """1 − Dice score, and 0 where both masks are empty. See ``SegmentationLoss`` for arguments.

    >>> DiceLoss(thresholds=[0.5])(torch.tensor([[2.0, 1.0, 3.0]]), torch.tensor([[1, 0, 0]])).losses.tolist()
    [[0.5]]
    """

    _description = Description(name="dice", risk="Dice loss", costs=_BOTH_ERRORS, label="1 − Dice", zero_one=False)

    @staticmethod
    def _fraction(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
        sizes = positives + true_positives + false_positives
        return sizes - 2 * true_positives, sizes
