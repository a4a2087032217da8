"""Bootstrap sets as rows of counts, in an order that does not depend on how the examples arrived."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_crc.functional.limits import chunk_size


@dataclass(frozen=True)
class Bootstrap:
    """``sets`` samples of n + 1 draws from n examples.

    The draws come from a private PCG64 stream on the host. They are the same on every device and for every chunk
    size, and the global random state is left alone.
    """

    sets: int
    seed: int
    on_progress: Callable[[int], object] | None = None

    def draws(self, n: int, device: torch.device, width: int = 0) -> Iterator[Tensor]:
        """Yield example indices of shape ``(chunk, n + 1)``, for work that needs ``width`` elements a set."""
        stream = np.random.PCG64(self.seed)
        rows = _rows(n, device, width)
        for start in range(0, self.sets, rows):
            size = min(rows, self.sets - start)
            words = stream.random_raw((size, n // 2 + 1)).astype("<u8", copy=False).view("<i4")
            signed = torch.from_numpy(words).to(device)[:, : n + 1]
            # (word + 2³¹) n / 2³² is uniform on [0, n) to within n / 2³².
            yield signed.long().mul_(n).add_(n << 31).bitwise_right_shift_(32)
            if self.on_progress is not None:
                self.on_progress(size)

    def weights(self, n: int, device: torch.device, width: int = 0) -> Iterator[Tensor]:
        """Yield how often each example was drawn, as float64 ``(chunk, n)`` that the next chunk may overwrite."""
        # Each chunk reads the whole table of losses, so however large n is, several sets share that cost.
        rows = _rows(n, device, width)
        filled = 0
        chunks_together = min(16, 32 * chunk_size(device) // max(n + 1, width)) // rows
        if chunks_together <= 1:
            yield from (tally(indices, n, torch.float64) for indices in self.draws(n, device, width))
            return
        counts = torch.zeros(chunks_together * rows, n, dtype=torch.float64, device=device)
        for indices in self.draws(n, device, width):
            # Narrow counts stay in the cache. Of n + 1 even draws from n, no example ever gets 2¹⁵.
            counts[filled : filled + len(indices)] = tally(indices, n, torch.int16)
            filled = (filled + len(indices)) % len(counts)
            if not filled:
                yield counts
        if filled:
            yield counts[:filled]


def _rows(n: int, device: torch.device, width: int) -> int:
    """Give the number of sets in a chunk."""
    return max(1, chunk_size(device) // max(n + 1, width))


def tally(indices: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    """Count each value below ``size`` in every row of ``indices``."""
    counts = torch.zeros(len(indices), size, dtype=dtype, device=indices.device)
    return counts.scatter_add_(1, indices, counts.new_ones(()).expand_as(indices))


def canonical_order(rows: Tensor, weights: Tensor | None = None) -> Tensor:
    """Give a permutation that sorts the rows of a float64 matrix by a hash of their bits, and then by weight.

    Equal rows are interchangeable, so any shuffle of the examples leads to the same bootstrap sets.
    """
    multipliers = np.random.PCG64(0).random_raw(rows.shape[1]).view(np.int64) | 1
    factors = torch.from_numpy(multipliers).to(rows.device)
    keys = []
    for part in rows.split(max(1, chunk_size(rows.device) // rows.shape[1])):
        bits = part.contiguous().view(torch.long)
        # Round numbers differ only in their top bits, which a product alone would push out.
        keys.append((bits >> 31).bitwise_xor_(bits).mul_(factors).sum(1))
    if weights is None:
        return torch.cat(keys).argsort()
    by_weight = weights.argsort()
    return by_weight[torch.cat(keys)[by_weight].argsort(stable=True)]


def mean_and_stderr(gaps: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean over the first dimension and its standard error, which is infinite for one row."""
    values = gaps.cpu().numpy()  # NumPy's sums do not depend on the number of threads.
    if len(values) > 1:
        return values.mean(0), values.std(0, ddof=1) / np.sqrt(len(values))
    return values.mean(0), np.full(values.shape[1:], np.inf)
