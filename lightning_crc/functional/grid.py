"""Threshold grids, and the bin of each score on them."""

import math
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, logit
from torch import Tensor

from lightning_crc.functional.limits import MAX_THRESHOLDS, is_free_to_read
from lightning_crc.functional.scores import class_log_odds, rough_log_odds
from lightning_crc.functional.scratch import scratch

Scale = Literal["log-odds", "probability", "raw"]
SafeEnd = Literal["first", "last"] | None
Spacing = Literal["log-odds", "probability", "irregular"]

_STEPS = 32  # Lattice points per unit of log-odds. A power of two, so that scaling a score by it is exact.
REACH = 32
_HALF = _STEPS * REACH
_POSITION_ROUNDING = 2.0**-12  # Bounds the two roundings to float32 in a position on the lattice.


def to_cuts(thresholds: ArrayLike, scale: Scale) -> NDArray[np.float32]:
    """Put thresholds on the scale where float32 scores are compared. −inf flags all and +inf flags none."""
    values = np.asarray(thresholds, dtype=np.float64)
    if scale == "raw":
        return values.astype(np.float32)
    cuts = values
    if scale == "log-odds":
        # A threshold of 0 must not become −inf, which would also flag a probability of exactly 0.
        cuts = np.maximum(logit(values.clip(0, 1)), np.finfo(np.float32).min)
    return np.where(values < 0, -np.inf, np.where(values >= 1, np.inf, cuts)).astype(np.float32)


def to_thresholds(cuts: ArrayLike, scale: Scale) -> NDArray[np.float64]:
    """Give cuts as probabilities, with −inf for flag-all. Raw cuts stay as they are."""
    values = np.asarray(cuts, dtype=np.float64)
    if scale == "raw":
        return values
    probabilities = expit(values) if scale == "log-odds" else np.minimum(values, 1.0)
    return np.where(values == -np.inf, -np.inf, probabilities)


def cuts_match(cuts: ArrayLike, thresholds: ArrayLike, scale: Scale) -> bool:
    """Tell whether cuts stand for these thresholds. A probability near 1 fits many cuts, so they are bracketed."""
    margin = 1e-6 * np.maximum(1, np.abs(np.nan_to_num(thresholds, posinf=0, neginf=0)))
    low, high = (to_cuts(np.add(thresholds, shift), scale) for shift in (-margin, margin))
    return bool(np.all(np.less_equal(low, cuts) & np.less_equal(cuts, high)))


@dataclass
class Grid:
    """Ascending cuts, and a lattice that holds all the finite ones and on which a bin is cheap to find.

    The arrays are NumPy's, so that ``module.half()`` cannot round them.
    """

    scale: Scale
    thresholds: NDArray[np.float64]
    cuts: NDArray[np.float32]
    lattice: NDArray[np.float32]
    spacing: Spacing
    _copies: dict[tuple[str, torch.device, type], Tensor] = field(default_factory=dict, repr=False, compare=False)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_copies": {}}

    @property
    def first_flagged_bins(self) -> NDArray[np.int64]:
        """The lowest bin that each cut flags."""
        inner = np.searchsorted(self.lattice, self.cuts, side="right")
        return np.select([self.cuts == -np.inf, self.cuts == np.inf], [0, len(self.lattice) + 1], inner)

    @property
    def first_flagged_places(self) -> NDArray[np.int64]:
        """The same in a histogram with the bins of the negatives and then those of the positives."""
        return np.concatenate([self.first_flagged_bins, self.first_flagged_bins + len(self.lattice) + 1])

    def tensor(self, name: str, like: Tensor) -> Tensor:
        """Give one of the arrays on the device of ``like``. It is copied there once."""
        key = (name, like.device, type(like))
        if key not in self._copies:
            self._copies[key] = torch.tensor(getattr(self, name)).to(like.device, non_blocking=True)
        return self._copies[key]

    def bins(self, scores: Tensor, reach: float = math.inf) -> Tensor:
        """Count the lattice points strictly below each float32 score, as int32. None is below NaN.

        The result is valid until the next call. ``reach`` is a bound on the size of the scores, where one is known.
        """
        # A search is one pass over the memory, which is what a GPU's time goes to. A CPU is quicker at arithmetic.
        if self.spacing == "irregular" or not is_free_to_read(scores):
            return self._search(scores)
        if self.spacing == self.scale == "log-odds":
            bins = torch.mul(scores, _STEPS, out=scratch("spare", scores)).ceil_().add_(_HALF)
            if reach > REACH:
                bins.clamp_(0, len(self.lattice)).nan_to_num_(0.0)
        else:
            bins = self._bins_from_nearest(scores)
        return scratch("bins", bins, torch.int32).copy_(bins)

    def _search(self, scores: Tensor) -> Tensor:
        ordered = scores.nan_to_num(nan=-math.inf, posinf=math.inf, neginf=-math.inf)
        return torch.bucketize(ordered.contiguous(), self.tensor("lattice", scores), out_int32=True)

    def _bins_from_nearest(self, scores: Tensor) -> Tensor:
        last = len(self.lattice) - 1
        if self.spacing == "log-odds":
            position = scores.clamp(0, 1).logit_().mul_(_STEPS).add_(_HALF)
        elif self.scale == "log-odds":
            position = scores.sigmoid().mul_(last)
        else:
            position = scores.mul(last)
        # Rounding errors stay far below half a step, so one exact comparison with the nearest point settles the bin.
        nearest = position.round_().clamp_(0, last).nan_to_num_(0.0)
        edges = self.tensor("lattice", scores).expand(*scores.shape[:-1], -1).gather(-1, nearest.long())
        return nearest.add_(edges.lt_(scores))

    def softmax_bins(self, logits: Tensor, reach: float = math.inf) -> Tensor:
        """Give ``bins(class_log_odds(logits))`` for float32 logits of shape ``(N, C, P)``.

        On the default grid and a CPU, float32 settles nearly every bin. Only the pixels with a score within its
        rounding error of an edge go through float64. Another device would have to be waited for to learn which those
        are, so all of its pixels do. The result is valid until the next call.
        """
        if self.spacing != "log-odds" or reach > 1e30 or not is_free_to_read(logits):
            return self.bins(class_log_odds(logits))
        odds, error = rough_log_odds(logits, reach)
        # The whole part of a position is its bin. Raised by the margin, one in doubt lies just above a whole number.
        margin = _STEPS * error + _POSITION_ROUNDING
        origin = odds.new_full((), _HALF + 1 + margin)
        position = torch.add(origin, odds, alpha=_STEPS, out=odds).clamp_(0.5, len(self.lattice) + 0.5)
        bins = scratch("softmax bins", position, torch.int32).copy_(position)
        rows, pixels = (position.frac_().amin(1) <= 2 * margin).nonzero().unbind(1)
        # With the pixels last, the steps for each pixel use vector instructions.
        doubtful = logits.movedim(1, 0)[:, rows, pixels]
        bins.movedim(1, 0)[:, rows, pixels] = self.bins(class_log_odds(doubtful[None]))[0]
        return bins


