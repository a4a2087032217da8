"""The options of a calibration, checked before any data is seen."""

import dataclasses
import typing
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from lightning_crc.calibration.result import BetaSource, Method
from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.limits import MAX_BOOTSTRAP
from lightning_crc.functional.ltt import P_VALUES, PROCEDURES
from lightning_crc.losses.inputs import check_choice, check_fraction, check_number, check_whole_number
from lightning_crc.losses.outcomes import Origin

Algorithm = Callable[[Tensor, float], int]

_WHY_NOT = {
    "certified": "its proof needs a threshold with zero loss",
    "monotone": "its proof needs a loss that never rises toward a threshold with zero loss",
    "erm": "the least loss would be that of a rule that does nothing useful",
}


@dataclass(frozen=True, kw_only=True)
class Lipschitz:
    """Known constants for ``beta=``, on the scale of ``threshold``. They are checked; those left out are measured.

    Args:
        constant: The most that any example's loss changes for each unit of threshold.
        slope: The least that the mean loss changes, near where it crosses the level.
        radius: How far from the crossing both hold.
    """

    constant: float | None = None
    slope: float | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                check_number(name, value, positive=True)


def check_sampling(n_bootstrap: Any, seed: Any) -> tuple[int, int]:
    return check_whole_number("n_bootstrap", n_bootstrap, 1, MAX_BOOTSTRAP), check_whole_number("seed", seed, 0)


@contextmanager
def bootstrap_with_bar(
    n_bootstrap: int, seed: int, progress: bool, *, rounds: int = 1, delay: float = 1.0
) -> Iterator[Bootstrap]:
    """Give bootstrap sets that report to a progress bar, which appears once the work has taken ``delay`` seconds."""
    with tqdm(
        total=n_bootstrap * rounds, desc="Bootstrap", unit="set", delay=delay, leave=False, disable=not progress
    ) as bar:
        yield Bootstrap(n_bootstrap, seed, bar.update)


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of ``calibrate``. ``resolve`` checks them against a loss and fills in its defaults."""

    alpha: Any
    method: Any = None
    n_bootstrap: int = 1000
    delta: float = 0.1
    seed: int = 0
    beta: Any = "bootstrap"
    procedure: Any = None
    p_value: Any = None
    algorithm: Algorithm | None = None
    reference: Algorithm | None = None

    @property
    def beta_source(self) -> BetaSource | None:
        if self.method not in ("crc-c", "crc", "erm"):
            return None
        if isinstance(self.beta, Lipschitz):
            return "lipschitz"
        return typing.cast(BetaSource, self.beta) if isinstance(self.beta, str) else "user"

    @property
    def settings(self) -> str:
        """Name the options that a record cannot hold as values."""
        functions = {"algorithm": self.algorithm, "reference": self.reference}
        named = [f"{key}={getattr(one, '__name__', type(one).__name__)}" for key, one in functions.items() if one]
        return repr(self.beta) if isinstance(self.beta, Lipschitz) else ", ".join(named)

    def resolve(self, origin: Origin) -> "Options":
        loss, methods, selective = origin.name, origin.methods, origin.rule == "selective"
        method = methods[0] if self.method is None else self.method
        check_choice("method", method, typing.get_args(Method))
        if method not in methods:
            why = _WHY_NOT.get(method, "it needs a threshold with zero loss")
            raise ValueError(
                f"`method={method!r}` does not fit the {loss} loss: {why}. Use {' or '.join(map(repr, methods))}."
                + (" For a proof, use 'ltt'." if selective else "")
            )
        if self.alpha is None and method != "erm":
            raise ValueError(f"`method={method!r}` needs `alpha`, the risk to allow, such as `alpha=0.1` for 10%.")
        n_bootstrap, seed = check_sampling(self.n_bootstrap, self.seed)
        return dataclasses.replace(
            self,
            method=method,
            alpha=None if self.alpha is None else check_fraction("alpha", self.alpha),
            delta=check_fraction("delta", self.delta),
            n_bootstrap=n_bootstrap,
            seed=seed,
            beta=self._checked_beta(method, selective),
            **self._checked_test(method, selective, origin.binary_valued),
        )

    def _checked_beta(self, method: str, selective: bool) -> Any:
        if self.algorithm is not None or self.reference is not None:
            if not callable(self.algorithm) or not (self.reference is None or callable(self.reference)):
                raise ValueError("`algorithm`, and `reference` if given, must be functions of (losses, level).")
            if selective or method not in ("crc-c", "crc") or self.beta != "bootstrap":
                raise ValueError(
                    "`algorithm` needs a loss with thresholds, method 'crc-c' or 'crc', and the bootstrap."
                )
        if method not in ("crc-c", "crc", "erm"):
            if self.beta != "bootstrap":
                raise ValueError(f"`method={method!r}` has its own proof and takes no `beta`. Leave it out.")
        elif not isinstance(self.beta, str | Lipschitz):
            return check_number("beta", self.beta)
        else:
            bounds = () if method == "erm" else ("selective",) if selective else ("discretisation", "lipschitz")
            named = "lipschitz" if isinstance(self.beta, Lipschitz) else self.beta
            if named not in ("bootstrap", *bounds):
                allowed = ", ".join(map(repr, ("bootstrap", *bounds)))
                raise ValueError(
                    f"For this loss and method, `beta` must be {allowed} or a number, but it is {named!r}."
                )
        return self.beta

    def _checked_test(self, method: str, selective: bool, binary_valued: bool | None) -> dict[str, Any]:
        if method != "ltt":
            if self.procedure is not None or self.p_value is not None:
                raise ValueError(f"`procedure` and `p_value` are options of `method='ltt'`, not of {method!r}.")
            return {}
        procedure = self.procedure or ("fallback" if selective else "fixed-sequence")
        p_value = self.p_value or ("binomial" if binary_valued else "hoeffding-bentkus")
        # A fixed sequence would start where a selective rule accepts nothing, and so never leave it.
        check_choice("procedure", procedure, ("fallback", "holm") if selective else PROCEDURES)
        check_choice("p_value", p_value, ("hoeffding-bentkus",) if binary_valued is False else P_VALUES)
        return {"procedure": procedure, "p_value": p_value}
