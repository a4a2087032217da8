"""The base of ``crc``, ``crc-c`` and ``erm``, which rest on the stability bound β.

β bounds how much the expected loss on an example rises when that example is left out of the calibration.
"""

import copy
from typing import ClassVar, cast

from lightning_crc.arguments import check_number
from lightning_crc.calibration.options import Lipschitz
from lightning_crc.calibration.result import BetaSource
from lightning_crc.calibration.statement import Guarantee
from lightning_crc.losses.description import Description
from lightning_crc.methods.base import Method
from lightning_crc.methods.choice import Beta, Choice
from lightning_crc.methods.options import Options

# Each β in the words of a statement that must name it as a condition.
_ASSUMED_BETAS = {
    "discretisation": "the discretisation bound beta, which is proved only where every example counts alike,",
    "bootstrap": "the bootstrap's beta",
    "lipschitz": "the Lipschitz bound beta, whose conditions were checked on this sample only,",
    "selective": "the bound beta from the bootstrap's E K",
    "user": "the beta you gave",
}
_USUAL_ALPHA = 0.1


class BetaMethod(Method):
    """A method whose β comes from the bootstrap, from one of the paper's bounds, or from the user.

    Args:
        bounds: The names of the paper's bounds that apply to this loss and method.

    Attributes:
        lowers_level: Whether the rule works at α − β, and not at α.
        users_beta: The number that the user gave as ``beta``, if any.
    """

    takes: ClassVar[tuple[str, ...]] = ("beta",)
    lowers_level: ClassVar[bool] = False

    def __init__(self, loss: Description, options: Options, bounds: tuple[str, ...] = ()) -> None:
        super().__init__(loss, options)
        self.users_beta: Beta | None = None
        if isinstance(options.beta, Lipschitz):
            self.beta_source = _checked_source("lipschitz", bounds)
        elif isinstance(options.beta, str):
            self.beta_source = _checked_source(options.beta, bounds)
        else:
            self.beta_source = "user"
            self.users_beta = Beta(check_number("beta", options.beta))
        self.needs_independence = self.beta_source == "discretisation"

    @property
    def guarantee(self) -> Guarantee:
        # That theorem needs a mean of 0 at the safe end, which the losses of `functional/ratio.py` lack.
        if self.beta_source == "discretisation" and self.loss.is_plain_mean:
            return "proved"
        return "estimated"

    def with_beta(self, beta: Beta) -> "BetaMethod":
        method = copy.copy(self)
        method.users_beta = beta
        return method

    def conditions(self) -> list[str]:
        conditions = super().conditions()
        if self.guarantee == "proved" or self.beta_source is None:
            return conditions
        if self.options.algorithm:
            conditions.append("your algorithm ignores the order of the examples")
        stability = f"{_ASSUMED_BETAS[self.beta_source]} bounds the rule's instability"
        if self.lowers_level:
            stability += " at the lowered level alpha - beta"
        return [*conditions, stability]

    def warnings_about(self, choice: Choice, proofs: str) -> list[str]:
        # Without a target, take the size that a usual one needs.
        alpha = self.alpha if self.has_target else _USUAL_ALPHA
        needed = 1 / alpha - 1
        if self.guarantee != "estimated" or choice.vacuous or choice.worth >= needed - 1e-9:
            return []
        return [
            f"{choice.n:,} calibration {self.loss.unit}s{choice.worth_in_words()} are too few to support this "
            f"threshold. Use many more than {needed:.0f}."
        ]


def _checked_source(name: str, bounds: tuple[str, ...]) -> BetaSource:
    allowed = ("bootstrap", *bounds)
    if name not in allowed:
        listed = ", ".join(map(repr, allowed))
        raise ValueError(f"For this loss and method, `beta` must be {listed} or a number, but it is {name!r}.")
    return cast(BetaSource, name)
