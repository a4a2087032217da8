"""The state that all losses share: a table with a row for each example."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics import Metric

from lightning_crc.checks import check_choice, check_whole_number
from lightning_crc.exceptions import warn
from lightning_crc.functional.limits import widest_float
from lightning_crc.losses import legacy
from lightning_crc.losses.description import Description
from lightning_crc.losses.inputs import Batch, Shape, ShapeError, read_batches
from lightning_crc.losses.outcomes import BUILT_IN, LossCurves, Outcome, SelectiveOutcomes, describe_outcome
from lightning_crc.losses.table import Table

_STATE = "per_example_{}"


def _gather_any_shape(tensor: Tensor, group: Any = None) -> list[Tensor]:
    """Gather from every rank. torchmetrics' own function hangs or crashes where one rank has no rows."""
    parts: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(parts, tensor.cpu(), group=group)
    return [part.to(tensor.device) for part in parts if len(part)] or [tensor]


def _tables(parts: dict[str, Any]) -> list[Table]:
    """Give a table for each run of examples in a state."""
    filled = {name: [runs] if isinstance(runs, Tensor) else runs for name, runs in parts.items() if len(runs)}
    return [Table(**dict(zip(filled, run, strict=True))) for run in zip(*filled.values(), strict=True)]


class ExampleMetric(Metric):
    """A metric with a list state for each of ``_column_names``, in the order of arrival and on the inputs' device."""

    is_differentiable = False
    higher_is_better = False
    full_state_update = False

    name: str
    _column_names: ClassVar[tuple[str, ...]]
    _optional: ClassVar[tuple[str, ...]] = ()

    def __init__(self, identity: str, **kwargs: Any) -> None:
        kwargs.setdefault("dist_sync_fn", _gather_any_shape)
        super().__init__(**kwargs)
        self._add_columns()
        self._add_marker(identity)

    def _add_marker(self, identity: str, persistent: bool = False) -> str:
        # A MetricCollection shares state between metrics whose states have the same names and agree after one batch.
        # Two different losses can agree by chance, so each kind gets a state name of its own.
        name = f"_{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
        self.add_state(name, default=[], dist_reduce_fx=None, persistent=persistent)
        return name

    def _remove_state(self, name: str) -> bool:
        """Forget a state, and tell whether it was persistent."""
        vars(self).pop(name, None)
        del self._defaults[name], self._reductions[name]
        return self._persistent.pop(name)

    def _add_columns(self, persistent: bool = False) -> None:
        self._seen = 0
        for name in self._column_names:
            self.add_state(_STATE.format(name), default=[], dist_reduce_fx="cat", persistent=persistent)

    def _parts(self) -> dict[str, list[Tensor]]:
        return {name: getattr(self, _STATE.format(name)) for name in self._column_names}

    def _set_parts(self, parts: dict[str, list[Tensor]]) -> None:
        vars(self).update({_STATE.format(name): parts.get(name, []) for name in self._column_names})

    @property
    def rows(self) -> list[Tensor]:
        """Every tensor of the state."""
        return [part for parts in self._parts().values() for part in parts]

    def _read(self, preds: Any, target: Any) -> list[Batch]:
        """Give the first two arguments of ``update`` as pairs of tensors, or refuse their types or shapes."""
        raise NotImplementedError

    def _append(self, tables: Sequence[Table]) -> None:
        """Add all of the tables, or none."""
        parts = self._parts()
        # The rows of an earlier release have no counts, and no cost is given of only some examples.
        held = [name for name, runs in parts.items() if runs]
        holders: list[Any] = [*tables, held] if held else list(tables)
        partial = {name for name in self._optional if any(name not in holder for holder in holders)}
        tables = [table.without(partial) for table in tables]
        shapes = {name: runs[0].shape[1:] for name, runs in parts.items() if runs}
        if any(shapes.setdefault(name, shape) != shape for table in tables for name, shape in table.layout):
            raise ShapeError("Every batch must have the same number of classes or groups, but this one differs.")
        for name in partial:
            parts[name].clear()
        for table in tables:
            for name, column in table.columns.items():
                parts[name].append(column)
            self._seen += len(table)

    def _replace_rows(self, tables: Sequence[Table]) -> None:
        """Hold these rows alone, and bring up to date all that follows from them."""
        self._set_parts({})
        self._seen, self._computed = 0, None
        self._append(tables)
        self._update_count = max(self._update_count, len(tables))

    def _check_size(self, examples: int) -> None:
        """Refuse a number of examples whose state would not fit in memory."""

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Add a batch, and give the result of that batch alone."""
        self._check_size(self._seen)
        # Set aside here, the earlier batches are neither copied by torchmetrics nor lost to an error.
        earlier, attributes = self._parts(), dict(vars(self))
        self._set_parts({})
        try:
            result = super().forward(*args, **kwargs)
            added = _tables(self._parts())
            self._set_parts(earlier)
            self._seen = attributes["_seen"]
            self._append(added)
        except BaseException:
            vars(self).update(attributes)
            raise
        return result

    def merge_state(self, incoming_state: dict[str, Any] | Metric) -> None:
        """Add the examples of a metric with the same settings, or of its ``metric_state``, before this one's."""
        own, attributes = self._parts(), dict(vars(self))
        incoming = incoming_state.metric_state if isinstance(incoming_state, Metric) else incoming_state
        try:
            super().merge_state(incoming_state)
            self._replace_rows(_tables({name: incoming[_STATE.format(name)] for name in own}) + _tables(own))
        except BaseException:
            vars(self).update(attributes)
            raise

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self._replace_rows(_tables(self._parts()))

    def _apply(self, fn: Any, *args: Any, **kwargs: Any) -> Any:
        # `module.to(torch.bfloat16)` on a parent would round the columns, so they follow only the device.
        def moved(part: Tensor) -> Tensor:
            device = fn(part.new_zeros(0, dtype=torch.float32)).device
            return part.to(device, widest_float(device) if part.dtype == torch.float64 else part.dtype)

        columns, self._computed = self._parts(), None
        self._set_parts({})
        super()._apply(fn, *args, **kwargs)
        self._set_parts({name: list(map(moved, parts)) for name, parts in columns.items()})
        return self

    def reset(self) -> None:
        super().reset()
        self._seen = 0


