"""The result of ``bootstrap_beta``."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stability:
    """The bootstrap's estimate of β and its Monte Carlo standard error: tuples for a vector-valued loss."""

    beta: float | tuple[float, ...]
    stderr: float | tuple[float, ...]
