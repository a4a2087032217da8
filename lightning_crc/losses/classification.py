"""The losses of a classifier with one true label: abstaining, and sets of labels.

Each takes a label for each example, or for each *item* in it, which is a pixel or a token. Items are counted as the
losses of masks count them.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from lightning_crc.arguments import check_whole_number
from lightning_crc.functional.audit import read_labels
from lightning_crc.functional.class_rows import audit_rows, cuts_that_flag, set_sizes, split_rows
from lightning_crc.functional.counts import Merge, count_outcomes
from lightning_crc.functional.grid import make_grid
from lightning_crc.functional.limits import widest_float
from lightning_crc.functional.scores import class_log_odds, top_prediction
from lightning_crc.losses.base import CHECKS, scale_of
from lightning_crc.losses.counted import (
    Fraction,
    confusion_in,
    curves_of,
    false_discoveries,
    landmarks_of,
    misses,
    table_of_counts,
)
from lightning_crc.losses.description import SELECTIVE, Description, Share
from lightning_crc.losses.gridded import GridLoss, Thresholds
from lightning_crc.losses.inputs import Shape, shape_error, size_at, without_axis, without_channel
from lightning_crc.losses.loss_curves import LANDMARKS, LossCurves
from lightning_crc.losses.selective_outcomes import SelectiveOutcomes
from lightning_crc.losses.shape_rules import ShapeRules
from lightning_crc.losses.table import Table

_ENOUGH_TO_VARY = 30  # Examples, of which all having one label is suspect.
_MANY_LABELS = -1  # In the column `labels`, for an example that has a label for each item.

# The working memory of `update`, in bytes, with one label for each example.
_BYTES_PER_EXAMPLE = 96
_SELECTIVE_BYTES_PER_SCORE = 24
_SOFTMAX_BYTES_PER_SCORE = 28
_COUNTING_BYTES_PER_SCORE = 16
_COUNTING_BYTES_PER_CUT = 12


def _checked_num_classes(num_classes: int | None) -> int | None:
    if num_classes is None:
        return None
    return check_whole_number("num_classes", num_classes, 2)


def _check_classifier_shapes(preds: Shape, target: Shape, num_classes: int | None, class_dim: int) -> None:
    """Refuse all but scores of shape ``(N,)`` or ``(N, C, ...)``, with one label for each example or item."""
    width = size_at(preds, class_dim) if len(preds) > 1 else 1
    if width is None:
        raise shape_error(preds, target, f"`class_dim={class_dim}` must be a dimension of classes", "Leave it out.")
    has_items = len(preds) > 2
    channel_dim = class_dim if has_items else 1
    if without_axis(preds, class_dim) not in (target, without_channel(target, channel_dim)):
        rule = "`preds` must have shape (N, C), and `target` one label for each example, or (N, C, ...) and (N, ...)"
        # The rules of masks would take a target shaped like `preds` as one-hot, which these losses do not.
        if not has_items or preds == target:
            raise shape_error(preds, target, rule)
        raise shape_error(preds, target, rule, ShapeRules("multiclass", num_classes, class_dim).advice(preds, target))
    if num_classes not in (None, max(width, 2)):  # One column stands for two classes.
        raise shape_error(
            preds, target, f"Dimension {class_dim} of `preds` must have `num_classes={num_classes}` entries"
        )


def _by_class_and_item(preds: Tensor, class_dim: int) -> Tensor:
    """Give outputs in the shape ``(N, C, items)``. Without pixels or tokens, an example has one item."""
    if preds.ndim == 1:
        return preds[:, None, None]
    return preds.movedim(class_dim, 1).unsqueeze(-1).flatten(2)


def _count_items(loss: GridLoss, preds: Tensor, target: Tensor, merge: Merge, fraction: Fraction) -> Iterator[Table]:
    """Measure examples that have a label for each item. ``merge`` says how to count the classes as one."""
    preds = _by_class_and_item(preds, loss.class_dim)
    target = target.reshape(len(target), 1, -1)
    _, width, items = preds.shape
    for counts in count_outcomes(
        preds, target, loss._grid, exclusive=True, ignore_index=loss.ignore_index, merge=merge
    ):
        table = table_of_counts(counts, width, largest_count=width * items)
        confusion = confusion_in(table)
        yield table.only(CHECKS).plus(
            **curves_of(fraction, confusion),
            **landmarks_of(table),
            labels=torch.full_like(table["labelled"], _MANY_LABELS),
            flagged=confusion.true_positives + confusion.false_positives,
            # Summed over the classes, each item is counted C times, but is a positive only once.
            items=confusion.positives if merge == "sets" else table["items"],
        )


def _checks_and_labels(scores: Tensor, target: Tensor, ignore_index: int | None) -> dict[str, Tensor]:
    """Give the columns of ``CHECKS`` and the labels, for float32 outputs ``(N, C)`` with one label each."""
    width = scores.shape[1]
    labels, is_labelled, bad_labels, bad_label = read_labels(target.reshape(-1, 1), max(width, 2), ignore_index)
    labelled = torch.ones_like(bad_labels) if is_labelled is None else is_labelled[:, 0]
    nan, outside = audit_rows(scores)
    return {
        "nan": nan,
        "outside": outside,
        "bad_labels": bad_labels,
        "bad_label": bad_label,
        "labelled": labelled,
        "width": torch.full_like(bad_labels, width),
        "labels": labels[:, 0].long(),
    }


def _count_first_labels(table: Table) -> dict[int, int]:
    """Count the examples with the labels 0 and 1. Rows of pixels or tokens do not keep their labels."""
    labels = table["labels"].cpu()[table["labelled"].cpu() > 0]
    if (labels == _MANY_LABELS).any():
        return {}
    return {label: int((labels == label).sum()) for label in (0, 1)}


def _one_class_warnings(labels: Tensor) -> tuple[str, ...]:
    """Warn if many examples all have the same label."""
    if len(labels) >= _ENOUGH_TO_VARY and labels[0] >= 0 and bool((labels == labels[0]).all()):
        return (
            f"Every label is {int(labels[0])}, so the examples say nothing about other classes. Check `target`, and "
            "that they are a random sample.",
        )
    return ()


def _selective_of_items(description: Description) -> Description:
    """Describe the selective loss of pixels or tokens, which is a rate for each example, on a grid."""
    return replace(description, ranked=False, zero_one=False, if_empty="A higher `alpha` accepts more.")


class SelectiveLoss(GridLoss):
    """The error among accepted predictions, for a classifier that may abstain.

    Use it to say "on average, at most 5% of the answers are wrong". The most probable label is accepted where its
    probability is above the threshold. Elsewhere the classifier abstains, and ``predict`` gives −1. Over the examples:

        risk = P(wrong and accepted) / P(accepted)

    An example is one case with one label. Its loss is 1 for an accepted wrong label, 0 for an accepted right one and α
    for abstaining, whose mean is at most α exactly when the risk is. With a label for each pixel or token, an example
    is a whole image or sequence, and its loss is the share of its accepted items that are wrong, or 0 if it has none.

    The guarantee of ``calibrate(loss, alpha)`` is an estimate by default. ``method="proved"`` gives a proved one, in
    which a calibration set that accepts nothing counts as no error.

    Shapes, for N examples and C classes:

    - One label each: ``preds`` is ``(N, C)``, or for two classes also ``(N,)`` or ``(N, 1)``, and ``target`` is
      ``(N,)``. ``compute`` gives ``SelectiveOutcomes``, whose ``confidence`` and ``correct`` are ``(N,)``.
    - Pixels or tokens: ``preds`` is ``(N, C, ...)`` and ``target`` is ``(N, ...)``. ``compute`` gives ``LossCurves``,
      whose ``losses`` at m thresholds are ``(N, m)``.

    Args:
        num_classes: C. It is checked against ``preds`` if given.
        class_dim: Where C is. −1 takes a token model's ``(N, T, C)``, or channels-last images.
        thresholds: For pixels or tokens: None for a grid that resolves both tails, an int for that many even
            probabilities, or the values. If it is given, every input is read as having pixels or tokens.
        from_logits: Whether ``preds`` holds logits or probabilities. It is never guessed.
        ignore_index: The label of examples, pixels or tokens to leave out.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    Examples:
        >>> import torch
        >>> from lightning_crc import SelectiveLoss
        >>> loss = SelectiveLoss(from_logits=False)
        >>> loss.update(torch.tensor([[0.9, 0.05, 0.05], [0.3, 0.6, 0.1]]), torch.tensor([0, 2]))
        >>> outcomes = loss.compute()
        >>> outcomes.confidence
        tensor([0.9000, 0.6000], dtype=torch.float64)
        >>> outcomes.correct.tolist()  # A threshold between the two would accept only the right answer.
        [True, False]
    """

    _description = SELECTIVE
    _column_names = (*CHECKS, "labels", "scores", "correct", *LANDMARKS, "curves", "flagged", "items")
    _shows_default_grid = False
    _always_items = False  # Whether even a lone label is read as an item, because a grid was asked for.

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
        num_classes = _checked_num_classes(num_classes)
        settings: dict[str, object] = {"num_classes": num_classes, "class_dim": class_dim}
        super().__init__(thresholds, "last", settings, from_logits, ignore_index, validate_args, **kwargs)
        self.num_classes = num_classes
        self._always_items = thresholds is not None

    def __setstate__(self, state: dict[str, Any]) -> None:
        grid = state.get("_grid")
        if grid is None:  # In format 1 this loss had no grid and no safe end.
            grid = make_grid(None, scale_of(state["from_logits"], None), "last")
        super().__setstate__({"_safe_end": "last", **state, "_grid": grid})

    def _describe(self) -> Description:
        description = super()._describe()
        if self._always_items:
            return _selective_of_items(description)
        return description

    def _check_size(self, examples: int) -> None:
        # Only curves take much memory. With one label each, a row is a few numbers.
        if self._always_items or len(self._runs_by_column()["curves"]):
            super()._check_size(examples)

    def _check_shapes(self, preds: Shape, target: Shape) -> None:
        _check_classifier_shapes(preds, target, self.num_classes, self.class_dim)

    def _measure(self, preds: Tensor, target: Tensor) -> Iterator[Table]:
        if preds.ndim > 2 or self._always_items:
            yield from _count_items(self, preds, target, "top", false_discoveries)
            return
        preds = preds.reshape(len(preds), -1)
        bytes_per_row = _BYTES_PER_EXAMPLE + _SELECTIVE_BYTES_PER_SCORE * preds.shape[1]
        for outputs, labels in split_rows(preds, target, bytes_per_row):
            yield self._measure_rows(outputs.float(), labels)

    def _measure_rows(self, preds: Tensor, target: Tensor) -> Table:
        """Measure float32 outputs ``(N, C)`` with one label each."""
        columns = _checks_and_labels(preds, target, self.ignore_index)
        predicted, scores = top_prediction(preds, self.from_logits)
        return Table(**columns, scores=scores, correct=predicted == columns["labels"])

    def _counted_as(self, table: Table) -> dict[int, int]:
        return _count_first_labels(table)

    def _build(self, table: Table, description: Description) -> SelectiveOutcomes | LossCurves:
        if "curves" in table:
            return self._curves(table["curves"][:, 0], _selective_of_items(description), table)
        description.warnings += _one_class_warnings(table["labels"])
        confidence = table["scores"].to(widest_float(table["scores"].device))
        log_odds = None
        if self.from_logits:
            log_odds = confidence
            confidence = log_odds.sigmoid()
        return SelectiveOutcomes(
            confidence,
            table["correct"].bool(),
            log_odds=log_odds,
            unit=table.columns.get("unit"),
            _description=description,
        )


class MiscoverageLoss(GridLoss):
    """How often the true label is missing, for a classifier that answers with a set of labels.

    Use it to say "on average, the set holds the true label 95% of the time". The set has every label whose probability
    is above the threshold, so it is larger where the model is unsure. For each example:

        loss = 1 if the true label is not in the set, and 0 if it is

    An example is one case with one label. With a label for each pixel or token, it is a whole image or sequence, and
    its loss is the share of its items whose set misses. With ``unit=`` in ``update``, a unit's loss is the mean over
    its examples.

    The guarantee of ``calibrate(loss, alpha)`` is proved, for new examples that are like the calibration data. It is
    over all classes together. For a promise about each class, use ``SensitivityLoss("multiclass")``.

    Shapes, for N examples and C classes, of which there are at least 2:

    - One label each: ``preds`` is ``(N, C)`` and ``target`` is ``(N,)``.
    - Pixels or tokens: ``preds`` is ``(N, C, ...)`` and ``target`` is ``(N, ...)``.
    - ``compute`` gives ``LossCurves``, whose ``losses`` at m thresholds are ``(N, m)``.

    Args:
        num_classes: C. It is checked against ``preds`` if given.
        class_dim: Where C is. −1 takes a token model's ``(N, T, C)``, or channels-last images.
        thresholds: The probabilities at which the loss is measured. None for a grid that resolves both tails, an int
            for that many even steps, or the values. Choose them before you see the calibration data.
        from_logits: Whether ``preds`` holds logits or probabilities. It is never guessed.
        scale: ``"raw"`` for scores that are neither. ``thresholds`` then lists values on their own scale.
        ignore_index: The label of examples, pixels or tokens to leave out.
        validate_args: Whether ``compute`` raises on NaN outputs, bad labels and a wrong scale.
        kwargs: Passed to ``torchmetrics.Metric``.

    Examples:
        >>> import torch
        >>> from lightning_crc import MiscoverageLoss
        >>> loss = MiscoverageLoss(thresholds=[0.2, 0.5], from_logits=False)
        >>> loss.update(torch.tensor([[0.9, 0.05, 0.05], [0.3, 0.6, 0.1]]), torch.tensor([0, 0]))
        >>> curves = loss.compute()
        >>> curves.thresholds.tolist()  # The first is added: its set has every label, so it is always safe.
        [-inf, 0.2, 0.5]
        >>> curves.losses.tolist()  # At 0.5, the second example's set has only the label 1.
        [[0.0, 0.0, 0.0], [0.0, 0.0, 1.0]]
    """

    _description = Description(
        name="miscoverage",
        risk="chance that the set misses the true label",
        share=Share("the sets of labels", "miss the true one"),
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
        num_classes = _checked_num_classes(num_classes)
        settings: dict[str, object] = {"num_classes": num_classes, "class_dim": class_dim, "scale": scale}
        super().__init__(thresholds, "first", settings, from_logits, ignore_index, validate_args, **kwargs)
        self.num_classes = num_classes

    def _check_shapes(self, preds: Shape, target: Shape) -> None:
        if len(preds) < 2 or size_at(preds, self.class_dim) == 1:
            raise shape_error(
                preds, target, "`preds` must have shape (N, C), with a column for each of 2 or more classes"
            )
        _check_classifier_shapes(preds, target, self.num_classes, self.class_dim)

    def _measure(self, preds: Tensor, target: Tensor) -> Iterator[Table]:
        if preds.ndim > 2:
            yield from _count_items(self, preds, target, "sets", misses)
            return
        softmax_bytes = _SOFTMAX_BYTES_PER_SCORE * preds.shape[1]
        counting_bytes = _COUNTING_BYTES_PER_SCORE * preds.shape[1] + _COUNTING_BYTES_PER_CUT * len(self._grid.cuts)
        bytes_per_row = _BYTES_PER_EXAMPLE + max(softmax_bytes, counting_bytes)
        for outputs, labels in split_rows(preds, target, bytes_per_row):
            yield self._measure_rows(outputs.float(), labels)

    def _measure_rows(self, preds: Tensor, target: Tensor) -> Table:
        """Measure float32 outputs ``(N, C)`` with one label each. For the landmarks, the items are the classes."""
        columns = _checks_and_labels(preds, target, self.ignore_index)
        scores = class_log_odds(preds) if self.from_logits else preds
        true_score = scores.gather(1, columns["labels"][:, None])
        places = torch.arange(len(self._grid.cuts), device=preds.device)
        # How many classes score below the true one, less how many score above it.
        lead = (true_score > scores).sum(1, keepdim=True) - (true_score < scores).sum(1, keepdim=True)
        return Table(
            **columns,
            all_flagged_below=cuts_that_flag(scores.amin(1, keepdim=True), self._grid),
            any_flagged_below=cuts_that_flag(scores.amax(1, keepdim=True), self._grid),
            defined_below=torch.full_like(lead, len(places)),
            order=lead.sign(),
            flagged=set_sizes(scores, self._grid),
            items=torch.ones_like(lead),
            curves=(places >= cuts_that_flag(true_score, self._grid))[:, None],
        )

    def _counted_as(self, table: Table) -> dict[int, int]:
        return _count_first_labels(table)

    def _build(self, table: Table, description: Description) -> LossCurves:
        has_items = bool((table["labels"] < 0).any())
        if has_items:
            description.zero_one = False
        description.warnings += _one_class_warnings(table["labels"])
        return self._curves(table["curves"][:, 0], description, table)
