"""A classifier's sensitivity, specificity, precision and negative predictive value, each as 1 minus the metric."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_crc.arguments import check_choice, check_whole_number
from lightning_crc.functional.audit import audit_preds, labels_of_one_hot, read_labels
from lightning_crc.functional.grid import make_grid
from lightning_crc.functional.limits import check_table_size, chunk_size
from lightning_crc.functional.scores import class_log_odds, positive_score
from lightning_crc.losses.base import CHECKS, Loss, checked_classes, scale_of
from lightning_crc.losses.description import Description
from lightning_crc.losses.gridded import Thresholds
from lightning_crc.losses.inputs import Shape, shape_error, without_channel
from lightning_crc.losses.scored import ScoredLabels
from lightning_crc.losses.table import Table

_POINT = Description(point=True, default_method="proved", zero_one=True, monotone=False)
_PREVALENCE = "It depends on how common positives are, so calibrate at the prevalence of use, not on balanced classes."


class OperatingPointLoss(Loss):
    """A rate of a classifier's decisions, with a threshold for each class. It keeps scores, and needs no grid.

    Args:
        task: ``"binary"`` takes ``preds`` of shape ``(N,)``, ``(N, 1)`` or two-class ``(N, 2)``, and 0/1 labels.
            ``"multiclass"`` takes ``(N, C)`` and labels ``(N,)`` or one-hot, and thresholds each softmax probability.
            ``"multilabel"`` takes ``(N, C)`` for both.
        num_classes: C, for the last two tasks. It is checked if given, and ``classes`` needs it.
        classes: Those to control. The others are never flagged.
        class_dim: The dimension of the classes, 1 or −1.
        thresholds: For ``method="ltt"`` on precision and NPV, the values to test in place of the default ones.
        from_logits: Whether ``preds`` holds logits or probabilities.
        scale: ``"raw"`` for scores that are neither.
        ignore_index: The label of examples, or of one class of an example, to leave out.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.
    """

    _column_names = (*CHECKS, "scores", "labels")

    def __init__(
        self,
        task: str = "binary",
        *,
        num_classes: int | None = None,
        classes: Sequence[int] | None = None,
        class_dim: int = 1,
        thresholds: Thresholds = None,
        from_logits: bool = True,
        scale: Literal["raw"] | None = None,
        ignore_index: int | None = None,
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        check_choice("task", task, ("binary", "multiclass", "multilabel"))
        check_choice("class_dim", class_dim, (1, -1))
        if task == "binary" and num_classes not in (None, 1, 2):
            raise ValueError(f"`num_classes={num_classes}` needs `task='multiclass'` or `task='multilabel'`.")
        if task != "binary" and (num_classes is not None or classes is not None):
            num_classes = check_whole_number("num_classes", num_classes, 2 if task == "multiclass" else 1)
        self.task, self.num_classes = task, None if task == "binary" else num_classes
        self.classes = checked_classes(classes, self.num_classes, None)
        tested = None if thresholds is None else make_grid(thresholds, scale_of(from_logits, scale), None)
        self._tested_cuts = None if tested is None else tuple(tested.cuts.tolist())
        settings = {"task": task, "num_classes": self.num_classes, "classes": self.classes, "scale": scale}
        settings |= {"class_dim": class_dim, "thresholds": None if tested is None else tested.thresholds.tolist()}
        super().__init__(settings, from_logits, ignore_index, validate_args, **kwargs)

    def _describe(self) -> Description:
        rule: Any = self.task
        return replace(super()._describe(), rule=rule, classes=self.classes, tested_cuts=self._tested_cuts)

    def _check_size(self, examples: int) -> None:
        check_table_size(examples, self.num_classes or 1, 1)

    def _check_shapes(self, preds: Shape, target: Shape) -> None:
        one_label = len(without_channel(target)) == 1
        if len(preds) > 2:
            advice = "For masks, use `FNRLoss` or `FDRLoss`."
            raise shape_error(preds, target, "`preds` must have one score for each example and class", advice)
        if self.task == "binary" and not (one_label and preds[1:] in ((), (1,), (2,))):
            rule = "For `task='binary'`, `preds` must be (N,), (N, 1) or (N, 2), and `target` (N,)"
            raise shape_error(preds, target, rule, f"Set `task='{'multiclass' if one_label else 'multilabel'}'`.")
        if self.task == "binary":
            return
        if len(preds) != 2 or self.num_classes not in (None, preds[1]) or (self.task, preds[1]) == ("multiclass", 1):
            raise shape_error(preds, target, f"`preds` must have shape (N, {self.num_classes or 'C'})")
        if target != preds and not (one_label and self.task == "multiclass"):
            rule = "`target` must be shaped like `preds`, or for `task='multiclass'` hold one label for each example"
            raise shape_error(preds, target, rule)

    def _measure(self, preds: Tensor, target: Tensor) -> Iterator[Table]:
        preds, target = preds.reshape(len(preds), -1), target.reshape(len(target), -1)
        rows = max(1, chunk_size(preds.device) // preds.shape[1])
        for scores, labels in zip(preds.split(rows), target.split(rows), strict=True):
            yield self._measure_rows(scores.float(), labels)

    def _measure_rows(self, preds: Tensor, target: Tensor) -> Table:
        width, exclusive, scale = preds.shape[1], self.task == "multiclass", scale_of(self.from_logits, self.scale)
        if exclusive and target.shape[1] > 1:
            target = labels_of_one_hot(target[..., None], self.ignore_index)[..., 0]
        labels, keep, bad, example = read_labels(target, width if exclusive else 2, self.ignore_index)
        scores = positive_score(preds, scale)[:, None] if self.task == "binary" else preds
        if exclusive:
            labels = (labels == torch.arange(width, device=preds.device)).float()
            scores = class_log_odds(preds) if self.from_logits else preds
        labels = labels if keep is None else (labels + 1) * keep - 1
        checks = (*audit_preds(preds), bad, example, (labels >= 0).sum(1), torch.full_like(bad, width))
        return Table(
            **dict(zip(CHECKS, checks, strict=True)),
            scores=scores.clamp(0, 1) if scale == "probability" else scores.clone(),
            labels=labels.to(torch.int8),
        )

    def _label_error(self, count: int, value: float, width: int) -> str:
        return super()._label_error(count, value, width if self.task == "multiclass" else 2)

    def _build(self, table: Table, description: Description) -> ScoredLabels:
        if self.task == "multiclass":
            description.classes = checked_classes(self.classes, description.num_classes, self.ignore_index)
        return ScoredLabels(table["scores"], table["labels"], table.columns.get("unit"), description)


class SensitivityLoss(OperatingPointLoss):
    """1 − sensitivity: the share of positives that are not flagged. See ``OperatingPointLoss`` for arguments.

    >>> SensitivityLoss()(torch.tensor([2.0, -1.0]), torch.tensor([1, 0])).labels.tolist()
    [[1], [0]]
    """

    _description = replace(
        _POINT,
        name="sensitivity",
        promise="sensitivity is at least {least}: at most {most} of new positives are missed",
        label="1 − sensitivity",
        plain_label="Positives missed",
        counted="positive ",
        safe_end="first",
        triage="rule-out",
        costs=("flagged", "false_alarms", "false_discoveries"),
    )


class SpecificityLoss(OperatingPointLoss):
    """1 − specificity: the share of negatives that are flagged. See ``OperatingPointLoss`` for arguments.

    >>> SpecificityLoss()(torch.tensor([[0.0, 2.0]]), torch.tensor([0])).scores.tolist()
    [[2.0]]
    """

    _description = replace(
        _POINT,
        name="specificity",
        promise="specificity is at least {least}: at most {most} of new negatives are flagged",
        label="1 − specificity",
        plain_label="Negatives flagged",
        counted="negative ",
        safe_end="last",
        triage="rule-in",
        costs=("flagged", "missed"),
    )


class PrecisionLoss(OperatingPointLoss):
    """1 − precision: the share of flagged examples that are negative. See ``OperatingPointLoss`` for arguments.

    >>> PrecisionLoss("multiclass")(torch.tensor([[3.0, 0.0, 0.0]]), torch.tensor([2])).labels.tolist()
    [[0, 0, 1]]
    """

    _description = replace(
        _POINT,
        name="precision",
        promise="precision is at least {least}: at most {most} of flagged examples are negative",
        caveat=_PREVALENCE,
        label="1 − precision",
        plain_label="Flagged but negative",
        counted="positive ",
        safe_end="last",
        ranked=True,
        triage="rule-in",
        costs=("flagged", "missed"),
    )


class NPVLoss(OperatingPointLoss):
    """1 − NPV: the share of unflagged examples that are positive. See ``OperatingPointLoss`` for arguments.

    >>> NPVLoss("multilabel", ignore_index=9)(torch.tensor([[3.0, -1.0]]), torch.tensor([[9, 0]])).labels.tolist()
    [[-1, 0]]
    """

    _description = replace(
        _POINT,
        name="npv",
        promise="the negative predictive value is at least {least}: at most {most} of cleared examples are positive",
        caveat=_PREVALENCE,
        label="1 − NPV",
        plain_label="Cleared but positive",
        verb="clear",
        counted="negative ",
        safe_end="first",
        ranked=True,
        costs=("flagged", "false_alarms"),
    )
