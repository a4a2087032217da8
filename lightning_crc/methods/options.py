"""The options of a calibration, as one value that ``calibrate``, the callback and the command pass on.

Those that only some methods take are checked by those methods.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypedDict

from torch import Tensor
from tqdm.auto import tqdm

from lightning_crc.arguments import check_fraction, check_whole_number
from lightning_crc.calibration.options import Lipschitz
from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.limits import MAX_BOOTSTRAP

Algorithm = Callable[[Tensor, float], int]
"""A user's own rule: from losses of shape ``(k, m)`` and a level to a threshold's index."""


def check_sampling(n_bootstrap: int, seed: int) -> tuple[int, int]:
    """Give the bootstrap's size and seed as ints, or refuse them."""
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
    """The arguments of ``calibrate``."""

    alpha: float | None
    method: str | None = None
    n_bootstrap: int = 1000
    delta: float = 0.1
    seed: int = 0
    beta: str | float | Lipschitz = "bootstrap"
    procedure: str | None = None
    p_value: str | None = None
    algorithm: Algorithm | None = None
    reference: Algorithm | None = None

    def __post_init__(self) -> None:
        n_bootstrap, seed = check_sampling(self.n_bootstrap, self.seed)
        # Stored as plain Python numbers, whatever type they came in. `vars` gets past `frozen`.
        if self.alpha is not None:
            vars(self).update(alpha=check_fraction("alpha", self.alpha))
        vars(self).update(delta=check_fraction("delta", self.delta), n_bootstrap=n_bootstrap, seed=seed)


class OptionKeywords(TypedDict, total=False):
    """The same but ``alpha``, as the type of ``**options``."""

    method: str | None
    n_bootstrap: int
    delta: float
    seed: int
    beta: str | float | Lipschitz
    procedure: str | None
    p_value: str | None
    algorithm: Algorithm | None
    reference: Algorithm | None
