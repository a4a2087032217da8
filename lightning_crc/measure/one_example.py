"""Cutting one example out of a recorded call, for the replays, where that is safe.

An index that is out of range ends the process on CUDA. So a call whose inputs may index each other, as a graph's edges
do its nodes, is never cut.
"""

from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from lightning_crc.measure.watch import Call

T = TypeVar("T")

_INDEX_TYPES = (torch.int32, torch.int64)


def one_row(value: T, row: int, rows: int, copies: int = 1) -> T:
    """Copy one row, as a batch of ``copies``, out of each tensor that has ``rows`` of them."""

    def cut(tensor: Tensor) -> Tensor:
        if tensor.shape[:1] == (rows,):
            return torch.cat([tensor[row : row + 1]] * copies)
        return tensor.clone()

    return tree_map_only(Tensor, cut, value)


def can_be_cut(call: Call, module: nn.Module, rows: int) -> bool:
    """Tell whether each input of a call has a row for each example, and no row may refer to another."""
    leaves = tree_leaves((call.args, call.kwargs))
    if not all(isinstance(leaf, Tensor | int | float | str | None) for leaf in leaves):
        return False
    inputs = [leaf for leaf in leaves if isinstance(leaf, Tensor) and leaf.ndim > 0]
    has_rows = [tensor.layout == torch.strided and len(tensor) == rows for tensor in inputs]
    if not inputs or not all(has_rows):
        return False
    if rows == 1:
        return True
    if any(_may_index(tensor, rows) for tensor in _own_tensors(module)):
        return False
    return len(inputs) == 1 or not any(_may_link_rows(tensor, inputs, rows) for tensor in inputs)


def _own_tensors(module: nn.Module) -> Iterator[Tensor]:
    """Yield what a module holds beside its weights, which may be the edges of a fixed graph."""
    yield from module.buffers()
    for part in module.modules():
        yield from (value for value in vars(part).values() if isinstance(value, Tensor))


def _may_index(tensor: Tensor, rows: int) -> bool:
    if tensor.dtype not in _INDEX_TYPES or tensor.layout != torch.strided or tensor.numel() < 2:
        return False
    return 0 < int(tensor.cpu().max()) < rows


def _may_link_rows(tensor: Tensor, inputs: list[Tensor], rows: int) -> bool:
    if _goes_with_tokens(tensor, inputs):
        return False
    may_be_adjacency = tensor.shape == (rows, rows)
    return may_be_adjacency or _may_index(tensor, rows)


def _goes_with_tokens(tensor: Tensor, inputs: list[Tensor]) -> bool:
    """Recognise an attention mask: zeros and ones, in the shape of another input of whole numbers."""
    has_tokens = any(
        other is not tensor and other.dtype in _INDEX_TYPES and other.shape == tensor.shape for other in inputs
    )
    if not has_tokens:
        return False
    values = tensor.cpu()
    return bool(((values == 0) | (values == 1)).all())
