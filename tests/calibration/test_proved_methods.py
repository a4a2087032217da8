import math
import re
from collections import defaultdict

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from mapie.risk_control import MultiLabelClassificationController
from mapie.risk_control.fwer_control import control_fwer
from mapie.risk_control.methods import compute_hoeffding_bentkus_p_value
from scipy.stats import binom, binomtest

from benchmarks import data
from benchmarks.validity import curve_task, hard_task, holds, selective_task, study
from lightning_crc import CalibrationWarning, FDRLoss, FNRLoss, LossCurves, SelectiveOutcomes, bounds, calibrate
from lightning_crc.functional import ltt
from lightning_crc.functional.certified import risk_bound

pytestmark = pytest.mark.usefixtures("quiet")


def constant_curves(risks, n):
    return LossCurves(np.linspace(0.1, 0.9, len(risks)), np.tile(risks, (n, 1)))


def test_only_crc_and_holm_jump_over_a_bump():
    curves = constant_curves([0.3, 0.05, 0.2, 0.05, 0], 2000)
    options = [{"method": "crc"}, {"method": "certified"}, {"method": "ltt"}, {"method": "ltt", "procedure": "holm"}]
    assert [calibrate(curves, 0.1, **one).threshold for one in options] == pytest.approx([0.3, 0.7, 0.7, 0.3])
    with pytest.raises(ValueError, match=r"2,000 of 2,000 examples do.*'certified'"):
        calibrate(curves, 0.1, method="monotone")


@pytest.mark.parametrize(
    ("n", "level", "ltt_slack", "slack"),
    [
        (100, 0.0724, 0.058, 0.2246),
        (500, 0.0877, 0.026, 0.1046),
        (1000, 0.0914, 0.018, 0.0752),
        (5000, 0.0961, 0.008, 0.0348),
    ],
)
def test_known_levels_and_slacks(n, level, ltt_slack, slack):
    assert bounds.certified_level(0.1, n) == pytest.approx(level, abs=1e-4)
    assert bounds.discretisation_slack(n, 101) == pytest.approx(slack, abs=1e-4)
    curves = constant_curves(np.linspace(0.1, 0, 401), n)
    assert 0.1 - calibrate(curves, 0.1, method="ltt").empirical_risk == pytest.approx(ltt_slack, abs=0.001)
    assert calibrate(curves, 0.1, method="certified").beta == pytest.approx(0.1 - level, abs=1e-4)


@pytest.mark.parametrize(("level", "n"), [(0.3, 1), (0.05, 7), (0.1, 20), (0.072, 100), (0.6, 45), (1e-6, 12)])
def test_certified_bound_is_just_above_its_definition(level, n):
    risks, counts = np.linspace(level, 1, 20001), np.arange(n + 1)
    pmf = binom.pmf(counts, n, risks[:, None])
    candidates = [t for t in np.arange(0.5, n + 3, 0.5) if t > n * level]
    tail = np.minimum(1, np.min([pmf @ np.maximum(t - counts, 0) / (t - n * level) for t in candidates], axis=0))
    exact = level + (tail[1:] + tail[:-1]) @ np.diff(risks) / 2
    assert exact - 1e-7 <= risk_bound(level, n) <= exact + 2e-4


@settings(max_examples=25)
@given(st.floats(0.001, 0.99), st.integers(1, 100_000))
def test_certified_level_is_the_largest_that_is_proved(alpha, n):
    level = bounds.certified_level(alpha, n)
    assert (level is None) == (1 / (n + 1) > alpha)
    if level is not None:
        assert risk_bound(level, n) <= alpha < risk_bound(level + 1e-4, n)


@pytest.mark.parametrize("method", ["monotone", "certified", "ltt"])
def test_too_few_examples_give_the_safe_end(method):
    with pytest.warns(CalibrationWarning, match="safe end"):
        result = calibrate(constant_curves([0, 0, 0], 5), 0.1, method=method)
    assert (result.threshold, result.status) == (0.9, "vacuous")


@given(st.lists(st.floats(0, 1), min_size=1, max_size=12), st.integers(1, 300))
def test_p_values_and_procedures_agree_with_mapie(means, n):
    means = np.array(means).round(3) * 0.3 + 1e-5  # Off the whole numbers, where only our ceiling has a tolerance.
    p_values = ltt.hoeffding_bentkus_p_values(means * n, n, 0.2)
    assert p_values == pytest.approx(compute_hoeffding_bentkus_p_value(means, n, 0.2)[:, 0], rel=1e-9)
    for procedure, name in [(ltt.holm, "bonferroni_holm"), (ltt.fixed_sequence, "fixed_sequence")]:
        assert np.flatnonzero(procedure(p_values, 0.1)).tolist() == control_fwer(p_values, 0.1, name).tolist()


