"""The first threshold whose mean loss meets a level, and its exact leave-one-out gap without refitting.

Losses are float64 ``columns`` of shape ``(m, n)``: a row for each threshold, from the most useful to the safe end,
whose entries are at most the level.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from lightning_crc.functional.candidates import first_true, leave_one_out_gaps, merge_equal_neighbours
from lightning_crc.functional.limits import TOLERANCE

_BLOCK = 32


def first_feasible(sums: Tensor, budget: float) -> Tensor:
    """Give the first threshold whose total loss is within ``budget``, or else the safe end."""
    return first_true(sums <= budget + TOLERANCE).clamp_(max=sums.shape[-1] - 1)


def root_gaps(columns: Tensor, weight_chunks: Iterable[Tensor], level: float) -> Tensor:
    """Give each bootstrap set's leave-one-out gap at ``level`` ≥ 0, for counts in chunks of shape ``(B, n)``."""
    outline = _outline(columns)
    gaps = []
    start = len(columns)
    stop = 0
    window = columns
    for weights in weight_chunks:
        budget = (weights.sum(1, keepdim=True) - 1) * level
        first, last = _relevant_range(outline, weights, budget)
        # The window only ever widens, so it is copied a few times in all, and not for every chunk.
        if first < start or last > stop:
            start = min(start, first)
            stop = max(stop, last)
            window = merge_equal_neighbours(columns[start:stop].contiguous())
            tops = window.amax(1)
        gaps.append(_chunk_gaps(window, tops, weights, budget, level))
    return torch.cat(gaps)


def _outline(columns: Tensor) -> Tensor:
    """Sum up each block of thresholds in two rows: first all the blocks' least losses, then all their leading rows."""
    in_whole_blocks = len(columns) // _BLOCK * _BLOCK
    least = []
    if in_whole_blocks:
        least.append(columns[:in_whole_blocks].T.unflatten(1, (-1, _BLOCK)).amin(2).T)
    if in_whole_blocks < len(columns):
        least.append(columns[in_whole_blocks:].amin(0, keepdim=True))
    return torch.cat([*least, columns[::_BLOCK]])


def _relevant_range(outline: Tensor, weights: Tensor, budget: Tensor) -> tuple[int, int]:
    """Bound the thresholds that any set can choose, from a product 16 times smaller than the whole.

    A block whose least losses already sum to more than ``budget + 1`` is out of reach, and nothing after a threshold
    that is feasible for sure can be chosen.
    """
    least, leading = (weights @ outline.T - budget).chunk(2, 1)
    start, stop = torch.stack([first_true(least <= 1 + 2 * TOLERANCE).min(), first_true(leading <= 0).max()]).tolist()
    return start * _BLOCK, stop * _BLOCK + 1


def _chunk_gaps(columns: Tensor, tops: Tensor, weights: Tensor, budget: Tensor, level: float) -> Tensor:
    # Leaving example i out makes a threshold feasible when its loss there covers the excess over the budget.
    excess = (weights @ columns.T).sub_(budget + TOLERANCE)
    excess[:, -1].clamp_(max=0)  # The window ends at the safe end, or after a threshold that is feasible for sure.
    up_to_sure = torch.arange(len(columns), device=columns.device) <= first_true(excess <= 0)[:, None]
    window = up_to_sure & (excess <= tops + TOLERANCE)
    return leave_one_out_gaps(columns, weights, first_true(excess <= level), window, excess, best=False)
