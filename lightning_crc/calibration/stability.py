"""The result of ``bootstrap_beta``. Users' pickles name this module."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Stability:
    """What ``bootstrap_beta`` gives: an estimate, and no bound, of an algorithm's stability β.

    β is how much higher an example's loss is, on average, when the algorithm is fitted without it than with it.

    Attributes:
        beta: The estimate, or a tuple of them for a loss with several values.
        stderr: Its Monte Carlo standard error, which more bootstrap sets make smaller.

    Examples:
        >>> import torch
        >>> from lightning_crc import bootstrap_beta
        >>> def ignore_the_data(y):
        ...     return 0.5
        >>> def exceeds(threshold, y):
        ...     return (y > threshold).double()
        >>> bootstrap_beta(ignore_the_data, exceeds, torch.linspace(0, 1, 10), n_bootstrap=10, progress=False)
        Stability(beta=0.0, stderr=0.0)
    """

    beta: float | tuple[float, ...]
    stderr: float | tuple[float, ...]
