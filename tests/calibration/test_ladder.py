"""`procedure="ladder"`, against its definition as a plain loop."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom

from lightning_crc import (
    Calibration,
    FDRLoss,
    MiscoverageLoss,
    NPVLoss,
    PrecisionLoss,
    SelectiveLoss,
    SelectiveOutcomes,
    SensitivityLoss,
    calibrate,
)
from tests.calibration import plain_rules

pytestmark = pytest.mark.filterwarnings("ignore::lightning_crc.CalibrationWarning")


def ladder_cut(scores, right, alpha, delta):
    """Give the lowest cut that passes among the order statistics, which share δ/2."""
    sizes = []
    size = len(scores)
    while (1 - alpha) ** size <= delta / 2:
        sizes.append(size)
        size = 5 * size // 8
    descending = [*sorted(scores, reverse=True), -math.inf]
    for size in sizes:
        above = right[scores > descending[size]]
        if len(above) and binom.cdf(sum(~above), len(above), alpha) <= delta / 2 / len(sizes):
            return descending[size]
    return math.inf


def ranked(seed, n, steps, lowest):
    """Give tied scores from ``lowest`` to 1/64 above, which the fixed grid hardly parts, and which are right."""
    rng = np.random.default_rng(seed)
    places = rng.integers(1, steps + 1, n) / steps
    return (lowest + places / 64).astype(np.float32), rng.random(n) < places**0.3


OUTCOMES = {
    "precision": lambda scores, right: PrecisionLoss()(scores, right),
    "npv": lambda scores, right: NPVLoss()(-scores, ~right),
    "selective": lambda scores, right: SelectiveOutcomes(scores, right),
}


def expected_cut(name, scores, right, alpha, delta):
    on_grid = calibrate(OUTCOMES[name](scores, right), alpha, method="ltt", delta=delta / 2).cut
    on_ladder = ladder_cut(scores, right, alpha, delta)
    if name == "npv":
        return max(on_grid, plain_rules.mirrored_cut(on_ladder))
    return min(on_grid, on_ladder)


@pytest.mark.parametrize("name", OUTCOMES)
@settings(max_examples=40)
@given(
    st.integers(0, 2**32),
    st.sampled_from([3, 14, 15, 40, 333, 1000]),
    st.sampled_from([2, 8, 1024]),
    st.sampled_from([0.05, 0.1, 0.2, 0.4]),
    st.sampled_from([0.05, 0.1, 0.5]),
)
def test_the_cut_is_the_more_useful_of_the_grid_and_the_ladder(name, seed, n, steps, alpha, delta):
    scores, right = ranked(seed, n, steps, lowest=0.75)
    calibration = calibrate(OUTCOMES[name](scores, right), alpha, method="ltt", procedure="ladder", delta=delta)
    assert calibration.cut == expected_cut(name, scores, right, alpha, delta)


@pytest.mark.parametrize("name", OUTCOMES)
def test_the_ladder_finds_a_cut_between_two_of_the_grid(name):
    outcome = OUTCOMES[name](*ranked(0, 1000, 1024, lowest=0.5))
    calibration = calibrate(outcome, 0.15, method="ltt", procedure="ladder")
    assert calibrate(outcome, 0.15, method="ltt").status == "vacuous"
    assert (calibration.status, calibration.procedure, calibration.delta) == ("ok", "ladder", 0.1)
    assert Calibration.from_json(calibration.to_json()) == calibration


def test_the_grid_wins_where_it_is_more_useful():
    scores = np.repeat(np.float32([-5, 5]), [200, 800]) + np.linspace(0, 0.01, 1000, dtype=np.float32)
    right = scores > 0
    calibration = calibrate(PrecisionLoss()(scores, right), 0.05, method="ltt", procedure="ladder")
    assert sum(scores > ladder_cut(scores, right, 0.05, 0.1)) == 625
    assert calibration.predict(scores).sum() == 800


def test_a_precision_just_short_of_the_target_passes_in_at_most_delta_of_the_samples():
    rng = np.random.default_rng(0)
    passed = 0
    for _ in range(200):
        outcome = PrecisionLoss()(rng.integers(20, size=150) / 4.0, rng.random(150) < 0.699)
        passed += calibrate(outcome, 0.3, method="ltt", procedure="ladder", delta=0.2).status == "ok"
    assert 0 < passed <= binom.isf(1e-4, 200, 0.2)


@pytest.mark.parametrize(
    "outcome",
    [
        lambda: PrecisionLoss(prevalence=0.1)(torch.randn(50), torch.rand(50) < 0.5),
        lambda: NPVLoss(prevalence=0.1)(torch.randn(50), torch.rand(50) < 0.5),
        lambda: SelectiveLoss()(torch.randn(50, 3, 4), torch.randint(3, (50, 4))),
        lambda: SensitivityLoss()(torch.randn(50), torch.rand(50) < 0.5),
        lambda: MiscoverageLoss()(torch.randn(50, 3), torch.randint(3, (50,))),
        lambda: FDRLoss(empty="skip")(torch.randn(50, 4), torch.rand(50, 4) < 0.5),
    ],
    ids=["precision at a prevalence", "npv at a prevalence", "tokens", "sensitivity", "sets", "pixels"],
)
def test_the_ladder_is_refused_where_it_is_not_valid(outcome):
    with pytest.raises(ValueError, match="ladder"):
        calibrate(outcome(), 0.2, method="ltt", procedure="ladder")


def test_only_ltt_takes_the_ladder():
    with pytest.raises(ValueError, match="procedure"):
        calibrate(PrecisionLoss()(torch.randn(50), torch.rand(50) < 0.5), 0.2, method="proved", procedure="ladder")
