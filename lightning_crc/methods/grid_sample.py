"""One class's losses on a grid, laid out for the methods."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc.functional.bootstrap import canonical_order
from lightning_crc.losses.cost import figures_at
from lightning_crc.losses.outcomes import LossCurves, describe_outcome
from lightning_crc.losses.table import Table
from lightning_crc.methods.choice import NO_BETA, Beta, Choice, make_profile

_MOST = 2 / 3


class UnfitLossError(ValueError):
    """An example's losses break what the method needs, which no further example can mend."""


class GridSample:
    """Losses of shape ``(n, m)``, with the examples in an order that does not depend on how they arrived.

    Attributes:
        columns: Shape ``(m, n)``. With a target ``alpha``, a position on the first axis counts toward the safe end.
        sums: Their sums over the examples, on the CPU.
        direction: 1 where the thresholds ascend in that order, and −1 where they descend.
    """

    def __init__(self, curves: LossCurves, losses: Tensor, landmarks: Table | None, alpha: float | None) -> None:
        self._curves, self._landmarks, self._alpha = curves, landmarks, alpha
        self.n, self.m = losses.shape
        self.thresholds = curves.thresholds.cpu().numpy()
        self.direction = -1 if alpha is not None and curves.safe_end == "first" else 1
        columns = losses.index_select(0, canonical_order(losses)).T
        self.columns = columns.flip(0) if self.direction < 0 else columns
        if alpha is not None and (count := int(self.columns[-1].count_nonzero())):
            raise UnfitLossError(
                f"The loss must be zero at its safe end, the {curves.safe_end} threshold, but it is not for {count:,} "
                f"of {self.n:,} examples. Add a threshold at which no example can have a loss, name the right "
                "`safe_end`, or set `safe_end=None` and use `method='erm'`."
            )
        self.sums = self.columns.sum(1).cpu()

    def choice(self, position: int, beta: Beta = NO_BETA) -> Choice:
        assert self._curves.cuts is not None
        indices = range(self.m)[:: self.direction]
        index, risks = indices[position], (self.sums / self.n).numpy()[:: self.direction]
        choice = Choice(
            threshold=float(self.thresholds[index]),
            cut=float(self._curves.cuts[index]),
            beta=beta,
            risk=float(self.columns[position].cpu().numpy().mean()),
            n=self.n,
            profile=make_profile(self.thresholds, risks, index, beta),
            cost=figures_at(self._landmarks, index, describe_outcome(self._curves).costs),
        )
        marks = self._landmarks if self._landmarks is not None and "order" in self._landmarks else None
        _review(choice, index, None if self._alpha is None else indices[-1], risks, marks)
        counted = self.n if marks is None else int((marks["defined_below"] > index).sum())
        if 0 < counted < _MOST * self.n and choice.risk * self.n / counted > (self._alpha or 0):
            choice.warnings.append(
                f"{self.n - counted:,} of {self.n:,} examples count as 0 only because they are empty. Among the rest "
                f"the risk is {choice.risk * self.n / counted:.3g}, and the guarantee is not about that. Lower "
                "`alpha`, or, for FNR, calibrate on examples with positives alone."
            )
        return choice


def _review(choice: Choice, index: int, safe_index: int | None, risks: NDArray, marks: Table | None) -> None:
    """Mark a rule that does nothing, and warn about one that only looks ordinary."""
    flags_all = marks is not None and index < int(marks["all_flagged_below"].min())
    flags_none = marks is not None and index >= int(marks["any_flagged_below"].max())
    choice.vacuous = index == safe_index or flags_none
    if index == safe_index:
        cause = (
            f"No other threshold could be shown to meet the target with these {choice.n:,} examples, so the rule is "
            f"the safe end and flags {'everything' if index == 0 and len(risks) > 1 else 'nothing'}."
        )
    elif flags_none:
        cause = "The rule flags nothing in any calibration example."
    elif flags_all:
        cause = "The rule flags every item of every calibration example, so the scores play no part in it."
    elif marks is not None and int(marks["order"].sum()) < -3 * choice.n**0.5:  # A sign test.
        cause = "In most examples the true items score lower than the false ones, as if the labels were inverted."
    elif np.ptp(risks) == 0 or choice.risk >= 1:
        cause = "No threshold is better than another on the calibration examples, so this one is arbitrary."
    elif choice.risk == 0:
        cause = "No calibration example has any loss at this threshold, so they cannot show how stable it is."
    elif safe_index is not None and index == len(risks) - 1 - safe_index:
        cause = "The target is met at the far end of the grid, so it does not constrain the threshold."
    else:
        cause = None
    if cause is not None:
        choice.warnings.append(f"{cause} Check the outputs, the labels and `alpha`, or use more examples.")
