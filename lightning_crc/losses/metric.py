"""The state that all losses share: a table with a row for each example."""

import hashlib
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics import Metric

from lightning_crc.functional.limits import widest_float
from lightning_crc.losses.inputs import Batch, ShapeError
from lightning_crc.losses.table import Table

_STATE = "per_example_{}"
_RUNS, _BLOCK_BYTES = 16, 2**26


def gather_any_shape(tensor: Tensor, group: Any = None) -> list[Tensor]:
    """Gather from every rank. torchmetrics' own function hangs or crashes where one rank has no rows."""
    parts: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(parts, tensor.cpu(), group=group)
    return [part.to(tensor.device) for part in parts if len(part)] or [tensor]


def _tables(parts: dict[str, Any]) -> list[Table]:
    """Give a table for each run of examples in a state."""
    filled = {name: [runs] if isinstance(runs, Tensor) else runs for name, runs in parts.items() if len(runs)}
    return [Table(**dict(zip(filled, run, strict=True))) for run in zip(*filled.values(), strict=True)]


def _join_last_runs(columns: list[list[Tensor]]) -> None:
    """Let runs grow into blocks. Small tensors fragment the heap, and a freed block goes back to the system."""
    last = [len(run) for run in columns[0][-_RUNS:]]
    # The oldest at least doubles, so a row is copied only a few times.
    if len(last) == _RUNS and 2 * last[0] <= sum(last) and all(runs[-_RUNS].nbytes < _BLOCK_BYTES for runs in columns):
        for runs in columns:
            runs[-_RUNS:] = [torch.cat(runs[-_RUNS:])]


class ExampleMetric(Metric):
    """A metric with a list state for each of ``_column_names``, in the order of arrival and on the inputs' device."""

    is_differentiable = False
    higher_is_better = False
    full_state_update = False

    name: str
    _column_names: ClassVar[tuple[str, ...]]
    _optional: ClassVar[tuple[str, ...]] = ()

    def __init__(self, identity: str, **kwargs: Any) -> None:
        kwargs.setdefault("dist_sync_fn", gather_any_shape)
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
        held = {name: runs[0].shape[1:] for name, runs in parts.items() if runs}
        layouts = [dict(table.layout) for table in tables]
        if any(layout != (held or layouts[0]) for layout in layouts):
            tables = self._reconciled(tables, [*layouts, held] if held else layouts)
        for table in tables:
            for name, column in table.columns.items():
                parts[name].append(column)
            self._seen += len(table)
            _join_last_runs([runs for runs in parts.values() if runs])

    def _reconciled(self, tables: Sequence[Table], layouts: list[dict[str, torch.Size]]) -> list[Table]:
        """Refuse tables that differ in their columns, unless only in optional ones, which are then dropped."""
        if len({"unit" in layout for layout in layouts}) > 1:
            has = "has" if "unit" in tables[-1] else "lacks"
            raise ValueError(
                f"`unit` must come with every batch or with none, but this one {has} it, unlike those before. "
                "Give the ids of all examples, or call `reset()` first."
            )
        # The rows of an earlier release have no counts, and no cost is given of only some examples.
        partial = {name for name in self._optional if any(name not in layout for layout in layouts)}
        if len({frozenset(layout) - partial for layout in layouts}) > 1:
            raise ShapeError("Every batch must have one layout, with a label for each example or for each item in it.")
        if any(layout[name] != layouts[0][name] for layout in layouts for name in layout.keys() - partial):
            raise ShapeError("Every batch must have the same number of classes or groups, but this one differs.")
        for name in partial:
            self._parts()[name].clear()
        return [table.without(partial) for table in tables]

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
    if any(isinstance(parts, Tensor) for parts in columns.values()):
        return Table(
            **{name: parts if isinstance(parts, Tensor) else torch.cat(parts) for name, parts in columns.items()}
        )
    return Table(**{name: _join_in_place(parts) for name, parts in columns.items()})


def _join_in_place(runs: list[Tensor]) -> Tensor:
    """Replace runs by one tensor, which the state then shares with the result. Only one column is ever held twice."""
    if len(runs) > 1:
        runs[:] = [torch.cat(runs)]
    return runs[0]


def fits(metric: ExampleMetric, preds: Any, target: Any) -> bool:
    """Tell from types and shapes alone whether ``metric.update`` would take this pair, which may be any objects."""
    try:
        metric._read(preds, target)
    except Exception:  # Making an array of an unknown object runs its code, which may raise anything.
        return False
    return True


def check_size(metric: ExampleMetric, examples: int) -> None:
    metric._check_size(examples)
