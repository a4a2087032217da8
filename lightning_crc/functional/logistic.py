"""Group offsets on the log-odds, with leave-one-out steps whose cost does not grow with n."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_crc.functional.newton import ConvexRisk

# The sigmoid's Taylor series has a radius of π at least, so these terms reach rounding error within this shift.
_TERMS = 18
_LARGEST_SHIFT = 0.4


def _log_loss(theta: Tensor, member: Tensor, logit: Tensor, target: Tensor, pattern: Tensor) -> Tensor:
    shifted = logit + member @ theta
    return -torch.nn.functional.logsigmoid(-shifted) - target * shifted


def _sigmoid_series(logits: Tensor) -> Tensor:
    """Give the Taylor coefficients at each logit, shape ``(terms, n)``, from σ' = σ − σ²."""
    series = logits.sigmoid().repeat(_TERMS, 1)
    for order in range(1, _TERMS):
        series[order] = (series[order - 1] - (series[:order] * series[:order].flip(0)).sum(0)) / order
    return series


class LogisticOffsets(ConvexRisk):
    """The log loss of ``logits + members @ θ``.

    All examples with one pattern of memberships get the same shift, so their summed gradient is one series in it.
    """

    def __init__(self, members: Tensor, logits: Tensor, target: Tensor, copies: Tensor, ridge: float) -> None:
        self.patterns, pattern = members.unique(dim=0, return_inverse=True)
        super().__init__(_log_loss, (members, logits, target, pattern), copies, members.shape[1], ridge)

    def _left_out_gradient(
        self, counts: Tensor, data: tuple[Tensor, ...], theta: Tensor, linear: Tensor
    ) -> tuple[Callable[[Tensor, Tensor], Tensor], int]:
        members, logits, target, pattern = data
        series = _sigmoid_series(logits + members @ theta)
        series[0] -= target
        sums = series.new_zeros(_TERMS, len(self.patterns)).index_add_(1, pattern, series * counts)

        def gradient(fits: Tensor, rows: Tensor) -> Tensor:
            shifts = (fits - theta) @ self.patterns.T
            total = torch.zeros_like(shifts)
            for coefficient in sums.flip(0):
                total.mul_(shifts).add_(coefficient)
            left_out_residual = (logits[rows] + (members[rows] * fits).sum(1)).sigmoid() - target[rows]
            mean = (total @ self.patterns - members[rows] * left_out_residual[:, None]) / (counts.sum() - 1)
            # A NaN never settles, which sends a larger shift to the exact solver.
            trusted = shifts.abs().amax(1, keepdim=True) <= _LARGEST_SHIFT
            return torch.where(trusted, mean + self.ridge * fits + linear, torch.nan)

        return gradient, len(self.patterns)
