"""One class's chosen threshold: what a method returns, and ``calibrate`` puts into the record."""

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
        """Take the positive part of the mean of the sets' leave-one-out gaps, shape ``(B,)``."""
        gaps = gaps.cpu()
        mean, stderr = mean_and_stderr(gaps)
        return cls(max(0.0, float(mean)), float(stderr), gaps.numpy())


NO_BETA = Beta()


@dataclass(kw_only=True)
class Choice:
    """A threshold, with what was measured at it.

    Attributes:
        threshold: As users see it: a probability, unless the scores are raw.
        cut: The same on the scale where float32 scores are compared with it.
        risk: The risk on the calibration examples.
        n: The examples or units behind it.
        acceptance: The share of the examples that a selective rule accepts.
        cost: The fields of ``Cost``: what the low risk is paid with.
        support: The examples of the kind that the proof rests on, where they are fewer than n.
        vacuous: Whether the rule does nothing useful, as at the safe end.
    """

    threshold: float
    cut: float
    beta: Beta
    risk: float
    n: int
    profile: Profile
    acceptance: float | None = None
    cost: dict[str, float] = field(default_factory=dict)
    support: int | None = None
    vacuous: bool = False
    warnings: list[str] = field(default_factory=list)


def with_advice(problem: str, unit: str) -> str:
    """Make a warning of a problem with a rule, whose cause may lie in the data or in the target."""
    return f"{problem} Check the outputs, the labels and `alpha`, or use more {unit}s."


def make_profile(
    thresholds: NDArray, risk: NDArray, chosen: int, beta: Beta, acceptance: NDArray | None = None
) -> Profile:
    """Thin a risk curve to evenly spaced entries and the chosen one, and bin the gaps."""
    keep = np.union1d(np.linspace(0, len(risk) - 1, _PROFILE_POINTS).round().astype(int), [chosen])
    counts, edges = _histogram(beta.gaps)
    return Profile(
        thresholds=tuple(thresholds[keep].tolist()),
        risk=tuple(risk[keep].round(6).tolist()),
        acceptance=() if acceptance is None else tuple(acceptance[keep].round(6).tolist()),
        gap_edges=tuple(edges.round(12).tolist()),
        gap_counts=tuple(counts.tolist()),
    )


def _histogram(gaps: NDArray | None) -> tuple[NDArray, NDArray]:
    """Give the counts and the edges of the bins, which are empty without a bootstrap."""
    if gaps is None:
        return np.zeros(0, dtype=int), np.zeros(0)
    lowest = gaps.min()
    highest = max(gaps.max(), lowest + 1e-9)  # Equal gaps still need bins of some width.
    return np.histogram(gaps, _HISTOGRAM_BINS, (lowest, highest))
