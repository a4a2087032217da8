"""Predictions, outcomes and group memberships, as multigroup debiasing reads them.

``debias`` and its callback collect them in ``GroupRows``. A fitted ``Debiasing`` reads new groups with ``read_groups``.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_crc.functional.limits import widest_float
from lightning_crc.losses.inputs import Batch, ShapeError, as_tensor, without_channel
from lightning_crc.losses.metric import ExampleMetric, table_of
from lightning_crc.losses.table import Table


def check_group_names(names: Iterable[object] | None) -> tuple[str, ...] | None:
    """Give the names as strings. Refuse a lone string, an empty list and repeats."""
    if names is None:
        return None
    if not isinstance(names, str):
        texts = tuple(map(str, names))
        if texts and len(set(texts)) == len(texts):
            return texts
    raise ValueError(f"`group_names` must be a list of distinct names, one for each column, but it is {names!r}.")


def one_per_example(values: object, name: str, device: torch.device | None = None) -> Tensor:
    """Give values of shape ``(n,)`` or ``(n, 1)`` as a tensor of shape ``(n,)``."""
    tensor = as_tensor(values, name, device)
    if len(without_channel(tensor.shape)) != 1:
        raise ShapeError(f"`{name}` must have one value for each example, shape (n,), but has {tuple(tensor.shape)}.")
    return tensor.reshape(-1)


def read_groups(groups: Any, names: Sequence[str] | None, like: Tensor) -> tuple[Tensor, tuple[str, ...] | None]:
    """Give memberships of shape ``(n, d)`` and their names, from a matrix, or a mapping or data frame of columns.

    Named columns are put in the order of ``names``, where those are given. ``like`` gives n and the device.
    """
    if isinstance(groups, Mapping) or hasattr(groups, "columns"):
        columns = {str(key): groups[key] for key in groups}
        names = names or tuple(columns)
        _check_columns(columns, names)
        groups = _stack_columns(columns, names, like.device)
    members = as_tensor(groups, "groups", like.device)
    _check_members(members, len(like), names)
    if names is None:
        return members, None
    return members, tuple(names)


def _check_columns(columns: Mapping[str, object], names: Sequence[str]) -> None:
    """Refuse all but a column of numbers for each name."""
    unknown = [name for name in columns if name not in names]
    if unknown:
        raise ValueError(
            f"The groups {unknown} are not among those calibrated, {list(names)}. Pass a 0/1 column under "
            "each of those names, or calibrate with the new groups."
        )
    absent = [name for name in names if name not in columns]
    if absent or not names:
        raise ValueError(f"`groups` lacks {absent or 'columns'}. Pass a column of 0 and 1 for each group.")
    with_text = [name for name in names if _holds_text(columns[name])]
    if with_text:
        raise ValueError(
            f"The columns {with_text} hold text. Pass one 0/1 column for each value, as `pandas.get_dummies` makes."
        )


def _holds_text(column: object) -> bool:
    return not isinstance(column, Tensor) and np.asarray(column).dtype.kind in "OUS"


def _stack_columns(columns: Mapping[str, object], names: Sequence[str], device: torch.device) -> Tensor:
    tensors = [one_per_example(columns[name], f"groups[{name!r}]", device).float() for name in names]
    lengths = [len(tensor) for tensor in tensors]
    if len(set(lengths)) > 1:
        raise ShapeError(f"The columns of `groups` must be equally long, but have {lengths} values.")
    return torch.stack(tensors, 1)


def _check_members(members: Tensor, examples: int, names: Sequence[str] | None) -> None:
    is_matrix = members.ndim == 2 and len(members) == examples and members.shape[1] > 0
    if is_matrix and (not names or len(names) == members.shape[1]):
        return
    width = len(names) if names else "d"
    raise ShapeError(
        f"`groups` must have a row for each example and a 0/1 column for each group, shape ({examples}, {width}), "
        f"but has {tuple(members.shape)}. For group numbers, pass `one_hot(groups)`."
    )


class GroupRows(ExampleMetric):
    """Keep each example's prediction, outcome and memberships. Their values are checked when they are fitted."""

    name = "multigroup"
    _column_names = ("preds", "target", "members")

    def __init__(self, group_names: Sequence[str] | None) -> None:
        super().__init__(type(self).__name__)
        self.group_names = check_group_names(group_names)

    def _read(self, preds: object, target: object) -> list[Batch]:
        predictions = one_per_example(preds, "preds")
        outcomes = one_per_example(target, "target")
        if len(outcomes) != len(predictions):
            raise ShapeError(
                f"`preds` and `target` must be equally long, but have {len(predictions)} and {len(outcomes)} values."
            )
        return [(predictions, outcomes)]

    def update(self, preds: object, target: object, groups: object) -> None:
        """Add a batch. Unless names were given, the first batch with named columns settles them."""
        [(predictions, outcomes)] = self._read(preds, target)
        members, self.group_names = read_groups(groups, self.group_names, predictions)
        if len(predictions) == 0:
            return
        device = predictions.device
        dtype = widest_float(device)
        columns = {"preds": predictions, "target": outcomes, "members": members}
        self._append([Table(**{name: column.to(device, dtype, copy=True) for name, column in columns.items()})])

    def compute(self) -> Table:
        return table_of(self)
