"""One class's chosen threshold: what a method returns, and ``calibrate`` puts into the record."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc.calibration.result import Profile
from lightning_crc.functional.bootstrap import mean_and_stderr
from lightning_crc.functional.ratio import exact_sum
from lightning_crc.losses.description import Description
from lightning_crc.losses.shares import FlaggedShare

PROFILE_POINTS = 128
_HISTOGRAM_BINS = 30
_FEWEST_TAKEN = 20
SATURATED = 1 - 1e-5
"""Float32 has fewer than 200 probabilities above this one, so different scores become ties there."""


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

    def divided_by(self, share: float) -> "Beta":
        gaps = None if self.gaps is None else self.gaps / share
        return Beta(self.value / share, self.stderr / share, gaps)


NO_BETA = Beta()


class Weights(NamedTuple):
    """The user's weights of the examples behind a threshold."""

    total: float
    largest: float

    @classmethod
    def of(cls, weights: NDArray | None) -> "Weights | None":
        if weights is None or not len(weights):
            return None
        return cls(exact_sum(weights), float(weights.max()))


class DrawRange(NamedTuple):
    """The share of the right examples that are taken, by the rules of several draws of one example from each unit."""

    draws: int
    least: float
    most: float

    def in_words(self, loss: Description) -> str:
        right = f"{loss.counted}examples" if loss.point else "right predictions"
        return (
            f"Over {self.draws} draws, the rule {loss.verb}s from {self.least:.0%} to {self.most:.0%} of the {right}."
        )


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
        share: The share that is flagged, for a monitor.
        support: The examples of the kind that the proof rests on, where they are fewer than n.
        weights: Those of the n, or None if all are 1.
        counts_none: Whether the risk is over no calibration example, as where a selective rule accepts none.
        draw_range: Where one example was drawn from each unit, what other draws give.
        vacuous: Whether the rule does nothing useful, as at the safe end.
        floor: For a detector's misses, the risk with every box kept.
        gave_up: Whether the method ended beyond that, so that nothing is promised.
    """

    threshold: float
    cut: float
    beta: Beta
    risk: float
    n: int
    profile: Profile
    acceptance: float | None = None
    cost: dict[str, float] = field(default_factory=dict)
    share: FlaggedShare = ()
    support: int | None = None
    weights: Weights | None = None
    counts_none: bool = False
    draw_range: DrawRange | None = None
    vacuous: bool = False
    floor: float | None = None
    gave_up: bool = False
    warnings: list[str] = field(default_factory=list)

    @property
    def worth(self) -> float:
        """The number of examples of weight 1 that the proof rests on."""
        if self.weights is not None:
            return self.weights.total
        return self.n if self.support is None else self.support

    def worth_in_words(self) -> str:
        """Give a clause to follow "examples", where weights make them worth fewer than they are."""
        if self.weights is None:
            return ""
        return f", whose weights add up to {self.weights.total:.3g},"


def with_advice(problem: str, unit: str) -> str:
    """Make a warning of a problem with a rule, whose cause may lie in the data or in the target."""
    return f"{problem} Check the outputs, the labels and `alpha`, or use more {unit}s."


def rests_on_few(taken: int, alpha: float) -> bool:
    """Tell whether a rate over so few examples says little."""
    return taken < max(_FEWEST_TAKEN, 1 / alpha)


def saturation_warning(end: int) -> str:
    """Word the warning for a threshold among probabilities that are tied at 0 or at 1."""
    return (
        f"The threshold lies among probabilities so near {end} that they are tied in float32, in which scores are "
        "compared. Logits keep their order, and may give a far more useful rule: pass those, with `from_logits=True`."
    )


def make_profile(
    thresholds: NDArray, risk: NDArray, chosen: int, beta: Beta, acceptance: NDArray | None = None
) -> Profile:
    """Thin a risk curve to evenly spaced entries and the chosen one, and bin the gaps."""
    keep = np.union1d(np.linspace(0, len(risk) - 1, PROFILE_POINTS).round().astype(int), [chosen])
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
