"""One chosen threshold, before it is put into a record."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc.calibration.result import Profile
from lightning_crc.functional.bootstrap import mean_and_stderr

_PROFILE_POINTS = 128
_HISTOGRAM_BINS = 30


@dataclass(frozen=True)
class Beta:
    """A value of β, with the bootstrap's standard error and gaps where it came from there."""

    value: float = 0.0
    stderr: float = 0.0
    gaps: NDArray | None = None

    @classmethod
    def from_gaps(cls, gaps: Tensor) -> "Beta":
        gaps = gaps.cpu()
        mean, stderr = mean_and_stderr(gaps)
        return cls(max(0.0, float(mean)), float(stderr), gaps.numpy())


NO_BETA = Beta()


@dataclass(kw_only=True)
class Choice:
    threshold: float
    cut: float
    beta: Beta
    risk: float
    n: int
    profile: Profile
    acceptance: float | None = None
    cost: dict[str, float] = field(default_factory=dict)
    support: int | None = None  # The examples of the kind that the proof rests on, where they are fewer than n.
    vacuous: bool = False
    warnings: list[str] = field(default_factory=list)


def make_profile(
    thresholds: NDArray, risk: NDArray, chosen: int, beta: Beta, acceptance: NDArray | None = None
) -> Profile:
    """Thin a risk curve to evenly spaced entries and the chosen one, and bin the gaps."""
    keep = np.union1d(np.linspace(0, len(risk) - 1, _PROFILE_POINTS).round().astype(int), [chosen])
    counts, edges = np.zeros(0, dtype=int), np.zeros(0)
    if beta.gaps is not None:
        lowest = beta.gaps.min()
        counts, edges = np.histogram(beta.gaps, _HISTOGRAM_BINS, (lowest, max(beta.gaps.max(), lowest + 1e-9)))
    return Profile(
        thresholds=tuple(thresholds[keep].tolist()),
        risk=tuple(risk[keep].round(6).tolist()),
        acceptance=() if acceptance is None else tuple(acceptance[keep].round(6).tolist()),
        gap_edges=tuple(edges.round(12).tolist()),
        gap_counts=tuple(counts.tolist()),
    )
