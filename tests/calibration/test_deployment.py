import copy
import dataclasses
import json
import math

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_crc import (
    Calibration,
    CalibrationWarning,
    CheckpointError,
    CustomLoss,
    FDRLoss,
    FNRLoss,
    LossCurves,
    SelectiveLoss,
    SelectiveOutcomes,
    SensitivityLoss,
    calibrate,
    calibrate_model,
)
from tests.losses.cases import CASES, false_alarm_share, labels, masks

pytestmark = pytest.mark.usefixtures("quiet")


class Doubler(nn.Module):
    """A model whose outputs are exact in every runtime, so that any difference is the rule's."""

    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(2.0))

    def forward(self, x):
        return x * self.gain


def calibrated(name, n=150):
    inputs, target = CASES[name][1](n)
    return calibrate_model(Doubler(), [(inputs, target)], CASES[name][0](), 0.1, n_bootstrap=20), inputs


@pytest.mark.parametrize(
    "name", ["fdr", "fdr-multiclass", "dice-multilabel", "selective", "selective-binary", "miscoverage"]
)
def test_exported_models_decide_alike_at_any_batch_size(name, tmp_path):
    calibration, inputs = calibrated(name)
    inputs = inputs.contiguous()
    inputs.view(150, -1)[:2, 0] = torch.tensor([math.inf, -math.inf])
    wrapped, expected = calibration.wrap(Doubler()), calibration.predict(inputs * 2)
    assert len(expected.unique()) > 1
    shapes = ({0: torch.export.Dim("batch")},)
    exported = torch.export.export(wrapped, (inputs[:4],), dynamic_shapes=shapes).module()
    torch.onnx.export(wrapped, (inputs[:4],), tmp_path / "rule.onnx", dynamic_shapes=shapes, dynamo=True, verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "rule.onnx")
    for size in (1, 7, 150):
        assert torch.equal(exported(inputs[:size]), expected[:size])
        assert np.array_equal(session.run(None, {"x": inputs[:size].numpy()})[0], expected[:size])
    if calibration.rule == "selective":
        inputs.view(150, -1)[:, -1] = math.nan
        assert (session.run(None, {"x": inputs.numpy()})[0] == -1).all()


def test_half_precision_does_not_round_the_threshold():
    cut = 1 + 2**-10 - 2**-13  # float16 rounds it up to the next score.
    curves = LossCurves([torch.tensor(cut).double().sigmoid(), 1], [[0, 0]] * 20, scale="log-odds")
    wrapped = calibrate(curves, 0.1).wrap(nn.Identity()).half()
    assert wrapped(torch.tensor([1, 1 + 2**-10]).half()).tolist() == [False, True]


def test_flag_all_flags_a_logit_of_minus_infinity():
    rule = calibrate(FNRLoss()(torch.full((20, 2), -math.inf), torch.ones(20, 2)), 0.1)
    assert (rule.threshold, rule.status) == (-math.inf, "vacuous")
    assert Calibration.from_json(rule.to_json()).predict(torch.tensor([[-math.inf]])).item()


def test_a_float64_threshold_splits_float64_ties():
    confidence = np.repeat([0.9, 0.7], 50)
    rule = calibrate(SelectiveOutcomes(confidence, confidence > 0.8), 0.1)
    assert (confidence > rule.threshold).sum() == 50
    assert (rule.predict(np.stack([confidence, 1 - confidence], 1)) >= 0).sum() == 50
    with pytest.raises(ValueError, match="confidences already"):
        rule.predict(confidence)


@pytest.mark.parametrize("name", CASES)
def test_json_round_trips_and_the_record_is_immutable(name):
    calibration, inputs = calibrated(name)
    text = calibration.to_json()
    json.loads(text, parse_constant=pytest.fail)
    restored = Calibration.from_json(text.encode("utf-16"))
    assert restored == calibration == copy.deepcopy(calibration)
    assert torch.equal(restored.predict(inputs), calibration.predict(inputs))
    assert restored.plot()[1].lines
    with pytest.raises(dataclasses.FrozenInstanceError):
        restored.threshold = 0.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "newer.*Upgrade"),
        ({"version": "1"}, "no valid format version"),
        ({"kind": "multigroup"}, "of kind"),
        ({"threshold": 0.123}, "disagree"),
        ({"cut": math.nan}, "`cut` cannot be"),
        ({"cut": "__import__('os')"}, "`cut` cannot be"),
        ({"cut": [0.1, 0.2]}, "one for each class"),
        ({"method": "magic"}, "`method` cannot be"),
        ({"alpha": 7}, "out of range"),
        ({"n": 0}, "below 1"),
        ({"n": True}, "`n` cannot be"),
        ({"_decide": "print"}, "should not have"),
    ],
)
def test_a_changed_record_is_refused(change, message):
    stored = json.loads(calibrated("fdr")[0].to_json())
    with pytest.raises(CheckpointError, match=message):
        Calibration.from_json(json.dumps(stored | change))


