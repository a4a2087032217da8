"""Predictions, outcomes and group memberships, as multigroup debiasing reads them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_crc.functional.limits import widest_float
from lightning_crc.losses.inputs import Batch, ShapeError, as_tensor, without_channel
from lightning_crc.losses.metric import ExampleMetric, table_of
from lightning_crc.losses.table import Table


def check_group_names(names: Any) -> tuple[str, ...] | None:
    if names is None:
        return None
    given = () if isinstance(names, str) else tuple(map(str, names))
    if not given or len(set(given)) != len(given):
        raise ValueError(f"`group_names` must be a list of distinct names, one for each column, but it is {names!r}.")
    return given


def one_per_example(values: Any, name: str, device: torch.device | None = None) -> Tensor:
    tensor = as_tensor(values, name, device)
    if len(without_channel(tensor.shape)) != 1:
        raise ShapeError(f"`{name}` must have one value for each example, shape (n,), but has {tuple(tensor.shape)}.")
    return tensor.reshape(-1)


def _holds_text(column: Any) -> bool:
    return not isinstance(column, Tensor) and np.asarray(column).dtype.kind in "OUS"


def read_groups(groups: Any, names: Sequence[str] | None, like: Tensor) -> tuple[Tensor, tuple[str, ...] | None]:
    """Give memberships of shape ``(n, d)`` and their names, from a matrix, or a mapping or data frame of columns.

    Named columns are put in the order of ``names``, where those are given.
    """
    if isinstance(groups, Mapping) or hasattr(groups, "columns"):
        columns = {str(key): groups[key] for key in groups}
        names = names or tuple(columns)
        if unseen := [name for name in columns if name not in names]:
            raise ValueError(
                f"The groups {unseen} are not among those calibrated, {list(names)}. Pass a 0/1 column under "
                "each of those names, or calibrate with the new groups."
            )
        if not names or (absent := [name for name in names if name not in columns]):
            raise ValueError(
                f"`groups` lacks {absent if names else 'columns'}. Pass a column of 0 and 1 for each group."
            )
        if texts := [name for name in names if _holds_text(columns[name])]:
            raise ValueError(
                f"The columns {texts} hold text. Pass one 0/1 column for each value, as `pandas.get_dummies` makes."
            )
        parts = [one_per_example(columns[name], f"groups[{name!r}]", like.device).float() for name in names]
        if len({len(part) for part in parts}) > 1:
            raise ShapeError(
                f"The columns of `groups` must be equally long, but have {[len(p) for p in parts]} values."
            )
        groups = torch.stack(parts, 1)
    members = as_tensor(groups, "groups", like.device)
    if (
        members.ndim != 2
        or len(members) != len(like)
        or not members.shape[1]
        or (names and len(names) != members.shape[1])
    ):
        raise ShapeError(
            f"`groups` must have a row for each example and a 0/1 column for each group, shape ({len(like)}, "
            f"{len(names) if names else 'd'}), but has {tuple(members.shape)}. For group numbers, pass "
            "`one_hot(groups)`."
        )
    return members, None if names is None else tuple(names)


class GroupRows(ExampleMetric):
    """Keep each example's prediction, outcome and memberships. Their values are checked when they are fitted."""

    name = "multigroup"
    _column_names = ("preds", "target", "members")

    def __init__(self, group_names: Sequence[str] | None) -> None:
        super().__init__(type(self).__name__)
        self.group_names = check_group_names(group_names)

    def _read(self, preds: Any, target: Any) -> list[Batch]:
        preds, target = one_per_example(preds, "preds"), one_per_example(target, "target")
        if len(target) != len(preds):
            raise ShapeError(
                f"`preds` and `target` must be equally long, but have {len(preds)} and {len(target)} values."
            )
        return [(preds, target)]

    def update(self, preds: Any, target: Any, groups: Any) -> None:
        [(preds, target)] = self._read(preds, target)
        members, self.group_names = read_groups(groups, self.group_names, preds)
        if len(preds):
            columns = zip(self._column_names, (preds, target, members), strict=True)
            device, dtype = preds.device, widest_float(preds.device)
            self._append([Table(**{name: part.to(device, dtype, copy=True) for name, part in columns})])

    def compute(self) -> Table:
        return table_of(self)
