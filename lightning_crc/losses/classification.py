"""Losses of a classifier with one true label for each example."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from lightning_crc.checks import check_whole_number
from lightning_crc.functional.audit import audit_preds, read_labels
from lightning_crc.functional.counts import count_flagged
from lightning_crc.functional.limits import widest_float
from lightning_crc.functional.scores import class_log_odds, flag, top_prediction
from lightning_crc.losses.base import CHECKS, Loss
from lightning_crc.losses.description import SELECTIVE, Description
from lightning_crc.losses.gridded import GridLoss, Thresholds
from lightning_crc.losses.inputs import Shape, shape_error, size_at, without_channel
from lightning_crc.losses.layout import Layout
from lightning_crc.losses.outcomes import LANDMARKS, MARKS, LossCurves, SelectiveOutcomes
from lightning_crc.losses.table import Table

_ENOUGH_TO_VARY = 30


def _checked_classes(num_classes: int | None) -> int | None:
    return None if num_classes is None else check_whole_number("num_classes", num_classes, 2)


def _check_rows(preds: Shape, target: Shape, num_classes: int | None, class_dim: int) -> None:
    """Refuse all but scores of shape ``(N, C)`` or ``(N,)``, with one label each."""
    if len(preds) > 2 or len(without_channel(target)) != 1:
        settings = len(preds) > 2 and preds != target and Layout("binary", None, 1).settings_for(preds, target)
        advice = (
            f"For a label at each token or pixel, use a loss such as `FNRLoss` with {settings}." if settings else ""
        )
        rule = "`preds` must have shape (N, C), and `target` one label for each example"
        raise shape_error(preds, target, rule, advice)
    width = size_at(preds, class_dim) if len(preds) == 2 else 1
    if width is None:
        raise shape_error(preds, target, f"`class_dim={class_dim}` must be a dimension of classes", "Leave it out.")
    if num_classes not in (None, max(width, 2)):
        raise shape_error(preds, target, f"Dimension 1 of `preds` must have `num_classes={num_classes}` entries")


def _read_batch(preds: Tensor, target: Tensor, ignore_index: int | None) -> dict[str, Tensor]:
    """Give the columns of the checks and the labels."""
    width = preds.shape[1] if preds.ndim == 2 else 1
    labels, keep, bad, example = read_labels(target.reshape(-1, 1), max(width, 2), ignore_index)
    labelled = torch.ones_like(bad) if keep is None else keep[:, 0]
    faults = audit_preds(preds.float().reshape(len(preds), width))
    checks = (*faults, bad, example, labelled, torch.full_like(bad, width))
    return dict(zip(CHECKS, checks, strict=True), labels=labels[:, 0].long())


def _noting_one_class(description: Description, labels: Tensor) -> Description:
    if len(labels) >= _ENOUGH_TO_VARY and bool((labels == labels[0]).all()):
        description.warnings += (
            f"Every label is {int(labels[0])}, so the examples say nothing about other classes. Check `target`, and "
            "that they are a random sample.",
        )
    return description


class SelectiveLoss(Loss):
    """The error among accepted predictions, for a classifier that may abstain.

    The loss is 1 for an accepted wrong label, 0 for an accepted right one and α for abstaining. Its mean is at most α
    exactly when P(wrong and accepted) / P(accepted) is.

    Args:
        num_classes: Checked against ``preds``, of shape ``(N, C)``, or ``(N,)`` or ``(N, 1)`` for two classes.
        class_dim: The dimension of the classes, which for ``(N, C)`` is 1 or −1.
        from_logits: Whether ``preds`` holds logits or probabilities.
        ignore_index: The label of examples to leave out.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    >>> SelectiveLoss()(torch.tensor([[3.0, 0.0], [0.0, 1.0]]), torch.tensor([0, 0])).correct.tolist()
    [True, False]
    """

    _description = SELECTIVE
    _column_names = (*CHECKS, "labels", "scores", "correct")

    def __init__(
        self,
        *,
        num_classes: int | None = None,
        class_dim: int = 1,
        from_logits: bool = True,
        ignore_index: int | None = None,
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        num_classes = _checked_classes(num_classes)
        settings = {"num_classes": num_classes, "class_dim": class_dim}
        super().__init__(settings, from_logits, ignore_index, validate_args, **kwargs)
        self.num_classes = num_classes

    def _check_shapes(self, preds: Shape, target: Shape) -> None:
        _check_rows(preds, target, self.num_classes, self.class_dim)

    def _measure(self, preds: Tensor, target: Tensor) -> Iterator[Table]:
        columns = _read_batch(preds, target, self.ignore_index)
        predicted, scores = top_prediction(preds, self.from_logits)
        yield Table(**columns, scores=scores, correct=predicted == columns["labels"])

    def _build(self, table: Table, description: Description) -> SelectiveOutcomes:
        scores = table["scores"].to(widest_float(table["scores"].device))
        return SelectiveOutcomes(
            scores.sigmoid() if self.from_logits else scores,
            table["correct"].bool(),
            log_odds=scores if self.from_logits else None,
            _description=_noting_one_class(description, table["labels"]),
        )


class MiscoverageLoss(GridLoss):
    """1 where the true label is missing from the set of labels whose probability is above the threshold.

    Args:
        num_classes: Checked against ``preds``, of shape ``(N, C)``.
        class_dim: The dimension of the classes, which for ``(N, C)`` is 1 or −1.
        thresholds: None for a grid that resolves both tails, an int for that many even probabilities, or the values.
        from_logits: Whether ``preds`` holds logits or probabilities.
        ignore_index: The label of examples to leave out.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    >>> MiscoverageLoss(thresholds=[0.01, 0.5])(torch.tensor([[3.0, 0.0]]), torch.tensor([1])).losses.tolist()
    [[0.0, 0.0, 1.0]]
    """

    _description = Description(
        name="miscoverage",
        risk="chance that the set misses the true label",
        promise="the set of labels misses the true one at most {most} of the time",
        costs=("set_size",),
        label="Miscoverage",
        rule="multiclass",
        default_method="monotone",
        zero_one=True,
        monotone=True,
    )
    _column_names = (*CHECKS, *LANDMARKS, "labels", "curves", "flagged", "items")
    _optional = ("flagged", "items")

    def __init__(
        self,
        *,
        num_classes: int | None = None,
        class_dim: int = 1,
        thresholds: Thresholds = None,
        from_logits: bool = True,
        ignore_index: int | None = None,
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        num_classes = _checked_classes(num_classes)
        settings = {"num_classes": num_classes, "class_dim": class_dim}
        super().__init__(thresholds, "first", settings, from_logits, ignore_index, validate_args, **kwargs)
        self.num_classes = num_classes

    def _check_shapes(self, preds: Shape, target: Shape) -> None:
        if len(without_channel(preds)) < 2:
            raise shape_error(
                preds, target, "`preds` must have shape (N, C), with a column for each of 2 or more classes"
            )
        _check_rows(preds, target, self.num_classes, self.class_dim)

    def _measure(self, preds: Tensor, target: Tensor) -> Iterator[Table]:
        columns = _read_batch(preds, target, self.ignore_index)
        scores = class_log_odds(preds) if self.from_logits else preds.float()
        true, cuts = scores.gather(1, columns["labels"][:, None]), self._grid.tensor("cuts", preds)
        lead = (true > scores).sum(1, keepdim=True) - (true < scores).sum(1, keepdim=True)
        yield Table(
            **columns,
            all_flagged_below=flag(scores.amin(1, keepdim=True), cuts).sum(1, keepdim=True),
            any_flagged_below=flag(scores.amax(1, keepdim=True), cuts).sum(1, keepdim=True),
            defined_below=torch.full_like(lead, len(cuts)),
            order=lead.sign(),
            flagged=count_flagged(scores, self._grid),
            items=torch.ones_like(lead),
            curves=~flag(true, cuts)[:, None],
        )

    def _build(self, table: Table, description: Description) -> LossCurves:
        landmarks = table.only(MARKS)
        return self._curves(table["curves"][:, 0], _noting_one_class(description, table["labels"]), landmarks)
