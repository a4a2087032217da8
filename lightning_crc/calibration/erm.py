"""The results of regularised fits, which ``fits/`` makes and ``storage/`` stores."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from lightning_crc.calibration.record import Record, show


@dataclass(frozen=True, kw_only=True, repr=False)
class FitRecord(Record):
    """The stability of a regularised fit: how much one more example in the data can be expected to change its loss.

    The docstring of ``ERMFit`` describes the fields.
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

    def _check_vectors(self, fitted: tuple[float, ...], *others: tuple[object, ...]) -> str | None:
        """Say what is wrong with a stored record's vectors, which all have one entry for each fitted value."""
        vectors = (self.gradient_beta, self.gradient_beta_stderr, self.gradient_beta_bound, self.direction, *others)
        if not fitted or any(len(vector) != len(fitted) for vector in vectors):
            return "its vectors differ in length"
        if not np.isfinite(fitted).all():
            return "its fitted values are not finite"
        return None


@dataclass(frozen=True, kw_only=True, repr=False)
class ERMFit(FitRecord):
    """What ``fit_erm`` gives: the θ that minimises the mean loss plus λ‖θ‖² / 2, with its stability β.

    ``save_calibration`` can store it. Like a ``Calibration``, it has ``guarantee``, ``statement``, ``warnings``,
    ``checks``, ``n``, ``name``, ``fingerprint``, ``seed``, ``n_bootstrap``, ``to_json`` and ``from_json``.

    Attributes:
        theta: The fitted parameters.
        empirical_risk: Their mean loss on the data, without the penalties.
        gradient_bound: An estimated upper bound on each coordinate of the expected gradient, β − λ E θ − γu.
        beta: β on the scale of the loss, from ``beta_source``. None where that is a bound that does not apply.
        beta_stderr: Its Monte Carlo standard error.
        gradient_beta: β on the scale of the gradient, one for each coordinate.
        gradient_beta_stderr: Their Monte Carlo standard errors.
        beta_source: ``"bootstrap"``, or ``"bound"`` where both βs are the bounds below.
        beta_bound: The paper's Proposition 6. None without a positive ridge and a Lipschitz loss.
        gradient_beta_bound: Its Proposition 7, with the expectations estimated from the sample.
        ridge: The weight λ of the penalty λ‖θ‖² / 2.
        gamma: The weight γ of the conservative term γuᵀθ, or 0.
        direction: Its u.

    Examples:
        >>> import torch
        >>> from lightning_crc import fit_erm
        >>> def squared_error(theta, y):
        ...     return (theta[0] - y) ** 2 / 2
        >>> fit = fit_erm(squared_error, torch.linspace(0, 3, 31), dim=1, ridge=0.5, n_bootstrap=10, progress=False)
        >>> round(fit.theta[0], 3)  # The mean, 1.5, shrunk by 1 + λ.
        1.0
    """

    _kind: ClassVar[str] = "erm"

    theta: tuple[float, ...]
    empirical_risk: float
    gradient_bound: tuple[float, ...]

    def __repr__(self) -> str:
        return self._describe(f"ERMFit({self.name!r}, theta={show(self.theta)}, beta={show(self.beta)}, n={self.n})")

    def _inconsistency(self) -> str | None:
        return self._check_vectors(self.theta, self.gradient_bound)
