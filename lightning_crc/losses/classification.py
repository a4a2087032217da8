"""Losses of a classifier with one true label for each example."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_crc.arguments import check_whole_number
from lightning_crc.functional.audit import audit_preds, read_labels
from lightning_crc.functional.counts import Merge, count_flagged, count_outcomes
from lightning_crc.functional.grid import make_grid
from lightning_crc.functional.limits import chunk_size, widest_float
from lightning_crc.functional.scores import class_log_odds, flag, top_prediction
from lightning_crc.losses.base import CHECKS, scale_of
from lightning_crc.losses.counted import (
    Fraction,
    counts_in,
    curves_of,
    false_discoveries,
    landmarks_of,
    misses,
    table_of_counts,
)
from lightning_crc.losses.description import SELECTIVE, Description
from lightning_crc.losses.gridded import GridLoss, Thresholds
from lightning_crc.losses.inputs import Shape, shape_error, size_at, without_axis, without_channel
from lightning_crc.losses.layout import Layout
from lightning_crc.losses.outcomes import LANDMARKS, LossCurves, SelectiveOutcomes
from lightning_crc.losses.table import Table

_ENOUGH_TO_VARY = 30
_OF_ITEMS: dict[str, Any] = {
    "ranked": False,
    "zero_one": False,
    "promise": "at most {most} of the accepted predictions in a new {unit} are wrong",
    "caveat": "Each {unit} has its own rate (0 where nothing is accepted).",
    "if_empty": "A higher `alpha` accepts more.",
}


def _checked_classes(num_classes: int | None) -> int | None:
    return None if num_classes is None else check_whole_number("num_classes", num_classes, 2)


def _check_labels(preds: Shape, target: Shape, num_classes: int | None, class_dim: int) -> None:
    """Refuse all but scores of shape ``(N,)`` or ``(N, C, ...)``, with one label for each example or item."""
    width = size_at(preds, class_dim) if len(preds) > 1 else 1
    if width is None:
        raise shape_error(preds, target, f"`class_dim={class_dim}` must be a dimension of classes", "Leave it out.")
    if without_axis(preds, class_dim) not in (target, without_channel(target, class_dim if len(preds) > 2 else 1)):
        dense = len(preds) > 2 and preds != target
        advice = Layout("multiclass", num_classes, class_dim).advice(preds, target) if dense else ""
        rule = "`preds` must have shape (N, C), and `target` one label for each example, or (N, C, ...) and (N, ...)"
        raise shape_error(preds, target, rule, advice)
    if num_classes not in (None, max(width, 2)):
        raise shape_error(
            preds, target, f"Dimension {class_dim} of `preds` must have `num_classes={num_classes}` entries"
        )


def _count_items(loss: GridLoss, preds: Tensor, target: Tensor, merge: Merge, fraction: Fraction) -> Iterator[Table]:
    """Measure examples that have a label for each pixel or token. The column ``labels`` is −1 for these."""
    preds = (preds.movedim(loss.class_dim, 1) if preds.ndim > 1 else preds[:, None]).unsqueeze(-1).flatten(2)
    target, width = target.reshape(len(target), 1, -1), preds.shape[1]
    for counts in count_outcomes(
        preds, target, loss._grid, exclusive=True, ignore_index=loss.ignore_index, merge=merge
    ):
        table = table_of_counts(counts, width, width * preds.shape[2])
        hits, alarms, positives = counts_in(table)
        yield table.only(CHECKS).plus(
            **curves_of(fraction, hits, alarms, positives),
            **landmarks_of(table),
            labels=torch.full_like(table["labelled"], -1),
            flagged=hits + alarms,
            items=positives if merge == "sets" else table["items"],
        )


def _read_batch(preds: Tensor, target: Tensor, ignore_index: int | None) -> dict[str, Tensor]:
    """Give the columns of the checks and the labels."""
    width = preds.shape[1] if preds.ndim == 2 else 1
    labels, keep, bad, example = read_labels(target.reshape(-1, 1), max(width, 2), ignore_index)
    labelled = torch.ones_like(bad) if keep is None else keep[:, 0]
    faults = audit_preds(preds.float().reshape(len(preds), width))
    checks = (*faults, bad, example, labelled, torch.full_like(bad, width))
    return dict(zip(CHECKS, checks, strict=True), labels=labels[:, 0].long())


def _noting_one_class(description: Description, labels: Tensor) -> Description:
    if len(labels) >= _ENOUGH_TO_VARY and labels[0] >= 0 and bool((labels == labels[0]).all()):
        description.warnings += (
            f"Every label is {int(labels[0])}, so the examples say nothing about other classes. Check `target`, and "
            "that they are a random sample.",
        )
    return description


class SelectiveLoss(GridLoss):
    """The error among accepted predictions, for a classifier that may abstain.

    The loss is 1 for an accepted wrong label, 0 for an accepted right one and α for abstaining. Its mean is at most α
    exactly when P(wrong and accepted) / P(accepted) is. With a label for each pixel or token, an example's loss is
    the share of its accepted items that are wrong, on a grid of thresholds.

    Args:
        num_classes: Checked against ``preds``, of shape ``(N, C, ...)``. Two classes may have one column.
        class_dim: The dimension of the classes.
        thresholds: The grid for pixels or tokens. If it is given, every input is read as having them.
        from_logits: Whether ``preds`` holds logits or probabilities.
        ignore_index: The label of examples to leave out.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    >>> SelectiveLoss()(torch.tensor([[3.0, 0.0], [0.0, 1.0]]), torch.tensor([0, 0])).correct.tolist()
    [True, False]
    """

    _description = SELECTIVE
    _column_names = (*CHECKS, "labels", "scores", "correct", *LANDMARKS, "curves", "flagged", "items")
    _shows_default_grid = _always_items = False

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
        super().__init__(thresholds, "last", settings, from_logits, ignore_index, validate_args, **kwargs)
        self.num_classes, self._always_items = num_classes, thresholds is not None

    def __setstate__(self, state: dict[str, Any]) -> None:
        grid = state.get("_grid") or make_grid(None, scale_of(state["from_logits"], None), "last")  # Format 1 has none.
        super().__setstate__({"_safe_end": "last", **state, "_grid": grid})

    def _describe(self) -> Description:
        return replace(super()._describe(), **_OF_ITEMS) if self._always_items else super()._describe()

    def _check_size(self, examples: int) -> None:
        if self._always_items or len(self._parts()["curves"]):
            super()._check_size(examples)

    def _check_shapes(self, preds: Shape, target: Shape) -> None:
        _check_labels(preds, target, self.num_classes, self.class_dim)

    def _measure(self, preds: Tensor, target: Tensor) -> Iterator[Table]:
        if preds.ndim > 2 or self._always_items:
            yield from _count_items(self, preds, target, "top", false_discoveries)
            return
        columns = _read_batch(preds, target, self.ignore_index)
        predicted, scores = top_prediction(preds, self.from_logits)
        yield Table(**columns, scores=scores, correct=predicted == columns["labels"])

    def _build(self, table: Table, description: Description) -> SelectiveOutcomes | LossCurves:
        if "curves" in table:
            return self._curves(table["curves"][:, 0], replace(description, **_OF_ITEMS), table)
        scores = table["scores"].to(widest_float(table["scores"].device))
        return SelectiveOutcomes(
            scores.sigmoid() if self.from_logits else scores,
            table["correct"].bool(),
            log_odds=scores if self.from_logits else None,
            unit=table.columns.get("unit"),
            _description=_noting_one_class(description, table["labels"]),
        )


class MiscoverageLoss(GridLoss):
    """1 where the true label is missing from the set of labels whose probability is above the threshold.

    Args:
        num_classes: Checked against ``preds``, of shape ``(N, C)``, or ``(N, C, ...)`` for pixels or tokens.
            An example's loss is then the share of its items whose set misses.
        class_dim: The dimension of the classes.
        thresholds: None for a grid that resolves both tails, an int for that many even probabilities, or the values.
        from_logits: Whether ``preds`` holds logits or probabilities.
        scale: ``"raw"`` for scores that are neither. ``thresholds`` then lists values on their own scale.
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
        scale: Literal["raw"] | None = None,
        ignore_index: int | None = None,
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        if "classes" in kwargs:
            raise ValueError(
                "`classes` is not for miscoverage, since a label that is never flagged is always missed. For a promise "
                "about some classes, use `SensitivityLoss('multiclass', classes=...)`."
            )
        num_classes = _checked_classes(num_classes)
        settings = {"num_classes": num_classes, "class_dim": class_dim, "scale": scale}
        super().__init__(thresholds, "first", settings, from_logits, ignore_index, validate_args, **kwargs)
        self.num_classes = num_classes

    def _check_shapes(self, preds: Shape, target: Shape) -> None:
        if len(preds) < 2 or size_at(preds, self.class_dim) == 1:
            raise shape_error(
                preds, target, "`preds` must have shape (N, C), with a column for each of 2 or more classes"
            )
        _check_labels(preds, target, self.num_classes, self.class_dim)

    def _measure(self, preds: Tensor, target: Tensor) -> Iterator[Table]:
        if preds.ndim > 2:
            return _count_items(self, preds, target, "sets", misses)
        rows = max(1, chunk_size(preds.device) // preds.shape[1])
        return map(self._measure_rows, preds.split(rows), target.split(rows))

    def _measure_rows(self, preds: Tensor, target: Tensor) -> Table:
        columns = _read_batch(preds, target, self.ignore_index)
        scores = class_log_odds(preds) if self.from_logits else preds.float()
        true, cuts = scores.gather(1, columns["labels"][:, None]), self._grid.tensor("cuts", preds)
        lead = (true > scores).sum(1, keepdim=True) - (true < scores).sum(1, keepdim=True)
        return Table(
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
        if bool((table["labels"] < 0).any()):
            description.zero_one = False
            description.promise = "at most {most} of a new {unit}'s sets of labels miss the true one"
        return self._curves(table["curves"][:, 0], _noting_one_class(description, table["labels"]), table)
