"""Each example's leave-one-out choice among the few thresholds that are still candidates in its bootstrap set."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_crc.functional.limits import TOLERANCE, chunk_size

_BLOCK = 16
_SEARCH_IN_BLOCKS_FROM = 4 * _BLOCK  # Candidates.


def merge_equal_neighbours(columns: Tensor) -> Tensor:
    """Keep the first of each run of equal rows of ``columns``, shape ``(m, n)``: a later one is never chosen."""
    differs = (columns[1:] != columns[:-1]).view(torch.uint8).amax(1).bool()
    keep = torch.cat([differs.new_ones(1), differs]).nonzero()[:, 0]
    if len(keep) == len(columns):
        return columns
    return columns[keep]


def first_true(mask: Tensor) -> Tensor:
    """Give the index of the first True along the last dimension, or its length where there is none."""
    size = mask.shape[-1]
    return size - (mask * torch.arange(size, 0, -1, dtype=torch.int32, device=mask.device)).amax(-1).long()


def leave_one_out_gaps(
    columns: Tensor, weights: Tensor, full: Tensor, candidate: Tensor, excess: Tensor, *, best: bool
) -> Tensor:
    """Give each set's mean of ℓᵢ(A(D₋ᵢ)) − ℓᵢ(A(D)).

    Without example i, the choice is the first candidate j at which ``columns[j, i] − excess[j]`` is at least 0, or,
    for ``best``, is the largest.

    Args:
        columns: Losses, shape ``(m, n)``.
        weights: Each set's counts, shape ``(B, n)``.
        full: Each set's choice with all its examples, shape ``(B,)``. A set with one candidate always chooses it.
        candidate: Bool, shape ``(B, m)``.
        excess: Shape ``(B, m)``.
        best: Whether to minimise the remaining sum, and not to meet a budget.
    """
    n = columns.shape[1]
    budget = chunk_size(columns.device)
    gaps = weights.new_zeros(len(weights))
    scratch = columns.new_empty(0)
    for sets, among in _batches(candidate, budget // n):
        offsets = excess[sets[:, None], among][:, :, None]
        chosen = []
        for part in columns.split(max(1, budget // among.numel()), 1):
            size = among.numel() * part.shape[1]
            if len(scratch) < size:
                scratch = columns.new_empty(max(size, budget))
            values = torch.index_select(part, 0, among.flatten(), out=scratch[:size].view(among.numel(), -1))
            chosen.append(_first_reaching(values.view(*among.shape, -1), offsets, best))
        changes = columns.gather(0, among.gather(1, _side_by_side(chosen)))
        changes.sub_(columns.index_select(0, full.index_select(0, sets))).mul_(weights.index_select(0, sets))
        gaps.index_copy_(0, sets, changes.sum(1))
    return gaps / weights.sum(1)


def _side_by_side(parts: list[Tensor]) -> Tensor:
    """Join along dimension 1, without copying a single part."""
    if len(parts) == 1:
        return parts[0]
    return torch.cat(parts, 1)


def _batches(candidate: Tensor, budget: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield sets that have about as many candidates, and those candidates, padded with the last to one width.

    A batch of several sets has at most ``budget`` entries. This reads from the device twice.
    """
    rows, positions = candidate.nonzero().unbind(1)
    starts = torch.searchsorted(rows.contiguous(), torch.arange(len(candidate) + 1, device=rows.device))
    counts = starts.diff()
    ordered, order = counts.sort(descending=True, stable=True)
    widths = [width for width in ordered.tolist() if width > 1]
    begin = 0
    while begin < len(widths):
        width = widths[begin]
        if width >= _SEARCH_IN_BLOCKS_FROM:
            width = math.ceil(width / _BLOCK) * _BLOCK
        sets = order[begin : min(begin + max(1, budget // width), len(widths))]
        steps = torch.minimum(torch.arange(width, device=sets.device), counts[sets, None] - 1)
        yield sets, positions[starts[sets, None] + steps]
        begin += len(sets)


def _first_reaching(losses: Tensor, offsets: Tensor, best: bool) -> Tensor:
    """Search dimension 1 of ``(sets, candidates, examples)``, which is overwritten."""
    in_blocks = losses.shape[1] >= _SEARCH_IN_BLOCKS_FROM
    if not (best or in_blocks):
        return _first_at_least(losses, offsets)
    values = losses.sub_(offsets)
    if not in_blocks:
        return _first_at_least(values, values.amax(1, keepdim=True).sub_(TOLERANCE))
    # One pass finds each block's top. After it, only the first block that reaches the floor needs a closer look.
    tops = values.unflatten(1, (-1, _BLOCK)).amax(2)
    floor = tops.amax(1, keepdim=True).sub_(TOLERANCE) if best else 0.0
    first = _first_at_least(tops, floor)
    inside = first[:, None] * _BLOCK + torch.arange(_BLOCK, device=values.device)[:, None]
    return first * _BLOCK + _first_at_least(values.gather(1, inside), floor)


def _first_at_least(values: Tensor, floor: Tensor | float) -> Tensor:
    # An entry that reaches the floor scores its distance from the end, so the top score marks the first. In place
    # and in floats, each step is vectorised.
    size = values.shape[1]
    distance = torch.arange(size, 0, -1, dtype=values.dtype, device=values.device)[:, None]
    return values.ge_(floor).mul_(distance).amax(1).neg_().add_(size).long()
