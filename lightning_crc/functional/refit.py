"""The leave-one-out gap of an algorithm about which only its symmetry is known."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.limits import chunk_size

Fitted = TypeVar("Fitted")


def refit_gaps(
    algorithm: Callable[..., Fitted],
    reference: Callable[..., Fitted],
    loss: Callable[..., Tensor],
    data: tuple[Tensor, ...],
    bootstrap: Bootstrap,
) -> Tensor:
    """Give each set's gap, shape ``(B,)`` or ``(B, d)``. By symmetry, copies of one example share a refit."""
    n = len(data[0])
    device = data[0].device
    gaps = []
    for (draws,) in bootstrap.draws(n, device, width=chunk_size(device)):  # One set at a time, for the progress bar.
        draws = draws.sort().values
        sample = tuple(part[draws] for part in data)
        total = -loss(reference(*sample), *sample).double().sum(0)
        start = 0
        for copies in draws.unique_consecutive(return_counts=True)[1].tolist():
            fitted = algorithm(*(torch.cat([part[:start], part[start + 1 :]]) for part in sample))
            total = total + copies * loss(fitted, *(part[start : start + 1] for part in sample))[0].double()
            start += copies
        gaps.append(total / (n + 1))
    return torch.stack(gaps)
