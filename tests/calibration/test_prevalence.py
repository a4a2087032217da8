"""Precision and NPV at a stated prevalence, against the rule as a plain loop, an enumeration and SciPy's intervals."""

import itertools
import math
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest

from lightning_crc import Calibration, NPVLoss, PrecisionLoss, calibrate
from tests.calibration import plain_rules

pytestmark = pytest.mark.filterwarnings("ignore::lightning_crc.CalibrationWarning")
SHARES = st.sampled_from([Fraction(1, 20), Fraction(1, 5), Fraction(1, 3), Fraction(1, 2), Fraction(9, 10)])
both_losses = pytest.mark.parametrize("loss", [PrecisionLoss, NPVLoss])


def study(seed, n, steps=4):
    """Give tied scores, none of them 0, and labels of which about half are positive."""
    rng = np.random.default_rng(seed)
    ill = rng.random(n) < 0.5
    ill[:2] = True, False
    return (np.round(steps * (3 * ill - 1.5 + rng.standard_normal(n))) + 0.5) / steps, ill


def precision_cut(right, wrong, alpha, prevalence, plus=1):
    """Give the lowest cut that the rule allows, for the scores that it is right and wrong to flag."""
    for cut in [-math.inf, *sorted({*right, *wrong})]:
        hits = sum(plain_rules.flags_at(right, cut))
        errors = sum(plain_rules.flags_at(wrong, cut))
        false_side = (1 - prevalence) * (1 - alpha) * Fraction(errors + plus, len(wrong) + plus)
        if hits and false_side <= alpha * prevalence * Fraction(hits, len(right)):
            return cut
    return math.inf


def plain_cut(loss, scores, ill, alpha, prevalence):
    if loss is PrecisionLoss:
        return precision_cut(scores[ill], scores[~ill], alpha, prevalence)
    return plain_rules.mirrored_cut(precision_cut(-scores[~ill], -scores[ill], alpha, 1 - prevalence))


def error_at(prevalence, hit_rate, error_rate):
    wrong = (1 - prevalence) * error_rate
    if not wrong:
        return 0.0
    return wrong / (wrong + prevalence * hit_rate)


def plain_risk(loss, flags, ill, prevalence):
    if loss is PrecisionLoss:
        return error_at(prevalence, flags[ill].mean(), flags[~ill].mean())
    return error_at(1 - prevalence, 1 - flags[~ill].mean(), 1 - flags[ill].mean())


@both_losses
@given(st.integers(0, 2**32), st.integers(2, 120), st.sampled_from([1, 4, 64]), SHARES, SHARES)
def test_the_cut_is_that_of_the_rule(loss, seed, n, steps, alpha, prevalence):
    scores, ill = study(seed, n, steps)
    calibration = calibrate(loss(prevalence=float(prevalence))(scores, ill), float(alpha))
    assert calibration.cut == plain_cut(loss, scores, ill, alpha, prevalence)


def samples(chances, n):
    """Yield every sample of n from scores with these chances, with its own chance."""
    for sample in itertools.combinations_with_replacement(chances, n):
        orders = math.factorial(n) / math.prod(map(math.factorial, Counter(sample).values()))
        yield list(sample), orders * math.prod(chances[score] for score in sample)


def expected_error(rule, right, wrong, prevalence):
    """Give E R over all samples of 3 right and 5 wrong scores. ``rule`` gives the scores that are then taken."""
    mean = 0.0
    for (hits, hits_chance), (errors, errors_chance) in itertools.product(samples(right, 3), samples(wrong, 5)):
        taken = rule(hits, errors)
        error = error_at(prevalence, sum(right[score] for score in taken), sum(wrong[score] for score in taken))
        mean += hits_chance * errors_chance * error
    return mean


RIGHT = {1.0: 0.01, 2.0: 0.04, 3.0: 0.95}
WRONG = {1.0: 0.7, 2.0: 0.1, 3.0: 0.2}


@both_losses
def test_the_exact_mean_error_is_within_the_target(loss):
    sign = 1 if loss is PrecisionLoss else -1

    def rule(hits, errors):
        is_right = np.arange(8) < 3
        prevalence = 0.4 if loss is PrecisionLoss else 0.6
        outcome = loss(prevalence=prevalence)(sign * np.array(hits + errors), is_right == (sign > 0))
        flags = calibrate(outcome, 0.25).predict(sign * np.array(list(RIGHT))).tolist()
        return [score for score, flag in zip(RIGHT, flags, strict=True) if flag == (sign > 0)]

    assert 0.03 < expected_error(rule, RIGHT, WRONG, 0.4) <= 0.25


@pytest.mark.parametrize(("plus", "holds"), [(1, True), (0, False)])
def test_the_exact_mean_error_needs_the_plus_one(plus, holds):
    right = {1.0: 0.01, 2.0: 0.01, 3.0: 0.98}
    wrong = {1.0: 0.9, 2.0: 0.01, 3.0: 0.09}

    def rule(hits, errors):
        cut = precision_cut(hits, errors, Fraction(1, 4), Fraction(1, 20), plus)
        return [score for score in right if score > cut]

    assert (expected_error(rule, right, wrong, 0.05) <= 0.25) == holds