def table_of(metric: ExampleMetric) -> Table:
    """Give the rows of all examples so far."""
    columns = {name: parts for name, parts in metric._parts().items() if len(parts)}
    if not columns:
        raise ValueError(f"{type(metric).__name__} has seen no examples. Check that the data loader is not empty.")
    # While the ranks are synced, a state is one tensor.
    return Table(**{name: parts if isinstance(parts, Tensor) else torch.cat(parts) for name, parts in columns.items()})


def fits(metric: ExampleMetric, preds: Any, target: Any) -> bool:
    """Tell from types and shapes alone whether ``metric.update`` would take this pair, which may be any objects."""
    try:
        metric._read(preds, target)
    except Exception:  # Making an array of an unknown object runs its code, which may raise anything.
        return False
    return True


def check_size(metric: ExampleMetric, examples: int) -> None:
    metric._check_size(examples)


CHECKS = ("nan", "outside", "bad_labels", "bad_label", "labelled", "width")
"""Columns of every loss: an example's NaN outputs, those outside [0, 1], its bad labels and one of them, its items that
are not ignored, and the size of its class dimension or 0. ``update`` counts them on the device for ``compute``."""


class Loss(ExampleMetric):
    """A loss of model outputs and labels, whose bad values are counted in ``update`` and raised by ``compute``."""

    _description: ClassVar[Description] = Description()
    class_dim = 1

    def __init_subclass__(cls) -> None:
        if "_description" in vars(cls):
            cls.name = cls._description.name
            BUILT_IN.setdefault(cls.name, cls._description)

    def __init__(
        self, settings: dict[str, Any], from_logits: bool, ignore_index: int | None, validate_args: bool, **kwargs: Any
    ) -> None:
        check_choice("from_logits", from_logits, (True, False))
        if ignore_index is not None:
            ignore_index = check_whole_number("ignore_index", ignore_index, -float("inf"))
        settings = {**settings, "from_logits": from_logits, "ignore_index": ignore_index}
        class_dim = check_whole_number("class_dim", settings.pop("class_dim", 1), -float("inf"))
        if class_dim == 0:
            raise ValueError(
                "`class_dim` cannot be 0, where the examples are. Use 1 for (N, C, ...) or -1 for (N, ..., C)."
            )
        if class_dim != 1:  # The settings name a state, so a default must leave them as they are in saved losses.
            settings["class_dim"] = class_dim
        described = f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in settings.items())})"
        super().__init__(described, **kwargs)
        self.class_dim = class_dim
        self.from_logits = from_logits
        self.ignore_index = ignore_index
        self.validate_args = validate_args
        self._settings = described

    def update(self, preds: Any, target: Any) -> None:
        """Add a batch of model outputs and labels. It never waits for the device.

        Each is a tensor or an array, or a list or tuple of them with an item for each example. Items may differ in
        size. They have no batch dimension, but one of size 1 is dropped where the shapes would not suit otherwise.
        """
        batches = self._read(preds, target)
        self._check_size(self._seen + sum(len(scores) for scores, _ in batches))
        tables: list[Table] = []
        for scores, labels in batches:
            if len(scores):
                tables.extend(self._measure(scores, labels.to(scores.device)))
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
        scale: Any = "log-odds" if self.from_logits else "probability"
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
        if (count := int(outside.sum())) and not self.from_logits:
            raise ValueError(
                f"With `from_logits=False`, `preds` must hold probabilities, but {count:,} values lie outside "
                "[0, 1]. If they are logits, set `from_logits=True`."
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
    if not isinstance(source, LossCurves | SelectiveOutcomes):
        raise ValueError(
            "`source` must be an updated loss, a `LossCurves` or a `SelectiveOutcomes`, but it is a "
            f"{type(source).__name__}. For model outputs, pass for example `FDRLoss()(outputs, target)`, and "
            "for a table of losses, `LossCurves(thresholds, losses)`."
        )
    return replace(source)