def test_binomial_p_values_and_fallback():
    assert ltt.binomial_p_values(np.array([3, 0]), np.array([50, 0]), 0.1) == pytest.approx(
        [binomtest(3, 50, 0.1, alternative="less").pvalue, 1]
    )
    rejected = ltt.fallback(np.array([0.02, 0.04, 0.07, 0.03, 0.02]), 0.1)
    assert rejected.tolist() == [True, True, False, False, True]
    with pytest.raises(ValueError, match="losses of 0 or 1"):
        calibrate(constant_curves([0.5, 0], 9), 0.1, method="ltt", p_value="binomial")


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("risk", ["recall", "precision"])
def test_thresholds_agree_with_mapie(risk, seed):
    rng = np.random.default_rng(seed)
    target = rng.random((300, 8)) < 0.4
    target[:, 0] = True
    scores = torch.tensor(rng.normal(3 * target - 1.5)).sigmoid().float().numpy()
    scores[:, 0] = 0.999  # MAPIE counts an empty prediction as wrong, and we count it as right, so there are none.
    grid = np.arange(1, 50) / 50
    settings = {"method": "crc"} if risk == "recall" else {"method": "ltt", "confidence_level": 0.9}
    theirs = MultiLabelClassificationController(
        lambda x: x, risk=risk, target_level=0.85, predict_params=grid, **settings
    )
    theirs.calibrate(scores, target.astype(int))
    kind, options = (FNRLoss, {}) if risk == "recall" else (FDRLoss, {"method": "ltt", "procedure": "holm"})
    ours = calibrate(kind(thresholds=grid, from_logits=False)(scores, target), 0.15, **options)
    expected = theirs.best_predict_param[0]
    if risk == "precision":  # MAPIE's controller applies Bonferroni's correction, which Holm's improves on.
        assert ours.threshold <= expected
        p_values = compute_hoeffding_bentkus_p_value(theirs.r_hat, 300, 0.15)[:, 0]
        expected = grid[control_fwer(p_values, 0.1, "bonferroni_holm").min()]
    assert (ours.threshold, ours.status) == (expected, "ok")


@pytest.mark.parametrize("n", [50, 200])
@pytest.mark.parametrize("name", data.HARD_RISKS)
def test_proved_methods_hold_on_hard_losses_where_crc_fails(name, n):
    verdicts = {
        method: holds(study(hard_task(name), method, n, 200), method, 0.1) for method in ("crc", "certified", "ltt")
    }
    assert verdicts == {"crc": False, "certified": True, "ltt": True}


def test_the_bootstrap_is_not_enough_on_a_plateau():
    results = {method: study(hard_task("plateau"), method, 100, 400, 100) for method in ("crc", "crc-c", "certified")}
    for method, risk in {"crc": 0.160, "crc-c": 0.114, "certified": 0.048}.items():
        assert results[method].risk == pytest.approx(risk, abs=0.001 + 3 * results[method].stderr)
    assert not holds(results["crc-c"], "crc-c", 0.1)
    with pytest.warns(CalibrationWarning, match=r"% of alpha.*'certified' or 'ltt'"):
        calibrate(data.hard_curves(data.HARD_RISKS["plateau"], 100, np.random.default_rng(0)), 0.1)


def test_monotone_holds_where_crc_fails():
    steps = (torch.arange(200)[None] <= torch.arange(199)[:, None]).double()
    task = curve_task("steps", LossCurves(torch.linspace(0, 1, 200), steps), defaultdict(float), 0.1, ())
    assert {method: holds(study(task, method, 20, 500), method, 0.1) for method in ("crc", "monotone")} == {
        "crc": False,
        "monotone": True,
    }


@pytest.mark.parametrize("procedure", ["fallback", "holm"])
def test_selective_learn_then_test_holds_where_crc_fails(procedure):
    confidence = torch.linspace(0.5, 1, 20000, dtype=torch.float64)
    population = SelectiveOutcomes(confidence, torch.rand(20000) < confidence)
    task, rng = selective_task("calibrated", population), np.random.default_rng(0)
    rules = [calibrate(task.draw(3000, rng), 0.1, method="ltt", procedure=procedure) for _ in range(200)]
    wrong, accepted, _ = np.array([task.judge(rule) for rule in rules]).T
    assert np.mean(wrong > 0.1 * accepted) <= 0.1 + 3 * math.sqrt(0.09 / 200)
    assert accepted.mean() > 0.15
    assert not holds(study(task, "crc", 3000, 200), "ltt", 0.1)


@pytest.mark.parametrize(
    ("options", "guarantee", "words"),
    [
        ({}, "estimated", r"\(Estimated, not proved.*exchangeable.*bootstrap's beta.*lowered level"),
        ({"method": "crc", "beta": 0.02}, "estimated", r"at most 0.32.*the beta you gave"),
        ({"method": "erm"}, "estimated", r"above the best threshold's. \(Estimated"),
        ({"method": "proved"}, "proved", r"\(Proved.*exchangeable.*zero loss at the safe end"),
        ({"method": "monotone"}, "proved", r"\(Proved.*exchangeable.*no example's loss rises"),
        ({"method": "certified"}, "proved", r"\(Proved.*independent.*zero loss at the safe end"),
        ({"beta": "discretisation"}, "proved", r"\(Proved.*independent"),
        ({"method": "ltt", "delta": 0.05}, "high-probability", r"at least 95% of calibration sets"),
        ({"method": "ltt", "p_value": "gaffke"}, "high-probability", r"\(Proved in a preprint.*arXiv:2607.08415"),
    ],
)
def test_each_result_opens_with_one_sentence_and_then_gives_its_conditions(options, guarantee, words):
    result = calibrate(constant_curves([0.5, 0.1, 0], 500), 0.3, **options)
    assert result.guarantee == guarantee
    assert re.search(words, result.statement, re.DOTALL)
    opening, conditions = result.statement.split("\n")
    assert opening.count(". ") == 1
    assert opening.endswith("from 500 examples.)")
    assert conditions.startswith("This holds if")
    assert result.statement in str(result)
