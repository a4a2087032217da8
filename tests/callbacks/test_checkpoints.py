"""A checkpoint holds the calibration of its own weights, or the reason why it has none."""

import itertools
import os
from argparse import Namespace
from fractions import Fraction

import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.plugins import AsyncCheckpointIO

from lightning_crc import (
    CalibrationWarning,
    CheckpointError,
    ConformalRiskControl,
    FDRLoss,
    IoULoss,
    load_calibration,
    save_calibration,
)
from lightning_crc.callbacks import saved_files
from tests.callbacks.helpers import KEY, Model, dataset, essence, loader, trainer

VALIDATION = dataset(20, 1)


def fit(folder, job, callbacks, model=None, **settings):
    model, run = job.model() if model is None else model, trainer(folder, callbacks, **settings)
    run.fit(model, loader(16), loader(20, 1))
    return run, model


@pytest.mark.parametrize("sanity", [0, 2, -1])
def test_each_epoch_counts_only_its_own_examples(job, sanity, tmp_path):
    callback, saver = job.callback(), ModelCheckpoint(tmp_path, save_top_k=-1)
    _, model = fit(tmp_path, job, [callback, saver], num_sanity_val_steps=sanity)
    assert callback.calibration.n == 20
    assert callback.calibration.guarantee == "estimated"
    assert essence(callback.calibration) == job.expected(model.state_dict(), VALIDATION)
    assert [job.check_file(path, VALIDATION) for path in tmp_path.glob("*.ckpt")] == [True] * 3


@pytest.mark.parametrize("save_last", [True, "link"])
@pytest.mark.parametrize("own_split", [False, True])
def test_best_second_and_last_each_have_their_own(job, save_last, own_split, tmp_path):
    callback = job.callback(dataloader=loader(30, 2) if own_split else None)
    saver = ModelCheckpoint(tmp_path, monitor="epoch_number", save_top_k=2, save_last=save_last)
    _, model = fit(tmp_path, job, [saver, callback])
    data = dataset(30, 2) if own_split else VALIDATION
    assert "epoch=0" in saver.best_model_path
    assert [job.check_file(path, data) for path in tmp_path.glob("*.ckpt")] == [True] * 3
    assert os.path.islink(saver.last_model_path) == (save_last == "link")
    assert load_calibration(saver.best_model_path).guarantee == ("estimated" if own_split else "approximate")
    assert essence(callback.calibration) == job.expected(model.state_dict(), data)


@pytest.mark.parametrize(
    ("saving", "validating", "calibrated"),
    [
        ({"every_n_train_steps": 3}, {}, 1),
        ({"every_n_train_steps": 2}, {"val_check_interval": 2}, 1),
        ({}, {"val_check_interval": 0.5}, 6),
        ({"save_on_train_epoch_end": True}, {"check_val_every_n_epoch": 2}, 2),
        ({"save_on_train_epoch_end": True}, {"check_val_every_n_epoch": 9, "num_sanity_val_steps": 0}, 1),
    ],
)
def test_saves_between_validations_are_never_stale(job, saving, validating, calibrated, tmp_path):
    saver = ModelCheckpoint(tmp_path, save_top_k=-1, **saving)
    fit(tmp_path, job, [job.callback(), saver], **validating)
    assert sum(job.check_file(path, VALIDATION, required=False) for path in tmp_path.glob("*.ckpt")) == calibrated
    job.check_file(saver.best_model_path, VALIDATION)


@pytest.mark.parametrize(
    ("weights_only", "asynchronous", "remote", "own_split"), list(itertools.product([False, True], repeat=4))
)
def test_ways_of_writing_in_combination(job, weights_only, asynchronous, remote, own_split, tmp_path):
    saver = ModelCheckpoint(f"memory:/{tmp_path}" if remote else tmp_path, save_weights_only=weights_only)
    callback = job.callback(dataloader=loader(20, 1) if own_split else None)
    fit(tmp_path, job, [callback, saver], plugins=[AsyncCheckpointIO()] if asynchronous else None, max_epochs=2)
    job.check_file(saver.best_model_path, VALIDATION)


@pytest.mark.parametrize("weights_only", [False, True])
def test_saving_by_hand_after_fit(job, weights_only, tmp_path):
    callback = job.callback()
    run, model = fit(tmp_path, job, [callback], enable_checkpointing=False, max_steps=6)
    run.save_checkpoint(tmp_path / "final.ckpt", weights_only=weights_only)
    job.check_file(tmp_path / "final.ckpt", VALIDATION)
    assert load_calibration(tmp_path / "final.ckpt") == callback.calibration
    with torch.no_grad():
        model.weight += 1
    run.save_checkpoint(tmp_path / "changed.ckpt", weights_only=weights_only)
    assert not job.check_file(tmp_path / "changed.ckpt", VALIDATION, required=False)


