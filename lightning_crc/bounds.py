"""The bounds on β in Angelopoulos, "Conformal Risk Control for Non-Monotonic Losses", and the ``certified`` level.

β measures how unstable a rule is: how much its expected loss on an example rises when that example is left out of
the calibration. The methods and fits call these formulas, and you can too, to see what a sample of some size allows.

Each is a theorem when its constants are true of the population. With constants measured on a sample, it is an
estimate.
"""

import math

from scipy.special import lambertw

from lightning_crc.arguments import check_fraction, check_number, check_whole_number
from lightning_crc.functional import certified
from lightning_crc.functional.selective import band_visits
from lightning_crc.losses.selective_outcomes import SelectiveOutcomes, ranking_of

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
    """Refuse a bad n, and constants that are not finite, or not above 0 or from 0 up as their group asks."""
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
    """Give the mean loss that ``method="certified"`` allows on the calibration examples.

    That method moves from the safe end, where no example has a loss, for as long as the mean loss is at most this
    level. It is the largest level for which the manual proves an expected loss of at most α on a new example,
    for independent examples of one distribution. The number of thresholds plays no part.

    Args:
        alpha: The risk to allow, strictly between 0 and 1.
        n: The number of calibration examples.

    Returns:
        The level, which nears α as n grows. None where 1/(n + 1) > α, so that only the safe end can be certified.

    Examples:
        >>> from lightning_crc.bounds import certified_level
        >>> round(certified_level(0.1, 500), 4)
        0.0877
        >>> print(certified_level(0.1, 5))
        None
    """
    return certified.certified_level(check_fraction("alpha", alpha), check_whole_number("n", n, 1))


def discretisation_slack(n: int, num_thresholds: int) -> float:
    """Give a β for any loss in [0, 1] on a grid of thresholds: the paper's Proposition 2.

    For M thresholds, β is the least value of ε + M exp(−2nε²) over ε > 0. It needs independent examples of one
    distribution, and a safe end: a threshold at which no example has a loss. ``beta="discretisation"`` uses it.

    Args:
        n: The number of calibration examples.
        num_thresholds: M, the size of the grid.

    Returns:
        β, on the scale of the loss. It falls about as 1/√n.

    Examples:
        >>> from lightning_crc.bounds import discretisation_slack
        >>> round(discretisation_slack(1000, 101), 4)
        0.0752
    """
    _check(n)
    size = check_whole_number("num_thresholds", num_thresholds, 1)
    # Where the derivative in ε is zero, 4nε² solves an equation that the lower branch of Lambert's W inverts.
    branch = -float(lambertw(-1 / (4 * n * size**2), -1).real)
    return (math.sqrt(branch) + 1 / math.sqrt(branch)) / (2 * math.sqrt(n))


def lipschitz_bound(n: int, *, lipschitz: float, slope: float, radius: float) -> float:
    """Give a β for a loss that changes smoothly with a continuous threshold: the paper's Proposition 3.

    β = L / (slope (n + 1)). Each example's loss must be L-Lipschitz in the threshold, and the mean loss must cross α
    once, and steeply within ``radius`` of the crossing. ``beta="lipschitz"`` uses it, and adds L times the grid's step.

    Args:
        n: The number of calibration examples.
        lipschitz: L, the fastest that any example's loss changes with the threshold.
        slope: The least slope of the mean loss around the crossing, above 0.
        radius: How far from the crossing that slope holds, above 0.

    Returns:
        β, on the scale of the loss.

    Raises:
        ValueError: Unless 1/(n + 1) < slope × radius. The message gives the n that is needed.

    Examples:
        >>> from lightning_crc.bounds import lipschitz_bound
        >>> lipschitz_bound(99, lipschitz=2.0, slope=0.5, radius=0.1)
        0.04
    """
    _check(n, positive={"slope": slope, "radius": radius}, lipschitz=lipschitz)
    if 1 / (n + 1) >= slope * radius:
        raise _too_small(n, "the Lipschitz bound", "1/(n + 1) < slope x radius", 1 / (slope * radius))
    return lipschitz / (slope * (n + 1))


def selective_bound(n: int, *, alpha: float, expected_k: float) -> float:
    """Give a β for a classifier that abstains below some confidence: the paper's Proposition 4.

    β = 2 max(α, 1 − α) E K / (n + 1), where leaving one example out moves the cut by up to K places in the order of
    confidence. ``beta="selective"`` uses it, with E K from the bootstrap.

    Args:
        n: The number of calibration examples.
        alpha: The error to allow among accepted predictions, strictly between 0 and 1.
        expected_k: E K, the mean of K over calibration sets.

    Returns:
        β, as a mean over all examples. For the error among the accepted, divide it by the share that is accepted.

    Examples:
        >>> from lightning_crc.bounds import selective_bound
        >>> selective_bound(99, alpha=0.25, expected_k=2.0)
        0.03
    """
    _check(n, expected_k=expected_k)
    return 2 * max(check_fraction("alpha", alpha), 1 - alpha) * expected_k / (n + 1)


def band_count(outcomes: SelectiveOutcomes, alpha: float) -> int:
    """Count the cuts at which one example could move a selective rule: the paper's Proposition 5.

    Going down the confidences, let T = α (correct so far) − (1 − α)(wrong so far). The count is of the distinct
    confidences at which α − 1 ≤ T < α. It is only a diagnostic: the E K of ``selective_bound`` can exceed it.

    Args:
        outcomes: Each example's confidence and whether it was correct, without units. For a ``SelectiveLoss``, pass
            ``loss.compute()``.
        alpha: The error to allow among accepted predictions, strictly between 0 and 1.

    Returns:
        The count. A large one means that the error stays near α over many cuts.

    Examples:
        >>> from lightning_crc import SelectiveOutcomes
        >>> from lightning_crc.bounds import band_count
        >>> band_count(SelectiveOutcomes([0.9, 0.8, 0.7], [1, 0, 0]), 0.25)
        1
    """
    if not isinstance(outcomes, SelectiveOutcomes):
        raise ValueError("`outcomes` must be a `SelectiveOutcomes`. For a `SelectiveLoss`, pass `loss.compute()`.")
    if outcomes.unit is not None:
        raise ValueError("`band_count` is for independent examples. Pass one example of each unit, without `unit`.")
    return band_visits(ranking_of(outcomes), check_fraction("alpha", alpha))


