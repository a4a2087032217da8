from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

from lightning_crc import Lipschitz, LossCurves, SelectiveOutcomes, bootstrap_beta, bounds, calibrate
from lightning_crc.functional.selective import rank, selective_gaps
from tests import reference

pytestmark = pytest.mark.usefixtures("quiet")


def ramps(n, m=1001):
    """Losses h (1 − θ) with h in [0.5, 1]: Lipschitz with constant 1, and a mean slope near 0.75."""
    thresholds = torch.linspace(0, 1, m, dtype=torch.float64)
    return LossCurves(thresholds, torch.linspace(0.5, 1, n, dtype=torch.float64)[:, None] * (1 - thresholds))


def noisy(n=40, m=12):
    losses = (torch.rand(n, m) < torch.linspace(0.6, 0, m)).double()
    return LossCurves(torch.linspace(0, 1, m), losses)


@pytest.mark.parametrize(("n", "size"), [(20, 2), (100, 101), (5000, 1027), (10**6, 11)])
def test_lambert_form_equals_the_minimum(n, size):
    best = minimize_scalar(
        lambda eps: eps + size * np.exp(-2 * n * eps**2), bounds=(0.5 / n**0.5, 5 / n**0.5), options={"xatol": 1e-12}
    )
    assert bounds.discretisation_slack(n, size) == pytest.approx(best.fun, rel=1e-8)


def test_discretisation_in_place_of_the_bootstrap():
    result = calibrate(ramps(1000, 101), 0.3, beta="discretisation")
    assert (result.beta, result.risk_bound) == (pytest.approx(0.0752, abs=1e-4), 0.3)
    assert 0.3 - result.beta - 0.0075 < result.empirical_risk <= 0.3 - result.beta
    with pytest.raises(ValueError, match="sample is too small for the discretisation bound"):
        calibrate(ramps(100, 101), 0.1, beta="discretisation")


def test_lipschitz_constants_are_measured_or_checked():
    measured = calibrate(ramps(199), 0.3, beta="lipschitz")
    assert measured.beta == pytest.approx(1 / (0.75 * 200) + 0.001, rel=1e-6)
    assert measured.guarantee == "estimated"
    given = calibrate(ramps(199), 0.3, method="crc", beta=Lipschitz(constant=2, slope=0.5, radius=0.1))
    assert given.beta == pytest.approx(2 / (0.5 * 200) + 0.002)
    assert calibrate(ramps(199), 0.3).beta < measured.beta
    mirrored = LossCurves(ramps(199).thresholds, ramps(199).losses.flip(1), safe_end="first")
    assert calibrate(mirrored, 0.3, beta="lipschitz").beta == pytest.approx(measured.beta)


@pytest.mark.parametrize(
    ("n", "alpha", "given", "message"),
    [
        (199, 0.3, Lipschitz(constant=0.9), "above the constant given"),
        (199, 0.3, Lipschitz(slope=0.8), "slope of only 0.75"),
        (199, 0.3, Lipschitz(radius=0.9), "radius inside the grid"),
        (199, 0.9, Lipschitz(), "does not cross"),
        (9, 0.3, Lipschitz(slope=0.5, radius=0.125), "too small.*n ≥ 16"),
    ],
)
def test_lipschitz_conditions_that_fail_are_named(n, alpha, given, message):
    with pytest.raises(ValueError, match=message):
        calibrate(ramps(n), alpha, beta=given)


def test_lipschitz_refuses_a_risk_that_comes_close_to_the_level_earlier():
    curves = ramps(199)
    curves.losses[:, 100] = 0.301
    with pytest.raises(ValueError, match="slope of only"):
        calibrate(curves, 0.3, method="crc", beta=Lipschitz(slope=0.5, radius=0.1))


def test_selective_bound_is_above_the_bootstrap_and_both_scales_are_reported():
    confidence = torch.rand(2000) / 2 + 0.5
    outcomes = SelectiveOutcomes(confidence, torch.rand(2000) < confidence)
    estimate, bound = (calibrate(outcomes, 0.1, method="crc", beta=beta) for beta in ("bootstrap", "selective"))
    assert 0 < estimate.beta < bound.beta
    assert bound.guarantee == "estimated"
    assert bound.beta_accepted == pytest.approx(bound.beta / bound.acceptance)
    assert bound.risk_bound == pytest.approx(0.1 + bound.beta_accepted)


def test_the_band_count_does_not_bound_k():
    rng, rates = np.random.default_rng(0), np.repeat([1 / 3, 0, 1], [200, 65, 236])
    shifts, visits = [], []
    for _ in range(3000):
        outcomes = SelectiveOutcomes(np.linspace(1, 0, 501), rng.random(501) >= rates)
        shifts.append(
            float(selective_gaps(rank(outcomes.confidence, outcomes.correct), [torch.arange(501)[None]], 0.25)[1])
        )
        visits.append(bounds.band_count(outcomes, 0.25))
    assert (np.mean(shifts), np.mean(visits)) == pytest.approx((19, 13), abs=0.5 + 3 * np.std(shifts) / 3000**0.5)


def first_root(losses, level):
    return reference.first_root(losses.tolist(), Fraction(level).limit_denominator(10**6))


def test_a_users_algorithm_gets_the_beta_of_the_fast_path():
    curves = noisy()
    fast = calibrate(curves, 0.25, n_bootstrap=10)
    own = calibrate(curves, 0.25, n_bootstrap=10, algorithm=first_root)
    general = bootstrap_beta(
        lambda rows: first_root(rows, 0.25), lambda j, rows: rows[:, j], curves.losses, n_bootstrap=10
    )
    assert fast.beta > 0
    assert (own.threshold, own.beta, general.beta) == pytest.approx((fast.threshold, fast.beta, fast.beta))


def test_conformal_risk_control_is_stable_against_its_reference(capsys):
    losses = (torch.rand(30, 1) > torch.linspace(0, 1, 20)).double()

    def inflated(rows, level):
        return first_root(torch.cat([rows, torch.ones(1, 20)]), level)

    curves = LossCurves(torch.linspace(0, 1, 20), losses)
    assert calibrate(curves, 0.25, n_bootstrap=10, algorithm=inflated, reference=first_root).beta == 0
    with pytest.raises(ValueError, match="must meet the level"):
        calibrate(curves, 0.25, algorithm=lambda rows, level: 0)
    with pytest.raises(ValueError, match="threshold's index"):
        calibrate(curves, 0.25, algorithm=lambda rows, level: 0.5)
    vector = bootstrap_beta(lambda x: x.mean(0), lambda mean, x: (x - mean) ** 2, torch.randn(20, 2), n_bootstrap=3)
    assert len(vector.beta) == 2
    assert "Bootstrap" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bounds.erm_loss_bound(10, ridge=0, mean_square_lipschitz=1), "`ridge`"),
        (lambda: bounds.conservative_gamma(9, beta=0.1, smoothness=5, convexity=1), "too small.*n ≥ 10"),
        (lambda: bounds.discretisation_slack(0, 10), "`n`"),
        (lambda: bootstrap_beta(torch.mean, lambda m, x: m, torch.rand(5)), "a row for each"),
        (lambda: bootstrap_beta(torch.mean, lambda m, x: x / 0, torch.rand(5), n_bootstrap=2), "not finite"),
    ],
)
def test_bad_constants_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