def test_predict_and_wrap_notice_misuse():
    selective, inputs = calibrated("selective")
    with pytest.raises(ValueError, match="3 entries in dimension 1"):
        selective.predict(inputs[:, :2])
    with pytest.raises(ValueError, match="450 NaN"):
        selective.predict(inputs * math.nan)
    with pytest.warns(CalibrationWarning, match="pass the logits"):
        selective.predict(inputs.softmax(1))
    with pytest.warns(CalibrationWarning, match="other weights"):
        selective.wrap(nn.Linear(3, 3))
    preds, target = masks(50)
    with pytest.raises(ValueError, match="from_logits=False"):
        calibrate(FDRLoss(from_logits=False)(preds.sigmoid(), target), 0.1).predict(preds)
    with pytest.raises(CheckpointError, match="not JSON"):
        Calibration.from_json("calibration.json")


class AnyPixel(CustomLoss):
    def losses(self, preds, target, thresholds):
        return (preds.flatten(1).amax(1, keepdim=True) > thresholds) & (target.flatten(1)[:, :1] == 0)

    def decide(self, preds, threshold):
        return preds.flatten(1).amax(1) > threshold


def test_a_users_own_decision_is_applied_and_never_stored():
    preds, target = masks(200)
    rule = calibrate(AnyPixel()(preds, target), 0.1)
    assert (rule.predict(preds) & (target[:, 0, 0, 0] == 0)).double().mean() == rule.empirical_risk
    restored = Calibration.from_json(rule.to_json())
    with pytest.raises(ValueError, match="`loss=`"):
        restored.predict(preds)
    assert torch.equal(restored.predict(preds, loss=AnyPixel()), rule.predict(preds))


def test_calibrate_model_measures_in_eval_mode_and_leaves_no_trace(capsys):
    model = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(), nn.Identity().eval())
    inputs, target = labels(100)
    loader, loss = DataLoader(TensorDataset(inputs, target), 16, shuffle=True), SelectiveLoss()
    before, state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    result = calibrate_model(model, loader, loss, 0.1)
    assert "Calibrating" in capsys.readouterr().err
    assert [part.training for part in model] == [True, True, False]
    assert torch.equal(state, torch.get_rng_state())
    assert not loss.rows
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    expected = calibrate(SelectiveLoss()(model.eval()(inputs), target), 0.1)
    assert dataclasses.replace(result, fingerprint=None) == expected


def test_calibrate_model_reads_dicts_functions_and_extract():
    preds, target = masks(60)
    expected = calibrate(CustomLoss(false_alarm_share)(preds, target), 0.1).threshold
    assert (
        calibrate_model(nn.Identity(), [{"image": preds, "mask": target}], false_alarm_share, 0.1).threshold == expected
    )
    odd = [{"image": preds, "mask": target, "label": 3}]
    with pytest.raises(ValueError, match="`extract=`"):
        calibrate_model(nn.Identity(), odd, false_alarm_share, 0.1)
    result = calibrate_model(
        nn.Identity(), odd, false_alarm_share, 0.1, extract=lambda m, b, _: (m(b["image"]), b["mask"])
    )
    assert result.threshold == expected


def test_a_small_batch_of_probabilities_is_not_taken_for_logits_in_silence():
    logits = torch.linspace(-4, 4, 200)
    rule = calibrate(SensitivityLoss()(logits, logits > -1), 0.1)
    with pytest.warns(CalibrationWarning, match="pass the logits"):
        rule.predict(logits[::8].sigmoid())


def test_the_printed_cost_is_of_the_controlled_classes_alone():
    labels = (torch.arange(8) % 4).clamp(max=2).expand(30, 8)
    clarity = torch.linspace(1, 8, 30)[:, None, None]
    logits = clarity * torch.nn.functional.one_hot(labels).movedim(-1, 1)
    rule = calibrate(FNRLoss("multiclass", num_classes=3, classes=[1, 2])(logits, labels), 0.1)
    _, first, second = rule.predict(logits).float().mean((0, 2))
    assert f": {first:.1%} to {second:.1%} is flagged" in str(rule)
