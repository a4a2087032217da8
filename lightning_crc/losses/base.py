"""The base of all losses: reading a batch, checking its values and building the outcome."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

from torch import Tensor

from lightning_crc.arguments import check_choice, check_whole_number
from lightning_crc.exceptions import warn
from lightning_crc.functional.grid import Scale
from lightning_crc.losses import legacy
from lightning_crc.losses.description import Description
from lightning_crc.losses.inputs import Batch, Shape, read_batches
from lightning_crc.losses.metric import ExampleMetric, gather_any_shape, table_of
from lightning_crc.losses.outcomes import BUILT_IN, LossCurves, Outcome, SelectiveOutcomes, describe_outcome
from lightning_crc.losses.scored import ScoredLabels
from lightning_crc.losses.table import Table
from lightning_crc.losses.units import read_units

_gather_any_shape = gather_any_shape  # Pickles of format 1 name it.

CHECKS = ("nan", "outside", "bad_labels", "bad_label", "labelled", "width")
"""Columns of every loss: an example's NaN outputs, those outside [0, 1], its bad labels and one of them, its items that
are not ignored, and the size of its class dimension or 0. ``update`` counts them on the device for ``compute``."""


LOSSES: dict[str, type["Loss"]] = {}
"""The first class of each name, which is the package's own."""

# The settings name a state, so a default that is newer than format 1 must leave them as they are in saved losses.
_UNSHOWN = {"class_dim": 1, "scale": None, "classes": None, "empty": "zero"}


def scale_of(from_logits: bool, scale: str | None) -> Scale:
    check_choice("scale", scale, (None, "raw"))
    return "raw" if scale else "log-odds" if from_logits else "probability"


def checked_classes(classes: Any, num_classes: int | None, ignored: int | None) -> tuple[int, ...] | None:
    """Give the classes to control, less one whose label is ignored, or None for all."""
    if classes is not None and num_classes is None:
        raise ValueError("`classes` needs several classes, so set `task='multiclass'` or `task='multilabel'`.")
    if classes is not None and (isinstance(classes, str) or not hasattr(classes, "__iter__")):
        raise ValueError(f"`classes` must list the classes to control, such as [1, 2], but it is {classes!r}.")
    if num_classes is None:
        return None
    given = range(num_classes) if classes is None else classes.tolist() if hasattr(classes, "tolist") else classes
    chosen = sorted({check_whole_number("classes", one, 0, num_classes - 1) for one in given} - {ignored})
    if not chosen:
        raise ValueError(f"`classes={classes!r}` leaves no class to control. List one that is not `ignore_index`.")
    return None if len(chosen) == num_classes else tuple(chosen)


