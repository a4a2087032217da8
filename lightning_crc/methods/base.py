"""The base of all methods. ``registry`` sets one up for a loss, and ``calibrate`` asks it for each class's threshold.

A method owns its options, the losses that it fits, its choice, its guarantee and its wording.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from lightning_crc.calibration.promise import claim_of, likeness_of, remarks_on, weighing_of
from lightning_crc.calibration.result import METHOD_NAMES, BetaSource
from lightning_crc.calibration.statement import Guarantee, Statement, state
from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.limits import fewest_examples
from lightning_crc.losses.description import Description
from lightning_crc.methods.choice import Beta, Choice
from lightning_crc.methods.grid_sample import GridSample
from lightning_crc.methods.options import Options
from lightning_crc.methods.point_samples import TailSample
from lightning_crc.methods.ranked_sample import RankedSample


class Method(ABC):
    """A way to choose a threshold, set up for one loss. Its constructor checks the options that it ``takes``.

    A subclass states its ``name`` and ``guarantee``, and implements ``on_grid``. It fits ranked losses if it also
    implements ``on_ranking``, and operating points if it implements ``on_tail``.
    """

    name: ClassVar[str]
    takes: ClassVar[tuple[str, ...]] = ()
    has_target: ClassVar[bool] = True  # Whether it meets α, which takes a safe end.
    offered_as_proof: ClassVar[bool] = False  # Whether messages name it to a user who needs a theorem.
    needs_independence = False  # And not only exchangeability.

    # What the record keeps of the options.
    beta_source: BetaSource | None = None
    procedure: str | None = None
    p_value: str | None = None
    settings = ""

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            METHOD_NAMES.add(cls.name)

    def __init__(self, loss: Description, options: Options) -> None:
        if self.has_target and options.alpha is None:
            raise ValueError(f"`method={self.name!r}` needs `alpha`, the risk to allow, such as `alpha=0.1` for 10%.")
        self.loss = loss
        self.options = options
        self.alpha = math.inf if options.alpha is None else options.alpha

    @property
    @abstractmethod
    def guarantee(self) -> Guarantee:
        """How far the promise can be trusted. There is no default."""

    @classmethod
    def misfit(cls, loss: Description) -> str | None:
        """Say why the method does not apply to a loss, or give None."""
        if loss.safe_end is None and cls.has_target:
            return "it needs a threshold with zero loss"
        if loss.point and cls.on_tail is Method.on_tail:
            return "it has no rule for a classifier's operating point"
        if loss.ranked and cls.on_ranking is Method.on_ranking:
            return "it needs each example's loss on a grid, which for pixels or tokens `thresholds=` gives"
        return None

    @abstractmethod
    def on_grid(self, sample: GridSample, bootstrap: Bootstrap) -> Choice:
        """Choose from each example's loss at each threshold."""

    def on_ranking(self, sample: RankedSample, bootstrap: Bootstrap) -> Choice:
        """Choose from examples in order of confidence, for an error among the accepted."""
        raise NotImplementedError

    def on_tail(self, sample: TailSample) -> Choice:
        """Choose from the sorted positives, for sensitivity, or the sorted negatives, for specificity."""
        raise NotImplementedError

    def with_beta(self, beta: Beta) -> "Method":
        """Give this method for choosing again on similar data, where it need not estimate β anew."""
        return self

    def risk_bound(self, choice: Choice) -> float:
        """Give the risk that a method with a target promises, on the scale of ``choice.risk``."""
        if choice.counts_none and math.isfinite(choice.cut):
            # A rule that takes only inputs more confident than any seen rests on no example at all.
            return 1.0
        return self.alpha

    def warnings_about(self, choice: Choice, proofs: str) -> list[str]:
        """Give the method's own warnings. ``proofs`` names the methods that have one for this loss."""
        return []

    def fewest(self) -> int:
        """Give the number of examples below which the method can only choose the safe end, or 0."""
        if self.guarantee != "proved" or self.loss.prevalence is not None:
            return 0
        return fewest_examples(self.alpha)

    def claim(self, choices: list[Choice]) -> str:
        """Say what is bounded, and by how much, for the class with the highest bound."""
        return claim_of(self.loss, max(map(self.risk_bound, choices)))

    def sentence(self, claim: str) -> str:
        """Add in which sense the claim holds."""
        return f"On average, {claim}"

    def basis(self) -> str | None:
        """Say how far the promise can be trusted, where the guarantee's name is not enough."""
        return None

    def meaning(self) -> str:
        """Say what the promise means for the one rule that the user ships."""
        if self.loss.ranked or self.loss.skips_by_threshold:
            return "The average pools all calibration sets, so one rule can be above the bound."
        return "The average is also over calibration sets, so one rule can be above the bound."

    def conditions(self) -> list[str]:
        """List what the promise needs beyond examples like the new ones."""
        if self.loss.is_users and self.has_target:
            return ["every possible example has zero loss at the safe end"]
        return []

    def statement(self, choices: list[Choice], sample: str, by_class: bool) -> Statement:
        """Put the guarantee in words.

        Args:
            choices: One for each controlled class.
            sample: The calibration data in words, such as "120 examples".
            by_class: Whether each class has a threshold of its own.
        """
        sentence = self.sentence(self.claim(choices)) + weighing_of(self.loss, by_class)
        conditions = [
            f"those {self.loss.unit}s played no part in training",
            *likeness_of(self.loss, self.needs_independence),
            *self.conditions(),
        ]
        remarks = [self.meaning(), *remarks_on(self.loss), _dependence_on_draw(choices, self.loss, by_class)]
        return state(self.guarantee, sentence, sample, conditions, remarks, self.basis())


def _dependence_on_draw(choices: list[Choice], loss: Description, by_class: bool) -> str:
    """Say how much the rule hangs on which example was drawn from each unit, if there was such a draw."""
    ranges = [choice.draw_range for choice in choices if choice.draw_range is not None]
    if not ranges:
        return ""
    widest = max(ranges, key=lambda draw_range: draw_range.most - draw_range.least)
    if by_class:
        return f"{widest.in_words(loss)} That is for the class in which the draw matters most."
    return widest.in_words(loss)
