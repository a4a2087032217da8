"""Losses of flagged pixels or labels, each plain arithmetic on true and false positives."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from lightning_crc.arguments import check_choice, check_whole_number
from lightning_crc.functional.audit import NOT_ONE_HOT, looks_one_hot
from lightning_crc.functional.counts import count_outcomes
from lightning_crc.functional.limits import chunk_size
from lightning_crc.losses.base import CHECKS, checked_classes
from lightning_crc.losses.cost import COUNTS
from lightning_crc.losses.counted import counts_in, curves_of, false_discoveries, landmarks_of, misses, table_of_counts
from lightning_crc.losses.description import Description, Rule
from lightning_crc.losses.gridded import GridLoss, Thresholds
from lightning_crc.losses.inputs import Shape, shape_error, size_at
from lightning_crc.losses.layout import Layout
from lightning_crc.losses.metric import table_of
from lightning_crc.losses.outcomes import LANDMARKS, LossCurves
from lightning_crc.losses.table import Table
from lightning_crc.losses.units import pool

_RULES: dict[str, Rule] = {"binary": "threshold", "multiclass": "multiclass", "multilabel": "multilabel"}
_SUMMED = ("items", "positives", "true_positives", "false_positives")
_ENOUGH_TO_TELL_ONE_HOT = 10
_BOTH_ERRORS = ("flagged", "missed", "false_discoveries")


def _add_up_units(table: Table) -> Table:
    """Give a row for each unit, with the counts of its examples stacked into one."""
    ids, places = table["unit"].unique(return_inverse=True)
    bad = table["bad_label"].masked_fill(table["bad_labels"] == 0, -torch.inf)
    extremes = {"unit": "amax", "width": "amax", "bad_label": "amax", "one_hot": "amin"}
    return pool(table.plus(bad_label=bad), places, len(ids), extremes)


class SegmentationLoss(GridLoss):
    """A loss for each image, and for each class where there are several.

    Args:
        task: ``"binary"`` takes ``preds`` and a 0/1 ``target`` of shape ``(N, ...)`` or ``(N, 1, ...)``.
            ``"multiclass"`` takes ``(N, C, ...)`` and labels ``(N, ...)`` or a one-hot target shaped like ``preds``,
            and thresholds each softmax probability. ``"multilabel"`` takes ``(N, C, ...)`` for both.
        num_classes: C, for the last two tasks.
        class_dim: Where C is, or the binary task's channel of size 1, in ``preds`` and in a ``target`` that has it.
            −1 takes a token model's ``(N, T, C)`` with labels ``(N, T)``, or channels-last images.
        classes: Those to control, such as all but the background. The others are never flagged, and their pixels
            still count as false alarms. A class that is ``ignore_index`` is never controlled.
        empty: For a loss of misses, ``"skip"`` leaves out examples, or classes of one, with nothing to find.
        per_class: Whether each class gets its own threshold. If not, one controls the mean over classes.
        thresholds: None for a grid that resolves both tails, an int for that many even probabilities, or the values.
        from_logits: Whether ``preds`` holds logits or probabilities.
        scale: ``"raw"`` for scores that are neither. ``thresholds`` then lists values on their own scale.
        ignore_index: The label of pixels to leave out. In a one-hot target, those are the pixels of that class,
            and those that hold it in every channel.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.
    """

    # The curves and landmarks follow from the counts, and are in the state only where those are summed over classes.
    # `one_hot` is the number of channels of a binary target that looks one-hot, or else 0. `present` is the share of
    # the classes in such a sum that have something to find, and `examples` the number that a unit's row stands for.
    _column_names: ClassVar[tuple[str, ...]] = (
        *CHECKS,
        *_SUMMED,
        "one_hot",
        "examples",
        "curves",
        "present",
        *LANDMARKS,
    )
    _optional = (*COUNTS[:2], "present")
    _own_settings: dict[str, Any] = {}  # noqa: RUF012
    classes: tuple[int, ...] | None = None
    empty = "zero"

    def __init__(
        self,
        task: str = "binary",
        *,
        num_classes: int | None = None,
        class_dim: int = 1,
        classes: Sequence[int] | None = None,
        per_class: bool = True,
        empty: Literal["zero", "skip"] = "zero",
        thresholds: Thresholds = None,
        from_logits: bool = True,
        scale: Literal["raw"] | None = None,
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
        settings: dict[str, Any] = {"task": task, "num_classes": num_classes, "per_class": per_class}
        check_choice("empty", empty, ("zero", "skip"))
        if empty == "skip" and not self._description.skippable:
            raise ValueError(
                f"`empty='skip'` is for losses of misses. Under {type(self).__name__}, an example with nothing to find "
                "can still have false alarms, and one with nothing flagged depends on the threshold. Leave it out."
            )
        several = None if task == "binary" else num_classes
        self._controlled = checked_classes(classes, several, ignore_index if task == "multiclass" else None)
        self.classes, self.empty = None if classes is None else self._controlled, empty
        settings |= {
            "class_dim": class_dim,
            "classes": self.classes,
            "empty": empty,
            "scale": scale,
            **self._own_settings,
        }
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
        described = replace(super()._describe(), rule=_RULES[self.task], class_mean=class_mean)
        if self.empty == "zero":
            return described
        caveat = "Only the classes present in it count." if class_mean else "Those with nothing to find do not count."
        return replace(described, skips_empty=True, counted="non-empty ", caveat=caveat)

    def _measure(self, preds: Tensor, target: Tensor) -> Iterator[Table]:
        classes, exclusive = self.num_classes or 1, self.task == "multiclass"
        one_hot, done = self._one_hot_channels(preds.shape, target), 0
        preds, target = self._classes_first(preds, target)
        preds = preds.reshape(len(preds), classes, -1)
        target = target.reshape(len(target), -1, preds.shape[2])
        for counts in count_outcomes(preds, target, self._grid, exclusive=exclusive, ignore_index=self.ignore_index):
            table = table_of_counts(counts, self.num_classes or 0, preds.shape[2])
            yield table.plus(one_hot=one_hot[done : done + len(table)])
            done += len(table)

    def _classes_first(self, preds: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        if self.task == "binary" or self.class_dim == 1:
            return preds, target
        return preds.movedim(self.class_dim, 1), target.movedim(
            self.class_dim, 1
        ) if target.ndim == preds.ndim else target

    def _one_hot_channels(self, preds: Shape, target: Tensor) -> Tensor:
        """Give the ``one_hot`` column. Spot checks keep it cheap, and ``_review`` adds the count of all positives."""
        channels = size_at(preds, self.class_dim) or 1
        # Rows of three or more labels may well have one each, and still be a multi-label task.
        if self.task != "binary" or target.shape != preds or channels == 1 or (len(preds) == 2 and channels > 2):
            return target.new_zeros(len(target), dtype=torch.long)
        by_channel = target.movedim(self.class_dim, 1).reshape(len(target), channels, -1)
        return looks_one_hot(by_channel, self.ignore_index) * channels

    def _to_keep(self, table: Table) -> Table:
        if "unit" in table:
            return table.plus(examples=(table["labelled"] > 0).long())
        # A mean over classes is C times smaller than the counts behind it.
        return self._reduce(table) if (self.num_classes or 1) > self._curves_per_example else table

    def _append(self, tables: Sequence[Table]) -> None:
        # The rows of an earlier release are curves, and counts can join them only as such.
        if self._parts()["curves"] or any("curves" in table for table in tables):
            tables = [table if "curves" in table else self._reduce(table) for table in tables]
        super()._append(tables)
        # Pooling whenever a quarter more rows have come keeps the state near the units' size, at linear cost.
        runs = self._parts()["unit"]
        if runs and (len(runs) == 1 or self._seen >= 1.25 * len(runs[0])):
            pooled = _add_up_units(table_of(self))
            for name, column in pooled.columns.items():
                self._parts()[name][:] = [column]
            self._seen = len(pooled)

    def _counts(self, table: Table) -> tuple[Tensor, Tensor, Tensor]:
        """Give the arguments of ``_fraction``."""
        return counts_in(table)

    def _reduce(self, table: Table) -> Table:
        """Turn counts into curves and their landmarks."""
        found, summed = Table(**curves_of(self._fraction, *self._counts(table))), table.only(_SUMMED)
        if not self.per_class:
            if self._controlled is not None:
                found, summed = (part.select((slice(None), list(self._controlled))) for part in (found, summed))
            labelled, present = ((summed[name] > 0).sum(1, keepdim=True) for name in ("items", "positives"))
            counted = (present if self.empty == "skip" else labelled).clamp(min=1)
            found = Table(
                curves=found["curves"].sum(1, keepdim=True) / counted[..., None],
                defined_below=found["defined_below"].amax(1, keepdim=True),
                present=present / counted,
            )
            summed = Table(**{name: column.sum(1, keepdim=True) for name, column in summed.columns.items()})
        kept = table.only((*CHECKS, "one_hot", "unit", "examples"))
        return kept.plus(**summed.columns, **found.columns, **landmarks_of(summed))

    def _build(self, table: Table, description: Description) -> LossCurves:
        table = _add_up_units(table) if "unit" in table else table
        if "curves" not in table:
            rows = chunk_size(table["items"].device) // ((self.num_classes or 1) * len(self._grid.cuts))
            table = table.transform(self._reduce, max(1, rows), unchanged=_SUMMED if self.per_class else ())
        by_class = self.per_class and self.task != "binary"
        empty = (table["positives"].sum(0) == 0).nonzero()[:, 0].tolist()
        empty = [index for index in empty if not by_class or description.controls(index)]
        if len(table) and empty and not (by_class and self.empty == "skip"):
            where = f" of classes {empty}" if by_class else ""
            cause = (
                "" if self.ignore_index is None else f", and that `ignore_index={self.ignore_index}` is not its label"
            )
            description.warnings += (f"`target` has no foreground{where} in any example. Check the masks{cause}.",)
        counted = table["positives" if self.empty == "skip" else "items"] > 0
        if not (kept := counted.any(1)).all():
            table, counted = table.select(kept), counted[kept]
        return self._curves(
            table["curves"] if by_class else table["curves"][:, 0],
            description,
            table.without(("unit",)),
            labelled=counted if by_class and not counted.all() else None,
            _sizes=table.columns.get("examples"),
            _ids=table.columns.get("unit"),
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
        if_empty="A higher `alpha` flags more. For a classifier, use `PrecisionLoss`.",
        triage="rule-in",
        costs=("flagged", "missed"),
        label="False discovery rate",
        safe_end="last",
        zero_one=False,
        monotone=False,
    )

    _fraction = staticmethod(false_discoveries)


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
        if_empty='Set `empty="skip"`, which leaves out what has nothing to find.',
        triage="rule-out",
        skippable=True,
        costs=("flagged", "false_discoveries", "false_alarms"),
        label="False negative rate",
        safe_end="first",
        default_method="monotone",
        zero_one=False,
        monotone=True,
    )

    _fraction = staticmethod(misses)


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
