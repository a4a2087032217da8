"""Batch the bootstrap sets whose leave-one-out windows lie close together."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_crc.functional.limits import chunk_size


def merge_equal_neighbours(columns: Tensor) -> Tensor:
    """Keep the first of each run of equal rows of ``columns``, shape ``(m, n)``: a later one is never chosen."""
    differs = (columns[1:] != columns[:-1]).view(torch.uint8).amax(1).bool()
    keep = torch.cat([differs.new_ones(1), differs]).nonzero()[:, 0]
    return columns if len(keep) == len(columns) else columns[keep]


def first_true(mask: Tensor) -> Tensor:
    """Give the index of the first True along the last dimension, or its length where there is none."""
    size = mask.shape[-1]
    return size - (mask * torch.arange(size, 0, -1, dtype=torch.int32, device=mask.device)).amax(-1).long()


def window_batches(starts: Tensor, stops: Tensor, examples: int) -> Iterator[tuple[Tensor, int, int]]:
    """Yield ``(sets, start, stop)``: some sets, and a range of thresholds that covers the window of each.

    Sets with an empty window are left out. A batch of more than one set has at most a chunk of
    sets x thresholds x examples. The windows are read from the device once.
    """
    order = starts.argsort(stable=True)
    order = order[(stops > starts)[order].byte().argsort(stable=True)]
    windows = torch.stack([starts, stops], 1)[order].tolist()
    budget = chunk_size(starts.device) // examples
    begin = sum(stop <= start for start, stop in windows)
    while begin < len(windows):
        start, stop = windows[begin]
        end = begin + 1
        while end < len(windows) and (end + 1 - begin) * (max(stop, windows[end][1]) - start) <= budget:
            stop = max(stop, windows[end][1])
            end += 1
        yield order[begin:end], start, stop
        begin = end


def loss_gaps(columns: Tensor, weights: Tensor, left_out: Tensor, full: Tensor) -> Tensor:
    """Give each set's mean of ℓᵢ(A(D₋ᵢ)) − ℓᵢ(A(D)), from the thresholds chosen: ``(B, n)`` and ``(B,)``."""
    changes = columns.gather(0, left_out).sub_(columns.index_select(0, full))
    return changes.mul_(weights).sum(1) / weights.sum(1)
