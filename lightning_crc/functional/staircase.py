"""The staircase: a scan from the safe end that charges each example its worst loss. See docs/guarantees.md."""

import math

import torch
from torch import Tensor

from lightning_crc.functional.limits import TOLERANCE

_BLOCK = 32


def staircase(columns: Tensor, budget: float) -> int:
    """Give the position after the steps with the budgets …, ``budget`` − 1, ``budget`` that are at least 0.

    Args:
        columns: Float64 losses ``(m, n)``, from the most useful threshold to the safe end, where none is above α.
        budget: (n + 1)α − 1.
    """
    position = len(columns) - 1
    steps_left = math.floor(budget + TOLERANCE)
    if steps_left < 0:
        return position
    worst = previous = columns[position]
    for block in reversed(columns[:position].split(_BLOCK)):
        for column in reversed(block.contiguous().unbind()):
            worst = torch.maximum(worst, column)
            if float(worst.sum()) > budget - steps_left + TOLERANCE:
                # A new stretch starts, with the first later budget that it fits. None may be used twice.
                worst = torch.maximum(previous, column)
                steps_left = min(steps_left - 1, math.floor(budget + TOLERANCE - float(worst.sum())))
                if steps_left < 0:
                    return position
            position = position - 1
            previous = column
    return position
