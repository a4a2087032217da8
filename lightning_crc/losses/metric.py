"""The state that all losses share: a table with a row for each example.

Each column of the table is a torchmetrics list state. A *run* is one tensor in that list, with the rows of consecutive
examples. ``Loss`` and ``GroupRows`` subclass ``ExampleMetric``, and the measuring code calls the functions below it.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics import Metric

from lightning_crc.functional.limits import widest_float
from lightning_crc.losses.inputs import Batch, ShapeError
from lightning_crc.losses.table import Table

_STATE = "per_example_{}"
_RUNS = 16  # How many runs are joined at a time.
_BLOCK_BYTES = 2**26  # A run of this size grows no further.
_DEVICE_BLOCK_BYTES = 2**20  # Joining holds rows twice, and a GPU has little memory to spare.

_OF_ALL_OR_NONE = {"unit": "ids", "weight": "weights"}  # The columns that `update` takes from the user.

_RowShapes = dict[str, torch.Size]
"""The shape of one row of each column."""


def gather_any_shape(tensor: Tensor, group: "dist.ProcessGroup | None" = None) -> list[Tensor]:
    """Gather from every rank. torchmetrics' own function hangs or crashes where one rank has no rows."""
    parts: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(parts, tensor.cpu(), group=group)
    filled = [part.to(tensor.device) for part in parts if len(part)]
    return filled or [tensor]


def _as_runs(column: Tensor | list[Tensor]) -> list[Tensor]:
    """Give a column as a list of runs. While the ranks are synced, it is one tensor."""
    if isinstance(column, Tensor):
        return [column]
    return column


def _as_tables(columns: Mapping[str, Tensor | list[Tensor]]) -> list[Table]:
    """Give a table for each run in a state."""
    filled = {name: _as_runs(column) for name, column in columns.items() if len(column)}
    return [Table(**dict(zip(filled, run, strict=True))) for run in zip(*filled.values(), strict=True)]


def _join_last_runs(columns: list[list[Tensor]]) -> None:
    """Let runs grow into blocks. Small tensors fragment the heap, and a freed block goes back to the system."""
    lengths = [len(run) for run in columns[0][-_RUNS:]]
    if len(lengths) < _RUNS:
        return
    # The oldest must at least double, so that a row is copied only a few times.
    oldest_doubles = 2 * lengths[0] <= sum(lengths)
    if oldest_doubles and all(_may_grow(runs[-_RUNS:]) for runs in columns):
        for runs in columns:
            runs[-_RUNS:] = [torch.cat(runs[-_RUNS:])]


def _may_grow(runs: list[Tensor]) -> bool:
    """Tell whether these runs of one column are small enough to be joined."""
    if runs[0].device.type == "cpu":
        return runs[0].nbytes < _BLOCK_BYTES
    return sum(run.nbytes for run in runs) <= _DEVICE_BLOCK_BYTES


