"""A device that lacks a dtype or an operation gets the CPU's result, bit for bit."""

import pytest
import torch
from torch import nn

from lightning_crc import (
    CustomLoss,
    FDRLoss,
    FNRLoss,
    IoULoss,
    LossCurves,
    SelectiveLoss,
    SelectiveOutcomes,
    SensitivityLoss,
    SpecificityLoss,
    Triage,
    bootstrap_beta,
    calibrate,
    debias,
    fit_erm,
)
from tests.devices.second_device import DEVICE, lacking
from tests.losses.cases import CASES, label_maps, labels, masks, values

pytestmark = pytest.mark.usefixtures("quiet")

LACKS = pytest.mark.parametrize(
    "lacks", [(torch.float64,), ("cumsum", "sort", "scatter_add", "amax", "exp", "gt", "mm")], ids=["dtype", "kernels"]
)
QUICK = {"n_bootstrap": 5, "progress": False}


def there(*tensors):
    return [tensor.to(DEVICE) for tensor in tensors]


def assert_same(outcome, expected):
    assert values(outcome).dtype == values(expected).dtype
    assert torch.equal(values(outcome).cpu(), values(expected))


@LACKS
@pytest.mark.parametrize("name", CASES)
def test_every_loss_is_measured_calibrated_and_applied_as_on_the_cpu(name, lacks):
    build, make = CASES[name]
    preds, target = make(40)
    outcome = build()(preds, target)
    expected = calibrate(outcome, 0.3, **QUICK)
    with lacking(*lacks):
        loss = build()
        loss.update(*there(preds[:25], target[:25]))
        loss.update(*there(preds[25:], target[25:]))
        assert_same(loss.compute(), outcome)
        assert calibrate(loss, 0.3, **QUICK) == expected
        assert repr(expected.evaluate(loss)) == repr(expected.evaluate(outcome))
        decisions = expected.wrap(nn.Identity())(preds.to(DEVICE))
    assert decisions.device == DEVICE
    assert torch.equal(decisions.cpu(), expected.predict(preds))


@LACKS
@pytest.mark.parametrize("method", ["proved", "monotone", "certified", "ltt", "crc", "crc-c", "erm"])
def test_every_method_calibrates_an_outcome_that_is_on_the_device(method, lacks):
    data = masks(60)
    kind = IoULoss if method == "erm" else FNRLoss
    outcome = kind(thresholds=21)(*there(*data))
    with lacking(*lacks):
        result = calibrate(outcome, 0.3, method=method, **QUICK)
    assert result == calibrate(kind(thresholds=21)(*data), 0.3, method=method, **QUICK)
    assert outcome.losses.device == DEVICE


@LACKS
@pytest.mark.parametrize("add", ["update", "forward"])
@pytest.mark.parametrize("name", ["fdr", "fnr-class-mean", "selective", "custom"])
def test_a_refusal_after_some_batches_neither_loses_nor_repeats_a_row(name, add, lacks):
    build, make = CASES[name]
    preds, target = make(12)
    unit = torch.arange(12) % 5
    loss = build()
    loss.update(*there(preds[:4], target[:4]), unit=unit[:4])
    with lacking(*lacks):
        getattr(loss, add)(*there(preds[4:8], target[4:8]), unit=unit[4:8])
    loss.update(*there(preds[8:], target[8:]), unit=unit[8:])
    assert_same(loss.compute(), build()(preds, target, unit=unit))


def test_a_loss_that_is_moved_keeps_its_float64_rows():
    preds, target = label_maps(8)
    build = CASES["fnr-class-mean"][0]
    loss = build()
    loss(preds[:4], target[:4])
    with lacking(torch.float64):
        loss.to(DEVICE).update(*there(preds[4:], target[4:]))
        assert_same(loss.compute(), build()(preds, target))
    assert loss.device == DEVICE


def test_a_capable_device_keeps_the_rows_and_the_outcome():
    loss = FNRLoss("multiclass", num_classes=3)
    loss.update(*there(*label_maps(4)))
    assert {run.device for run in loss.rows} == {loss.compute().losses.device} == {DEVICE}


