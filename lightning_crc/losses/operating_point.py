"""A classifier's sensitivity, specificity, precision and negative predictive value, each as 1 minus the metric.

All four keep the same scores and labels. They differ only in their descriptions, which tell the methods what to bound.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_crc.arguments import check_choice
from lightning_crc.functional.audit import NOT_ONE_HOT, labels_of_one_hot, read_labels
from lightning_crc.functional.class_rows import audit_rows, count_in_rows, read_binary_labels, split_rows
from lightning_crc.functional.grid import make_grid
from lightning_crc.functional.limits import check_table_size, counting_type
from lightning_crc.functional.scores import class_log_odds, positive_score
from lightning_crc.losses.base import CHECKS, Loss, check_num_classes, checked_classes, scale_of
from lightning_crc.losses.class_values import PerClass
from lightning_crc.losses.description import Description, Rule, Share
from lightning_crc.losses.gridded import Thresholds
from lightning_crc.losses.inputs import Shape, shape_error, without_channel
from lightning_crc.losses.label_advice import BadLabels
from lightning_crc.losses.prevalence import check_one_for_each_class, checked_prevalence
from lightning_crc.losses.scored import ScoredLabels
from lightning_crc.losses.table import Table
from lightning_crc.losses.weights import weights_of_units

_RULE_OF_TASK: dict[str, Rule] = {"binary": "binary", "multiclass": "multiclass", "multilabel": "multilabel"}
_POINT = Description(point=True, default_method="proved", zero_one=True, monotone=False)

# The working memory of `update`, in bytes.
_BYTES_PER_SCORE = 12
_SOFTMAX_BYTES_PER_SCORE = 28
_SOFTMAX_BYTES_PER_EXAMPLE = 96


def _checked_num_classes(task: str, num_classes: int | None, is_needed: bool) -> int | None:
    """Give the number of thresholds of a task with classes, or None if it is binary or the data is left to tell."""
    if task == "binary":
        if num_classes not in (None, 1, 2):
            raise ValueError(f"`num_classes={num_classes}` needs `task='multiclass'` or `task='multilabel'`.")
        return None
    if num_classes is None and not is_needed:
        return None
    return check_num_classes(task, num_classes)


def _has_one_label_each(target: Shape) -> bool:
    return len(without_channel(target)) == 1


def _check_binary_shapes(preds: Shape, target: Shape) -> None:
    rule = "For `task='binary'`, `preds` must be (N,), (N, 1) or (N, 2), and `target` (N,)"
    if not _has_one_label_each(target):
        raise shape_error(preds, target, rule, "Set `task='multilabel'`.")
    if preds[1:] not in ((), (1,), (2,)):
        raise shape_error(preds, target, rule, "Set `task='multiclass'`.")


class OperatingPointLoss(Loss):
    """The base of the rates of a classifier's decisions, with a threshold for each class. It needs no grid.

    A subclass states only its ``_description``. ``PrecisionLoss`` documents the shapes and the arguments.
    """

    _column_names = (*CHECKS, "scores", "labels")
    prevalence: PerClass | None = None  # Pickles of format 2 lack it.

    def __init__(
        self,
        task: str = "binary",
        *,
        num_classes: int | None = None,
        classes: Sequence[int] | None = None,
        prevalence: float | Sequence[float] | None = None,
        class_dim: int = 1,
        thresholds: Thresholds = None,
        from_logits: bool = True,
        scale: Literal["raw"] | None = None,
        ignore_index: int | None = None,
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        check_choice("task", task, _RULE_OF_TASK)
        check_choice("class_dim", class_dim, (1, -1))
        self.task = task
        self.num_classes = _checked_num_classes(task, num_classes, is_needed=classes is not None)
        self.classes = checked_classes(classes, self.num_classes, None)
        self.prevalence = checked_prevalence(prevalence)
        self._check_prevalence()
        settings: dict[str, object] = {
            "task": task,
            "num_classes": self.num_classes,
            "classes": self.classes,
            "prevalence": self.prevalence,
            "scale": scale,
            "class_dim": class_dim,
            "thresholds": None,
        }
        self._tested_cuts: tuple[float, ...] | None = None
        if thresholds is not None:
            grid = make_grid(thresholds, scale_of(from_logits, scale), None)
            self._tested_cuts = tuple(grid.cuts.tolist())
            settings["thresholds"] = grid.thresholds.tolist()
        super().__init__(settings, from_logits, ignore_index, validate_args, **kwargs)

    def _check_prevalence(self) -> None:
        if self.prevalence is not None and not self._description.ranked:
            raise ValueError(
                f"{type(self).__name__} takes no `prevalence`, since it does not depend on how common positives are. "
                "Leave it out. It is for `PrecisionLoss` and `NPVLoss`."
            )
        thresholds = 1 if self.task == "binary" else self.num_classes
        if thresholds is not None:
            check_one_for_each_class(self.prevalence, thresholds)

    def _describe(self) -> Description:
        return replace(
            super()._describe(),
            rule=_RULE_OF_TASK[self.task],
            classes=self.classes,
            tested_cuts=self._tested_cuts,
            prevalence=self.prevalence,
        )

    def _check_size(self, examples: int) -> None:
        check_table_size(examples, self.num_classes or 1, 1)

    def _check_shapes(self, preds: Shape, target: Shape) -> None:
        if len(preds) > 2:
            advice = "For masks, use `FNRLoss` or `FDRLoss`."
            raise shape_error(preds, target, "`preds` must have one score for each example and class", advice)
        if self.task == "binary":
            _check_binary_shapes(preds, target)
            return
        exclusive = self.task == "multiclass"
        if len(preds) != 2 or self.num_classes not in (None, preds[1]) or (exclusive and preds[1] == 1):
            raise shape_error(preds, target, f"`preds` must have shape (N, {self.num_classes or 'C'})")
        if target != preds and not (exclusive and _has_one_label_each(target)):
            rule = "`target` must be shaped like `preds`, or for `task='multiclass'` hold one label for each example"
            raise shape_error(preds, target, rule)

    def _measure(self, preds: Tensor, target: Tensor) -> Iterator[Table]:
        preds = preds.reshape(len(preds), -1)
        if self.task != "binary":
            check_one_for_each_class(self.prevalence, preds.shape[1])
        target = target.reshape(len(target), -1)
        bytes_per_row = _BYTES_PER_SCORE * preds.shape[1]
        if self._takes_softmax(preds):
            bytes_per_row = _SOFTMAX_BYTES_PER_EXAMPLE + _SOFTMAX_BYTES_PER_SCORE * preds.shape[1]
        for scores, labels in split_rows(preds, target, bytes_per_row):
            yield self._measure_rows(scores.float(), labels)

    def _takes_softmax(self, preds: Tensor) -> bool:
        return self.from_logits and self.task != "multilabel" and preds.shape[1] > 1

    def _measure_rows(self, preds: Tensor, target: Tensor) -> Table:
        """Measure float32 outputs ``(N, C)`` and labels ``(N, 1)`` or ``(N, C)``."""
        width = preds.shape[1]
        if self.task == "multiclass":
            labels, bad_labels, bad_label = self._read_classes(target, width)
        else:
            labels, bad_labels, bad_label = read_binary_labels(target, self.ignore_index)
        nan, outside = audit_rows(preds)
        return Table(
            nan=nan,
            outside=outside,
            bad_labels=bad_labels,
            bad_label=bad_label,
            labelled=count_in_rows(labels >= 0),
            width=torch.full_like(bad_labels, width, dtype=counting_type(width)),
            scores=self._class_scores(preds),
            labels=labels,
        )

    def _read_classes(self, target: Tensor, width: int) -> tuple[Tensor, Tensor, Tensor]:
        """Give what ``read_binary_labels`` does, for one class of ``width`` in each row, as a number or one-hot."""
        if target.shape[1] > 1:
            target = labels_of_one_hot(target[..., None], self.ignore_index)[..., 0]
        classes, is_labelled, bad_labels, bad_label = read_labels(target, width, self.ignore_index)
        labels = (classes == torch.arange(width, device=target.device)).view(torch.int8)
        if is_labelled is not None:
            labels.masked_fill_(is_labelled == 0, -1)
        return labels, bad_labels, bad_label

    def _class_scores(self, preds: Tensor) -> Tensor:
        """Give the score that each threshold is compared with, as a copy, since the caller may reuse ``preds``."""
        scale = scale_of(self.from_logits, self.scale)
        scores = preds
        if self.task == "binary":
            scores = positive_score(preds, scale)[:, None]
        elif self._takes_softmax(preds):
            return class_log_odds(preds)
        if scale == "probability":
            return scores.clamp(0, 1)
        return scores.clone()

    def _count_valid_labels(self, width: int) -> int:
        return width if self.task == "multiclass" else 2

    def _counted_as(self, table: Table) -> dict[int, int]:
        labels = table["labels"].cpu()
        if self.task == "multiclass":
            return {label: int((labels[:, label] == 1).sum()) for label in (0, 1)}
        return {label: int((labels == label).sum()) for label in (0, 1)}

    def _label_error(self, bad: BadLabels) -> str:
        if bad.value == NOT_ONE_HOT:
            return (
                f"A `target` shaped like `preds` must be one-hot, but {bad.count:,} rows are not. For soft labels, "
                "pass `target.argmax(1)`; for classes that overlap, set `task='multilabel'`."
            )
        return super()._label_error(bad)

    def _build(self, table: Table, description: Description) -> ScoredLabels:
        if self.task == "multiclass":  # Whether `ignore_index` is a class is known only once the data has given C.
            description.classes = checked_classes(self.classes, description.num_classes, self.ignore_index)
        unit = table.columns.get("unit")
        weight = table.columns.get("weight")
        if unit is not None and weight is not None:
            ids, places = unit.unique(return_inverse=True)
            weights_of_units(weight, places, len(ids))  # It refuses weights that differ within a unit.
        return ScoredLabels(table["scores"], table["labels"], unit, description, weight)


class SensitivityLoss(OperatingPointLoss):
    """1 − sensitivity: the share of a classifier's positives that are not flagged.

    Use it to say "on average, sensitivity is at least 95%". Over the examples:

        risk = FN / (TP + FN)

    An example is one case with one score for each class, and is flagged where its score is above the threshold. With
    ``unit=`` in ``update``, such as the patient of each frame of a video, each unit has its own rate, and the
    promise is about a new unit.

    The guarantee of ``calibrate(loss, alpha)`` is proved, for new positives that are like those in the calibration
    data. It does not depend on how common they are. For masks, use ``FNRLoss``.

    Shapes, for N examples and C classes, each of which gets its own threshold and its own promise:

    - ``"binary"``: ``preds`` is ``(N,)``, ``(N, 1)`` or two-class ``(N, 2)``, and ``target`` has 0/1 labels ``(N,)``.
    - ``"multiclass"``: ``preds`` is ``(N, C)``, and ``target`` has labels ``(N,)`` or is one-hot. The threshold is on
      each softmax probability.
    - ``"multilabel"``: ``preds`` and a 0/1 ``target`` are both ``(N, C)``.
    - ``compute`` gives the ``scores`` and the ``labels``, each ``(N, C)``, or ``(N, 1)`` for the binary task. A label
      is 1, 0, or −1 where it is ignored.

    Args:
        task: ``"binary"``, ``"multiclass"`` for classes that exclude each other, or ``"multilabel"``.
        num_classes: C, for the last two tasks. It is checked if given, and ``classes`` needs it.
        classes: Those to control. The others are never flagged.
        prevalence: Not taken, since this rate does not depend on it.
        class_dim: The dimension of the classes, 1 or −1.
        thresholds: Not needed, since the threshold is chosen among the scores themselves.
        from_logits: Whether ``preds`` holds logits or probabilities. It is never guessed.
        scale: ``"raw"`` for scores that are neither. The threshold is then on their own scale.
        ignore_index: The label of examples, or of one class of an example, to leave out.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    Examples:
        >>> import torch
        >>> from lightning_crc import SensitivityLoss, calibrate
        >>> loss = SensitivityLoss(from_logits=False)
        >>> loss.update(torch.linspace(0.0, 0.7, 100), torch.zeros(100))  # The probabilities of 100 negatives,
        >>> loss.update(torch.linspace(0.3, 1.0, 100), torch.ones(100))  # and of 100 positives.
        >>> calibration = calibrate(loss, alpha=0.1)
        >>> round(calibration.threshold, 2)
        0.36
        >>> calibration.predict(torch.tensor([0.2, 0.5, 0.8])).tolist()
        [False, True, True]
    """

    _description = replace(
        _POINT,
        name="sensitivity",
        share=Share("the positives", "are missed", "sensitivity"),
        label="1 − sensitivity",
        plain_label="Positives missed",
        counted="positive ",
        safe_end="first",
        triage="rule-out",
        costs=("flagged", "false_alarms", "false_discoveries"),
    )


class SpecificityLoss(OperatingPointLoss):
    """1 − specificity: the share of a classifier's negatives that are flagged.

    Use it to say "on average, specificity is at least 90%". Over the examples:

        risk = FP / (FP + TN)

    An example is one case with one score for each class, and is flagged where its score is above the threshold. With
    ``unit=`` in ``update``, such as the patient of each frame of a video, each unit has its own rate, and the
    promise is about a new unit.

    The guarantee of ``calibrate(loss, alpha)`` is proved, for new negatives that are like those in the calibration
    data. It does not depend on how common they are.

    Shapes, for N examples and C classes, each of which gets its own threshold and its own promise:

    - ``"binary"``: ``preds`` is ``(N,)``, ``(N, 1)`` or two-class ``(N, 2)``, and ``target`` has 0/1 labels ``(N,)``.
    - ``"multiclass"``: ``preds`` is ``(N, C)``, and ``target`` has labels ``(N,)`` or is one-hot. The threshold is on
      each softmax probability.
    - ``"multilabel"``: ``preds`` and a 0/1 ``target`` are both ``(N, C)``.
    - ``compute`` gives the ``scores`` and the ``labels``, each ``(N, C)``, or ``(N, 1)`` for the binary task. A label
      is 1, 0, or −1 where it is ignored.

    Args:
        task: ``"binary"``, ``"multiclass"`` for classes that exclude each other, or ``"multilabel"``.
        num_classes: C, for the last two tasks. It is checked if given, and ``classes`` needs it.
        classes: Those to control. The others are never flagged.
        prevalence: Not taken, since this rate does not depend on it.
        class_dim: The dimension of the classes, 1 or −1.
        thresholds: Not needed, since the threshold is chosen among the scores themselves.
        from_logits: Whether ``preds`` holds logits or probabilities. It is never guessed.
        scale: ``"raw"`` for scores that are neither. The threshold is then on their own scale.
        ignore_index: The label of examples, or of one class of an example, to leave out.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    Examples:
        >>> import torch
        >>> from lightning_crc import SpecificityLoss, calibrate
        >>> loss = SpecificityLoss(from_logits=False)
        >>> loss.update(torch.linspace(0.0, 0.7, 100), torch.zeros(100))  # The probabilities of 100 negatives,
        >>> loss.update(torch.linspace(0.3, 1.0, 100), torch.ones(100))  # and of 100 positives.
        >>> calibration = calibrate(loss, alpha=0.1)
        >>> round(calibration.threshold, 2)
        0.64
        >>> calibration.predict(torch.tensor([0.2, 0.5, 0.8])).tolist()
        [False, False, True]
    """

    _description = replace(
        _POINT,
        name="specificity",
        share=Share("the negatives", "are flagged", "specificity"),
        label="1 − specificity",
        plain_label="Negatives flagged",
        counted="negative ",
        safe_end="last",
        triage="rule-in",
        costs=("flagged", "missed"),
    )


class PrecisionLoss(OperatingPointLoss):
    """1 − precision: the share of a classifier's flagged examples that are negative.

    Use it to say "on average, at least 80% of the flagged cases are positive". Over the examples:

        risk = FP / (TP + FP)

    An example is one case with one score for each class, and is flagged where its score is above the threshold. With
    ``unit=`` in ``update``, such as the patient of each frame of a video, one example of each unit is drawn at
    random, and the promise is about a random example of a new unit.

    The guarantee of ``calibrate(loss, alpha)`` is proved, for independent examples of one distribution. It is an
    average over calibration sets, in which one that flags nothing counts as no error. It depends on how common
    positives are, so give ``prevalence`` if the calibration data has more or fewer of them than there are in use.
    For masks, use ``FDRLoss``.

    Shapes, for N examples and C classes, each of which gets its own threshold and its own promise:

    - ``"binary"``: ``preds`` is ``(N,)``, ``(N, 1)`` or two-class ``(N, 2)``, and ``target`` has 0/1 labels ``(N,)``.
    - ``"multiclass"``: ``preds`` is ``(N, C)``, and ``target`` has labels ``(N,)`` or is one-hot. The threshold is on
      each softmax probability.
    - ``"multilabel"``: ``preds`` and a 0/1 ``target`` are both ``(N, C)``.
    - ``compute`` gives the ``scores`` and the ``labels``, each ``(N, C)``, or ``(N, 1)`` for the binary task. A label
      is 1, 0, or −1 where it is ignored.

    Args:
        task: ``"binary"``, ``"multiclass"`` for classes that exclude each other, or ``"multilabel"``.
        num_classes: C, for the last two tasks. It is checked if given, and ``classes`` needs it.
        classes: Those to control. The others are never flagged.
        prevalence: The share of positives in use, or one for each class. The promise, and what ``evaluate`` reports,
            are then at that share. By default it is the share in the data.
        class_dim: The dimension of the classes, 1 or −1.
        thresholds: For ``method="ltt"``, the probabilities to test in place of the default ones: an int for that many
            even steps, or the values.
        from_logits: Whether ``preds`` holds logits or probabilities. It is never guessed.
        scale: ``"raw"`` for scores that are neither. The threshold is then on their own scale.
        ignore_index: The label of examples, or of one class of an example, to leave out.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    Examples:
        >>> import torch
        >>> from lightning_crc import PrecisionLoss, calibrate
        >>> loss = PrecisionLoss(from_logits=False)
        >>> loss.update(torch.linspace(0.0, 0.7, 100), torch.zeros(100))  # The probabilities of 100 negatives,
        >>> loss.update(torch.linspace(0.3, 1.0, 100), torch.ones(100))  # and of 100 positives.
        >>> calibration = calibrate(loss, alpha=0.1)
        >>> round(calibration.threshold, 2)
        0.67
        >>> calibration.predict(torch.tensor([0.2, 0.5, 0.8])).tolist()
        [False, False, True]
    """

    _description = replace(
        _POINT,
        name="precision",
        share=Share("the flagged examples", "are negative", "precision"),
        label="1 − precision",
        plain_label="Flagged but negative",
        counted="positive ",
        safe_end="last",
        ranked=True,
        triage="rule-in",
        costs=("flagged", "missed"),
    )


class NPVLoss(OperatingPointLoss):
    """1 − the negative predictive value: the share of the cleared, or unflagged, examples that are positive.

    Use it to say "on average, at least 98% of the cleared cases are negative". Over the examples:

        risk = FN / (TN + FN)

    An example is one case with one score for each class, and is flagged where its score is above the threshold. With
    ``unit=`` in ``update``, such as the patient of each frame of a video, one example of each unit is drawn at
    random, and the promise is about a random example of a new unit.

    The guarantee of ``calibrate(loss, alpha)`` is proved, for independent examples of one distribution. It is an
    average over calibration sets, in which one that clears nothing counts as no error. It depends on how common
    positives are, so give ``prevalence`` if the calibration data has more or fewer of them than there are in use.

    Shapes, for N examples and C classes, each of which gets its own threshold and its own promise:

    - ``"binary"``: ``preds`` is ``(N,)``, ``(N, 1)`` or two-class ``(N, 2)``, and ``target`` has 0/1 labels ``(N,)``.
    - ``"multiclass"``: ``preds`` is ``(N, C)``, and ``target`` has labels ``(N,)`` or is one-hot. The threshold is on
      each softmax probability.
    - ``"multilabel"``: ``preds`` and a 0/1 ``target`` are both ``(N, C)``.
    - ``compute`` gives the ``scores`` and the ``labels``, each ``(N, C)``, or ``(N, 1)`` for the binary task. A label
      is 1, 0, or −1 where it is ignored.

    Args:
        task: ``"binary"``, ``"multiclass"`` for classes that exclude each other, or ``"multilabel"``.
        num_classes: C, for the last two tasks. It is checked if given, and ``classes`` needs it.
        classes: Those to control. The others are never flagged.
        prevalence: The share of positives in use, or one for each class. The promise, and what ``evaluate`` reports,
            are then at that share. By default it is the share in the data.
        class_dim: The dimension of the classes, 1 or −1.
        thresholds: For ``method="ltt"``, the probabilities to test in place of the default ones: an int for that many
            even steps, or the values.
        from_logits: Whether ``preds`` holds logits or probabilities. It is never guessed.
        scale: ``"raw"`` for scores that are neither. The threshold is then on their own scale.
        ignore_index: The label of examples, or of one class of an example, to leave out.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    Examples:
        >>> import torch
        >>> from lightning_crc import NPVLoss, calibrate
        >>> loss = NPVLoss(from_logits=False)
        >>> loss.update(torch.linspace(0.0, 0.7, 100), torch.zeros(100))  # The probabilities of 100 negatives,
        >>> loss.update(torch.linspace(0.3, 1.0, 100), torch.ones(100))  # and of 100 positives.
        >>> calibration = calibrate(loss, alpha=0.1)
        >>> round(calibration.threshold, 2)
        0.33
        >>> calibration.predict(torch.tensor([0.2, 0.5, 0.8])).tolist()
        [False, True, True]
    """

    _description = replace(
        _POINT,
        name="npv",
        share=Share("the cleared examples", "are positive", "the negative predictive value"),
        label="1 − NPV",
        plain_label="Cleared but positive",
        verb="clear",
        counted="negative ",
        safe_end="first",
        ranked=True,
        costs=("flagged", "false_alarms"),
    )
