"""The threshold of least mean loss, and its exact leave-one-out gap without refitting.

Losses are float64 ``columns`` of shape ``(m, n)``, a row for each threshold. Of equal sums, the first wins.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from lightning_crc.functional.candidates import first_true, leave_one_out_gaps, merge_equal_neighbours
from lightning_crc.functional.limits import TOLERANCE, chunk_size


def least_risk(sums: Tensor) -> Tensor:
    """Give the first threshold whose total loss is the least, to within the tolerance."""
    return first_true(sums <= sums.amin(-1, keepdim=True) + TOLERANCE)


def least_risk_gaps(columns: Tensor, weight_chunks: Iterable[Tensor]) -> Tensor:
    """Give each bootstrap set's leave-one-out gap, for counts in chunks of shape ``(B, n)``."""
    columns = merge_equal_neighbours(columns.contiguous())
    # Leaving example i out lets j beat j* only if S[j] − S[j*] ≤ L[i, j] − L[i, j*]. That is at most 1, and at most
    # reach[j] + reach[j*], where reach is a threshold's largest distance from the best one of the whole sample.
    centre = columns.index_select(0, least_risk(columns.sum(1))[None])
    step = max(1, chunk_size(columns.device) // columns.shape[1])
    reach = torch.cat([(part - centre).abs_().amax(1) for part in columns.split(step)])
    return torch.cat([_chunk_gaps(columns, reach, weights) for weights in weight_chunks])


def _chunk_gaps(columns: Tensor, reach: Tensor, weights: Tensor) -> Tensor:
    sums = weights @ columns.T
    full = least_risk(sums)
    excess = sums.sub_(sums.gather(1, full[:, None]))
    candidate = excess <= (reach + reach.gather(0, full)[:, None]).clamp_(max=1) + 2 * TOLERANCE
    return leave_one_out_gaps(columns, weights, full, candidate, excess, best=True)
