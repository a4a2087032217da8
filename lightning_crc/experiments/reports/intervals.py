"""How sure a held-out rate is. ``cells`` words it, and ``subgroups`` tests it against the promise."""

import math

from lightning_crc.functional.ratio import Rate

_Z = 1.959964  # The normal quantile of a 95% interval.


def trials_of(rate: Rate) -> float:
    """Give the number of independent trials that would have this standard error, and at least the number counted."""
    if not rate.stderr > 0:
        return rate.weight
    # Losses that vary less than coin flips count for more, but one more example could still be a total loss.
    return max(rate.weight, rate.share * (1 - rate.share) / (rate.stderr**2 + rate.weight**-2))


def share_interval(rate: Rate) -> tuple[float, float]:
    """Give Wilson's interval, or NaN for a share of nothing.

    With p the share and n the trials, it is (p + z²/2n ± z √(p(1 − p)/n + z²/4n²)) / (1 + z²/n).
    """
    if math.isnan(rate.share) or not rate.weight:
        return math.nan, math.nan
    share = rate.share
    trials = trials_of(rate)
    middle = share + _Z**2 / (2 * trials)
    spread = _Z * math.sqrt(max(0, share * (1 - share)) / trials + (_Z / trials) ** 2 / 4)
    denominator = 1 + _Z**2 / trials
    return max(0, (middle - spread) / denominator), min(1, (middle + spread) / denominator)


def size_interval(mean: Rate) -> tuple[float, float]:
    """Give a normal interval for the mean size of a set, which allows that one more set could differ by a label."""
    spread = _Z * math.hypot(mean.stderr, 1 / mean.weight)
    return max(0, mean.share - spread), mean.share + spread
