"""Warnings about a threshold that was chosen on a grid: it may meet its target, and still be of no use.

``GridSample.choice`` reviews every choice. A review never changes the threshold.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc.functional.grid import REACH
from lightning_crc.losses.description import Description
from lightning_crc.losses.table import Table
from lightning_crc.methods.choice import SATURATED, rests_on_few, saturation_warning, with_advice

# Where fewer than this share of the examples have a defined loss, the empty ones may be what meets the target.
_ENOUGH_DEFINED = 2 / 3


@dataclass(frozen=True, kw_only=True)
class GridReview:
    """One chosen threshold, and the evidence about it. Indices count the m thresholds in ascending order.

    Attributes:
        index: The chosen threshold.
        safe_index: The safe end, or None for a method without a target.
        alpha: The target, or 0 without one.
        risk: The mean loss at the chosen threshold.
        risks: The mean loss at each threshold, shape ``(m,)``.
        cuts: The thresholds on the scale of the scores, shape ``(m,)``.
        losses: Each example's loss at the chosen threshold, shape ``(n,)``.
        counts: How much each counts there, likewise.
        landmarks: Where the loss noted them, a row for each example. It has the indices below which all its items
            are flagged (``all_flagged_below``), any is (``any_flagged_below``) and its loss is not 0/0
            (``defined_below``), and a sign for whether its true items outscore its false ones (``order``).
    """

    loss: Description
    index: int
    safe_index: int | None
    alpha: float
    risk: float
    risks: NDArray
    cuts: Tensor
    losses: Tensor
    counts: NDArray
    landmarks: Table | None

    def is_vacuous(self) -> bool:
        """Tell whether the rule does nothing useful."""
        if self.index == self.safe_index or self._flags_nothing():
            return True
        return self._exceeded_grid_end is not None and self._flags_everything()

    def warnings(self) -> list[str]:
        """Give the warnings. A grid that is too short comes first, since it may explain the others."""
        candidates = [
            self._grid_end_warning(),
            self._rule_warning(),
            self._empty_examples_warning(),
            self._few_flags_warning(),
            self._saturation_warning(),
        ]
        return [warning for warning in candidates if warning is not None]

    @property
    def _n(self) -> int:
        return len(self.losses)

    def _flags_everything(self) -> bool:
        return self.landmarks is not None and self.index < int(self.landmarks["all_flagged_below"].min())

    def _flags_nothing(self) -> bool:
        return self.landmarks is not None and self.index >= int(self.landmarks["any_flagged_below"].max())

    def _looks_inverted(self) -> bool:
        """Run a sign test, at three standard errors."""
        return self.landmarks is not None and int(self.landmarks["order"].sum()) < -3 * self._n**0.5

    def _rule_warning(self) -> str | None:
        problem = self._problem_with_rule()
        if problem is None:
            return None
        return with_advice(problem, self.loss.unit)

    def _problem_with_rule(self) -> str | None:
        """Say why the rule does nothing, or only looks ordinary."""
        last_index = len(self.risks) - 1
        if self.index == self.safe_index:
            flagged = "everything" if self.index == 0 and last_index > 0 else "nothing"
            return (
                f"No other threshold could be shown to meet the target with these {self._n:,} {self.loss.unit}s, so "
                f"the rule is the safe end and {self.loss.verb}s {flagged}."
            )
        if self._flags_nothing():
            return f"The rule {self.loss.verb}s nothing in any calibration example."
        if self._flags_everything():
            return "The rule flags every item of every calibration example, so the scores play no part in it."
        if self._looks_inverted():
            return "In most examples the true items score lower than the false ones, as if the labels were inverted."
        if np.ptp(self.risks) == 0 or self.risk >= 1:
            return "No threshold is better than another on the calibration examples, so this one is arbitrary."
        if self.risk == 0:
            return "No calibration example has any loss at this threshold, so they cannot show how stable it is."
        if self.safe_index is not None and self.index == last_index - self.safe_index:
            return "The target is met at the far end of the grid, so it does not constrain the threshold."
        return None

    def _grid_end_warning(self) -> str | None:
        if self._exceeded_grid_end is None:
            return None
        if self.loss.scale == "raw":
            fix = "Widen `thresholds`."
        else:
            fix = 'If they are not logits, set `scale="raw"` and give `thresholds` on their own scale.'
        return (
            f"The grid of thresholds ends at {self._exceeded_grid_end:g}, and the scores lie beyond it, so a better "
            f"threshold was out of reach. {fix}"
        )

    @cached_property
    def _exceeded_grid_end(self) -> float | None:
        """The cut at which the grid ends, if the choice is there and most examples have scores beyond it."""
        if self.landmarks is None or self.loss.scale == "probability":
            return None
        cuts = self.cuts.cpu().numpy()
        finite = np.flatnonzero(np.isfinite(cuts))
        if not len(finite):
            return None
        lowest = int(finite[0])
        highest = int(finite[-1])
        all_flagged_below = self.landmarks["all_flagged_below"]
        any_flagged_below = self.landmarks["any_flagged_below"]
        # Where every score is beyond one end, all thresholds tie, and the choice may be anywhere.
        held_at_top = self.index >= highest or int(all_flagged_below.min()) > highest
        held_at_bottom = self.index <= lowest or int(any_flagged_below.max()) <= lowest
        if held_at_top and _holds_for_most(any_flagged_below > highest):
            end = float(cuts[highest])
        elif held_at_bottom and _holds_for_most(all_flagged_below <= lowest):
            end = float(cuts[lowest])
        else:
            return None
        # Logits are suspect only beyond the default grid. A narrower grid of them is the user's own choice.
        if self.loss.scale == "raw" or abs(end) >= REACH:
            return end
        return None

    def _empty_examples_warning(self) -> str | None:
        """Warn where the risk is low only because many examples, or classes of them, have a loss of 0/0."""
        if self.landmarks is None or self.loss.skips_by_threshold:
            return None
        is_defined = (self.landmarks["defined_below"] > self.index).cpu()
        share_present = self._share_of_classes_defined(self.landmarks)
        defined_examples = int(is_defined.sum())
        defined_weight = float(share_present[is_defined].double().sum())
        if not 0 < defined_weight < _ENOUGH_DEFINED * self._n:
            return None
        losses_of_rest = (self.losses.cpu() / share_present)[is_defined].numpy()
        risk_of_rest = float(np.average(losses_of_rest, weights=self.counts[is_defined.numpy()]))
        if not risk_of_rest > self.alpha:  # Written so that NaN gives no warning.
            return None
        if defined_weight < defined_examples:
            empty = f"{1 - defined_weight / self._n:.0%} of the classes in the {self.loss.unit}s"
        else:
            empty = f"{self._n - defined_examples:,} of {self._n:,} {self.loss.unit}s"
        advice = self.loss.if_empty
        if self.loss.empty_by_threshold and self.loss.skippable:
            advice += ' With skipping, the only proof is `method="ltt"`, and the model may need a higher `alpha`.'
        return (
            f"{empty} count as 0 only because they are empty. Among the rest the risk is {risk_of_rest:.3g}, and the "
            f"guarantee is not about that. {advice}"
        ).rstrip()

    def _share_of_classes_defined(self, landmarks: Table) -> Tensor:
        """Give for each example the share of the classes in its mean whose loss is not 0/0."""
        if "with_flags" in landmarks:
            return landmarks["with_flags"][:, self.index].cpu()
        if "present" in landmarks and self.loss.skippable and not self.loss.empty_by_threshold:
            return landmarks["present"].cpu()
        return torch.ones(self._n)

    def _few_flags_warning(self) -> str | None:
        with_flags = int(np.count_nonzero(self.counts))
        if not self.loss.skips_by_threshold or not with_flags or not rests_on_few(with_flags, self.alpha):
            return None
        return (
            f"Only {with_flags:,} of {self._n:,} calibration {self.loss.unit}s have flags, so the risk among those is "
            f"poorly determined. Raise `alpha`, or use more {self.loss.unit}s."
        )

    def _saturation_warning(self) -> str | None:
        """Warn where the threshold is at the top of the probabilities, and examples have scores there."""
        if self.landmarks is None or self.loss.scale != "probability":
            return None
        cuts = self.cuts.cpu().numpy()
        saturated = np.flatnonzero((cuts > SATURATED) & (cuts < 1))
        if not len(saturated) or self.index < saturated[0]:
            return None
        if int(self.landmarks["any_flagged_below"].max()) <= saturated[-1]:
            return None
        return saturation_warning(1)


def _holds_for_most(condition: Tensor) -> bool:
    return float(condition.float().mean()) > 0.5
