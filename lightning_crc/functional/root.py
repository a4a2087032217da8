"""The first threshold whose mean loss meets a level, and its exact leave-one-out gap without refitting.

Losses are float64 ``columns`` of shape ``(m, n)``: a row for each threshold, from the most useful to the safe end,
whose row is zero.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from lightning_crc.functional.limits import TOLERANCE, chunk_size
from lightning_crc.functional.windows import first_true, loss_gaps, merge_equal_neighbours, window_batches

_BLOCK = 32


def first_feasible(sums: Tensor, budget: float) -> Tensor:
    """Give the first threshold whose total loss is within ``budget``, or else the safe end."""
    return first_true(sums <= budget + TOLERANCE).clamp_(max=sums.shape[-1] - 1)


def root_gaps(columns: Tensor, weight_chunks: Iterable[Tensor], level: float) -> Tensor:
    """Give each bootstrap set's leave-one-out gap at ``level`` ≥ 0, for counts in chunks of shape ``(B, n)``."""
    columns = merge_equal_neighbours(columns)
    blocks = columns.split(_BLOCK)
    outline = torch.stack([block.amin(0) for block in blocks] + [block[0] for block in blocks])
    return torch.cat([_chunk_gaps(columns, outline, weights, level) for weights in weight_chunks])


def _relevant_range(outline: Tensor, weights: Tensor, budget: Tensor) -> tuple[int, int]:
    """Bound the thresholds that any set can choose, from a product 16 times smaller than the whole.

    A block whose least losses already sum to more than ``budget + 1`` is out of reach, and nothing after a threshold
    that is feasible for sure can be chosen.
    """
    least, leading = (weights @ outline.T - budget).chunk(2, 1)
    start, stop = torch.stack([first_true(least <= 1 + 2 * TOLERANCE).min(), first_true(leading <= 0).max()]).tolist()
    return start * _BLOCK, stop * _BLOCK + 1


def _chunk_gaps(columns: Tensor, outline: Tensor, weights: Tensor, level: float) -> Tensor:
    n = columns.shape[1]
    budget = (weights.sum(1, keepdim=True) - 1) * level
    columns = columns[slice(*_relevant_range(outline, weights, budget))]
    # Leaving example i out makes a threshold feasible when its loss there covers the excess, and no loss is above 1.
    excess = (weights @ columns.T).sub_(budget + TOLERANCE)
    full, sure = first_true(excess <= level), first_true(excess <= 0)
    left_out = sure[:, None].repeat(1, n)
    step = max(1, chunk_size(columns.device) // n)
    for sets, start, stop in window_batches(first_true(excess <= 1), sure, n):
        chosen, needed = left_out.index_select(0, sets), excess[:, start:stop].index_select(0, sets)
        for low in range(start, stop, step):
            high = min(low + step, stop)
            # A feasible threshold scores its distance from the end, any other 0: the top score is the first feasible.
            scores = columns[low:high].repeat(len(sets), 1, 1).ge_(needed[:, low - start : high - start, None])
            distance = len(columns) - torch.arange(low, high, dtype=columns.dtype, device=columns.device)
            chosen = torch.minimum(chosen, len(columns) - scores.mul_(distance[:, None]).amax(1).long())
        left_out.index_copy_(0, sets, chosen)
    return loss_gaps(columns, weights, left_out, full)