def _default_grid(scale: Scale, is_coarse: bool) -> Grid:
    steps = np.arange(-_HALF, _HALF + 1)
    odds = steps / _STEPS
    lattice = odds.astype(np.float32)
    if scale == "probability":
        # Rounded down, `p > cut` is the same test as `logit(p) > odds` for every float32 p, even where cuts collide.
        exact = expit(odds)
        lattice = exact.astype(np.float32)
        lattice = np.where(lattice > exact, np.nextafter(lattice, np.float32(0)), lattice)
    stride = np.select([np.abs(odds) <= 8, np.abs(odds) <= 16], [1, 2], 4)
    if is_coarse:
        stride = np.select([np.abs(odds) <= 4, np.abs(odds) <= 8, np.abs(odds) <= 16], [2, 4, 16], _HALF)
    cuts = np.concatenate([[-np.inf], np.unique(lattice[steps % stride == 0]), [np.inf]]).astype(np.float32)
    return Grid(scale, to_thresholds(cuts, scale), cuts, lattice, "log-odds")


def grid_of_cuts(cuts: ArrayLike, scale: Scale) -> Grid:
    """Build the grid of exactly these cuts."""
    unique = np.unique(np.asarray(cuts, dtype=np.float32))
    return Grid(scale, to_thresholds(unique, scale), unique, unique, "irregular")


def _checked_values(thresholds: Any, raw: bool) -> NDArray[np.float64]:
    """Give the ascending values that a user's ``thresholds`` stands for, or refuse it."""
    rule = "`thresholds` must be None, a number of even probabilities (2 or more), or a list of probabilities"
    if raw:
        rule = "With `scale='raw'`, `thresholds` must list values on the scores' own scale, such as `range(50, 150)`"
    if isinstance(thresholds, Integral):
        count = int(thresholds)
        _check_count(count)
        if count >= 2 and not raw:
            return np.arange(count) / (count - 1)
    else:
        values = _listed_values(thresholds, rule)
        _check_count(len(values))
        if not isinstance(thresholds, str) and _are_thresholds(values, raw):
            return np.unique(values)
    if not raw:
        rule += " in [0, 1], also for logits"
    raise ValueError(f"{rule}, but it is {thresholds!r:.200}.")


def _listed_values(thresholds: Any, rule: str) -> NDArray[np.float64]:
    try:
        if isinstance(thresholds, Tensor):
            return np.array(list(thresholds.tolist()), dtype=np.float64)
        return np.array(list(thresholds), dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{rule}, but it is {thresholds!r}.") from None


def _check_count(count: int) -> None:
    if count > MAX_THRESHOLDS:
        raise ValueError(f"`thresholds` asks for {count:,} values, above the limit of {MAX_THRESHOLDS:,}. Lower it.")


def _are_thresholds(values: NDArray[np.float64], raw: bool) -> bool:
    if values.ndim != 1 or not len(values):
        return False
    if raw:
        return not np.isnan(values).any()
    is_probability = (values >= 0) & (values <= 1)
    return bool((is_probability | (values == -math.inf)).all())


def make_grid(
    thresholds: object, scale: Scale, safe_end: SafeEnd, *, flag_none: bool = False, is_coarse: bool = False
) -> Grid:
    """Build the grid for a loss's ``thresholds`` argument, adding the safe end, and ``flag_none``, where missing.

    The default grid runs from −32 to 32 in log-odds, in steps of 1/32 up to ±8, 1/16 up to ±16 and 1/8 beyond, with
    flag-all and flag-none at its ends. The coarse one has steps of 1/16 up to ±4, 1/8 up to ±8 and 1/2 up to ±16.
    """
    if thresholds is None and scale != "raw":
        return _default_grid(scale, is_coarse)
    values = _checked_values(thresholds, scale == "raw")
    lattice = to_cuts(values, scale)
    ends = []
    if safe_end == "first":
        ends.append(-math.inf)
    if flag_none or safe_end == "last":
        ends.append(math.inf if scale == "raw" else 1.0)
    values = np.union1d(values, ends)
    spacing: Spacing = "probability" if isinstance(thresholds, Integral) else "irregular"
    return Grid(scale, values, to_cuts(values, scale), lattice, spacing)