@pytest.mark.parametrize("averaging", ["ema", "ema each epoch", "swa", "swa without norm"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("weights_only", [False, True])
def test_weight_averaging(job, averaging, order, weights_only, tmp_path):
    averager = StochasticWeightAveraging(0.2, swa_epoch_start=2)
    if averaging.startswith("ema"):
        averager = EMAWeightAveraging(decay=0.8, update_starting_at_epoch=0 if "epoch" in averaging else None)
    callback = job.callback()
    saver = ModelCheckpoint(tmp_path, save_weights_only=weights_only, save_last=True, monitor="epoch_number")
    model = job.model(norm="without" not in averaging)
    fit(tmp_path, job, [*[callback, averager][::order], saver], model, max_epochs=4)
    job.check_file(saver.best_model_path, VALIDATION)
    job.check_file(saver.last_model_path, VALIDATION)
    assert essence(callback.calibration) == job.expected(model.state_dict(), VALIDATION)


@pytest.mark.parametrize("whole", [True, False])
def test_compiled_models_load_eagerly(job, whole, tmp_path):
    model, saver = job.model(returns="quiet"), ModelCheckpoint(tmp_path)
    if whole:
        model = torch.compile(model, backend="eager")
    else:
        model.norm = torch.compile(model.norm, backend="eager")
    fit(tmp_path, job, [job.callback(dataloader=loader(20, 1)), saver], model, max_epochs=1)
    job.check_file(saver.best_model_path, VALIDATION)
    checkpoint = torch.load(saver.best_model_path, weights_only=True)
    assert whole or any("_orig_mod" in key for key in checkpoint["state_dict"])
    checkpoint["state_dict"] = {key.replace("_orig_mod.", ""): value for key, value in checkpoint["state_dict"].items()}
    torch.save(checkpoint, tmp_path / "eager.ckpt")
    job.check_file(tmp_path / "eager.ckpt", VALIDATION)


@pytest.mark.parametrize("precision", ["bf16-true", "64-true"])
def test_true_precision(job, precision, tmp_path):
    saver = ModelCheckpoint(tmp_path)
    fit(tmp_path, job, [job.callback(dataloader=loader(20, 1)), saver], precision=precision)
    job.check_file(saver.best_model_path, VALIDATION)


@pytest.mark.usefixtures("quiet")
def test_several_callbacks_get_distinct_names(tmp_path):
    shared = FDRLoss()
    callbacks = [ConformalRiskControl(shared, 0.1), ConformalRiskControl(shared, 0.3), ConformalRiskControl(IoULoss())]
    run = trainer(tmp_path, callbacks, max_epochs=1)
    run.fit(Model(), loader(16), loader(20, 1))
    path = run.checkpoint_callback.best_model_path
    stored = [load_calibration(path, name=name) for name in ("fdr_0.1", "fdr_0.3", "iou")]
    assert stored == [callback.calibration for callback in callbacks]
    assert [(one.alpha, one.n) for one in stored] == [(0.1, 20), (0.3, 20), (None, 20)]
    twins = [ConformalRiskControl(shared, 0.1, name="same"), ConformalRiskControl(IoULoss(), name="same")]
    with pytest.raises(Exception, match="Two callbacks are named 'same'"):
        trainer(tmp_path, twins).fit(Model(), loader(16), loader(20, 1))


class WithObjects(Model):
    def __init__(self, **settings):
        super().__init__(**settings)
        self.save_hyperparameters(Namespace(rate=Fraction(1, 3)))


@pytest.mark.parametrize("weights_only", [True, False])
def test_a_file_with_pickled_hyperparameters_is_completed(job, weights_only, tmp_path):
    callback = job.callback(dataloader=loader(20, 1), weights_only=weights_only)
    run, _ = fit(tmp_path, job, [callback], job.model(WithObjects))
    path = run.checkpoint_callback.best_model_path
    assert load_calibration(path) == load_calibration(path, weights_only=False) == callback.calibration
    assert torch.load(path, weights_only=False)["hyper_parameters"]["rate"] == Fraction(1, 3)


def test_a_failed_rewrite_is_a_warning(job, tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(saved_files, "set_entry", full_disk)
    callback = job.callback(dataloader=loader(20, 1))
    with pytest.warns(CalibrationWarning, match="left without a calibration.*No space"):
        run, model = fit(tmp_path, job, [callback])
    path = run.checkpoint_callback.best_model_path
    assert torch.equal(Model.load_from_checkpoint(path).weight, model.weight)
    save_calibration(callback.calibration, path)
    job.check_file(path, VALIDATION)


class Diverges(Model):
    def validation_step(self, batch, batch_idx):
        preds, *rest = super().validation_step(batch, batch_idx)
        return preds * (torch.nan if self.current_epoch >= 2 else 1), *rest


def test_a_late_failure_costs_no_weights(job, tmp_path):
    callback, files = job.callback(), []
    for name, callbacks in {"with": [callback], "without": []}.items():
        torch.manual_seed(0)
        with (
            pytest.warns(CalibrationWarning, match=r"epoch 2 \(training goes on\).*NaN")
            if callbacks
            else torch.enable_grad()
        ):
            run, _ = fit(tmp_path / name, job, callbacks, job.model(Diverges))
        files.append(run.checkpoint_callback.best_model_path)
    first, second = (torch.load(path, weights_only=True) for path in files)
    assert first.keys() - second.keys() == {KEY}
    torch.testing.assert_close(first["state_dict"], second["state_dict"], rtol=0, atol=0)
    assert callback.calibration is None
    with pytest.raises(CheckpointError, match=r"Reason: Calibration failed.*20 .*NaN"):
        load_calibration(files[0])


def test_the_file_loads_where_this_package_is_absent(job, tmp_path):
    run, _ = fit(tmp_path, job, [job.callback()], max_epochs=1)
    path = run.checkpoint_callback.best_model_path
    assert not torch.serialization.get_unsafe_globals_in_checkpoint(path)
    assert torch.load(path, weights_only=True)[KEY]["version"] == 3
