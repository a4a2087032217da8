"""One class's losses on a grid of thresholds, laid out for ``Method.on_grid``.

``calibrate`` builds a ``GridSample`` for each class. A method picks a position in it, and the sample turns that into
a ``Choice``, so no method needs to know at which end of the grid the loss is safe.
"""

from torch import Tensor

from lightning_crc.functional.bootstrap import canonical_order
from lightning_crc.functional.limits import chunk_size
from lightning_crc.losses.cost import figures_at
from lightning_crc.losses.outcomes import LossCurves, describe_outcome
from lightning_crc.losses.table import Table
from lightning_crc.methods.choice import NO_BETA, Beta, Choice, make_profile
from lightning_crc.methods.grid_review import GridReview


class UnfitLossError(ValueError):
    """An example's losses break what the method needs, which no further example can mend."""


class GridSample:
    """Losses of n examples at m thresholds, with the examples in an order that does not depend on how they arrived.

    An *index* counts the thresholds in ascending order. A *position* counts them toward the safe end, which is at
    m − 1. Without a target there is no safe end, and the two are the same.

    Args:
        curves: The outcome, for its thresholds and its description.
        losses: One class's losses, shape ``(n, m)``, by index.
        landmarks: What the loss noted of each example's scores, for costs and warnings.
        alpha: The target, or None for a method without one.

    Attributes:
        columns: The losses, shape ``(m, n)``, by position.
        sums: Their sums over the examples, on the CPU.
        direction: 1 where the thresholds ascend with the position, and −1 where they descend.
    """

    def __init__(self, curves: LossCurves, losses: Tensor, landmarks: Table | None, alpha: float | None) -> None:
        self._curves = curves
        self._losses = losses
        self._landmarks = landmarks
        self._alpha = alpha
        self.n, self.m = losses.shape
        self.thresholds = curves.thresholds.cpu().numpy()
        self.columns = losses.index_select(0, canonical_order(losses)).T
        self.direction = 1
        if alpha is not None:
            if curves.safe_end == "first":
                self._reverse()
            self._check_safe_end()
        self.sums = self.columns.sum(1).cpu()

    def in_parts(self) -> tuple[Tensor, ...]:
        """Give the columns of a few examples at a time, for work that would copy them."""
        return self.columns.split(max(1, chunk_size(self.columns.device) // self.m), 1)

    def choice(self, position: int, beta: Beta = NO_BETA) -> Choice:
        """Describe the threshold at a position, with any warnings about it."""
        assert self._curves.cuts is not None
        loss = describe_outcome(self._curves)
        index = self._index_of(position)
        risks = (self.sums / max(self.n, 1)).numpy()[:: self.direction]
        risk = self._mean_loss(position)
        review = GridReview(
            loss=loss,
            index=index,
            safe_index=self._safe_index(),
            alpha=self._alpha or 0,
            risk=risk,
            risks=risks,
            cuts=self._curves.cuts,
            losses=self._losses[:, index],
            landmarks=self._score_landmarks(),
        )
        return Choice(
            threshold=float(self.thresholds[index]),
            cut=float(self._curves.cuts[index]),
            beta=beta,
            risk=risk,
            n=self.n,
            profile=make_profile(self.thresholds, risks, index, beta),
            cost=figures_at(self._landmarks, index, loss.costs),
            vacuous=review.is_vacuous(),
            warnings=review.warnings(),
        )

    def never_flagged(self) -> Choice:
        """Give the choice for a class that is not controlled: the highest threshold."""
        if self.direction < 0:
            return self.choice(0)
        return self.choice(self.m - 1)

    def _reverse(self) -> None:
        self.direction = -1
        for part in self.in_parts():
            part.copy_(part.flip(0))

    def _check_safe_end(self) -> None:
        with_loss = int(self.columns[-1].count_nonzero())
        if with_loss:
            raise UnfitLossError(
                f"The loss must be zero at its safe end, the {self._curves.safe_end} threshold, but it is not for "
                f"{with_loss:,} of {self.n:,} examples. Add a threshold at which no example can have a loss, name the "
                "right `safe_end`, or set `safe_end=None` and use `method='erm'`."
            )

    def _index_of(self, position: int) -> int:
        return range(self.m)[:: self.direction][position]

    def _safe_index(self) -> int | None:
        if self._alpha is None:
            return None
        return self._index_of(self.m - 1)

    def _mean_loss(self, position: int) -> float:
        if not self.n:
            return 0.0
        return float(self.columns[position].cpu().numpy().mean())

    def _score_landmarks(self) -> Table | None:
        """Give the landmarks if they say where each example's scores lie, which not every loss notes."""
        if self.n and self._landmarks is not None and "order" in self._landmarks:
            return self._landmarks
        return None
