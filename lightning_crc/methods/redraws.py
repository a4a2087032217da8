"""How much a rule hangs on which example was drawn from each unit, for ``choose``.

The promise averages over that draw, but the user ships the rule of one. So the method is run again on other draws.
They do not depend on the user's seed, and never change the threshold.
"""

import math

import numpy as np
from numpy.typing import NDArray

from lightning_crc.calibration.result import Profile
from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.methods.base import Method
from lightning_crc.methods.choice import NO_BETA, Beta, Choice, DrawRange
from lightning_crc.methods.ranked_sample import RankedSample, UnitExamples

_DRAWS = 20
_MUCH = 0.125  # A wider range of the share of right examples that are taken gets a warning.
_NO_PROFILE = Profile(thresholds=(), risk=(), acceptance=(), gap_edges=(), gap_counts=())


class _Redraw(RankedSample):
    """Another draw from a sample's units, whose choice has only the cut, on the ranking's own scores."""

    def __init__(self, original: RankedSample, units: UnitExamples, seed: int) -> None:
        super().__init__(units.ranking(seed), original.scale, original.right_share)
        self._original = original

    def tested_cuts(self) -> NDArray:
        return self._original.tested_cuts()

    def choice(self, groups: int, beta: Beta = NO_BETA, cut: float | None = None) -> Choice:
        cut = self._cut_of(groups, cut)
        return Choice(threshold=cut, cut=cut, beta=beta, risk=math.nan, n=self.n, profile=_NO_PROFILE)


def choose_on_ranking(sample: RankedSample, method: Method, bootstrap: Bootstrap) -> Choice:
    """Let the method choose, and where there was a draw, note what other draws would have given."""
    choice = method.on_ranking(sample, bootstrap)
    units = sample.units
    if units is None or len(units.scores) == sample.n or not units.right.any():
        return choice
    again = method.with_beta(choice.beta)
    cuts = [again.on_ranking(_Redraw(sample, units, seed), bootstrap).cut for seed in range(_DRAWS)]
    choice.draw_range = DrawRange(_DRAWS, _right_taken(units, max(cuts)), _right_taken(units, min(cuts)))
    if choice.draw_range.most - choice.draw_range.least > _MUCH:
        choice.warnings.append(
            f"The rule hangs much on which example was drawn from each unit. {choice.draw_range.in_words(method.loss)} "
            "Use more units. Do not try values of `seed` for a better rule, which voids the promise."
        )
    return choice


def _right_taken(units: UnitExamples, cut: float) -> float:
    """Give the share of the right examples that a cut takes, where each unit weighs the same."""
    chances = units.draws.chances[units.right]
    is_taken = (units.scores[units.right] > cut) | (cut == -math.inf)
    return float(np.sort(chances[is_taken]).sum() / np.sort(chances).sum())
