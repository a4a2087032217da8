"""`weight=` in the callback, `calibrate_model` and `trainer.test` gives what `update(weight=)` gives."""

import warnings

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_crc import (
    CalibrationWarning,
    ConformalRiskControl,
    PrecisionLoss,
    SensitivityLoss,
    calibrate,
    calibrate_model,
    load_calibration,
)
from tests.callbacks.helpers import Model, dataset, trainer

ALPHA = 0.2


def weighted(n, seed=0):
    """The positives that the model tends to miss weigh most."""
    x, y, _ = dataset(n, seed).tensors
    return x, y, torch.where(x[:, 1] < 0, 1.0, 0.25)


def in_batches(*columns):
    return DataLoader(TensorDataset(*columns), 50)


def scores_of(model, x):
    with torch.no_grad():
        return model.cpu().eval()(x)


def by_update(model, x, y, weight):
    return calibrate(SensitivityLoss()(scores_of(model, x), y, weight=weight), ALPHA)


@pytest.mark.parametrize(("weight", "returns"), [(2, "none"), (-1, "none"), (lambda batch: batch[2], "tuple")])
def test_the_checkpoint_holds_the_weighted_threshold(tmp_path, weight, returns):
    x, y, w = weighted(400, 1)
    model = Model(returns)
    callback = ConformalRiskControl(SensitivityLoss(), ALPHA, weight=weight)
    run = trainer(tmp_path, [callback], max_epochs=1)
    run.fit(model, in_batches(*weighted(100)), in_batches(x, y, w))
    stored = load_calibration(run.checkpoint_callback.best_model_path)
    assert stored.cut == by_update(model, x, y, w).cut != by_update(model, x, y, None).cut
    assert "on trust" in stored.statement


class Plain(nn.Module):
    def forward(self, x, w=None):
        assert w is None, "the weights are no input"
        return 2 * x[:, 0] + x[:, 1]


@pytest.mark.parametrize(
    ("make_batch", "key"),
    [
        (lambda x, y, w: (x, y, w), 2),
        (lambda x, y, w: (x, w, y), 1),
        (lambda x, y, w: {"x": x, "y": y, "w": w}, "w"),
        (lambda x, y, w: {"x": x, "y": y, "meta": {"w": w.tolist()}}, "meta.w"),
    ],
)
def test_calibrate_model_takes_the_weights_for_neither_input_nor_labels(make_batch, key):
    x, y, w = weighted(400)
    result = calibrate_model(Plain(), [make_batch(x, y, w)], SensitivityLoss(), ALPHA, weight=key, progress=False)
    assert result.cut == by_update(Plain(), x, y, w).cut


def test_a_users_own_loss_is_weighted():
    def false_alarm(preds, target, thresholds):
        return ((preds[:, None] > thresholds) & (target[:, None] == 0)).float()

    x, y, w = weighted(400)
    result = calibrate_model(Plain(), [(x, y, w)], false_alarm, 0.1, weight=2, progress=False, n_bootstrap=20)
    assert result.mean_weight == pytest.approx(float(w.mean()))


def validated(tmp_path, **options):
    model = Model(norm=False)
    run = trainer(tmp_path, [ConformalRiskControl(SensitivityLoss(), ALPHA, **options)])
    run.validate(model, in_batches(*weighted(400)), verbose=False)
    return model, run


def weighted_share_missed(model, run, x, y, w):
    flagged = run.callbacks[0].calibration.predict(scores_of(model, x))
    missed = sum(weight for label, flag, weight in zip(y, flagged, w, strict=True) if label and not flag)
    return float(missed / w[y == 1].sum())


def test_the_test_risk_is_weighted(tmp_path):
    model, run = validated(tmp_path, weight=2)
    x, y, w = weighted(400, 5)
    run.test(model, in_batches(x, y, w), verbose=False)
    logged = run.callback_metrics["crc/sensitivity/test_risk"].item()
    assert logged == pytest.approx(weighted_share_missed(model, run, x, y, w), abs=1e-6)


def test_test_data_without_weights_counts_alike_and_says_so(tmp_path):
    model, run = validated(tmp_path, weight=2)
    x, y, w = weighted(400, 5)
    with pytest.warns(CalibrationWarning, match="no weights were found in the test batches"):
        run.test(model, in_batches(x, y), verbose=False)
    logged = run.callback_metrics["crc/sensitivity/test_risk"].item()
    assert logged == pytest.approx(weighted_share_missed(model, run, x, y, torch.ones_like(w)), abs=1e-6)
    run.test(model, in_batches(x, y, torch.ones_like(w)), verbose=False)  # As advised, and without a warning.


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        ("w", "`weight='w'` is not in a batch"),
        (lambda batch: batch[2] * 3, r"must lie in \[0, 1\]"),
        (lambda batch: batch[2][:-1], "one number for each"),
        (lambda batch: None, "gives None"),
    ],
)
def test_bad_weights_stop_a_run_before_it_trains(tmp_path, weight, message):
    run = trainer(tmp_path, [ConformalRiskControl(SensitivityLoss(), ALPHA, weight=weight)])
    with pytest.raises(ValueError, match=message):
        run.fit(Model(), in_batches(*weighted(100)), in_batches(*weighted(400, 1)))
    assert run.global_step == 0


def test_a_loss_without_weights_is_refused_at_once():
    with pytest.raises(ValueError, match="`prevalence=`"):
        ConformalRiskControl(PrecisionLoss(), ALPHA, weight="w")
    with pytest.raises(ValueError, match="`prevalence=`"):
        calibrate_model(Plain(), None, PrecisionLoss(), ALPHA, weight="w")


def test_a_run_resumed_with_weights_calibrates_its_best_file_again(tmp_path):
    x, y, w = weighted(400, 1)

    def fit(epochs, ckpt_path=None, **options):
        best = ModelCheckpoint(tmp_path, monitor="epoch_number", mode="min", save_last=True)
        callback = ConformalRiskControl(SensitivityLoss(), ALPHA, dataloader=in_batches(x, y, w), **options)
        run = trainer(tmp_path, [best, callback], max_epochs=epochs)
        run.fit(Model(), in_batches(*weighted(100)), in_batches(*weighted(50, 2)), ckpt_path=ckpt_path)
        return best

    first = fit(1)
    assert load_calibration(first.best_model_path).mean_weight is None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        second = fit(2, first.last_model_path, weight=2)
    assert second.best_model_path == first.best_model_path
    assert load_calibration(second.best_model_path).mean_weight == pytest.approx(float(w[y == 1].mean()))
