"""The base of the methods that rest on the stability bound β."""

from typing import ClassVar, cast

from lightning_crc.arguments import check_number
from lightning_crc.calibration.options import Lipschitz
from lightning_crc.calibration.result import BetaSource
from lightning_crc.calibration.statement import Guarantee
from lightning_crc.losses.description import Description
from lightning_crc.methods.base import Method
from lightning_crc.methods.choice import Beta, Choice
from lightning_crc.methods.options import Options

_BETAS = {
    "bootstrap": "the bootstrap's β",
    "lipschitz": "the Lipschitz bound β, whose conditions were checked on this sample only,",
    "selective": "the bound β from the bootstrap's E K",
    "user": "the β you gave",
}


class BetaMethod(Method):
    """β comes from the bootstrap, from one of ``bounds``, or from the user as ``given``."""

    takes: ClassVar[tuple[str, ...]] = ("beta",)
    lowers_level: ClassVar[bool] = False

    def __init__(self, loss: Description, options: Options, bounds: tuple[str, ...] = ()) -> None:
        super().__init__(loss, options)
        self.given: Beta | None = None
        named = "lipschitz" if isinstance(options.beta, Lipschitz) else options.beta
        if not isinstance(named, str):
            self.given, named = Beta(check_number("beta", named)), "user"
        elif named not in ("bootstrap", *bounds):
            allowed = ", ".join(map(repr, ("bootstrap", *bounds)))
            raise ValueError(f"For this loss and method, `beta` must be {allowed} or a number, but it is {named!r}.")
        self.beta_source = cast(BetaSource, named)
        self.needs_independence = named == "discretisation"

    @property
    def guarantee(self) -> Guarantee:
        return "proved" if self.beta_source == "discretisation" else "estimated"

    def conditions(self) -> list[str]:
        if self.beta_source not in _BETAS:
            return super().conditions()
        own = ["your algorithm ignores the order of the examples"] if self.options.algorithm else []
        where = " at the lowered level α − β" if self.lowers_level else ""
        return [*super().conditions(), *own, f"{_BETAS[self.beta_source]} bounds the rule's instability{where}"]

    def doubts(self, choice: Choice, proofs: str) -> list[str]:
        # Without a target, take the size that a usual one of 0.1 needs.
        needed = 1 / (self.alpha if self.has_target else 0.1) - 1
        if self.guarantee != "estimated" or choice.vacuous or choice.n >= needed - 1e-9:
            return []
        return [
            f"{choice.n:,} calibration {self.loss.unit}s are too few to support this threshold. Use many more than "
            f"{needed:.0f}."
        ]
