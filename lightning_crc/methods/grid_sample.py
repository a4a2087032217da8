"""One class's losses on a grid, laid out for the methods."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc.functional.bootstrap import canonical_order
from lightning_crc.functional.grid import REACH
from lightning_crc.functional.limits import chunk_size
from lightning_crc.losses.cost import figures_at
from lightning_crc.losses.description import Description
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
        self._losses, (self.n, self.m) = losses, losses.shape
        self.thresholds = curves.thresholds.cpu().numpy()
        self.direction = -1 if alpha is not None and curves.safe_end == "first" else 1
        self.columns = losses.index_select(0, canonical_order(losses)).T
        for part in self.in_parts() if self.direction < 0 else ():
            part.copy_(part.flip(0))
        if alpha is not None and (count := int(self.columns[-1].count_nonzero())):
            raise UnfitLossError(
                f"The loss must be zero at its safe end, the {curves.safe_end} threshold, but it is not for {count:,} "
                f"of {self.n:,} examples. Add a threshold at which no example can have a loss, name the right "
                "`safe_end`, or set `safe_end=None` and use `method='erm'`."
            )
        self.sums = self.columns.sum(1).cpu()

    def in_parts(self) -> tuple[Tensor, ...]:
        """Give the columns of a few examples at a time, for work that would copy them."""
        return self.columns.split(max(1, chunk_size(self.columns.device) // self.m), 1)

    def choice(self, position: int, beta: Beta = NO_BETA) -> Choice:
        assert self._curves.cuts is not None
        indices, loss = range(self.m)[:: self.direction], describe_outcome(self._curves)
        index, risks = indices[position], (self.sums / max(self.n, 1)).numpy()[:: self.direction]
        losses = self.columns[position].cpu().numpy()
        choice = Choice(
            threshold=float(self.thresholds[index]),
            cut=float(self._curves.cuts[index]),
            beta=beta,
            risk=float(losses.mean()) if self.n else 0.0,
            n=self.n,
            profile=make_profile(self.thresholds, risks, index, beta),
            cost=figures_at(self._landmarks, index, loss.costs),
        )
        marks = self._landmarks if self.n and self._landmarks is not None and "order" in self._landmarks else None
        _review(choice, index, None if self._alpha is None else indices[-1], risks, marks, loss)
        if marks is not None:
            _note_grid_end(choice, index, self._curves.cuts.cpu().numpy(), marks, loss)
            _note_empty(choice, index, self._losses[:, index], marks, self._alpha or 0, loss)
        return choice

    def never_flagged(self) -> Choice:
        """Give the choice for a class that is not controlled."""
        return self.choice(0 if self.direction < 0 else self.m - 1)


def _note_empty(choice: Choice, index: int, losses: Tensor, marks: Table, alpha: float, loss: Description) -> None:
    """Warn where the risk is low only because many examples, or classes of them, have a loss of 0/0."""
    defined = (marks["defined_below"] > index).cpu()
    present = marks["present"].cpu() if loss.skippable and "present" in marks else torch.ones(choice.n)
    counted, weight = int(defined.sum()), float(present[defined].double().sum())
    if not 0 < weight < _MOST * choice.n:
        return
    if (risk := float((losses.cpu() / present)[defined].sum()) / counted) > alpha:
        which = f"{choice.n - counted:,} of {choice.n:,} {loss.unit}s"
        which = f"{1 - weight / choice.n:.0%} of the classes in the {loss.unit}s" if weight < counted else which
        choice.warnings.append(
            f"{which} count as 0 only because they are empty. Among the rest the risk is {risk:.3g}, and the "
            f"guarantee is not about that. {loss.if_empty}".rstrip()
        )


def _note_grid_end(choice: Choice, index: int, cuts: NDArray, marks: Table, loss: Description) -> None:
    """Warn where the choice is at an end of the grid and most examples have scores beyond it."""
    finite = np.flatnonzero(np.isfinite(cuts))
    if not len(finite) or loss.scale == "probability":
        return
    low, high = int(finite[0]), int(finite[-1])
    # Where every score is beyond one end, all thresholds tie, and the choice may be anywhere.
    all_above, all_below = int(marks["all_flagged_below"].min()) > high, int(marks["any_flagged_below"].max()) <= low
    above = (index >= high or all_above) and float((marks["any_flagged_below"] > high).float().mean()) > 0.5
    below = (index <= low or all_below) and float((marks["all_flagged_below"] <= low).float().mean()) > 0.5
    end = float(cuts[high if above else low])
    if (above or below) and (loss.scale == "raw" or abs(end) >= REACH):
        fix = 'If they are not logits, set `scale="raw"` and give `thresholds` on their own scale.'
        choice.vacuous = choice.vacuous or index < int(marks["all_flagged_below"].min())
        choice.warnings.insert(
            0,
            f"The grid of thresholds ends at {end:g}, and the scores lie beyond it, so a better threshold was out of "
            f"reach. {'Widen `thresholds`.' if loss.scale == 'raw' else fix}",
        )


def _review(
    choice: Choice, index: int, safe_index: int | None, risks: NDArray, marks: Table | None, loss: Description
) -> None:
    """Mark a rule that does nothing, and warn about one that only looks ordinary."""
    flags_all = marks is not None and index < int(marks["all_flagged_below"].min())
    flags_none = marks is not None and index >= int(marks["any_flagged_below"].max())
    choice.vacuous = index == safe_index or flags_none
    if index == safe_index:
        cause = (
            f"No other threshold could be shown to meet the target with these {choice.n:,} {loss.unit}s, so the rule "
            f"is the safe end and flags {'everything' if index == 0 and len(risks) > 1 else 'nothing'}."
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
        choice.warnings.append(f"{cause} Check the outputs, the labels and `alpha`, or use more {loss.unit}s.")