class Loss(ExampleMetric):
    """A loss of model outputs and labels, whose bad values are counted in ``update`` and raised by ``compute``."""

    _description: ClassVar[Description] = Description()
    class_dim = 1
    scale: str | None = None

    def __init_subclass__(cls) -> None:
        if "_description" in vars(cls):
            cls.name = cls._description.name
            BUILT_IN.setdefault(cls.name, cls._description)
            LOSSES.setdefault(cls.name, cls)
        if "unit" not in getattr(cls, "_column_names", ("unit",)):
            cls._column_names += ("unit",)

    def __init__(
        self, settings: dict[str, Any], from_logits: bool, ignore_index: int | None, validate_args: bool, **kwargs: Any
    ) -> None:
        check_choice("from_logits", from_logits, (True, False))
        if ignore_index is not None:
            ignore_index = check_whole_number("ignore_index", ignore_index, -float("inf"))
        settings = {**settings, "from_logits": from_logits, "ignore_index": ignore_index}
        class_dim = check_whole_number("class_dim", settings.get("class_dim", 1), -float("inf"))
        if class_dim == 0:
            raise ValueError(
                "`class_dim` cannot be 0, where the examples are. Use 1 for (N, C, ...) or -1 for (N, ..., C)."
            )
        scale_of(from_logits, settings.get("scale"))
        settings["class_dim"] = class_dim
        settings = {key: value for key, value in settings.items() if value != _UNSHOWN.get(key, ...)}
        described = f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in settings.items())})"
        super().__init__(described, **kwargs)
        self.class_dim = class_dim
        self.scale = settings.get("scale")
        self.from_logits = from_logits and not self.scale
        self.ignore_index = ignore_index
        self.validate_args = validate_args
        self._settings = described

    def update(self, preds: Any, target: Any, *, unit: Any = None) -> None:
        """Add a batch of model outputs and labels. Without units or lesions, it never waits for the device.

        Each is a tensor or an array, or a list or tuple of them with an item for each example. Items may differ in
        size. They have no batch dimension, but one of size 1 is dropped where the shapes would not suit otherwise.
        ``unit`` has a whole number or a string for each example, such as its patient's id.
        """
        batches = self._read(preds, target)
        examples, done = sum(len(scores) for scores, _ in batches), 0
        ids = None if unit is None else read_units(unit, examples)
        self._check_size(self._seen + examples)
        tables: list[Table] = []
        for scores, labels in batches:
            for table in self._measure(scores, labels.to(scores.device)) if len(scores) else ():
                if ids is not None:
                    table.columns["unit"] = ids[done : done + len(table)].to(scores.device)
                done += len(table)
                tables.append(self._to_keep(table))
        self._append(tables)

    def compute(self) -> Any:
        """Give the per-example results. An example whose every item is ignored is left out."""
        outcome = build_outcome(self, table_of(self))
        for message in describe_outcome(outcome).warnings:
            warn(message)
        return outcome

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Draw the risk of ``val``, or of all examples so far, against the threshold. Needs matplotlib."""
        return (self.compute() if val is None else val).plot(ax=ax)

    def _describe(self) -> Description:
        """Say what is known of this loss before any data is seen."""
        scale = scale_of(self.from_logits, self.scale)
        return replace(
            self._description, name=self.name, scale=scale, settings=self._settings, class_dim=self.class_dim
        )

    def _read(self, preds: Any, target: Any) -> list[Batch]:
        return read_batches(preds, target, self._check_batch)

    def _check_batch(self, preds: Shape, target: Shape) -> None:
        if preds[0]:  # An empty batch adds nothing, so its other sizes do not matter.
            self._check_shapes(preds, target)

    def _check_shapes(self, preds: Shape, target: Shape) -> None:
        """Raise a ``ShapeError`` for shapes that ``_measure`` cannot take."""

    def _measure(self, preds: Tensor, target: Tensor) -> Iterable[Table]:
        """Yield the columns of consecutive runs of examples."""
        raise NotImplementedError

    def _to_keep(self, table: Table) -> Table:
        """Give the form in which the state holds new rows."""
        return table

    def _build(self, table: Table, description: Description) -> Outcome:
        raise NotImplementedError

    def _label_error(self, count: int, value: float, width: int) -> str:
        return (
            f"`target` must hold whole numbers from 0 to {max(width, 2) - 1}, but {count:,} labels do not, such as "
            f"{value:g}. Check the number of classes; if it marks unlabelled items, set `ignore_index`."
        )

    def _review(self, table: Table) -> list[str]:
        nan, outside, bad_labels, bad_label, _, width = (table[name].cpu() for name in CHECKS)
        if count := int(nan.sum()):
            raise ValueError(
                f"`preds` holds {count:,} NaN values, in {int(nan.count_nonzero()):,} of {len(nan):,} "
                "examples. Check the model for divergence or overflow, and its inputs for NaN."
            )
        if count := int(bad_labels.sum()):
            raise ValueError(self._label_error(count, float(bad_label[bad_labels > 0][0]), int(width[0])))
        if (width != width[0]).any():
            raise ValueError(f"Every batch must have the same number of classes, but got {width.unique().tolist()}.")
        if (count := int(outside.sum())) and not self.from_logits and not self.scale:
            raise ValueError(
                f"With `from_logits=False`, `preds` must hold probabilities, but {count:,} values lie outside "
                "[0, 1]. If they are logits, set `from_logits=True`; if they are neither, `scale='raw'`."
            )
        if not count and self.from_logits:
            return [
                "No value of `preds` lies outside [0, 1], so they look like probabilities, but they are read as "
                "logits. If they are probabilities, set `from_logits=False`."
            ]
        return []

    def __setstate__(self, state: dict[str, Any]) -> None:
        rows = state.pop("rows", None)
        if rows is not None and "_columns" in state:
            state["_curves_per_example"] = state.pop("_columns")
        super().__setstate__(state)
        if rows is not None:
            self._add_columns(self._remove_state("rows"))
            self._take_format_1(rows)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if f"{prefix}rows" in state_dict:
            self._take_format_1(state_dict.pop(f"{prefix}rows"))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _take_format_1(self, rows: list[Tensor]) -> None:
        self._replace_rows([legacy.unpack_rows(self, rows)] if rows else [])


def describe(source: Loss | Outcome) -> Description:
    return source._describe() if isinstance(source, Loss) else describe_outcome(source)


def build_outcome(loss: Loss, table: Table) -> Outcome:
    """Check the rows of all examples and build their result, with its warnings recorded and not yet raised."""
    warnings = loss._review(table) if loss.validate_args else []
    width = int(table["width"][0]) or None
    if not table["labelled"].all():
        table = table.select(table["labelled"] > 0)
    if not len(table):
        warnings.append(f"Every label equals `ignore_index={loss.ignore_index}`, so no example is left.")
    return loss._build(table, replace(loss._describe(), num_classes=width, warnings=tuple(warnings)))


def outcome_of(source: Loss | Outcome) -> Outcome:
    """Give the outcomes of a loss, or check again those that were passed, since they can be changed in place."""
    if isinstance(source, Loss):
        with source.sync_context(dist_sync_fn=source.dist_sync_fn, should_sync=source.sync_on_compute):
            return build_outcome(source, table_of(source))
    if not isinstance(source, LossCurves | SelectiveOutcomes | ScoredLabels):
        raise ValueError(
            "`source` must be an updated loss, a `LossCurves` or a `SelectiveOutcomes`, but it is a "
            f"{type(source).__name__}. For model outputs, pass for example `FDRLoss()(outputs, target)`, and "
            "for a table of losses, `LossCurves(thresholds, losses)`."
        )
    return replace(source)
