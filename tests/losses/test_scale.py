"""The quick paths decide as the plain ones, and large inputs are worked through in parts."""

import re

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import lightning_crc as crc
from lightning_crc.functional import audit, grid, limits
from lightning_crc.functional.scores import class_log_odds, rough_log_odds
from lightning_crc.losses import metric
from tests.losses.cases import CASES, label_maps, labels, masks, values

pytestmark = pytest.mark.usefixtures("quiet")


@given(
    st.integers(0, 999), st.sampled_from([2, 3, 19, 300]), st.sampled_from([0.01, 1, 8, 40]), st.sampled_from([0, 1e4])
)
def test_float32_settles_the_bins_of_float64(seed, classes, spread, shift):
    logits = torch.randn(2, classes, 20_000 // classes, generator=torch.Generator().manual_seed(seed)) * spread + shift
    logits[0] = (logits[0] * 32).round() / 32  # Ties, and with two classes scores on the edges of bins.
    exact, (rough, error) = class_log_odds(logits), rough_log_odds(logits)
    assert ((rough - exact).abs() * (exact.abs() <= 33)).max() < error / 1.5
    default = grid.make_grid(None, "log-odds", "last")
    assert torch.equal(default.softmax_bins(logits, float(logits.abs().max())), default.bins(exact))


@pytest.mark.parametrize("name", CASES)
def test_the_path_that_never_reads_gives_the_same(name, monkeypatch):
    preds, target = CASES[name][1](40)
    preds = (preds * 48).round() / 4
    expected = values(CASES[name][0]()(preds, target))
    for module in (audit, grid):
        monkeypatch.setattr(module, "is_free_to_read", lambda _: False)
    assert torch.equal(values(CASES[name][0]()(preds, target)), expected)


@pytest.mark.parametrize("name", CASES)
def test_joining_runs_into_blocks_changes_nothing(name, monkeypatch):
    batch, loss = CASES[name][1](40), CASES[name][0]()
    expected = values(CASES[name][0]()(*batch))
    monkeypatch.setattr(metric, "_RUNS", 3)
    for number, part in enumerate(zip(*(one.split(3) for one in batch), strict=True)):
        (loss if number % 3 else loss.update)(*part)
    assert torch.equal(values(loss.compute()), expected)


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.dtype == torch.float64:
            self.size = max(self.size, result.numel())
        return result


@pytest.mark.parametrize(
    ("kind", "make"),
    [
        (lambda: crc.FNRLoss("multiclass", num_classes=3), label_maps),
        (crc.SelectiveLoss, label_maps),
        (crc.SelectiveLoss, labels),
        (crc.MiscoverageLoss, labels),
    ],
)
def test_predict_works_in_parts(kind, make, monkeypatch):
    preds, target = make(60)
    rule = crc.calibrate(kind()(preds, target), 0.1, method="proved")
    expected = rule.predict(preds)
    monkeypatch.setattr(limits, "CPU_CHUNK", 10)
    monkeypatch.setattr(limits, "ACCELERATOR_CHUNK", 10)
    with Largest() as largest:
        assert torch.equal(rule.predict(preds), expected)
    assert 0 < largest.size <= 10


@pytest.mark.parametrize("classes", [1, 3, 20])
def test_each_piece_of_advice_about_size_helps(classes, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LOSS_VALUES", 40_000)
    preds, target = (part.expand(-1, classes, -1, -1) for part in masks(100 if classes == 1 else 30))
    settings = {} if classes == 1 else {"task": "multilabel", "num_classes": classes}
    with pytest.raises(ValueError, match="above the limit") as error:
        crc.FDRLoss(**settings).update(preds, target)
    advice = dict(re.findall(r"`(\w+)=(\w+)`", str(error.value)))
    assert list(advice) == ["thresholds", "per_class"][: 1 + (classes > 1)]
    for name, value in advice.items():
        loss = crc.FNRLoss(**settings, **{name: int(value) if value.isdigit() else False})
        assert len(loss(preds, target).losses) == len(preds)


def test_a_label_beyond_32_bits_is_not_taken_for_a_valid_one():
    preds, target = masks(4)
    with pytest.raises(ValueError, match="only 0 and 1"):
        crc.FDRLoss()(preds, target << 32)
