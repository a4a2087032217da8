"""What every method owns: its options, the losses that it fits, its choice, its guarantee and its wording."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from lightning_crc.calibration.record import Guarantee, show, state
from lightning_crc.calibration.result import METHOD_NAMES, BetaSource
from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.losses.description import Description
from lightning_crc.methods.choice import Choice
from lightning_crc.methods.grid_sample import GridSample
from lightning_crc.methods.options import Options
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
        if loss.ranked and cls.on_ranking is Method.on_ranking:
            return "it needs each example's loss on a grid of thresholds"
        return None

    @abstractmethod
    def on_grid(self, sample: GridSample, bootstrap: Bootstrap) -> Choice: ...

    def on_ranking(self, sample: RankedSample, bootstrap: Bootstrap) -> Choice:
        raise NotImplementedError

    def risk_bound(self, choice: Choice) -> float:
        """Give the risk that a method with a target promises, on the scale of ``choice.risk``."""
        # A rule that accepts only inputs more confident than any seen rests on no example at all.
        return 1.0 if choice.acceptance == 0 and math.isfinite(choice.cut) else self.alpha

    def doubts(self, choice: Choice, proofs: str) -> list[str]:
        """Give the method's own warnings. ``proofs`` names the methods that have one for this loss."""
        return []

    def claim(self, choices: list[Choice]) -> str:
        return f"is at most {show(max(map(self.risk_bound, choices)))}"

    def over(self) -> str:
        return f"{'pooled' if self.loss.ranked else 'on average'} over calibration sets"

    def conditions(self) -> list[str]:
        """List what the promise needs beyond examples like the new ones."""
        return (
            ["every possible example has zero loss at the safe end"] if self.loss.is_users and self.has_target else []
        )

    def statement(self, choices: list[Choice], n: int, by_class: bool) -> str:
        """Say in one sentence what is promised, under what assumption, and whether it is proved."""
        subject = f"for each class taken alone, the {self.loss.risk}" if by_class else f"the {self.loss.risk}"
        subject += ", as a mean over classes of which some may be higher," if self.loss.class_mean else ""
        relation = "independent draws from one distribution" if self.needs_independence else "exchangeable"
        conditions = [f"the {n:,} calibration examples did not shape the model", f"they and new ones are {relation}"]
        *first, last = conditions + self.conditions()
        promise = f"{subject} on new data {self.claim(choices)}, {self.over()}, if {', '.join(first)} and {last}"
        return state(self.guarantee, promise)
