"""The base of the losses of masks: counting each image's pixels, and turning the counts into curves.

The public losses are in ``segmentation.py`` and ``lesions.py``.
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
    landmarks_of,
    table_of_counts,
)
from lightning_crc.losses.description import Description, Rule
from lightning_crc.losses.gridded import GridLoss, Thresholds
from lightning_crc.losses.inputs import Shape, shape_error
from lightning_crc.losses.label_advice import BadLabels
from lightning_crc.losses.loss_curves import LANDMARKS, LossCurves
from lightning_crc.losses.mask_rows import (
    add_up_units,
    counted_classes,
    mean_over_classes,
    mean_over_flagged_classes,
    of_classes,
    sum_over_classes,
)
from lightning_crc.losses.metric import table_of
from lightning_crc.losses.shape_rules import ShapeRules
from lightning_crc.losses.table import Table
from lightning_crc.losses.weights import check_one_weight_each, check_weights

_RULE_OF_TASK: dict[str, Rule] = {
    "binary": "threshold",
    "multiclass": "multiclass",
    "multilabel": "multilabel",
    "detection": "detection",
}
_COUNT_COLUMNS = ("items", "positives", "true_positives", "false_positives")
_ALL_COUNTS = (*_COUNT_COLUMNS, "boxes", "kept")  # With those that only boxes have.
# Pooling whenever a quarter more rows have come keeps the state near the units' size, at linear cost.
_GROWTH_BEFORE_POOLING = 1.25


class SegmentationLoss(GridLoss):
    """The base of the losses of masks: a loss for each image, and for each class where there are several.

    A subclass states its ``_description`` and its ``_fraction``. ``FNRLoss`` documents the shapes and the arguments.

    A row of the state has one of two forms. Mostly it holds counts, from which ``compute`` makes curves. It holds the
    curves too where they are a mean over classes, and where they were loaded from an earlier release.
    """

    _tasks: ClassVar[tuple[str, ...]] = ("binary", "multiclass", "multilabel")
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
    _keeps_counts = False  # Whether rows hold counts even for a mean over classes, as a monitor needs.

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
        check_choice("task", task, self._tasks)
        check_choice("per_class", per_class, (True, False))
        self.task = task
        num_classes = self._checked_num_classes(num_classes)
        self._check_empty(empty)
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

    def _checked_num_classes(self, num_classes: int | None) -> int | None:
        if self.task != "binary":
            return check_num_classes(self.task, num_classes)
        if num_classes not in (None, 1):
            raise ValueError(f"`num_classes={num_classes}` needs `task='multiclass'` or `task='multilabel'`.")
        return num_classes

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
    def _has_classes(self) -> bool:
        return self.task != "binary"

    @property
    def _has_class_thresholds(self) -> bool:
        return self._has_classes and self.per_class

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
        class_mean = self._has_classes and not self.per_class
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
        # A mean over classes is C times smaller than its counts.
        if self._channels > self._curves_per_example and not self._keeps_counts:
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
        counts = table.only(_ALL_COUNTS)
        if not self.per_class:
            curves = of_classes(curves, self._controlled)
            counts = of_classes(counts, self._controlled)
            mean = mean_over_flagged_classes if self._description.empty_by_threshold else mean_over_classes
            curves = mean(curves, counts, skips_empty=self.empty == "skip")
            counts = sum_over_classes(counts)
        unchanged = table.only((*CHECKS, "one_hot", "signs", "unit", "examples", "weight"))
        return unchanged.plus(**counts.columns, **curves.columns, **self._landmarks(counts))

    def _landmarks(self, counts: Table) -> dict[str, Tensor]:
        return landmarks_of(counts)

    def _with_curves_in_chunks(self, table: Table) -> Table:
        """Do the same for all examples, with working memory for only a few."""
        values_per_row = self._channels * len(self._grid.cuts)
        rows = max(1, chunk_size(table["items"].device) // values_per_row)
        if self.per_class:  # The counts stay as they are, so the result can share them.
            return table.transform(self._with_curves, rows, unchanged=_ALL_COUNTS)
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
        skipped = None
        if not is_kept.all():
            skipped = table.only((*_ALL_COUNTS, "weight")).select(~is_kept)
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
            skipped=skipped,
        )

    def _foreground_warnings(self, table: Table, description: Description) -> tuple[str, ...]:
        """Warn if no example has anything to find, at all or of a class that has its own threshold."""
        absent = (table["positives"].sum(0) == 0).nonzero()[:, 0].tolist()
        if len(table) == 0 or not absent:
            return ()
        if not self._has_class_thresholds:
            return (self._nothing_to_find_warning(None),)
        controlled = [index for index in absent if description.controls(index)]
        # Under "skip" such a class is left with no examples, which calibration reports.
        if not controlled or self._skips_nothing_to_find:
            return ()
        return (self._nothing_to_find_warning(controlled),)

    def _nothing_to_find_warning(self, classes: list[int] | None) -> str:
        return mask_faults.no_foreground_warning(classes, self.ignore_index)

    def _review(self, table: Table) -> list[str]:
        return self._review_values(table) + mask_faults.one_hot_warnings(table, self.class_dim)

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