def erm_loss_bound(n: int, *, ridge: float, mean_square_lipschitz: float) -> float:
    """Give a β for the loss of a fit with a ridge penalty λ‖θ‖²/2: the paper's Proposition 6.

    β = 2 E[ρ²] / (λ (n + 1)), for a convex loss that is ρ-Lipschitz in the parameters θ, where ρ may depend on the
    example. ``fit_erm`` and ``debias`` report it as ``beta_bound``.

    Args:
        n: The number of calibration examples.
        ridge: λ, above 0.
        mean_square_lipschitz: E[ρ²], the mean over examples.

    Returns:
        β, on the scale of the loss.

    Examples:
        >>> from lightning_crc.bounds import erm_loss_bound
        >>> erm_loss_bound(99, ridge=0.5, mean_square_lipschitz=1.0)
        0.04
    """
    _check(n, positive={"ridge": ridge}, mean_square_lipschitz=mean_square_lipschitz)
    return 2 * mean_square_lipschitz / (ridge * (n + 1))


def erm_gradient_bound(n: int, *, gradient_term: float, convexity: float) -> float:
    """Give a β for the gradient of a regularised fit: the paper's Proposition 7.

    β = gradient_term / (convexity (n + 1)), for a convex loss whose gradient is ρ-Lipschitz in the parameters.
    ``fit_erm`` and ``debias`` report it as ``gradient_beta_bound``, with the constants measured on the sample.

    Args:
        n: The number of calibration examples.
        gradient_term: E[ρ ‖a new example's gradient‖] + E[ρ] E‖the mean calibration gradient‖.
        convexity: μ + λ, above 0: the strong convexity μ of the mean loss, plus the ridge λ.

    Returns:
        β, on the scale of the gradient. It is the same for each coordinate.

    Examples:
        >>> from lightning_crc.bounds import erm_gradient_bound
        >>> erm_gradient_bound(99, gradient_term=2.0, convexity=0.5)
        0.04
    """
    _check(n, positive={"convexity": convexity}, gradient_term=gradient_term)
    return gradient_term / (convexity * (n + 1))


def conservative_gamma(n: int, *, beta: float, smoothness: float, convexity: float, shrinkage: float = 0.0) -> float:
    """Give the weight γ of a linear penalty that makes a fit's expected gradient at most 0: the paper's Proposition 8.

    γ = (β + shrinkage) / (1 − 2 E[ρ] / ((μ + λ)(n + 1))), under the conditions of ``erm_gradient_bound``.
    ``conservative=True`` uses it in ``fit_erm`` and ``debias``.

    Args:
        n: The number of calibration examples.
        beta: The result of ``erm_gradient_bound``.
        smoothness: E[ρ], the mean Lipschitz constant of an example's gradient.
        convexity: μ + λ, as for ``erm_gradient_bound``.
        shrinkage: λ ‖E θ‖∞, the most by which the ridge λ pulls on a coordinate of the parameters θ.

    Returns:
        γ, on the scale of the gradient.

    Raises:
        ValueError: Unless n + 1 > 2 E[ρ] / (μ + λ). The message gives the n that is needed.

    Examples:
        >>> from lightning_crc.bounds import conservative_gamma
        >>> conservative_gamma(99, beta=0.04, smoothness=12.5, convexity=0.5)
        0.08
    """
    _check(n, positive={"convexity": convexity}, beta=beta, smoothness=smoothness, shrinkage=shrinkage)
    needed = 2 * smoothness / convexity
    if n + 1 <= needed:
        raise _too_small(n, "the conservative term", "n > 2 E[ρ] / (μ + λ) − 1", needed)
    return (beta + shrinkage) / (1 - needed / (n + 1))


def group_bias_bound(n: int, *, num_groups: int, mean_abs_residual: float, eigenvalue: float, share: float) -> float:
    """Bound one group's expected bias after least-squares debiasing, as the paper's corollary does.

    The bound is d^1.5 E|residual| / (μ (n + 1) P(group)). It takes every example to be in all d groups.
    ``Debiasing.bias_bound`` uses the real memberships, and is tighter.

    Args:
        n: The number of calibration examples.
        num_groups: d.
        mean_abs_residual: E|residual|, the mean absolute error of a corrected prediction.
        eigenvalue: μ, above 0: the smallest eigenvalue of the mean of xxᵀ, for an example's 0/1 memberships x.
        share: P(group), the chance that an example is in the group: above 0, and at most 1.

    Returns:
        The bound, on the scale of the outcome.

    Examples:
        >>> from lightning_crc.bounds import group_bias_bound
        >>> group_bias_bound(99, num_groups=4, mean_abs_residual=0.25, eigenvalue=0.5, share=0.5)
        0.08
    """
    _check(n, positive={"eigenvalue": eigenvalue, "share": share}, mean_abs_residual=mean_abs_residual)
    if share > 1:
        raise ValueError(f"`share` is the group's probability, so it must be at most 1, but it is {share!r}.")
    return check_whole_number("num_groups", num_groups, 1) ** 1.5 * mean_abs_residual / (eigenvalue * (n + 1) * share)
