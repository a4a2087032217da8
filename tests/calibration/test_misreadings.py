"""Ways in which a rule could differ from what was measured, or a promise be read as more than it is."""

import dataclasses
import io
import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils.data import TensorDataset

from lightning_crc import (
    CalibrationWarning,
    CustomLoss,
    FDRLoss,
    FNRLoss,
    LossCurves,
    MiscoverageLoss,
    SelectiveLoss,
    SelectiveOutcomes,
    bounds,
    calibrate,
    calibrate_model,
    debias,
    fit_erm,
)
from tests.calibration.test_erm import people
from tests.losses.cases import false_alarm_share, label_maps, labels, masks


@pytest.mark.parametrize("kind", [FNRLoss, FDRLoss])
def test_empty_examples_that_dilute_the_risk_are_pointed_out(kind):
    target = torch.rand(3000) < 0.15
    preds = torch.randn(3000) + 1.5 * target
    with pytest.warns(CalibrationWarning, match="only because they are empty") as caught:
        rule = calibrate(kind()(preds, target), 0.1, method="certified")
    flagged = rule.predict(preds)
    among_the_rest = (~flagged[target] if kind is FNRLoss else ~target[flagged]).double().mean()
    assert among_the_rest > 0.3
    assert f"the risk is {among_the_rest:.3g}" in str(caught[0].message)
    assert "counting an example with nothing" in rule.statement


def test_a_mean_over_classes_says_so():
    rule = calibrate(FNRLoss("multiclass", num_classes=3, per_class=False)(*label_maps(100)), 0.1)
    assert "mean over classes" in rule.statement


def test_a_custom_loss_that_applies_a_sigmoid_is_noticed():
    with pytest.warns(CalibrationWarning, match="as if it compared probabilities"):
        CustomLoss(lambda preds, *rest: false_alarm_share(preds.sigmoid(), *rest))(*masks(50))


def test_curves_rebuilt_from_their_public_fields_decide_alike():
    preds, target = labels(300)
    curves = MiscoverageLoss()(preds - 5, target)
    public = {field.name: getattr(curves, field.name) for field in dataclasses.fields(curves) if field.name[0] != "_"}
    rebuilt, original = (calibrate(one, 0.1, method="monotone") for one in (LossCurves(**public), curves))
    assert torch.equal(rebuilt.predict(preds - 5), original.predict(preds - 5))
    with pytest.raises(ValueError, match="`cuts` must be `thresholds` on the probability scale"):
        LossCurves(curves.thresholds, curves.losses, cuts=curves.cuts)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("safe_end", ["first", "last"])
@pytest.mark.usefixtures("quiet")
def test_scores_on_a_hand_made_threshold_err_toward_the_safe_end(precision, safe_end):
    scores = (np.arange(1, 256).repeat(2) / 255).astype(np.float32)
    thresholds = np.linspace(0, 1, 256)
    flagged = scores[:, None].astype(precision) > thresholds.astype(precision)
    curves = LossCurves(thresholds, ~flagged if safe_end == "first" else flagged, safe_end=safe_end)
    for alpha in np.linspace(0.05, 0.5, 20):
        rule = calibrate(curves, alpha, method="monotone")
        assert (rule.predict(scores) ^ (safe_end == "first")).double().mean() <= rule.empirical_risk + 1e-12


def test_a_selective_rule_that_accepted_nothing_promises_nothing():
    with pytest.warns(CalibrationWarning, match="Nothing is promised"):
        rule = calibrate(SelectiveOutcomes([0.8] * 50, [0] * 50), 0.1)
    assert (rule.status, rule.risk_bound) == ("vacuous", 1.0)


def test_the_gradient_bound_allows_for_the_noise_of_a_shrunk_fit():
    for _ in range(20):  # By symmetry the expected gradient is 0.
        fit = fit_erm(lambda theta, y: (theta[0] - y) ** 2 / 2, [torch.randn(300)], 1, ridge=1.0, beta="bound")
        assert 0 <= fit.gradient_bound[0] < 0.2


def test_debiasing_says_what_a_custom_loss_controls_and_notices_logits():
    preds, target, groups = people(200)
    assert (
        "need not be its bias"
        in debias(preds, target, groups, loss=lambda p, t: (p - t).cosh(), beta="bound").statement
    )
    with pytest.warns(CalibrationWarning, match="logits"):
        debias(preds, target, groups).predict(preds * 20 - 8, groups)


def test_an_error_in_one_batch_keeps_the_earlier_ones():
    loss = FDRLoss()
    loss(*masks(20))
    with pytest.raises(ValueError, match="NaN"):
        loss(torch.full((2, 3), math.nan), torch.ones(2, 3))
    loss(*masks(5))
    assert len(loss.compute().losses) == 25


def test_numpy_strings_are_stored_as_plain_ones():
    buffer = io.BytesIO()
    torch.save(calibrate(FDRLoss()(*masks(200)), 0.1, method=np.str_("crc"))._to_plain(), buffer)
    assert torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)["method"] == "crc"


def test_one_selected_example_keeps_its_axis():
    assert FDRLoss("multiclass", num_classes=3, thresholds=5)(*label_maps(6)).select(4).losses.shape == (1, 3, 5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: calibrate_model(torch.nn.Identity(), TensorDataset(*masks(5)), FDRLoss(), 0.1),
            "Wrap it in a DataLoader",
        ),
        (lambda: calibrate_model(abs, [masks(5)], FDRLoss(), 0.1), "`nn.Module`"),
        (lambda: debias([0.1, 0.2], [0, 1], {"sex": ["f", "m"]}), "get_dummies"),
        (lambda: FDRLoss()(torch.ones(2, 2), torch.full((2, 2), 3.4)), "`preds` comes first"),
        (lambda: FDRLoss(thresholds="100"), "list of probabilities"),
        (lambda: debias([0.1, 0.2], [0, 1], pd.Series(["a", "b"])), "array of numbers"),
        (lambda: bounds.band_count(SelectiveLoss(), 0.1), "compute"),
        (lambda: LossCurves([-3, 3], [[1, 0]], scale="log-odds"), "also for logits"),
    ],
)
def test_plausible_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_probability_rule_is_not_wrapped_round_logits_in_silence():
    preds, target = masks(100)
    rule = calibrate(FNRLoss(from_logits=False)(preds.sigmoid(), target), 0.1)
    with pytest.raises(ValueError, match="for `wrap` inside the model"):
        rule.wrap(torch.nn.Identity())(preds)
    with pytest.warns(CalibrationWarning, match="on a real batch before exporting"):
        torch.export.export(rule.wrap(torch.nn.Identity()), (preds,), strict=False)
    wrapped = rule.wrap(torch.nn.Sigmoid())
    assert torch.equal(wrapped(preds), rule.predict(preds.sigmoid()))
    for strict in (False, True):
        assert torch.equal(torch.export.export(wrapped, (preds,), strict=strict).module()(preds), wrapped(preds))
