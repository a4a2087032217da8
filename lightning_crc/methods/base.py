"""What every method owns: its options, the losses that it fits, its choice, its guarantee and its wording."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from lightning_crc.calibration.record import show
from lightning_crc.calibration.result import METHOD_NAMES, BetaSource
from lightning_crc.calibration.statement import Guarantee, Statement, percent, state
from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.losses.description import Description
from lightning_crc.methods.choice import Choice
from lightning_crc.methods.grid_sample import GridSample
from lightning_crc.methods.options import Options
from lightning_crc.methods.point_samples import TailSample
from lightning_crc.methods.ranked_sample import RankedSample


class Method(ABC):
    """A way to choose a threshold, set up for one loss. Its constructor checks the options that it ``takes``."""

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
        self.loss, self.options = loss, options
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
    def on_grid(self, sample: GridSample, bootstrap: Bootstrap) -> Choice: ...

    def on_ranking(self, sample: RankedSample, bootstrap: Bootstrap) -> Choice:
        raise NotImplementedError

    def on_tail(self, sample: TailSample) -> Choice:
        raise NotImplementedError

    def risk_bound(self, choice: Choice) -> float:
        """Give the risk that a method with a target promises, on the scale of ``choice.risk``."""
        # A rule that accepts only inputs more confident than any seen rests on no example at all.
        return 1.0 if choice.acceptance == 0 and math.isfinite(choice.cut) else self.alpha

    def doubts(self, choice: Choice, proofs: str) -> list[str]:
        """Give the method's own warnings. ``proofs`` names the methods that have one for this loss."""
        return []

    def fewest(self) -> int:
        """Give the number of examples below which the method can only choose the safe end, or 0."""
        return math.ceil(1 / self.alpha - 1 - 1e-9) if self.guarantee == "proved" else 0

    def claim(self, choices: list[Choice]) -> str:
        bound = max(map(self.risk_bound, choices))
        if not self.loss.promise:
            return f"the {self.loss.risk} on a new {self.loss.unit} is at most {show(bound)}"
        # Rounded outward, so that the words never promise more than the number.
        most = math.ceil(bound * 1e5 - 1e-6) / 1e5
        return self.loss.promise.format(most=percent(most), least=percent(1 - most), unit=self.loss.unit)

    def sentence(self, claim: str) -> str:
        return f"On average, {claim}"

    def basis(self) -> str | None:
        """Say how far the promise can be trusted, where the guarantee's name is not enough."""
        return None

    def meaning(self) -> str:
        pooled = "pools all calibration sets" if self.loss.ranked else "is also over calibration sets"
        return f"The average {pooled}, so one rule can be above the bound."

    def conditions(self) -> list[str]:
        """List what the promise needs beyond examples like the new ones."""
        return (
            ["every possible example has zero loss at the safe end"] if self.loss.is_users and self.has_target else []
        )

    def statement(self, choices: list[Choice], sample: str, by_class: bool) -> Statement:
        loss, claim = self.loss, self.claim(choices)
        scope = ", for each class taken alone" if by_class else ", as a mean over classes" if loss.class_mean else ""
        scope += "" if loss.classes is None else f" (of {', '.join(map(str, loss.classes))}; no other is flagged)"
        relation = "independent draws from one distribution" if self.needs_independence else "exchangeable"
        conditions = [f"those {loss.unit}s played no part in training", f"new ones are like them ({relation})"]
        remarks = [self.meaning(), "Some classes can be higher." * loss.class_mean, loss.caveat.format(unit=loss.unit)]
        if loss.unit != Description.unit and (loss.ranked or loss.point):
            draw = ", and the promise also averages over a draw of one from each" * loss.ranked
            remarks.append(f"New examples are random ones of a new {loss.unit}{draw}.")
        sentence = self.sentence(claim) + scope
        return state(self.guarantee, sentence, sample, conditions + self.conditions(), remarks, self.basis())
