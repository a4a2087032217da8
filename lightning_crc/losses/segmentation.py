"""The losses of masks, each plain arithmetic on an image's true and false positives.

``SegmentationLoss`` does the counting. Each public loss adds only its description and its fraction.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal

from torch import Tensor

from lightning_crc.arguments import check_choice
from lightning_crc.functional.audit import NOT_ONE_HOT
from lightning_crc.functional.counts import count_outcomes
from lightning_crc.functional.limits import chunk_size
from lightning_crc.losses import mask_faults
from lightning_crc.losses.base import CHECKS, check_num_classes, checked_classes
from lightning_crc.losses.counted import (
    Confusion,
    confusion_in,
    curves_of,
    false_discoveries,
    landmarks_of,
    misses,
    table_of_counts,
)
from lightning_crc.losses.description import Description, Rule, Share
from lightning_crc.losses.gridded import GridLoss, Thresholds
from lightning_crc.losses.inputs import Shape, shape_error
from lightning_crc.losses.label_advice import BadLabels
from lightning_crc.losses.mask_rows import (
    add_up_units,
    counted_classes,
    mean_over_classes,
    mean_over_flagged_classes,
    of_classes,
    sum_over_classes,
)
from lightning_crc.losses.metric import table_of
from lightning_crc.losses.outcomes import LANDMARKS, LossCurves
from lightning_crc.losses.shape_rules import ShapeRules
from lightning_crc.losses.table import Table
from lightning_crc.losses.weights import check_one_weight_each, check_weights

_RULE_OF_TASK: dict[str, Rule] = {"binary": "threshold", "multiclass": "multiclass", "multilabel": "multilabel"}
_COUNT_COLUMNS = ("items", "positives", "true_positives", "false_positives")
_OVERLAP = Description(
    empty="flagged and nothing to find",
    sums_counts=True,
    costs=("flagged", "missed", "false_discoveries"),
    zero_one=False,
)
# Pooling whenever a quarter more rows have come keeps the state near the units' size, at linear cost.
_GROWTH_BEFORE_POOLING = 1.25


def _checked_num_classes(task: str, num_classes: int | None) -> int | None:
    if task != "binary":
        return check_num_classes(task, num_classes)
    if num_classes not in (None, 1):
        raise ValueError(f"`num_classes={num_classes}` needs `task='multiclass'` or `task='multilabel'`.")
    return num_classes


class SegmentationLoss(GridLoss):
    """The base of the losses of masks: a loss for each image, and for each class where there are several.

    A subclass states its ``_description`` and its ``_fraction``. ``FNRLoss`` documents the shapes and the arguments.

    A row of the state has one of two forms. Mostly it holds counts, from which ``compute`` makes curves. It holds the
    curves too where they are a mean over classes, and where they were loaded from an earlier release.
    """

    _column_names: ClassVar[tuple[str, ...]] = (
        *CHECKS,
        *_COUNT_COLUMNS,
        "one_hot",  # The number of channels of a binary target that looks one-hot, or else 0.
        "examples",  # How many examples a unit's row stands for.
        "curves",
        "present",  # The share of the classes in a mean that have something to find.
        "with_flags",  # Or the share of them that have flags, at each threshold.
        "lowest_weight",  # Of a unit's examples, whose highest is in "weight".
        *LANDMARKS,
    )
    _optional: ClassVar[tuple[str, ...]] = ("true_positives", "false_positives", "present", "with_flags")
    # A subclass with further arguments sets this before `__init__`, to have them shown in the settings.
    _own_settings: dict[str, object] = {}  # noqa: RUF012
    # Pickles of format 1 lack these two attributes.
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
        check_choice("task", task, _RULE_OF_TASK)
        check_choice("per_class", per_class, (True, False))
        num_classes = _checked_num_classes(task, num_classes)
        self._check_empty(empty)
        self.task = task
        self.num_classes = None if task == "binary" else num_classes
        self.per_class = per_class
        self.empty = empty
        self._curves_per_example = self._channels if per_class else 1

        # Only in a multiclass task is a label the number of a class.
        ignored_class = ignore_index if task == "multiclass" else None
        self._controlled = checked_classes(classes, self.num_classes, ignored_class)
        self.classes = None if classes is None else self._controlled

        settings = {
            "task": task,
            "num_classes": num_classes,
            "per_class": per_class,
            "class_dim": class_dim,
            "classes": self.classes,
            "empty": empty,
            "scale": scale,
            **self._own_settings,
        }
        safe_end = self._description.safe_end
        super().__init__(thresholds, safe_end, settings, from_logits, ignore_index, validate_args, **kwargs)

    def _check_empty(self, empty: str) -> None:
        check_choice("empty", empty, ("zero", "skip"))
        if empty == "skip" and not self._description.skippable:
            raise ValueError(
                f"`empty='skip'` is for losses of misses and for `FDRLoss`. Under {type(self).__name__}, an example "
                "with nothing to find can still have false alarms, and one with nothing flagged misses. Leave it out."
            )

    @property
    def _skips_nothing_to_find(self) -> bool:
        """Whether examples are left out by their labels, whatever the threshold."""
        return self.empty == "skip" and not self._description.empty_by_threshold

    @property
    def _channels(self) -> int:
        """The number of scores for each pixel."""
        return self.num_classes or 1

    @property
    def _has_class_thresholds(self) -> bool:
        return self.task != "binary" and self.per_class

    @staticmethod
    def _fraction(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
        """Give the loss's numerator and denominator. Where the denominator is zero, so is the loss."""
        raise NotImplementedError

    def _check_shapes(self, preds: Shape, target: Shape) -> None:
        rules = ShapeRules(self.task, self.num_classes, self.class_dim)
        broken = rules.broken_rule(preds, target)
        if broken is not None:
            raise shape_error(preds, target, broken, rules.advice(preds, target))

    def _describe(self) -> Description:
        class_mean = self.task != "binary" and not self.per_class
        return replace(
            super()._describe(),
            rule=_RULE_OF_TASK[self.task],
            class_mean=class_mean,
            sums_counts=True,
            skips_empty=self.empty == "skip",
            counted="non-empty " if self._skips_nothing_to_find else "",
        )

    def _measure(self, preds: Tensor, target: Tensor) -> Iterator[Table]:
        one_hot = mask_faults.one_hot_channels(preds.shape, target, self.task, self.class_dim, self.ignore_index)
        preds, target = self._classes_first(preds, target)
        preds = preds.reshape(len(preds), self._channels, -1)
        pixels = preds.shape[2]
        target = target.reshape(len(target), -1, pixels)
        exclusive = self.task == "multiclass"
        start = 0
        for counts in count_outcomes(preds, target, self._grid, exclusive=exclusive, ignore_index=self.ignore_index):
            table = table_of_counts(counts, width=self.num_classes or 0, largest_count=pixels)
            yield table.plus(one_hot=one_hot[start : start + len(table)])
            start += len(table)

    def _classes_first(self, preds: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        """Move the classes to dimension 1, in each tensor that has them."""
        if self.task == "binary" or self.class_dim == 1:
            return preds, target
        preds = preds.movedim(self.class_dim, 1)
        if target.ndim == preds.ndim:
            target = target.movedim(self.class_dim, 1)
        return preds, target

    def _to_keep(self, table: Table) -> Table:
        if "unit" in table:  # Counts can be added up over a unit, and curves cannot.
            if "weight" in table:
                table = table.plus(lowest_weight=table["weight"].clone())
            return table.plus(examples=(table["labelled"] > 0).long())
        if self._channels > self._curves_per_example:  # A mean over classes is C times smaller than its counts.
            return self._with_curves(table)
        return table

    def _append(self, tables: Sequence[Table]) -> None:
        # The rows of an earlier release are curves, and counts can join them only as such.
        if self._runs_by_column()["curves"] or any("curves" in table for table in tables):
            tables = [self._with_curves(table) for table in tables]
        super()._append(tables)
        if self._is_due_for_pooling():
            self._pool_units()

    def _is_due_for_pooling(self) -> bool:
        runs = self._runs_by_column()["unit"]
        if not runs:
            return False
        # After a pooling, the first run is its result.
        return len(runs) == 1 or self._seen >= _GROWTH_BEFORE_POOLING * len(runs[0])

    def _pool_units(self) -> None:
        pooled = add_up_units(table_of(self))
        runs = self._runs_by_column()
        for name, column in pooled.columns.items():
            runs[name][:] = [column]
        self._seen = len(pooled)

    def _confusion(self, table: Table) -> Confusion:
        """Give the arguments of ``_fraction``."""
        return confusion_in(table)

    def _with_curves(self, table: Table) -> Table:
        """Add curves and their landmarks to rows of counts. Rows that have curves stay as they are."""
        if "curves" in table:
            return table
        curves = Table(**curves_of(self._fraction, self._confusion(table)))
        counts = table.only(_COUNT_COLUMNS)
        if not self.per_class:
            curves = of_classes(curves, self._controlled)
            counts = of_classes(counts, self._controlled)
            mean = mean_over_flagged_classes if self._description.empty_by_threshold else mean_over_classes
            curves = mean(curves, counts, skips_empty=self.empty == "skip")
            counts = sum_over_classes(counts)
        unchanged = table.only((*CHECKS, "one_hot", "unit", "examples", "weight"))
        return unchanged.plus(**counts.columns, **curves.columns, **landmarks_of(counts))

    def _with_curves_in_chunks(self, table: Table) -> Table:
        """Do the same for all examples, with working memory for only a few."""
        values_per_row = self._channels * len(self._grid.cuts)
        rows = max(1, chunk_size(table["items"].device) // values_per_row)
        if self.per_class:  # The counts stay as they are, so the result can share them.
            return table.transform(self._with_curves, rows, unchanged=_COUNT_COLUMNS)
        return table.transform(self._with_curves, rows)

    def _build(self, table: Table, description: Description) -> LossCurves:
        if "unit" in table:
            table = add_up_units(table)
        if "lowest_weight" in table:
            check_weights(table["lowest_weight"])
            check_one_weight_each(table["lowest_weight"], table["weight"])
        if "curves" not in table:
            table = self._with_curves_in_chunks(table)
        description.warnings += self._foreground_warnings(table, description)

        counted = counted_classes(table, skips_empty=self._skips_nothing_to_find)
        is_kept = counted.any(1)
        if not is_kept.all():
            table = table.select(is_kept)
            counted = counted[is_kept]

        losses = table["curves"]
        labelled = None
        if not self._has_class_thresholds:
            losses = losses[:, 0]
        elif not counted.all():
            labelled = counted
        return self._curves(
            losses,
            description,
            table.without(("unit",)),
            labelled=labelled,
            unit_sizes=table.columns.get("examples"),
            unit_ids=table.columns.get("unit"),
        )

    def _foreground_warnings(self, table: Table, description: Description) -> tuple[str, ...]:
        """Warn if no example has anything to find, at all or of a class that has its own threshold."""
        absent = (table["positives"].sum(0) == 0).nonzero()[:, 0].tolist()
        if len(table) == 0 or not absent:
            return ()
        if not self._has_class_thresholds:
            return (mask_faults.no_foreground_warning(None, self.ignore_index),)
        controlled = [index for index in absent if description.controls(index)]
        # Under "skip" such a class is left with no examples, which calibration reports.
        if not controlled or self._skips_nothing_to_find:
            return ()
        return (mask_faults.no_foreground_warning(controlled, self.ignore_index),)

    def _review(self, table: Table) -> list[str]:
        return super()._review(table) + mask_faults.one_hot_warnings(table, self.class_dim)

    def _count_valid_labels(self, width: int) -> int:
        return width if self.task == "multiclass" else 2

    def _counted_as(self, table: Table) -> dict[int, int]:
        positives = table["positives"].cpu().sum(0)
        if self.task != "multiclass":
            ones = int(positives.sum())
            return {0: int(table["items"].cpu().sum()) - ones, 1: ones}
        if len(positives) != self.num_classes:
            return {}
        return {0: int(positives[0]), 1: int(positives[1])}

    def _label_error(self, bad: BadLabels) -> str:
        bad = replace(bad, items="pixels")
        if self.task != "multiclass":
            return mask_faults.not_binary_error(bad)
        if bad.value == NOT_ONE_HOT:
            return mask_faults.not_one_hot_error(bad.count, self.class_dim)
        return super()._label_error(bad)


class FDRLoss(SegmentationLoss):
    """The false discovery rate of a mask: the share of its flagged pixels that are false alarms.

    Use it to say "on average, at most 10% of what is flagged in a new image is false". For each example::

        loss = FP / (TP + FP), and 0 where nothing is flagged

    An example is one image or volume, and a pixel is flagged where its score is above the threshold. With ``unit=`` in
    ``update``, an example is a whole unit, such as a patient, whose counts are added up. For a classifier with one
    score for each example, use ``PrecisionLoss``.

    The guarantee of ``calibrate(loss, alpha)`` is an estimate by default. ``method="proved"`` gives a proved one.

    Shapes, for N examples and C classes, where ``...`` are the pixels:

    - ``"binary"``: ``preds`` and a 0/1 ``target`` are each ``(N, ...)`` or ``(N, 1, ...)``.
    - ``"multiclass"``: ``preds`` is ``(N, C, ...)``, and ``target`` has labels ``(N, ...)`` or is one-hot and shaped
      like ``preds``. The threshold is on each softmax probability.
    - ``"multilabel"``: ``preds`` and a 0/1 ``target`` are both ``(N, C, ...)``.
    - ``compute`` gives ``LossCurves``, whose ``losses`` at m thresholds are ``(N, m)``, or ``(N, C, m)`` where each
      class has its own threshold.

    Args:
        task: ``"binary"``, ``"multiclass"`` for classes that exclude each other, or ``"multilabel"``.
        num_classes: C, which the last two tasks need.
        class_dim: Where C is, or the binary task's channel of size 1, in ``preds`` and in a ``target`` that has it.
            −1 takes channels-last images, or a token model's ``(N, T, C)`` with labels ``(N, T)``.
        classes: Those to control, such as all but the background. The others are never flagged, and their pixels
            still count as false alarms. A class that is ``ignore_index`` is never controlled.
        per_class: Whether each class gets its own threshold. If not, one threshold controls the mean over the
            classes, and promises nothing for any one of them.
        empty: ``"zero"`` counts an example with nothing flagged as a loss of 0, which for a rare class is nearly every
            example. ``"skip"`` leaves out such examples, or such classes of one, and the promise is then about those
            with flags. ``"crc-c"`` estimates that, and ``method="ltt"`` proves it.
        thresholds: The probabilities at which the loss is measured. None for a grid that resolves both tails, an int
            for that many even steps, or the values. Choose them before you see the calibration data.
        from_logits: Whether ``preds`` holds logits or probabilities. It is never guessed.
        scale: ``"raw"`` for scores that are neither. ``thresholds`` then lists values on their own scale.
        ignore_index: The label of pixels to leave out. In a one-hot target, those are the pixels of that class,
            and those that hold it in every channel.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    Example:
        >>> import torch
        >>> from lightning_crc import FDRLoss
        >>> preds = torch.tensor([[[0.9, 0.6], [0.4, 0.3]]])  # One image of 2 × 2 probabilities.
        >>> target = torch.tensor([[[1, 0], [1, 0]]])
        >>> loss = FDRLoss(thresholds=[0.2, 0.5, 0.8], from_logits=False)
        >>> loss.update(preds, target)
        >>> curves = loss.compute()
        >>> curves.thresholds.tolist()  # The last is added: it flags nothing, so it is always safe.
        [0.2, 0.5, 0.8, 1.0]
        >>> curves.losses
        tensor([[0.5000, 0.5000, 0.0000, 0.0000]], dtype=torch.float64)
    """

    _description = Description(
        name="fdr",
        risk="false discovery rate",
        share=Share("what is flagged", "is false"),
        empty="flagged",
        empty_by_threshold=True,
        sums_counts=True,
        skippable=True,
        if_empty='Set `empty="skip"`, which leaves out what has no flags. For a classifier, use `PrecisionLoss`.',
        triage="rule-in",
        costs=("flagged", "missed"),
        label="False discovery rate",
        safe_end="last",
        zero_one=False,
        monotone=False,
    )

    _fraction = staticmethod(false_discoveries)


class FNRLoss(SegmentationLoss):
    """The false negative rate of a mask: the share of the true pixels that it misses, or 1 − recall.

    Use it to say "on average, at most 10% of what there is to find in a new image is missed". For each example::

        loss = FN / (TP + FN), and 0 where there is nothing to find

    An example is one image or volume, and a pixel is flagged where its score is above the threshold. With ``unit=`` in
    ``update``, an example is a whole unit, such as a patient, whose counts are added up. For a classifier with one
    score for each example, use ``SensitivityLoss``. To weigh small and large lesions alike, use ``LesionLoss``.

    The guarantee of ``calibrate(loss, alpha)`` is proved, for new examples that are like the calibration data.

    Shapes, for N examples and C classes, where ``...`` are the pixels:

    - ``"binary"``: ``preds`` and a 0/1 ``target`` are each ``(N, ...)`` or ``(N, 1, ...)``.
    - ``"multiclass"``: ``preds`` is ``(N, C, ...)``, and ``target`` has labels ``(N, ...)`` or is one-hot and shaped
      like ``preds``. The threshold is on each softmax probability.
    - ``"multilabel"``: ``preds`` and a 0/1 ``target`` are both ``(N, C, ...)``.
    - ``compute`` gives ``LossCurves``, whose ``losses`` at m thresholds are ``(N, m)``, or ``(N, C, m)`` where each
      class has its own threshold.

    Args:
        task: ``"binary"``, ``"multiclass"`` for classes that exclude each other, or ``"multilabel"``.
        num_classes: C, which the last two tasks need.
        class_dim: Where C is, or the binary task's channel of size 1, in ``preds`` and in a ``target`` that has it.
            −1 takes channels-last images, or a token model's ``(N, T, C)`` with labels ``(N, T)``.
        classes: Those to control, such as all but the background. The others are never flagged, and their pixels
            still count as false alarms. A class that is ``ignore_index`` is never controlled.
        per_class: Whether each class gets its own threshold. If not, one threshold controls the mean over the
            classes, and promises nothing for any one of them.
        empty: ``"zero"`` counts an example with nothing to find as a loss of 0, which dilutes the mean. ``"skip"``
            leaves out such examples, or such classes of one, and the promise is then about the rest.
        thresholds: The probabilities at which the loss is measured. None for a grid that resolves both tails, an int
            for that many even steps, or the values. Choose them before you see the calibration data.
        from_logits: Whether ``preds`` holds logits or probabilities. It is never guessed.
        scale: ``"raw"`` for scores that are neither. ``thresholds`` then lists values on their own scale.
        ignore_index: The label of pixels to leave out. In a one-hot target, those are the pixels of that class,
            and those that hold it in every channel.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    Example:
        >>> import torch
        >>> from lightning_crc import FNRLoss
        >>> preds = torch.tensor([[[0.9, 0.6], [0.4, 0.3]]])  # One image of 2 × 2 probabilities.
        >>> target = torch.tensor([[[1, 0], [1, 0]]])
        >>> loss = FNRLoss(thresholds=[0.2, 0.5, 0.8], from_logits=False)
        >>> loss.update(preds, target)
        >>> curves = loss.compute()
        >>> curves.thresholds.tolist()  # The first is added: it flags everything, so it is always safe.
        [-inf, 0.2, 0.5, 0.8]
        >>> curves.losses
        tensor([[0.0000, 0.0000, 0.5000, 0.5000]], dtype=torch.float64)
    """

    _description = Description(
        name="fnr",
        risk="false negative rate",
        share=Share("what there is to find", "is missed"),
        empty="to find",
        sums_counts=True,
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
    """1 − the intersection over union of a mask and its target, which counts both misses and false alarms.

    Use it to choose the threshold with the best overlap. For each example::

        loss = 1 − TP / (TP + FP + FN), and 0 where both masks are empty

    An example is one image or volume, and a pixel is flagged where its score is above the threshold. With ``unit=`` in
    ``update``, an example is a whole unit, such as a patient, whose counts are added up.

    No threshold makes this loss 0 for every image, so no level can be promised. ``calibrate(loss)`` takes no ``alpha``,
    and gives the threshold with the best mean IoU, with an estimate of how far it may fall short, on average, of the
    grid's best on new images.

    Shapes, for N examples and C classes, where ``...`` are the pixels:

    - ``"binary"``: ``preds`` and a 0/1 ``target`` are each ``(N, ...)`` or ``(N, 1, ...)``.
    - ``"multiclass"``: ``preds`` is ``(N, C, ...)``, and ``target`` has labels ``(N, ...)`` or is one-hot and shaped
      like ``preds``. The threshold is on each softmax probability.
    - ``"multilabel"``: ``preds`` and a 0/1 ``target`` are both ``(N, C, ...)``.
    - ``compute`` gives ``LossCurves``, whose ``losses`` at m thresholds are ``(N, m)``, or ``(N, C, m)`` where each
      class has its own threshold.

    Args:
        task: ``"binary"``, ``"multiclass"`` for classes that exclude each other, or ``"multilabel"``.
        num_classes: C, which the last two tasks need.
        class_dim: Where C is, or the binary task's channel of size 1, in ``preds`` and in a ``target`` that has it.
            −1 takes channels-last images, or a token model's ``(N, T, C)`` with labels ``(N, T)``.
        classes: Those to control, such as all but the background. The others are never flagged, and their pixels
            still count as false alarms. A class that is ``ignore_index`` is never controlled.
        per_class: Whether each class gets its own threshold. If not, one threshold controls the mean over the
            classes, and promises nothing for any one of them.
        empty: Only ``"zero"``. An example with nothing to find can still have false alarms, so it cannot be skipped.
        thresholds: The probabilities at which the loss is measured. None for a grid that resolves both tails, an int
            for that many even steps, or the values. Choose them before you see the calibration data.
        from_logits: Whether ``preds`` holds logits or probabilities. It is never guessed.
        scale: ``"raw"`` for scores that are neither. ``thresholds`` then lists values on their own scale.
        ignore_index: The label of pixels to leave out. In a one-hot target, those are the pixels of that class,
            and those that hold it in every channel.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    Example:
        >>> import torch
        >>> from lightning_crc import IoULoss
        >>> preds = torch.tensor([[[0.9, 0.6], [0.4, 0.3]]])  # One image of 2 × 2 probabilities.
        >>> target = torch.tensor([[[1, 0], [1, 0]]])
        >>> loss = IoULoss(thresholds=[0.2, 0.5, 0.8], from_logits=False)
        >>> loss.update(preds, target)
        >>> curves = loss.compute()
        >>> curves.thresholds.tolist()
        [0.2, 0.5, 0.8]
        >>> curves.losses
        tensor([[0.5000, 0.6667, 0.5000]], dtype=torch.float64)
    """

    _description = replace(_OVERLAP, name="iou", risk="IoU loss", label="1 − IoU")

    @staticmethod
    def _fraction(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
        union = positives + false_positives
        return union - true_positives, union


class DiceLoss(SegmentationLoss):
    """1 − the Dice score of a mask and its target, which counts both misses and false alarms.

    Use it to choose the threshold with the best overlap. It has no gradient, so it is not for training. For each
    example::

        loss = 1 − 2 TP / (2 TP + FP + FN), and 0 where both masks are empty

    An example is one image or volume, and a pixel is flagged where its score is above the threshold. With ``unit=`` in
    ``update``, an example is a whole unit, such as a patient, whose counts are added up.

    No threshold makes this loss 0 for every image, so no level can be promised. ``calibrate(loss)`` takes no ``alpha``,
    and gives the threshold with the best mean Dice, with an estimate of how far it may fall short, on average, of the
    grid's best on new images.

    Shapes, for N examples and C classes, where ``...`` are the pixels:

    - ``"binary"``: ``preds`` and a 0/1 ``target`` are each ``(N, ...)`` or ``(N, 1, ...)``.
    - ``"multiclass"``: ``preds`` is ``(N, C, ...)``, and ``target`` has labels ``(N, ...)`` or is one-hot and shaped
      like ``preds``. The threshold is on each softmax probability.
    - ``"multilabel"``: ``preds`` and a 0/1 ``target`` are both ``(N, C, ...)``.
    - ``compute`` gives ``LossCurves``, whose ``losses`` at m thresholds are ``(N, m)``, or ``(N, C, m)`` where each
      class has its own threshold.

    Args:
        task: ``"binary"``, ``"multiclass"`` for classes that exclude each other, or ``"multilabel"``.
        num_classes: C, which the last two tasks need.
        class_dim: Where C is, or the binary task's channel of size 1, in ``preds`` and in a ``target`` that has it.
            −1 takes channels-last images, or a token model's ``(N, T, C)`` with labels ``(N, T)``.
        classes: Those to control, such as all but the background. The others are never flagged, and their pixels
            still count as false alarms. A class that is ``ignore_index`` is never controlled.
        per_class: Whether each class gets its own threshold. If not, one threshold controls the mean over the
            classes, and promises nothing for any one of them.
        empty: Only ``"zero"``. An example with nothing to find can still have false alarms, so it cannot be skipped.
        thresholds: The probabilities at which the loss is measured. None for a grid that resolves both tails, an int
            for that many even steps, or the values. Choose them before you see the calibration data.
        from_logits: Whether ``preds`` holds logits or probabilities. It is never guessed.
        scale: ``"raw"`` for scores that are neither. ``thresholds`` then lists values on their own scale.
        ignore_index: The label of pixels to leave out. In a one-hot target, those are the pixels of that class,
            and those that hold it in every channel.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    Example:
        >>> import torch
        >>> from lightning_crc import DiceLoss
        >>> preds = torch.tensor([[[0.9, 0.6], [0.4, 0.3]]])  # One image of 2 × 2 probabilities.
        >>> target = torch.tensor([[[1, 0], [1, 0]]])
        >>> loss = DiceLoss(thresholds=[0.2, 0.5, 0.8], from_logits=False)
        >>> loss.update(preds, target)
        >>> curves = loss.compute()
        >>> curves.thresholds.tolist()
        [0.2, 0.5, 0.8]
        >>> curves.losses
        tensor([[0.3333, 0.5000, 0.3333]], dtype=torch.float64)
    """

    _description = replace(_OVERLAP, name="dice", risk="Dice loss", label="1 − Dice")

    @staticmethod
    def _fraction(true_positives: Tensor, false_positives: Tensor, positives: Tensor) -> tuple[Tensor, Tensor]:
        sizes = positives + true_positives + false_positives
        return sizes - 2 * true_positives, sizes
