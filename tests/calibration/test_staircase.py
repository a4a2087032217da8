"""`method="proved"` and Gaffke's test, against their definitions."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom, multinomial

from benchmarks.validity import hard_task, holds, study, uninformative_task
from lightning_crc import (
    CalibrationWarning,
    ConformalRiskControl,
    FDRLoss,
    IoULoss,
    LossCurves,
    SelectiveLoss,
    SelectiveOutcomes,
    calibrate,
)
from lightning_crc.functional import ltt
from lightning_crc.functional.gaffke import gaffke_p_value
from lightning_crc.functional.staircase import staircase
from tests.losses.cases import label_maps, labels, masks

quiet = pytest.mark.filterwarnings("ignore::lightning_crc.CalibrationWarning")
ALPHAS = st.sampled_from([0.05, 0.1, 0.2, 0.25, 1 / 3, 0.5, 0.77])


@st.composite
def matrices(draw):
    """Losses of any shape, with ties, jumps and a last column of zeros."""
    rng, n, m = np.random.default_rng(draw(st.integers(0, 2**32))), draw(st.integers(2, 14)), draw(st.integers(0, 40))
    levels, density = draw(st.sampled_from([1, 2, 4, 10, 1000])), draw(st.sampled_from([0.1, 0.3, 1.0]))
    values = np.ceil(rng.random((n, m)) * levels) / levels * (rng.random((n, m)) < density)
    return np.pad(values, ((0, 0), (0, 1)))


def scan(losses, alpha, extra=0):
    return staircase(torch.from_numpy(losses).T, (len(losses) + 1) * alpha - 1 + extra)


def as_stated(losses, alpha):
    end, top = losses.shape[1] - 1, (len(losses) + 1) * alpha
    for budget in [top - k for k in range(len(losses) + 1, 0, -1) if top - k >= -1e-9]:
        end = min(start for start in range(end + 1) if losses[:, start : end + 1].max(1).sum() <= budget + 1e-9)
    return end


def left_out_sum(losses, alpha, extra=0):
    return sum(row[scan(np.delete(losses, index, 0), alpha, extra)] for index, row in enumerate(losses))


@settings(max_examples=300)
@given(matrices(), ALPHAS)
def test_left_out_losses_sum_to_at_most_the_target(losses, alpha):
    assert left_out_sum(losses, alpha) <= len(losses) * alpha + 1e-8


def test_the_inequality_fails_with_a_budget_higher_by_one():
    @settings(max_examples=300, report_multiple_bugs=False, phases=["generate"])
    @given(matrices(), ALPHAS)
    def check(losses, alpha):
        assert left_out_sum(losses, alpha, extra=1) <= len(losses) * alpha + 1e-8

    with pytest.raises(AssertionError):
        check()


@settings(max_examples=300)
@given(matrices(), ALPHAS)
def test_the_scan_is_the_rule_as_stated(losses, alpha):
    assert scan(losses, alpha) == as_stated(losses, alpha)


@quiet
@given(matrices(), ALPHAS, st.sampled_from(["first", "last"]))
def test_on_monotone_losses_it_is_monotone(losses, alpha, safe_end):
    falling = np.sort(losses, 1)[:, :: -1 if safe_end == "last" else 1]
    curves = LossCurves(np.linspace(0, 1, losses.shape[1]), falling, safe_end=safe_end)
    ours, theirs = (calibrate(curves, alpha, method=method) for method in ("proved", "monotone"))
    assert (ours.cut, ours.beta) == (theirs.cut, 0)


def test_each_class_gets_its_own_staircase():
    curves = FDRLoss("multiclass", num_classes=3, thresholds=40)(*label_maps(100))
    rule = calibrate(curves, 0.3, method="proved")
    places = [as_stated(curves.losses[:, index].numpy(), 0.3) for index in range(3)]
    assert rule.threshold == tuple(curves.thresholds[places].tolist())


def expected_error(chances, n, alpha, method):
    """Give E R over every sample of n from atoms of (confidence, correct), whose chances have shape (levels, 2)."""
    levels = np.linspace(0.5, 0.9, len(chances), dtype=np.float32)
    confidence, correct, total = levels.repeat(2), np.tile([False, True], len(chances)), 0.0
    for sample in itertools.combinations_with_replacement(range(chances.size), n):
        outcomes = SelectiveOutcomes(confidence[list(sample)], correct[list(sample)])
        options = {"beta": 0.0} if method == "crc" else {}
        wrong, right = chances[levels > calibrate(outcomes, alpha, method=method, **options).cut].sum(0)
        weight = multinomial.pmf(np.bincount(sample, minlength=chances.size), n, chances.flatten())
        total += weight * wrong / ((wrong + right) or 1)
    return total


@quiet
@pytest.mark.parametrize("alpha", [0.15, 0.25])
def test_the_plus_one_rule_holds_exactly_and_needs_its_one(alpha):
    rng = np.random.default_rng(0)
    populations = [np.outer([0.3, 0.7], [0.5, 0.5]), np.outer([0.2, 0.3, 0.5], [alpha + 0.1, 0.9 - alpha])]
    populations += [rng.dirichlet(np.ones(2 * levels)).reshape(-1, 2) for levels in (1, 2, 2, 3)]
    cases = [(chances, n) for chances in populations for n in ((3, 5) if len(chances) == 3 else (1, 4, 7))]
    assert max(expected_error(chances, n, alpha, "proved") for chances, n in cases) <= alpha + 1e-12
    assert any(expected_error(chances, n, alpha, "crc") > alpha + 0.01 for chances, n in cases)


@quiet
@given(st.lists(st.tuples(st.integers(0, 6), st.booleans()), min_size=1, max_size=40), ALPHAS)
def test_the_plus_one_rule_takes_the_lowest_cut_that_qualifies(rows, alpha):
    confidence, correct = np.array([row[0] / 8 for row in rows]), np.array([row[1] for row in rows])
    passing = [
        cut
        for cut in (-math.inf, *confidence)
        if (~correct[confidence > cut]).sum() + 1 <= alpha * ((confidence > cut).sum() + 1) + 1e-9
    ]
    rule = calibrate(SelectiveOutcomes(confidence, correct), alpha, method="proved")
    assert (rule.cut, rule.beta) == (min(passing, default=math.inf), (1 - alpha) / len(rows))
    assert '"accept nothing" counts as no error' in rule.statement


@pytest.mark.parametrize(("kind", "data"), [(FDRLoss, masks), (SelectiveLoss, labels)])
def test_too_few_examples_give_the_safe_end_and_the_number_needed(kind, data):
    with pytest.warns(CalibrationWarning, match=r"too few examples \(18\).*at least 19"):
        rule = calibrate(kind()(*data(18)), 0.05, method="proved")
    assert (rule.cut, rule.status) == (math.inf, "vacuous")


def test_ltt_names_the_number_of_examples_at_which_a_selective_rule_first_accepts():
    def calibrated(n):
        target = torch.arange(n) % 2
        return calibrate(SelectiveLoss()(6.0 * target - 3, target), 0.1, method="ltt")

    with pytest.warns(CalibrationWarning, match=r"too few examples \(66\).*at least 67"):
        assert calibrated(66).status == "vacuous"
    with pytest.warns(CalibrationWarning, match="All confidences are equal"):
        assert calibrated(67).status == "ok"


def test_a_loss_without_a_safe_end_is_refused_before_any_data():
    with pytest.raises(ValueError, match="zero loss"):
        ConformalRiskControl(IoULoss(), 0.1, method="proved")


def by_recursion(losses, alpha):
    values = np.append(losses, 1) - alpha
    below = -values[values < 0]
    row = [1.0] + [0.0] * len(below)
    for a in values[values > 0].tolist():
        for j, b in enumerate(below.tolist(), 1):
            row[j] = (a * row[j - 1] + b * row[j]) / (a + b)
    return row[-1]


@settings(max_examples=30)
@given(st.integers(1, 900), st.integers(0, 99), st.sampled_from([0.1, 1, 30]), st.floats(0.7, 1.6))
def test_gaffkes_p_value_is_just_above_the_recursion(n, seed, shape, ratio):
    losses = np.random.default_rng(seed).beta(shape, 3 * shape, n)
    assert -1e-12 <= gaffke_p_value(losses, 0.25 * ratio) - by_recursion(losses, 0.25 * ratio) < 1e-8


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-9, 0])
def test_gaffkes_p_value_on_losses_that_hardly_vary(gap):
    losses = 0.1 - gap * (np.random.default_rng(0).random(1000) - 0.1)
    # Here the integral is cut short, and its remainder is added.
    assert -1e-12 <= gaffke_p_value(losses, 0.1) - by_recursion(losses, 0.1) < 0.01


def test_gaffkes_p_value_against_a_simulation():
    rng = np.random.default_rng(0)
    losses = rng.beta(1, 9, 60)
    simulated = (rng.dirichlet(np.ones(61), 100_000) @ np.append(losses, 1) >= 0.13).mean()
    assert 0.02 < simulated < 0.98
    assert gaffke_p_value(losses, 0.13) == pytest.approx(simulated, abs=4 * math.sqrt(0.25 / 100_000))


@pytest.mark.parametrize(("n", "errors"), [(1, 0), (30, 0), (30, 30), (200, 14), (5000, 480), (100_000, 9_850)])
def test_gaffkes_p_value_is_binomial_on_zeros_and_ones(n, errors):
    assert gaffke_p_value(np.arange(n) < errors, 0.1) == pytest.approx(binom.cdf(errors, n, 0.1), abs=1e-9)


@pytest.mark.parametrize("procedure", ltt.PROCEDURES)
@pytest.mark.parametrize("delta", [0.1, 0.6])
def test_ltt_with_gaffke_decides_as_exact_p_values_do(procedure, delta):
    curves = FDRLoss(thresholds=60)(*masks(80))
    exact = np.array([by_recursion(column, 0.25) for column in curves.losses.numpy().T[-2::-1]])
    last = np.flatnonzero(ltt.PROCEDURES[procedure](exact, delta)).max()
    rule = calibrate(curves, 0.25, method="ltt", p_value="gaffke", procedure=procedure, delta=delta)
    assert rule.threshold == curves.thresholds[-2 - last]


@quiet
def test_where_errors_ignore_the_confidence_only_the_proof_holds():
    proved, estimated = (study(uninformative_task(), method, 1000, 300, 50) for method in ("proved", "crc-c"))
    assert proved.risk == pytest.approx(0.082, abs=3 * proved.stderr)
    assert not holds(estimated, "crc-c", 0.1)


def test_certified_is_better_where_losses_are_independent_between_thresholds():
    proved, certified = (study(hard_task("plateau"), method, 200, 100) for method in ("proved", "certified"))
    assert (proved.risk, certified.risk) == pytest.approx((0.036, 0.061), abs=0.004)
