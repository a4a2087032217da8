"""The results of regularised fits."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from lightning_crc.calibration.record import Record, show


@dataclass(frozen=True, kw_only=True, repr=False)
class FitRecord(Record):
    """The stability of a regularised fit.

    Attributes:
        beta: β on the scale of the loss, from ``beta_source``. None where that is a bound that does not apply.
        gradient_beta: β on the scale of the gradient, one for each coordinate.
        beta_bound: Proposition 6's bound, which needs a positive ridge and a Lipschitz loss.
        gradient_beta_bound: Proposition 7's bound, with its expectations estimated from the sample.
        gamma: The weight of the conservative term γuᵀθ, or 0.
        direction: Its u.
    """

    beta: float | None
    beta_stderr: float
    gradient_beta: tuple[float, ...]
    gradient_beta_stderr: tuple[float, ...]
    beta_source: Literal["bootstrap", "bound"]
    beta_bound: float | None
    gradient_beta_bound: tuple[float, ...]
    ridge: float
    gamma: float
    direction: tuple[float, ...]

    def _check_vectors(self, fitted: tuple[float, ...], *others: tuple[Any, ...]) -> str | None:
        vectors = (self.gradient_beta, self.gradient_beta_stderr, self.gradient_beta_bound, self.direction, *others)
        if not fitted or any(len(vector) != len(fitted) for vector in vectors):
            return "its vectors differ in length"
        return None if np.isfinite(fitted).all() else "its fitted values are not finite"


@dataclass(frozen=True, kw_only=True, repr=False)
class ERMFit(FitRecord):
    """A minimiser with its stability.

    Attributes:
        theta: The fitted parameters.
        empirical_risk: Their mean loss on the data, without the penalties.
        gradient_bound: An estimated upper bound on each coordinate of the expected gradient, β − λ E θ − γu.
    """

    _kind: ClassVar[str] = "erm"

    theta: tuple[float, ...]
    empirical_risk: float
    gradient_bound: tuple[float, ...]

    def __repr__(self) -> str:
        return self._describe(f"ERMFit({self.name!r}, theta={show(self.theta)}, beta={show(self.beta)}, n={self.n})")

    def _inconsistency(self) -> str | None:
        return self._check_vectors(self.theta, self.gradient_bound)
