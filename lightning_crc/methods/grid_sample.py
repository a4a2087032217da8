"""One class's losses on a grid of thresholds, laid out for ``Method.on_grid``.

``calibrate`` builds a ``GridSample`` for each class. A method picks a position in it, and the sample turns that into
a ``Choice``, so no method needs to know at which end of the grid the loss is safe.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_crc.functional.bootstrap import canonical_order
from lightning_crc.functional.limits import chunk_size
from lightning_crc.functional.ratio import ratios, to_plain_losses_, weighted_mean
from lightning_crc.losses.loss_curves import ClassCurves, LossCurves
from lightning_crc.losses.outcomes import describe_outcome
from lightning_crc.losses.table import Table
from lightning_crc.methods.box_review import BoxReview
from lightning_crc.methods.choice import NO_BETA, Beta, Choice, Weights, make_profile
from lightning_crc.methods.grid_review import GridReview


class UnfitLossError(ValueError):
    """The loss, or an example's, breaks what the method needs, which no further example can mend."""


class GridSample:
    """Losses of n examples at m thresholds, with the examples in an order that does not depend on how they arrived.

    An *index* counts the thresholds in ascending order. A *position* counts them toward the safe end, which is at
    m − 1. Without a target there is no safe end, and the two are the same.

    A detector's misses have no safe end. Such a loss gets one more position after its thresholds, "give up", at which
    no example has a loss. It counts among the m, and a method runs as it does for any other loss.

    Where examples do not all count alike, a method is given the ℓ′ of ``functional/ratio.py``, and controls its plain
    mean. The choice then has the risk and β on the scale of the loss again.

    Args:
        curves: The outcome, for its thresholds and its description.
        rows: One class's losses, shape ``(n, m)``, by index, with how much each counts.
        alpha: The target, or None for a method without one.

    Attributes:
        columns: The losses, shape ``(m, n)``, by position.
        sums: Their sums over the examples, on the CPU.
        direction: 1 where the thresholds ascend with the position, and −1 where they descend.
    """

    def __init__(self, curves: LossCurves, rows: ClassCurves, alpha: float | None) -> None:
        self._curves = curves
        self._rows = rows
        self._alpha = alpha
        self._loss = describe_outcome(curves)
        self._extra = int(alpha is not None and self._loss.may_give_up)  # The places that are no thresholds.
        self.n = len(rows.losses)
        self.m = rows.losses.shape[1] + self._extra
        self.thresholds = np.append([-np.inf] * self._extra, curves.thresholds.cpu().numpy())
        self.direction = -1 if alpha is not None and curves.safe_end == "first" else 1
        if alpha is not None and not self._extra:
            self._check_safe_end()
        order = canonical_order(rows.losses, rows.counting.weights)
        ordered = rows.losses.index_select(0, order)
        if self._extra:
            ordered = torch.nn.functional.pad(ordered, (self._extra, 0))
        self.columns = ordered.T
        if not rows.counting.is_plain:
            self._make_plain(order)
        if self.direction < 0:
            self._reverse()
        self.sums = self.columns.sum(1).cpu()

    def in_parts(self) -> tuple[Tensor, ...]:
        """Give the columns of a few examples at a time, for work that would copy them."""
        return self.columns.split(max(1, chunk_size(self.columns.device) // self.m), 1)

    def choice(self, position: int, beta: Beta = NO_BETA) -> Choice:
        """Describe the threshold at a position, with any warnings about it."""
        if not self._extra:
            return self._choice_of_threshold(position, beta)
        every_box = self.m - 2
        choice = self._choice_of_threshold(min(position, every_box), beta)
        if self.n:
            choice.floor = self._risk_at(every_box)
        if position > every_box:
            return replace(choice, gave_up=True, vacuous=True, warnings=[])
        return choice

    def _choice_of_threshold(self, position: int, beta: Beta) -> Choice:
        assert self._curves.cuts is not None
        loss = self._loss
        index = self._index_of(position)
        thresholds = self.thresholds[self._extra :]
        counting = self._rows.counting
        totals = counting.totals(self.n, len(thresholds))
        sums = self.sums.numpy()[:: self.direction][self._extra :]
        risks = ratios(sums, totals, self.n, self._alpha or 0)
        risk = self._risk_at(position)
        if totals[index] and not counting.is_plain:
            beta = beta.divided_by(float(totals[index]) / self.n)
        reviewer = BoxReview if loss.rule == "detection" else GridReview
        review = reviewer(
            loss=loss,
            index=index,
            safe_index=self._safe_index(),
            alpha=self._alpha or 0,
            risk=risk,
            risks=risks,
            cuts=self._curves.cuts,
            losses=self._rows.losses[:, index],
            counts=counting.at(index, self.n),
            landmarks=self._score_landmarks(),
        )
        return Choice(
            threshold=float(thresholds[index]),
            cut=float(self._curves.cuts[index]),
            beta=beta,
            risk=risk,
            n=self.n,
            profile=make_profile(thresholds, risks, index, beta),
            cost=self._rows.costs_at(index, loss.costs),
            weights=Weights.of(counting.weights_on_host()),
            counts_none=loss.skips_by_threshold and not totals[index],
            vacuous=review.is_vacuous(),
            warnings=review.warnings(),
        )

    def never_flagged(self) -> Choice:
        """Give the choice for a class that is not controlled: the highest threshold."""
        if self.direction < 0:
            return self.choice(0)
        return self.choice(self.m - 1)

    def _make_plain(self, order: Tensor) -> None:
        """Turn the columns, which are still by index, into those of ℓ′."""
        parts = self.in_parts()
        for part, rows in zip(parts, order.split([part.shape[1] for part in parts]), strict=True):
            counts = self._rows.counting.select(rows).beside(part.T)
            to_plain_losses_(part.T, counts, self._alpha or 0)

    def _reverse(self) -> None:
        for part in self.in_parts():
            part.copy_(part.flip(0))

    def _check_safe_end(self) -> None:
        with_loss = int(self._rows.losses[:, self._index_of(self.m - 1)].count_nonzero())
        if with_loss:
            raise UnfitLossError(
                f"The loss must be zero at its safe end, the {self._curves.safe_end} threshold, but it is not for "
                f"{with_loss:,} of {self.n:,} examples. Add a threshold at which no example can have a loss, name the "
                "right `safe_end`, or set `safe_end=None` and use `method='erm'`."
            )

    def _index_of(self, position: int) -> int:
        return range(self.m)[:: self.direction][position] - self._extra

    def _safe_index(self) -> int | None:
        if self._alpha is None or self._extra:
            return None
        return self._index_of(self.m - 1)

    def _risk_at(self, position: int) -> float:
        """Give the risk on these examples, and 0 where none counts."""
        index = self._index_of(position)
        counts = self._rows.counting.at(index, self.n)
        if not counts.any():
            return 0.0
        if self._rows.counting.is_plain:
            return float(self.columns[position].cpu().numpy().mean())
        return weighted_mean(self._rows.losses[:, index].cpu().numpy(), counts).share

    def _score_landmarks(self) -> Table | None:
        """Give the landmarks if they say where each example's scores lie, which not every loss notes."""
        marks = self._rows.marks
        if self.n and marks is not None and "order" in marks:
            return marks
        return None
