"""The bounds on β in Angelopoulos, "Conformal Risk Control for Non-Monotonic Losses", and the ``certified`` level.

Each is a theorem when its constants are true of the population. With constants measured on a sample, it is an
estimate.
"""

import math

from scipy.special import lambertw

from lightning_crc.arguments import check_fraction, check_number, check_whole_number
from lightning_crc.functional import certified
from lightning_crc.functional.selective import band_visits
from lightning_crc.losses.outcomes import SelectiveOutcomes, ranking_of

__all__ = [
    "band_count",
    "certified_level",
    "conservative_gamma",
    "discretisation_slack",
    "erm_gradient_bound",
    "erm_loss_bound",
    "group_bias_bound",
    "lipschitz_bound",
    "selective_bound",
]


def _check(n: int, *, positive: dict[str, float] | None = None, **non_negative: float) -> None:
    check_whole_number("n", n, 1)
    for name, value in (positive or {}).items():
        check_number(name, value, positive=True)
    for name, value in non_negative.items():
        check_number(name, value)


def _too_small(n: int, bound: str, condition: str, needed: float) -> ValueError:
    return ValueError(
        f"The sample is too small for {bound}: it needs {condition}, which takes n ≥ {math.floor(needed):,}, "
        f"but n = {n:,}. Calibrate on more examples."
    )


def certified_level(alpha: float, n: int) -> float | None:
    """Give the level at which ``method="certified"`` scans, or None where only the safe end can be certified.

    >>> round(certified_level(0.1, 500), 4)
    0.0877
    """
    return certified.certified_level(check_fraction("alpha", alpha), check_whole_number("n", n, 1))


def discretisation_slack(n: int, num_thresholds: int) -> float:
    """Proposition 2: the least ε + M exp(−2nε²), for i.i.d. examples and a grid of M points with a safe end.

    >>> round(discretisation_slack(1000, 101), 4)
    0.0752
    """
    _check(n)
    size = check_whole_number("num_thresholds", num_thresholds, 1)
    branch = -float(lambertw(-1 / (4 * n * size**2), -1).real)
    return (math.sqrt(branch) + 1 / math.sqrt(branch)) / (2 * math.sqrt(n))


def lipschitz_bound(n: int, *, lipschitz: float, slope: float, radius: float) -> float:
    """Proposition 3: L / (slope (n + 1)), for L-Lipschitz losses whose mean crosses α once, steeply within ``radius``.

    >>> lipschitz_bound(99, lipschitz=2.0, slope=0.5, radius=0.1)
    0.04
    """
    _check(n, positive={"slope": slope, "radius": radius}, lipschitz=lipschitz)
    if 1 / (n + 1) >= slope * radius:
        raise _too_small(n, "the Lipschitz bound", "1/(n + 1) < slope x radius", 1 / (slope * radius))
    return lipschitz / (slope * (n + 1))


def selective_bound(n: int, *, alpha: float, expected_k: float) -> float:
    """Proposition 4: 2 max(α, 1 − α) E K / (n + 1), where leaving an example out moves the cut by up to K places.

    >>> selective_bound(99, alpha=0.25, expected_k=2.0)
    0.03
    """
    _check(n, expected_k=expected_k)
    return 2 * max(check_fraction("alpha", alpha), 1 - alpha) * expected_k / (n + 1)


def band_count(outcomes: SelectiveOutcomes, alpha: float) -> int:
    """Proposition 5: how often the running error visits the band around α. A diagnostic: K can exceed it.

    >>> band_count(SelectiveOutcomes([0.9, 0.8, 0.7], [1, 0, 0]), 0.25)
    1
    """
    if not isinstance(outcomes, SelectiveOutcomes):
        raise ValueError("`outcomes` must be a `SelectiveOutcomes`. For a `SelectiveLoss`, pass `loss.compute()`.")
    if outcomes.unit is not None:
        raise ValueError("`band_count` is for independent examples. Pass one example of each unit, without `unit`.")
    return band_visits(ranking_of(outcomes), check_fraction("alpha", alpha))


def erm_loss_bound(n: int, *, ridge: float, mean_square_lipschitz: float) -> float:
    """Proposition 6: 2 E[ρ²] / (λ (n + 1)), for a convex loss that is ρ-Lipschitz in θ.

    >>> erm_loss_bound(99, ridge=0.5, mean_square_lipschitz=1.0)
    0.04
    """
    _check(n, positive={"ridge": ridge}, mean_square_lipschitz=mean_square_lipschitz)
    return 2 * mean_square_lipschitz / (ridge * (n + 1))


def erm_gradient_bound(n: int, *, gradient_term: float, convexity: float) -> float:
    """Proposition 7: each coordinate of β on the gradient scale, for a convex loss with a ρ-Lipschitz gradient.

    Args:
        n: The number of calibration examples.
        gradient_term: E[ρ ‖a new example's gradient‖] + E[ρ] E‖the mean calibration gradient‖.
        convexity: μ + λ, the strong convexity of the regularised risk.

    >>> erm_gradient_bound(99, gradient_term=2.0, convexity=0.5)
    0.04
    """
    _check(n, positive={"convexity": convexity}, gradient_term=gradient_term)
    return gradient_term / (convexity * (n + 1))


def conservative_gamma(n: int, *, beta: float, smoothness: float, convexity: float, shrinkage: float = 0.0) -> float:
    """Proposition 8: the weight γ of the linear term that makes the expected gradient at most 0.

    Args:
        n: The number of calibration examples.
        beta: The result of ``erm_gradient_bound``.
        smoothness: E[ρ].
        convexity: μ + λ.
        shrinkage: λ ‖E θ‖∞.

    >>> conservative_gamma(99, beta=0.04, smoothness=12.5, convexity=0.5)
    0.08
    """
    _check(n, positive={"convexity": convexity}, beta=beta, smoothness=smoothness, shrinkage=shrinkage)
    needed = 2 * smoothness / convexity
    if n + 1 <= needed:
        raise _too_small(n, "the conservative term", "n > 2 E[ρ] / (μ + λ) − 1", needed)
    return (beta + shrinkage) / (1 - needed / (n + 1))


def group_bias_bound(n: int, *, num_groups: int, mean_abs_residual: float, eigenvalue: float, share: float) -> float:
    """The paper's bound on one group's bias after least squares: d^1.5 E|residual| / (μ (n + 1) P(group)).

    It takes every example to be in all d groups. ``Debiasing.bias_bound`` uses the real memberships, and is tighter.

    >>> group_bias_bound(99, num_groups=4, mean_abs_residual=0.25, eigenvalue=0.5, share=0.5)
    0.08
    """
    _check(n, positive={"eigenvalue": eigenvalue, "share": share}, mean_abs_residual=mean_abs_residual)
    if share > 1:
        raise ValueError(f"`share` is the group's probability, so it must be at most 1, but it is {share!r}.")
    return check_whole_number("num_groups", num_groups, 1) ** 1.5 * mean_abs_residual / (eigenvalue * (n + 1) * share)
