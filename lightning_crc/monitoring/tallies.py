"""What a monitor counts of each example, in a form that can be added up over a unit, and the values that follow.

A *tally* is three numbers for each class: a part, a whole, and a size. The value x is part / whole. The size says
whether the example has that class labelled at all. There are N examples and C classes.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

PART, WHOLE, SIZE = range(3)


def tallies_of(part: object, whole: object, size: object) -> NDArray:
    """Stack three arrays that broadcast to ``(N, C)``, giving the shape ``(N, C, 3)``."""
    return np.stack(np.broadcast_arrays(*map(np.asarray, (part, whole, size))), 2).astype(float)


@dataclass(frozen=True)
class Averaging:
    """How the tallies of an example or a unit become its x and its d, as the loss's description has it.

    Attributes:
        counts: d. "labelled" is 1 if the size is above 0, and "defined" if the whole is. "share" is whole / size, for
            an error among the accepted: that is the chance that one example, drawn from the unit, is accepted.
        mean_over: The classes over which x is a mean, where one threshold controls that mean.
    """

    counts: Literal["labelled", "defined", "share"] = "labelled"
    mean_over: tuple[int, ...] | None = None

    def observations(self, tallies: NDArray) -> tuple[NDArray, NDArray]:
        """Give x and d, each of shape ``(N, C)``, or ``(N, 1)`` for a mean over classes."""
        values = _ratio(tallies[..., PART], tallies[..., WHOLE])
        counts = self._counts_of(tallies)
        if self.mean_over is None:
            return values, counts
        total = sum(values[:, [index]] * counts[:, [index]] for index in self.mean_over)
        counted = counts[:, list(self.mean_over)].sum(1, keepdims=True)
        return _ratio(np.asarray(total), counted), counted.clip(max=1)

    def _counts_of(self, tallies: NDArray) -> NDArray:
        if self.counts == "share":
            return _ratio(tallies[..., WHOLE], tallies[..., SIZE])
        column = WHOLE if self.counts == "defined" else SIZE
        return (tallies[..., column] > 0).astype(float)


def _ratio(part: NDArray, whole: NDArray) -> NDArray:
    """Divide, with 0 for 0/0."""
    return part / np.where(whole > 0, whole, 1)
