"""Selective classification without a grid: the rule, its exact leave-one-out gap, and the paper's K.

With the examples in descending order of confidence, T[j] = α (correct) − (1 − α)(wrong) over the first j groups of
equal confidence. The rule with margin c on N examples accepts up to the last j with T[j] ≥ cN.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_crc.functional.bootstrap import tally
from lightning_crc.functional.limits import TOLERANCE


class Ranking(NamedTuple):
    """Examples from the most to the least confident, and their G groups of equal confidence."""

    order: Tensor  # (n,) positions in the input
    wrong: Tensor  # (n,) 0 or 1, in that order
    group: Tensor  # (n,) from 0
    scores: Tensor  # (G,)
    accepted: Tensor  # (G + 1,) examples in the first j groups
    errors: Tensor  # (G + 1,) wrong examples in the first j groups


def rank(scores: Tensor, correct: Tensor) -> Ranking:
    """Sort by confidence, and by correctness among ties, so that the order of arrival does not matter."""
    by_outcome = correct.byte().argsort(stable=True)
    ordered, positions = scores[by_outcome].sort(descending=True, stable=True)
    order = by_outcome[positions]
    wrong = (~correct[order]).long()
    distinct, group, sizes = ordered.unique_consecutive(return_inverse=True, return_counts=True)
    accepted = _running(sizes)
    return Ranking(order, wrong, group, distinct, accepted, _running(wrong)[accepted])


def _running(counts: Tensor) -> Tensor:
    return torch.nn.functional.pad(counts.cumsum(-1), (1, 0))


def _balance(accepted: Tensor, errors: Tensor, alpha: float) -> Tensor:
    return accepted.double().mul_(alpha).sub_(errors)


def _last_at_least(balance: Tensor, floor: float) -> Tensor:
    """Give the last j with T[j] ≥ floor, or −1."""
    positions = torch.arange(1, balance.shape[-1] + 1, dtype=balance.dtype, device=balance.device)
    return balance.clone().ge_(floor - TOLERANCE).mul_(positions).amax(-1).long() - 1


def accepted_groups(ranking: Ranking, alpha: float, margin: float) -> int:
    """Give how many groups the rule accepts, or −1 where it must abstain on every input."""
    return int(_last_at_least(_balance(ranking.accepted, ranking.errors, alpha), margin * len(ranking.order)))


def band_visits(ranking: Ranking, alpha: float) -> int:
    """Count the groups at which T lies in [α − 1, α), where leaving one example out can move the rule."""
    balance = _balance(ranking.accepted, ranking.errors, alpha)[1:] + TOLERANCE
    return int(((balance >= alpha - 1) & (balance < alpha)).sum())


def selective_gaps(ranking: Ranking, draw_chunks: Iterable[Tensor], alpha: float) -> tuple[Tensor, Tensor]:
    """Give each bootstrap set's leave-one-out gap at margin 0, and its K.

    K is the most examples by which leaving one out moves the last accepted position.

    Args:
        ranking: The sample.
        draw_chunks: Positions in ``ranking``, in chunks of shape ``(B, N)``.
        alpha: The target error among accepted predictions.
    """
    # T rises through groups without errors, so no rule stops before one. Each joins the group before it in a cell.
    cell_of_group = (ranking.errors.diff() > 0).cumsum(0)
    cells = int(cell_of_group[-1]) + 1
    slots = cell_of_group[ranking.group] + cells * ranking.wrong
    # Plain numbers, since small tensors that outlive large ones keep the heap from shrinking.
    gaps: list[float] = []
    shifts: list[float] = []
    for draws in draw_chunks:
        chunk_gaps, chunk_shifts = torch.stack(_chunk_gaps(slots, cells, draws, alpha)).tolist()
        gaps += chunk_gaps
        shifts += chunk_shifts
    return torch.tensor(gaps, dtype=torch.float64), torch.tensor(shifts, dtype=torch.float64)


def _chunk_gaps(slots: Tensor, cells: int, draws: Tensor, alpha: float) -> tuple[Tensor, Tensor]:
    counts = tally(slots.expand(len(draws), -1).gather(1, draws), 2 * cells, torch.long)
    right, errors = counts.unflatten(1, (2, cells)).cumsum(2).unbind(1)
    accepted = right + errors
    balance = _balance(accepted, errors, alpha)
    # Without a wrong example T is 1 − α higher from its group on, and without a correct one α lower. The first cell
    # has no errors, so it always meets a floor up to 0. Where it misses α it is empty, and stands for "none accepted".
    full, without_wrong, without_right = (
        _last_at_least(balance, floor).clamp_(min=0)[:, None] for floor in (0.0, alpha - 1, alpha)
    )
    more_errors = errors.gather(1, without_wrong) - errors.gather(1, full)
    fewer_right = right.gather(1, full) - right.gather(1, without_right)
    gaps = ((1 - alpha) * more_errors.double() + alpha * fewer_right.double()) / draws.shape[1]
    position = accepted.gather(1, full)
    shifts = torch.maximum(accepted.gather(1, without_wrong) - position, position - accepted.gather(1, without_right))
    return gaps[:, 0], shifts[:, 0].double()