def clopper_pearson_cut(right, wrong, cuts, alpha, prevalence, delta):
    def passes(cut, level):
        hits = binomtest(sum(plain_rules.flags_at(right, cut)), len(right), alternative="greater")
        errors = binomtest(sum(plain_rules.flags_at(wrong, cut)), len(wrong), alternative="less")
        lowest = hits.proportion_ci(1 - level / 2).low
        highest = errors.proportion_ci(1 - level / 2).high
        return error_at(prevalence, lowest, highest) <= alpha

    cut = plain_rules.last_passed([*sorted(cuts, reverse=True), -math.inf], passes, delta, "fallback")
    return math.inf if cut is None else cut


@both_losses
@pytest.mark.parametrize(("seed", "alpha", "share"), [(0, 0.4, 0.15), (1, 0.2, 0.3), (2, 0.1, 0.7), (3, 0.01, 0.05)])
def test_ltt_passes_what_the_clopper_pearson_bounds_pass(loss, seed, alpha, share):
    scores, ill = study(seed, 900, steps=64)
    cuts = np.arange(-20, 21) / 8
    if loss is PrecisionLoss:
        prevalence = share
        expected = clopper_pearson_cut(scores[ill], scores[~ill], cuts, alpha, share, 0.1)
    else:
        prevalence = 1 - share
        expected = -clopper_pearson_cut(-scores[~ill], -scores[ill], -cuts, alpha, share, 0.1)
    outcome = loss(prevalence=prevalence, scale="raw", thresholds=cuts.tolist())(scores, ill)

    calibration = calibrate(outcome, alpha, method="ltt", delta=0.1)

    assert math.isfinite(expected) == (alpha > 0.01)
    assert calibration.cut == pytest.approx(expected, abs=1e-6)


@both_losses
def test_the_record_and_evaluate_report_at_the_prevalence(loss):
    scores, ill = study(0, 1000)
    new_scores, new_ill = study(1, 3000)
    calibration = calibrate(loss(prevalence=0.2)(scores, ill), 0.1)
    new_flags = calibration.predict(new_scores).numpy()

    met = calibration.evaluate(loss(prevalence=0.2)(new_scores, new_ill))

    assert calibration.empirical_risk == pytest.approx(plain_risk(loss, calibration.predict(scores).numpy(), ill, 0.2))
    assert met.risk == pytest.approx(plain_risk(loss, new_flags, new_ill, 0.2))
    assert met.risk != pytest.approx(plain_risk(loss, new_flags, new_ill, new_ill.mean()), abs=0.03)


@both_losses
def test_the_standard_error_of_evaluate_is_the_spread_over_test_sets(loss):
    calibration = calibrate(loss(prevalence=0.2)(*study(0, 1000)), 0.15)
    results = [calibration.evaluate(loss(prevalence=0.2)(*study(seed, 2000))) for seed in range(1, 101)]
    spread = np.std([met.risk for met in results], ddof=1)
    assert np.mean([met.stderr for met in results]) == pytest.approx(spread, rel=4 / math.sqrt(2 * 99))


@both_losses
@pytest.mark.parametrize("prevalence", [0.25, [0.125, 0.5, 0.75]])
def test_each_class_is_calibrated_at_its_own_prevalence(loss, prevalence):
    scores, ill = map(np.column_stack, zip(*(study(seed, 300) for seed in range(3)), strict=True))
    calibration = calibrate(loss("multilabel", num_classes=3, prevalence=prevalence)(scores, ill), 0.125)
    shares = map(Fraction, np.broadcast_to(prevalence, 3))
    classes = zip(scores.T, ill.T, shares, strict=True)
    assert calibration.cut == tuple(plain_cut(loss, *data, Fraction(1, 8), share) for *data, share in classes)
    assert Calibration.from_json(calibration.to_json()).prevalence == calibration.prevalence
    assert np.all(np.equal(calibration.prevalence, prevalence))


@both_losses
@pytest.mark.parametrize("method", ["proved", "ltt"])
@pytest.mark.parametrize("label", [0, 1])
def test_a_sample_with_one_label_takes_nothing_at_an_even_prevalence(loss, method, label):
    calibration = calibrate(loss(prevalence=0.5)(np.linspace(-3, 3, 200), np.full(200, label)), 0.2, method=method)
    assert calibration.status == "vacuous"


@both_losses
@pytest.mark.parametrize("prevalence", [0, 1, -0.1, 5, math.nan, math.inf, True, "0.1", [], [0.1, 1.0], [0.1, None]])
def test_a_prevalence_must_lie_strictly_between_0_and_1(loss, prevalence):
    with pytest.raises(ValueError, match="prevalence"):
        loss("multilabel", num_classes=2, prevalence=prevalence)


@both_losses
@pytest.mark.parametrize("settings", [{}, {"task": "multilabel"}, {"task": "multilabel", "num_classes": 3}])
def test_the_wrong_number_of_prevalences_is_refused(loss, settings):
    shape = (50, 3) if settings else (50,)
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="prevalence"):
        calibrate(loss(**settings, prevalence=[0.1, 0.2])(rng.standard_normal(shape), rng.random(shape) < 0.5), 0.2)


@both_losses
def test_losses_at_different_prevalences_do_not_merge(loss):
    first, second = loss(prevalence=0.1), loss(prevalence=0.2)
    first.update(*study(0, 20))
    second.update(*study(1, 20))
    with pytest.raises(ValueError, match="state"):
        first.merge_state(second)