def test_outcomes_are_built_and_split_by_hand():
    losses = torch.rand(6, 2)
    keep = torch.arange(6) < 3
    with lacking(torch.float64):
        curves = LossCurves([0.5, 1.0], losses.to(DEVICE)).select(keep.to(DEVICE))
        outcomes = SelectiveOutcomes(*there(losses[:, 0], keep)).select(keep.to(DEVICE))
    assert torch.equal(curves.losses, losses[:3].double())
    assert torch.equal(outcomes.confidence, losses[:3, 0].double())


@LACKS
def test_triage_answers_on_the_device(lacks):
    data = labels(90)
    triage = Triage(
        rule_out=calibrate(SensitivityLoss("multiclass")(*data), 0.2),
        rule_in=calibrate(SpecificityLoss("multiclass")(*data), 0.2),
    )
    with lacking(*lacks):
        answers = triage.predict(data[0].to(DEVICE))
        assert triage.evaluate(*there(*data)) == triage.evaluate(*data)
    assert answers.device == DEVICE
    assert torch.equal(answers.cpu(), triage.predict(data[0]))


@pytest.mark.parametrize("strict", [False, True])
def test_a_wrapped_model_exports_without_float64(strict):
    preds, target = labels(60)
    rule = calibrate(SelectiveLoss()(preds, target), 0.3, **QUICK)
    with lacking(torch.float64):
        exported = torch.export.export(rule.wrap(nn.Identity()), (preds.to(DEVICE),), strict=strict)
        decisions = exported.module()(preds.to(DEVICE))
    assert decisions.device == DEVICE
    assert torch.equal(decisions.cpu(), rule.predict(preds))


@LACKS
@pytest.mark.parametrize("link", ["identity", "logistic"])
def test_debiasing_is_fitted_and_applied_as_on_the_cpu(link, lacks):
    preds = torch.rand(80)
    target = (torch.rand(80) < preds).tolist()
    groups = {"all": [1.0] * 80, "even": torch.arange(80) % 2 == 0}
    expected = debias(preds, target, groups, link=link, **QUICK)
    with lacking(*lacks):
        assert debias(preds.to(DEVICE), target, groups, link=link, **QUICK) == expected
        corrected = expected.predict(preds.to(DEVICE), groups)
    assert corrected.device == DEVICE
    assert torch.equal(corrected.cpu(), expected.predict(preds, groups))


def test_a_users_code_may_hold_tensors_on_the_device():
    def results(device):
        weights = torch.tensor([0.3, 0.7], device=device)
        rows = data.to(device)
        loss = CustomLoss(lambda preds, _, cuts: (preds[..., None] > cuts).float().mT @ weights / 2, thresholds=5)
        return (
            loss(rows, rows).losses.tolist(),
            fit_erm(lambda theta, row: (weights * (theta - row) ** 2).sum(), rows, 2, **QUICK),
            bootstrap_beta(torch.mean, lambda mean, sample: (sample - mean) ** 2 @ weights, rows, **QUICK),
        )

    data = torch.randn(10, 2)
    with lacking(torch.float64):
        assert results(DEVICE) == results("cpu")


@pytest.mark.parametrize(
    ("error", "calls"),
    [
        (RuntimeError("mine"), 1),
        (torch.OutOfMemoryError("out of memory"), 1),
        (NotImplementedError("mine"), 2),
    ],
)
def test_a_users_error_and_running_out_of_memory_come_through(error, calls):
    seen = []

    def failing(preds, target, thresholds):
        seen.append(preds)
        raise error

    loss = CustomLoss(failing)
    with pytest.raises(type(error)) as caught:
        loss.update(*there(*masks(2)))
    assert caught.value is error
    assert len(seen) == calls
    assert not loss._is_on_host


def test_bad_input_gets_its_own_error():
    preds, target = masks(4)
    with lacking(torch.float64, "scatter_add"), pytest.raises(ValueError, match="NaN values"):
        FDRLoss()(*there(preds * torch.nan, target))
