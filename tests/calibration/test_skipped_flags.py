"""`FDRLoss(empty="skip")`: the mean over the examples that have flags, against plain loops."""

import math

import numpy as np
import pytest
import torch

from lightning_crc import FDRLoss, calibrate
from tests.calibration import plain_rules

pytestmark = pytest.mark.filterwarnings("ignore::lightning_crc.CalibrationWarning")
CUTS = [*np.arange(-1, 5, 0.25).tolist(), math.inf]
ALPHA = 0.3


def skipping(**settings):
    return FDRLoss(scale="raw", thresholds=CUTS[:-1], empty="skip", **settings)


def images(seed, n, classes=1):
    """Give images of six pixels for each class, in half of which the class is absent."""
    rng = np.random.default_rng(seed)
    target = (rng.random((n, classes, 6)) < 0.5) & (rng.random((n, classes, 1)) < 0.5)
    scores = np.round(8 * (3 * target + rng.standard_normal(target.shape))) / 8
    return torch.from_numpy(scores), torch.from_numpy(target)


def rates(scores, target, units):
    """Give each unit's mean FDR over the classes that have flags, at each cut, and whether it has any."""
    scores = np.asarray(scores)
    target = np.asarray(target)
    losses = np.zeros((units.max() + 1, len(CUTS)))
    has_flags = np.zeros(losses.shape)
    for unit in range(len(losses)):
        classes = np.concatenate(scores[units == unit], 1).tolist(), np.concatenate(target[units == unit], 1).tolist()
        for place, cut in enumerate(CUTS):
            shares = []
            for pixels, truth in zip(*classes, strict=True):
                flagged = [is_true for score, is_true in zip(pixels, truth, strict=True) if score > cut]
                if flagged:
                    shares.append(flagged.count(False) / len(flagged))
            if shares:
                losses[unit, place] = sum(shares) / len(shares)
                has_flags[unit, place] = 1
    return losses, has_flags


@pytest.fixture(scope="module", params=["plain", "units", "weights", "class mean", "all three"])
def case(request):
    """An outcome, with its losses ℓ and how much each counts, d, at every cut."""
    rng = np.random.default_rng(1)
    has = {name: request.param in (name, "all three") for name in ("units", "weights", "class mean")}
    scores, target = images(0, 800, classes=3 if has["class mean"] else 1)
    units = rng.permutation(800) // (2 if has["units"] else 1)
    losses, counts = rates(scores, target, units)
    columns = {}
    if has["units"]:
        columns["unit"] = units
    if has["weights"]:
        weights = rng.choice([0.5, 1], len(losses))
        counts = counts * weights[:, None]
        columns["weight"] = weights[units]
    loss = skipping(task="multilabel", num_classes=3, per_class=False) if has["class mean"] else skipping()
    return loss(scores, target, **columns), losses, counts


def test_crc_takes_the_first_cut_at_which_the_flagged_examples_meet_the_target(case):
    outcome, losses, counts = case
    place = plain_rules.first_within((counts * (losses - ALPHA)).sum(0), 0)
    calibration = calibrate(outcome, ALPHA, method="crc", n_bootstrap=5)
    assert calibration.cut == CUTS[place]
    assert calibration.empirical_risk == pytest.approx(np.average(losses[:, place], weights=counts[:, place]))


@pytest.mark.parametrize("procedure", [None, "fallback"])
def test_ltt_tests_the_transformed_losses_with_the_fallback(case, procedure):
    outcome, losses, counts = case
    place = plain_rules.ltt_place(plain_rules.transformed(losses, counts, ALPHA), ALPHA, 0.1, "fallback")
    calibration = calibrate(outcome, ALPHA, method="ltt", delta=0.1, procedure=procedure)
    assert math.isfinite(CUTS[place])
    assert (calibration.cut, calibration.procedure) == (CUTS[place], "fallback")


def test_evaluate_gives_the_mean_over_the_examples_that_have_flags(case):
    outcome, losses, counts = case
    calibration = calibrate(outcome, 0.15, method="crc", n_bootstrap=5)
    place = CUTS.index(calibration.cut)
    losses, counts = losses[:, place], counts[:, place]
    risk = np.average(losses, weights=counts)
    met = calibration.evaluate(outcome)
    assert met.risk == pytest.approx(risk)
    assert met.stderr == pytest.approx(math.hypot(*(counts * (losses - risk))) / sum(counts), rel=0.02)


def test_each_class_skips_its_own_empty_examples():
    scores, target = images(2, 300, classes=2)
    target[:200, 1] = False
    scores[:200, 1] = scores[:200, 1].clip(max=2)
    expected = []
    for index in range(2):
        losses, counts = rates(scores[:, [index]], target[:, [index]], np.arange(300))
        expected.append(CUTS[plain_rules.first_within((counts * (losses - ALPHA)).sum(0), 0)])
    outcome = skipping(task="multilabel", num_classes=2)(scores, target)
    assert calibrate(outcome, ALPHA, method="crc", n_bootstrap=5).cut == tuple(expected)


@pytest.mark.parametrize("method", ["crc", "crc-c"])
def test_beta_is_that_of_refitting_on_the_transformed_losses(method):
    ramp = np.arange(-0.875, 5, 0.25)
    scores = np.array([[ramp], [ramp], [ramp - 4]])
    target = np.array([[ramp > 3.5], [ramp > -1], [ramp > -1]])
    copies = [20, 10, 10]
    losses, counts = rates(scores, target, np.arange(3))
    kinds = plain_rules.transformed(losses, counts, ALPHA)
    beta = plain_rules.exact_bootstrap_beta(kinds, copies, ALPHA)
    outcome = skipping()(torch.from_numpy(scores.repeat(copies, 0)), torch.from_numpy(target.repeat(copies, 0)))

    calibration = calibrate(outcome, ALPHA, method=method, n_bootstrap=4000)

    share_with_flags = copies @ counts[:, CUTS.index(calibration.cut)] / 40
    assert beta > 8 * calibration.beta_stderr
    assert calibration.beta == pytest.approx(beta / share_with_flags, abs=4 * calibration.beta_stderr)
    lowered_by = calibration.beta if method == "crc-c" else 0
    level = ALPHA - lowered_by * share_with_flags
    assert calibration.cut == CUTS[plain_rules.first_within(copies @ kinds, 40 * level)]
    assert calibration.risk_bound == pytest.approx(ALPHA + calibration.beta - lowered_by)


@pytest.mark.parametrize("method", ["crc", "crc-c", "ltt"])
def test_a_model_whose_flags_are_all_false_flags_nothing(method):
    scores, target = images(0, 200)
    calibration = calibrate(skipping()(scores, target & False), ALPHA, method=method, n_bootstrap=5)
    assert calibration.status == "vacuous"
    assert not calibration.predict(scores).any()


def test_evaluate_gives_no_risk_where_nothing_is_flagged():
    scores, target = images(0, 200)
    calibration = calibrate(skipping()(scores, target), ALPHA, method="crc", n_bootstrap=5)
    assert math.isnan(calibration.evaluate(skipping()(scores - 100, target)).risk)


@pytest.mark.parametrize("method", ["proved", "certified", "monotone"])
def test_the_methods_that_cannot_leave_the_safe_end_refuse_and_name_ltt(method):
    with pytest.raises(ValueError, match="ltt"):
        calibrate(skipping()(*images(0, 50)), ALPHA, method=method)


def test_the_binomial_test_is_refused():
    with pytest.raises(ValueError, match="hoeffding-bentkus"):
        calibrate(skipping()(*images(0, 50)), ALPHA, method="ltt", p_value="binomial")