def _follow_device(run: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
    """Move a run to the device to which ``convert`` moves tensors, and keep its type where that device has it."""
    device = convert(run.new_zeros(0, dtype=torch.float32)).device
    if run.dtype == torch.float64:
        return run.to(device, widest_float(device))
    return run.to(device, run.dtype)


class ExampleMetric(Metric):
    """A metric with a list state for each of ``_column_names``, in the order of arrival and on the inputs' device.

    A loss fills only the columns that its inputs call for, but the same ones for every batch. Those in ``_optional``
    are the exception: where some rows lack one, it is dropped for all.
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False

    name: str
    _column_names: ClassVar[tuple[str, ...]]
    _optional: ClassVar[tuple[str, ...]] = ()

    def __init__(self, identity: str, **kwargs: Any) -> None:
        """Make the states. Metrics with the same ``identity`` may share them in a ``MetricCollection``."""
        kwargs.setdefault("dist_sync_fn", gather_any_shape)
        super().__init__(**kwargs)
        self._add_columns()
        self._add_marker(identity)

    def _add_marker(self, identity: str, persistent: bool = False) -> str:
        """Add an empty state that is named after ``identity``, and give its name.

        A MetricCollection shares state between metrics whose states have the same names and agree after one batch.
        Two different losses can agree by chance, so each kind gets a state name of its own.
        """
        name = f"_{hashlib.sha256(identity.encode()).hexdigest()[:16]}"
        self.add_state(name, default=[], dist_reduce_fx=None, persistent=persistent)
        return name

    def _remove_state(self, name: str) -> bool:
        """Forget a state, and tell whether it was persistent."""
        vars(self).pop(name, None)
        del self._defaults[name]
        del self._reductions[name]
        return self._persistent.pop(name)

    def _add_columns(self, persistent: bool = False) -> None:
        self._seen = 0  # The number of rows held.
        for name in self._column_names:
            self.add_state(_STATE.format(name), default=[], dist_reduce_fx="cat", persistent=persistent)

    def _add_missing_columns(self) -> None:
        """Add the states that a pickle of an earlier release lacks."""
        is_persistent = any(self._persistent.values())
        for name in self._column_names:
            if _STATE.format(name) not in self._defaults:
                self.add_state(_STATE.format(name), default=[], dist_reduce_fx="cat", persistent=is_persistent)

    def _runs_by_column(self) -> dict[str, list[Tensor]]:
        """Give the state's own lists, so that changing one changes the state."""
        return {name: getattr(self, _STATE.format(name)) for name in self._column_names}

    def _set_runs(self, columns: dict[str, list[Tensor]]) -> None:
        """Put these lists in place of the state's. A column that is not named is left empty."""
        vars(self).update({_STATE.format(name): columns.get(name, []) for name in self._column_names})

    @property
    def rows(self) -> list[Tensor]:
        """Every tensor of the state. It is empty until an example has been added."""
        return [run for runs in self._runs_by_column().values() for run in runs]

    def _read(self, preds: object, target: object) -> list[Batch]:
        """Give the first two arguments of ``update`` as pairs of tensors, or refuse their types or shapes."""
        raise NotImplementedError

    def _check_layout(self, preds: object, target: object) -> None:
        """Raise where ``update`` would refuse the types or shapes of its first two arguments."""
        self._read(preds, target)

    def _append(self, tables: Sequence[Table]) -> None:
        """Add all of the tables, or none."""
        columns = self._runs_by_column()
        layouts = [dict(table.layout) for table in tables]
        held_layout = {name: runs[0].shape[1:] for name, runs in columns.items() if runs}
        if held_layout:
            layouts.append(held_layout)
        if any(layout != layouts[0] for layout in layouts[1:]):
            tables = self._reconciled(tables, layouts)
        for table in tables:
            for name, column in table.columns.items():
                runs = columns[name]
                if runs and runs[-1].device != column.device:  # Rows that were loaded or merged follow the newest.
                    runs[:] = [run.to(column.device) for run in runs]
                runs.append(column)
            self._seen += len(table)
            _join_last_runs([runs for runs in columns.values() if runs])

    def _reconciled(self, tables: Sequence[Table], layouts: list[_RowShapes]) -> list[Table]:
        """Refuse tables that differ in their columns, unless only in optional ones, which are then dropped."""
        for name, values in _OF_ALL_OR_NONE.items():
            if len({name in layout for layout in layouts}) > 1:
                has = "has" if name in tables[-1] else "lacks"
                raise ValueError(
                    f"`{name}` must come with every batch or with none, but this one {has} it, unlike those before. "
                    f"Give the {values} of all examples, or call `reset()` first."
                )
        # The rows of an earlier release have no counts, and no cost is given of only some examples.
        dropped = {name for name in self._optional if any(name not in layout for layout in layouts)}
        kept = layouts[0].keys() - dropped
        if any(layout.keys() - dropped != kept for layout in layouts):
            raise ShapeError("Every batch must have one layout, with a label for each example or for each item in it.")
        if any(layout[name] != layouts[0][name] for layout in layouts for name in kept):
            raise ShapeError("Every batch must have the same number of classes or groups, but this one differs.")
        for name in dropped:
            self._runs_by_column()[name].clear()
        return [table.without(dropped) for table in tables]

    def _replace_rows(self, tables: Sequence[Table]) -> None:
        """Hold these rows alone, and bring up to date all that follows from them."""
        self._set_runs({})
        self._seen = 0
        self._computed = None
        self._append(tables)
        self._update_count = max(self._update_count, len(tables))

    def _check_size(self, examples: int) -> None:
        """Refuse a number of examples whose state would not fit in memory."""

    @contextmanager
    def _undone_on_error(self) -> Iterator[None]:
        """Put every attribute back if the block fails, so that a refused batch costs no earlier example."""
        attributes = dict(vars(self))
        try:
            yield
        except BaseException:
            vars(self).update(attributes)
            raise

    def forward(self, *args: object, **kwargs: object) -> Any:
        """Add a batch, and give the result of that batch alone. Calling the loss calls this.

        Args:
            args: Those of ``update``.
            kwargs: Those of ``update``.

        Returns:
            What ``compute`` would give if this were the only batch.

        Examples:
            >>> import torch
            >>> from lightning_crc import FNRLoss
            >>> loss = FNRLoss(thresholds=[0.5])
            >>> loss.update(torch.tensor([[2.0, 1.0]]), torch.tensor([[1, 1]]))
            >>> loss(torch.tensor([[2.0, -1.0]]), torch.tensor([[1, 1]])).losses.tolist()
            [[0.0, 0.5]]
            >>> loss.compute().losses.tolist()
            [[0.0, 0.0], [0.0, 0.5]]
        """
        self._check_size(self._seen)
        earlier_runs = self._runs_by_column()
        earlier_rows = self._seen
        with self._undone_on_error():
            # Set aside here, the earlier batches are neither copied by torchmetrics nor lost to an error.
            self._set_runs({})
            result = super().forward(*args, **kwargs)
            added = _as_tables(self._runs_by_column())
            self._set_runs(earlier_runs)
            self._seen = earlier_rows
            self._append(added)
        return result

    def merge_state(self, incoming_state: dict[str, Any] | Metric) -> None:
        """Add the examples of another loss, before this one's.

        Args:
            incoming_state: A loss with the same settings, or its ``metric_state``.

        Examples:
            >>> import torch
            >>> from lightning_crc import FNRLoss
            >>> loss, other = FNRLoss(thresholds=[0.5]), FNRLoss(thresholds=[0.5])
            >>> loss.update(torch.tensor([[2.0, 1.0]]), torch.tensor([[1, 1]]))
            >>> other.update(torch.tensor([[2.0, -1.0]]), torch.tensor([[1, 1]]))
            >>> loss.merge_state(other)
            >>> loss.compute().losses.tolist()
            [[0.0, 0.5], [0.0, 0.0]]
        """
        held = self._runs_by_column()
        state = incoming_state.metric_state if isinstance(incoming_state, Metric) else incoming_state
        with self._undone_on_error():
            # torchmetrics refuses a state of other settings. It joins the rest unchecked, so the rows are added anew.
            super().merge_state(incoming_state)
            incoming = {name: state[_STATE.format(name)] for name in held}
            self._replace_rows(_as_tables(incoming) + _as_tables(held))

    def _load_from_state_dict(self, *args: Any) -> None:
        super()._load_from_state_dict(*args)
        self._replace_rows(_as_tables(self._runs_by_column()))

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> "ExampleMetric":
        # `module.to(torch.bfloat16)` on a parent would round the columns, so they follow only the device.
        columns = self._runs_by_column()
        self._computed = None
        self._set_runs({})
        super()._apply(fn, *args, **kwargs)
        self._set_runs({name: [_follow_device(run, fn) for run in runs] for name, runs in columns.items()})
        return self

    def reset(self) -> None:
        """Forget all examples, and keep the settings."""
        super().reset()
        self._seen = 0


def table_of(metric: ExampleMetric) -> Table:
    """Give the rows of all examples so far."""
    columns = {name: runs for name, runs in metric._runs_by_column().items() if len(runs)}
    if not columns:
        raise ValueError(f"{type(metric).__name__} has seen no examples. Check that the data loader is not empty.")
    is_synced = any(isinstance(runs, Tensor) for runs in columns.values())
    if is_synced:
        return Table(**{name: _join_synced(runs) for name, runs in columns.items()})
    return Table(**{name: _join_in_place(runs) for name, runs in columns.items()})


def _join_synced(runs: Tensor | list[Tensor]) -> Tensor:
    """Give a column as one tensor, which it may already be while the ranks are synced."""
    if isinstance(runs, Tensor):
        return runs
    return torch.cat(runs)


def _join_in_place(runs: list[Tensor]) -> Tensor:
    """Replace runs by one tensor, which the state then shares with the result. Only one column is ever held twice."""
    if len(runs) > 1:
        runs[:] = [torch.cat(runs)]
    return runs[0]


def fits(metric: ExampleMetric, preds: object, target: object) -> bool:
    """Tell from types and shapes alone whether ``metric.update`` would take this pair, which may be any objects."""
    try:
        metric._check_layout(preds, target)
    except Exception:  # Making an array of an unknown object runs its code, which may raise anything.
        return False
    return True


def check_size(metric: ExampleMetric, examples: int) -> None:
    """Refuse, before any is measured, a number of examples whose state would not fit in memory."""
    metric._check_size(examples)
