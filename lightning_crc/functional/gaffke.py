"""Gaffke's p-value for "the risk is at least α", in time linear in n. See docs/guarantees.md.

With c the values ℓᵢ − α and 1 − α, it is P(X ≥ 0) for X = Σ cᵢ Eᵢ and independent standard exponentials E.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import brentq
from torch import Tensor

from lightning_crc.functional.limits import CPU_CHUNK, chunk_size

_LOG_ACCURACY = 25.0
_MOST_WORK = 2**22
_MOST_RECURSION_STEPS = 4_000
# With few positive terms the integrand falls slowly, so the recursion pays for longer.
_FEW_POSITIVE = 8
_MOST_RECURSION_STEPS_FOR_FEW = 20_000
_NODES = 64


def gaffke_p_value(losses: NDArray, alpha: float) -> float:
    """Give the p-value of one threshold's losses. For many losses it errs upward, as a rule by under 1e-9.

    The moment generating function M of X is inverted along a line Re s = σ by the trapezoid rule. With the step 2π/T
    that gives Σ exp(σkT) P(X > kT) over all whole k: the p-value at k = 0, and other terms that are positive and tiny.
    A bound on the nodes that are left out is added.

    >>> round(gaffke_p_value(np.array([0, 0.05, 0.1, 0.1, 0.3]), 0.4), 6)
    0.144361
    """
    values = np.append(losses, 1.0) - alpha
    above = values[values > 0]
    below = -values[values < 0]
    most_steps = _MOST_RECURSION_STEPS_FOR_FEW if len(above) < _FEW_POSITIVE else _MOST_RECURSION_STEPS
    if len(above) * len(below) <= most_steps:
        return _by_recursion(np.sort(above).tolist(), np.sort(below).tolist())
    values, counts = np.unique(values, return_counts=True)
    values = values / values[-1]  # M is now finite up to s = 1.

    def log_mgf(s: float) -> float:
        return -float(counts @ np.log1p(-s * values))

    def slope(s: float) -> float:
        return float(counts @ (values / (1 - s * values))) - 1 / s

    # The integrand is flattest at its saddle point.
    line = 0.5 if slope(0.5) <= 0 else brentq(slope, 0.25 / counts.sum(), 0.5, rtol=1e-3)
    log_size = log_mgf(line)
    period = max(_LOG_ACCURACY - log_size, 2 * (_LOG_ACCURACY + log_mgf(1.5 * line) - log_size)) / line
    integral = _integrate(values / (1 - line * values), counts.astype(float), line, 2 * math.pi / period)
    return min(1.0, math.exp(log_size) * integral)


def _by_recursion(above: list[float], below: list[float]) -> float:
    """Race the two sums of exponentials, which forget how long they have run."""
    chances = [1.0] + [0.0] * len(below)
    for a in above:
        for j, b in enumerate(below, 1):
            chances[j] = (a * chances[j - 1] + b * chances[j]) / (a + b)
    return chances[-1]


def _integrate(scales: NDArray, counts: NDArray, line: float, step: float) -> float:
    """Bound from above the trapezoid sum of Re Π (1 − it scale)^−count / (π (line + it)) over t ≥ 0."""
    total = 0.5 / line
    done = 0
    scale = torch.from_numpy(scales)
    count = torch.from_numpy(counts)
    while True:
        size = max(4, min(max(_NODES, done), CPU_CHUNK // len(scales)))
        nodes = step * torch.arange(done + 1, done + size + 1, dtype=torch.float64)
        turns = nodes[:, None] * scale
        squares = turns.square()
        modulus = (squares.log1p() @ count).mul_(-0.5).exp_()
        angle = turns.atan_() @ count
        total += float((torch.polar(modulus, angle) / (line + 1j * nodes)).real.sum())
        done += size
        # The log of the modulus is concave in log t, so from here on it falls at least as fast as this power of t.
        rest = float(modulus[-1] / ((squares[-1] / (1 + squares[-1])) @ count))
        if rest < math.exp(-_LOG_ACCURACY) or done > max(_MOST_WORK // len(scales), 16 * _NODES):
            return (step * total + rest) / math.pi + 1e-13


def _product_bounds(columns: Tensor, alpha: float) -> tuple[list[float], list[float]]:
    """Give Π 1/(1 + λ(α − ℓᵢ)/(1 − α)), which is above the p-value for any λ in [0, 1], and the mean of X."""
    gains = (alpha - columns).div_(1 - alpha)
    total = gains.sum(1, keepdim=True)
    stake = (total / (gains.square().sum(1, keepdim=True) + 1)).clamp_(0, 0.9)
    return gains.mul_(stake).log1p_().sum(1).neg_().exp_().tolist(), (1 - total[:, 0]).tolist()


def _last_to_first(columns: Tensor, alpha: float) -> Iterator[tuple[Tensor, float, float]]:
    """Yield each row of losses with its ``_product_bounds``, which are computed a block at a time, when needed."""
    blocks = columns.split(max(1, chunk_size(columns.device) // columns.shape[1]))
    for block in reversed(blocks):
        bounds, means = _product_bounds(block, alpha)
        yield from reversed(list(zip(block, bounds, means, strict=True)))


def gaffke_p_values(columns: Tensor, alpha: float, delta: float, *, in_sequence: bool) -> NDArray:
    """Give p-values for the rows of ``(m, n)``, from the last to the first. Where a bound decides, it stands in.

    Args:
        in_sequence: Whether each is tested at δ until one fails. If not, the levels lie between δ/m and δ.
    """
    p_values = np.ones(len(columns))
    lowest_level = delta if in_sequence else delta / max(1, len(columns))
    # Neighbours are often equal, as with 8-bit scores, so the latest exact p-value is kept.
    latest_losses = np.zeros(0)
    latest_p_value = 1.0
    for index, (row, bound, mean) in enumerate(_last_to_first(columns, alpha)):
        if bound <= lowest_level:
            p_values[index] = bound
        elif mean < 0 or delta >= 1 / math.e:  # X is log-concave, so it is above its mean with a chance of 1/e or more.
            losses = row.cpu().numpy()
            if not np.array_equal(losses, latest_losses):
                latest_losses = losses
                latest_p_value = gaffke_p_value(losses, alpha)
            p_values[index] = latest_p_value
        if in_sequence and p_values[index] > delta:
            break
    return p_values
