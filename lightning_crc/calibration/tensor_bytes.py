"""The bytes that stand for the values of a dense or sparse tensor, for ``fingerprint.py``.

Files in users' hands depend on each of them. A sparse tensor gives the bytes of its dense form, a piece at a time.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

_BLOCK_OR_ROW_LAYOUTS = (torch.sparse_csr, torch.sparse_csc, torch.sparse_bsr, torch.sparse_bsc)
SPARSE_LAYOUTS = (torch.sparse_coo, *_BLOCK_OR_ROW_LAYOUTS)

_PIECE_BYTES = 2**24
# Hashing more zeros than this would take many minutes, so a larger tensor gives its non-zero entries alone.
_MOST_DENSE_BYTES = 2**38


def dense_bytes(tensor: Tensor) -> memoryview:
    """Give all the values of a tensor, in the order of their indices."""
    dense = tensor.detach().dequantize() if tensor.is_quantized else tensor.detach().to_dense()
    flat = dense.cpu().contiguous().view(-1)
    if flat.is_conj() or flat.is_neg():
        flat = flat.clone()
    # A tensor of one element is contiguous with any stride, but only a stride of 1 can be viewed as bytes.
    return flat.as_strided(flat.shape, (1,)).view(torch.uint8).numpy().data


def sparse_bytes(tensor: Tensor) -> Iterator[memoryview]:
    """Give the values of a sparse tensor, which are the same in every layout."""
    size = tensor.numel()
    positions, values = _entries(tensor.detach().cpu())
    if size * tensor.element_size() > _MOST_DENSE_BYTES:
        summed = _vector(positions, values, size).coalesce()
        is_set = summed.values() != 0
        yield dense_bytes(summed.indices()[0, is_set])
        yield dense_bytes(summed.values()[is_set])
        return
    positions, order = positions.sort(stable=True)  # The rounding of a sum of duplicates depends on their order.
    values = values[order]
    step = _PIECE_BYTES // tensor.element_size()
    for start in range(0, size, step):
        stop = min(start + step, size)
        first, last = torch.searchsorted(positions, positions.new_tensor([start, stop])).tolist()
        yield dense_bytes(_vector(positions[first:last] - start, values[first:last], stop - start))


def _vector(positions: Tensor, values: Tensor, size: int) -> Tensor:
    return torch.sparse_coo_tensor(positions[None], values, (size,), check_invariants=False)


def _entries(tensor: Tensor) -> tuple[Tensor, Tensor]:
    """Give each stored number's position in the flattened tensor, and the number. A position may repeat."""
    if tensor.dim() > tensor.sparse_dim() + tensor.dense_dim():  # Torch converts no batch to coordinates.
        matrices = [_entries(tensor.select(0, index)) for index in range(len(tensor))]
        size = math.prod(tensor.shape[1:])
        shifted = [positions + index * size for index, (positions, _) in enumerate(matrices)]
        return torch.cat(shifted), torch.cat([values for _, values in matrices])
    if tensor.layout in _BLOCK_OR_ROW_LAYOUTS:
        tensor = tensor.to_sparse_coo()
    indices = tensor._indices()  # The public `indices` refuses duplicates.
    rows = indices.new_zeros(indices.shape[1])
    for length, index in zip(tensor.shape, indices, strict=False):
        rows = rows * length + index
    width = math.prod(tensor.shape[tensor.sparse_dim() :])
    positions = rows[:, None] * width + torch.arange(width, device="cpu")
    return positions.flatten(), tensor._values().flatten()
