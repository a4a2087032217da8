"""The state that all losses share: a row of values and a row of checks for each example."""

import hashlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from lightning_crc.exceptions import warn
from lightning_crc.functional.grid import Scale
from lightning_crc.functional.limits import widest_float
from lightning_crc.losses.inputs import as_scores, as_tensor, check_choice, check_whole_number
from lightning_crc.losses.outcomes import Origin


class Checks(NamedTuple):
    """Counts for each of N examples, made on the device during ``update`` and read in ``compute``."""

    nan: Tensor
    outside: Tensor  # Outputs outside [0, 1].
    bad_labels: Tensor
    bad_label: Tensor  # One of them, to show.
    labelled: Tensor  # Items that are not ignored.
    width: Tensor  # The size of the outputs' class dimension, or 0 where they have none.


def _gather_any_shape(tensor: Tensor, group: Any = None) -> list[Tensor]:
    """Gather from every rank. torchmetrics' own function hangs or crashes where one rank has no rows."""
    parts: list[Any] = [None] * dist.get_world_size(group)
    dist.all_gather_object(parts, tensor.cpu(), group=group)
    return [part.to(tensor.device) for part in parts]


class ExampleMetric(Metric):
    """A metric that keeps one row for each example, in the order of arrival, on the inputs' device."""

    is_differentiable = False
    higher_is_better = False
    full_state_update = False

    name: str
    rows: list[Tensor]

    def __init__(self, identity: str, **kwargs: Any) -> None:
        kwargs.setdefault("dist_sync_fn", _gather_any_shape)
        super().__init__(**kwargs)
        self._seen = 0
        self.add_state("rows", default=[], dist_reduce_fx="cat")
        # A MetricCollection shares state between metrics whose states have the same names and agree after one batch.
        # Two different losses can agree by chance, so each kind gets a state name of its own.
        self.add_state(f"_{hashlib.sha256(identity.encode()).hexdigest()[:16]}", default=[], dist_reduce_fx=None)

    def _append(self, *columns: Tensor) -> None:
        dtype = widest_float(columns[0].device)
        rows = torch.cat([column.reshape(len(column), -1).to(dtype) for column in columns], 1)
        if self.rows and self.rows[0].shape[1] != rows.shape[1]:
            raise ValueError("Every batch must have the same number of classes or groups, but this one differs.")
        self.rows.append(rows)
        self._seen += len(rows)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Add a batch, and give the result of that batch alone."""
        self._check_size(self._seen)
        earlier, state = list(self.rows), dict(vars(self))
        try:
            return super().forward(*args, **kwargs)
        except BaseException:
            # torchmetrics has set the earlier batches aside, and would lose them.
            vars(self).update(state, rows=earlier)
            raise
        finally:
            self._seen = sum(map(len, self.rows))

    def _apply(self, fn: Any, *args: Any, **kwargs: Any) -> Any:
        # `module.to(torch.bfloat16)` on a parent would round the rows, so they follow only the device.
        rows, self._computed = list(self.rows), None
        super()._apply(fn, *args, **kwargs)
        self.rows = [old.to(new.device, widest_float(new.device)) for old, new in zip(rows, self.rows, strict=True)]
        return self

    def reset(self) -> None:
        super().reset()
        self._seen = 0

    def _table(self) -> Tensor:
        table = dim_zero_cat(self.rows) if len(self.rows) else None
        if table is None or not len(table):
            raise ValueError(f"{type(self).__name__} has seen no examples. Check that the data loader is not empty.")
        return table

    def _check_size(self, examples: int) -> None:
        """Refuse a number of examples whose state would not fit in memory."""


class Loss(ExampleMetric):
    """A loss of model outputs and labels, whose bad values are counted in ``update`` and raised by ``compute``."""

    def __init__(
        self, settings: dict[str, Any], from_logits: bool, ignore_index: int | None, validate_args: bool, **kwargs: Any
    ) -> None:
        check_choice("from_logits", from_logits, (True, False))
        if ignore_index is not None:
            ignore_index = check_whole_number("ignore_index", ignore_index, -float("inf"))
        settings = {**settings, "from_logits": from_logits, "ignore_index": ignore_index}
        described = f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in settings.items())})"
        super().__init__(described + kwargs.pop("_salt", ""), **kwargs)
        self.from_logits = from_logits
        self.ignore_index = ignore_index
        self.validate_args = validate_args
        self._settings = described

    @property
    def _scale(self) -> Scale:
        return "log-odds" if self.from_logits else "probability"

    def update(self, preds: Any, target: Any) -> None:
        """Add a batch of model outputs and labels, as tensors or arrays. It never waits for the device."""
        preds = as_scores(preds)
        target = as_tensor(target, "target", preds.device)
        if target.ndim == 0 or len(target) != len(preds):
            raise ValueError(
                "`preds` and `target` must hold the same number of examples, but their shapes are "
                f"{tuple(preds.shape)} and {tuple(target.shape)}."
            )
        self._check_size(self._seen + len(preds))
        if len(preds):
            for checks, values in self._measure(preds, target):
                self._append(*checks, *values)

    def _measure(self, preds: Tensor, target: Tensor) -> Iterable[tuple[Checks, list[Tensor]]]:
        """Yield the checks and the values of consecutive runs of examples."""
        raise NotImplementedError

    def compute(self) -> Any:
        """Give the per-example results. An example whose every item is ignored is left out."""
        outcome = self._outcome(self._table())
        for message in outcome._origin.warnings:
            warn(message)
        return outcome

    def _outcome(self, table: Tensor) -> Any:
        """Check the rows of all examples and build their result, with its warnings recorded and not yet raised."""
        checks = Checks(*table[:, : len(Checks._fields)].cpu().unbind(1))
        warnings = self._review(checks) if self.validate_args else []
        values = table[:, len(Checks._fields) :]
        if not checks.labelled.all():
            values = values[checks.labelled.nonzero()[:, 0].to(values.device)]
        if not len(values):
            warnings.append(f"Every label equals `ignore_index={self.ignore_index}`, so no example is left.")
        width = int(checks.width[0]) or None
        origin = replace(self._origin(), num_classes=width, settings=self._settings, warnings=tuple(warnings))
        return self._build(values, origin)

    def _origin(self) -> Origin:
        """Say what is known about this loss before any data is seen."""
        raise NotImplementedError

    def _build(self, values: Tensor, origin: Origin) -> Any:
        raise NotImplementedError

    def _label_error(self, count: int, value: float, width: int) -> str:
        return (
            f"`target` must hold whole numbers from 0 to {max(width, 2) - 1}, but {count:,} labels do not, such as "
            f"{value:g}. Check the number of classes; if it marks unlabelled items, set `ignore_index`."
        )

    def _review(self, checks: Checks) -> list[str]:
        if count := int(checks.nan.sum()):
            raise ValueError(
                f"`preds` holds {count:,} NaN values, in {int(checks.nan.count_nonzero()):,} of {len(checks.nan):,} "
                "examples. Check the model for divergence or overflow, and its inputs for NaN."
            )
        if count := int(checks.bad_labels.sum()):
            raise ValueError(
                self._label_error(count, float(checks.bad_label[checks.bad_labels > 0][0]), int(checks.width[0]))
            )
        if (checks.width != checks.width[0]).any():
            raise ValueError(
                f"Every batch must have the same number of classes, but got {checks.width.unique().tolist()}."
            )
        outside = int(checks.outside.sum())
        if outside and not self.from_logits:
            raise ValueError(
                f"With `from_logits=False`, `preds` must hold probabilities, but {outside:,} values lie outside "
                "[0, 1]. If they are logits, set `from_logits=True`."
            )
        if not outside and self.from_logits:
            return [
                "No value of `preds` lies outside [0, 1], so they look like probabilities, but they are read as "
                "logits. If they are probabilities, set `from_logits=False`."
            ]
        return []

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Draw the risk of ``val``, or of all examples so far, against the threshold. Needs matplotlib."""
        return (self.compute() if val is None else val).plot(ax=ax)
