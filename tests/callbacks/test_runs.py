"""Ways of running a Trainer, and of giving it data."""

import copy
import dataclasses
import gc
import multiprocessing
import random
import warnings
import weakref

import lightning.pytorch as pl
import numpy as np
import pytest
import pytorch_lightning
import torch
from hydra.utils import instantiate
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.tuner import Tuner
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from omegaconf import OmegaConf
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MeanMetric

from lightning_crc import (
    CalibrationWarning,
    ConformalRiskControl,
    MultigroupDebias,
    SelectiveLoss,
    load_calibration,
    save_calibration,
)
from lightning_crc.callbacks import risk_control
from lightning_crc.callbacks.joining import Measurement
from lightning_crc.losses.table import Table
from tests.callbacks.helpers import KEY, Model, Network, dataset, essence, loader, trainer

VALIDATION = dataset(20, 1)


def batches(job, n=20, seed=1):
    return DataLoader(TensorDataset(*dataset(n, seed).tensors[: job.width]), 4)


def test_resuming_and_fitting_twice_equal_an_unbroken_run(job, tmp_path):
    def model():
        made = job.model()
        made.dropout = torch.nn.Identity()
        return made

    unbroken, again = job.callback(), job.callback()
    trainer(tmp_path, [unbroken]).fit(model(), loader(16), loader(20, 1))
    first, shared = trainer(tmp_path, [again], max_epochs=1), model()
    first.fit(shared, loader(16), loader(7, 5))
    path = first.checkpoint_callback.best_model_path
    resumed = job.callback()
    trainer(tmp_path / "resumed", [resumed]).fit(model(), loader(16), loader(20, 1), ckpt_path=path)
    first.fit_loop.max_epochs = 3
    first.fit(shared, loader(16), loader(20, 1))
    assert resumed.calibration == again.calibration == unbroken.calibration


@pytest.mark.parametrize("tool", ["lr_find", "scale_batch_size"])
def test_the_tuner_leaves_nothing_behind(job, tool, tmp_path):
    class Tunable(Model):
        lr, batch_size = 0.1, 4

        def train_dataloader(self):
            return loader(16, batch_size=self.batch_size)

        def val_dataloader(self):
            return loader(20, 1)

    callback, model = job.callback(), job.model(Tunable)
    run = trainer(tmp_path, [callback])
    getattr(Tuner(run), tool)(model, **({"num_training": 12} if tool == "lr_find" else {"max_trials": 2}))
    assert callback.calibration is None
    run.fit(model)
    job.check_file(run.checkpoint_callback.best_model_path, VALIDATION)
    assert essence(callback.calibration) == job.expected(model.state_dict(), VALIDATION)


@pytest.mark.parametrize("limit", [{"fast_dev_run": True}, {"limit_val_batches": 1}])
def test_a_limit_gives_the_true_n_with_a_warning(job, limit, tmp_path):
    callback = job.callback()
    with pytest.warns(CalibrationWarning, match=f"'{job.name}': Only 1 of 5 batches"):
        trainer(tmp_path, [callback], **limit).fit(job.model(), loader(16), loader(20, 1))
    assert callback.calibration.n == 4


@pytest.mark.parametrize("steps", [4, 6])
def test_dataloader_idx_picks_the_loader(job, steps, tmp_path):
    callback, model = job.callback(dataloader_idx=1), job.model()
    trainer(tmp_path, [callback], max_steps=steps).fit(model, loader(16), [loader(5, 1), loader(7, 2)])
    assert essence(callback.calibration) == job.expected(model.state_dict(), dataset(7, 2))


@pytest.mark.parametrize(
    ("options", "validation", "settings", "message"),
    [
        ({"dataloader_idx": 2}, [loader(5), loader(7)], {}, "`dataloader_idx=2` does not exist"),
        ({"dataloader_idx": 1}, loader(5), {"num_sanity_val_steps": 0, "check_val_every_n_epoch": 2}, "does not exist"),
        ({}, None, {}, "validation will not run"),
        ({}, loader(5), {"limit_val_batches": 0}, "validation will not run"),
        ({}, loader(0), {}, "is empty"),
        ({"dataloader": [torch.ones(3)]}, None, {}, "Cannot tell the inputs"),
    ],
)
def test_wrong_wiring_is_refused_before_training(job, options, validation, settings, message, tmp_path):
    run, model = trainer(tmp_path, [job.callback(**options)], **settings), job.model()
    if "dataloader" in options:
        model.validation_step = lambda *args: None
    with pytest.raises(MisconfigurationException, match=message):
        run.fit(model, loader(16), validation)
    assert run.global_step == 0


@pytest.mark.parametrize("returns", ["dict", "scalar", "none"])
@pytest.mark.parametrize("keys", [False, True])
def test_outputs_come_from_the_step_or_the_model(job, returns, keys, tmp_path):
    class FromDicts(Model):
        def validation_step(self, batch, batch_idx):
            return super().validation_step(list(batch.values()), batch_idx)

    data = [dict(zip(("image", "label", "groups"), batch, strict=False)) for batch in batches(job)]
    callback, model = job.callback(), job.model(FromDicts if keys else Model, returns=returns)
    trainer(tmp_path, [callback], max_steps=6).fit(model, loader(16), DataLoader(data, None) if keys else batches(job))
    assert essence(callback.calibration) == job.expected(model.state_dict(), VALIDATION)


def test_an_unreadable_batch_fails_the_sanity_check_and_extract_cures_it(job, tmp_path):
    data = DataLoader(TensorDataset(*VALIDATION.tensors, torch.arange(20)), 4)
    run = trainer(tmp_path, [job.callback()])
    with pytest.raises(MisconfigurationException, match=r"Return \(preds, target.*`extract=`"):
        run.fit(job.model(returns="none"), loader(16), data)
    assert run.global_step == 0
    callback = job.callback(extract=lambda module, batch, outputs: (module(batch[0]), *batch[1 : job.width]))
    model = job.model(returns="none")
    trainer(tmp_path, [callback], max_steps=6).fit(model, loader(16), data)
    assert essence(callback.calibration) == job.expected(model.state_dict(), VALIDATION)


def test_bad_values_fail_the_sanity_check(job, tmp_path):
    x, y, groups = VALIDATION.tensors
    run = trainer(tmp_path, [job.callback()])
    with pytest.raises(ValueError, match=r"such as 255|only 0 and 1"):
        run.fit(job.model(), loader(16), DataLoader(TensorDataset(x, y * 255, groups * 255), 4))
    assert run.global_step == 0


def test_a_model_call_runs_under_the_trainers_precision(job, tmp_path):
    class Mixed(Model):
        def forward(self, x):
            return torch.nn.functional.linear(x, self.weight[None])[:, 0]

    results = []
    for returns, own, precision in [
        ("tuple", 0, "bf16-mixed"),
        ("none", 0, "bf16-mixed"),
        ("none", 1, "bf16-mixed"),
        ("none", 0, 32),
    ]:
        callback = job.callback(dataloader=batches(job) if own else None)
        trainer(tmp_path, [callback], precision=precision).validate(
            job.model(Mixed, returns=returns), batches(job), verbose=False
        )
        results.append(callback.calibration)
    assert results[0] == results[1] == results[2] != results[3]


@pytest.mark.parametrize("source", ["step", "model", "own split"])
def test_training_is_not_disturbed(job, source, tmp_path):
    class Noisy(Model):
        def __init__(self, **settings):
            super().__init__(**settings)
            self.seen, self.mean = [], MeanMetric()

        def forward(self, x):
            return super().forward(x) + 0.01 * (torch.randn(()) + random.random() + np.random.rand())

        def validation_step(self, batch, batch_idx):
            self.seen.append(batch_idx)
            self.mean.update(batch[1])
            return super().validation_step(batch, batch_idx)

    def run(with_callback):
        random.seed(0), np.random.seed(0), torch.manual_seed(0)
        generator = torch.Generator().manual_seed(0)
        own = loader(9, 3, shuffle=True, generator=generator) if source == "own split" else None
        model = job.model(Noisy, returns="none" if source == "model" else "tuple")
        callbacks = [job.callback(dataloader=own)] if with_callback else []
        saver = ModelCheckpoint(tmp_path / str(with_callback), every_n_train_steps=3, save_top_k=-1)
        fitted = trainer(tmp_path, [*callbacks, saver], max_steps=10)
        fitted.fit(model, loader(16, shuffle=True, generator=generator), batches(job))
        after = [model.seen, model.training, model.device, float(model.mean.weight), random.random(), np.random.rand()]
        return model.state_dict(), [*after, torch.rand(()).item()]

    (plain, plain_after), (calibrated, calibrated_after) = run(False), run(True)
    torch.testing.assert_close(calibrated, plain, rtol=0, atol=0)
    assert calibrated_after == plain_after


@pytest.mark.parametrize("use", ["pick the best", "stop training", "steer the learning rate"])
def test_reusing_the_validation_set_is_said_once_and_stored(job, use, tmp_path):
    class Plateau(Model):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)
            return {"optimizer": optimizer, "lr_scheduler": scheduler, "monitor": "epoch_number"}

    extra = {
        "pick the best": [ModelCheckpoint(monitor="epoch_number")],
        "stop training": [EarlyStopping("epoch_number")],
    }
    run = trainer(tmp_path, [job.callback(), *extra.get(use, [])])
    with pytest.warns(CalibrationWarning) as caught:
        run.fit(job.model(Model if use in extra else Plateau), loader(16), loader(20, 1))
    assert sum("only approximate" in str(one.message) for one in caught) == 1
    path, later = run.checkpoint_callback.best_model_path, job.callback()
    assert load_calibration(path).guarantee == "approximate"
    assert use in load_calibration(path).statement
    trainer(tmp_path, [later]).validate(job.model(), loader(20, 1), ckpt_path=path, verbose=False)
    assert later.calibration.guarantee == "approximate"


@pytest.mark.parametrize("own_split", [False, True])
def test_validate_calibrates_an_old_checkpoint(job, own_split, tmp_path):
    plain = trainer(tmp_path, [])
    plain.fit(job.model(), loader(16), loader(5))
    path, callback = (
        plain.checkpoint_callback.best_model_path,
        job.callback(dataloader=loader(20, 1) if own_split else None),
    )
    run = trainer(tmp_path, [callback])
    run.validate(job.model(), loader(5) if own_split else loader(20, 1), ckpt_path=path, verbose=False)
    assert run.callback_metrics[f"crc/{job.name}/beta"] == pytest.approx(callback.calibration.beta)
    save_calibration(callback.calibration, path)
    job.check_file(path, VALIDATION)
    if not own_split:
        with pytest.raises(MisconfigurationException, match="did not run"):
            run.validate(job.model(), loader(0), verbose=False)
        assert callback.calibration is None


@pytest.mark.usefixtures("quiet")
def test_logistic_debiasing_works_in_inference_mode(tmp_path):
    callback = MultigroupDebias(link="logistic", from_logits=True, n_bootstrap=3, group_names=["even", "odd"])
    trainer(tmp_path, [callback]).validate(Model(width=3), loader(100), verbose=False)
    assert callback.calibration.group_names == ("even", "odd")
    assert callback.calibration.bias_after == pytest.approx((0, 0), abs=1e-9)


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize(("monitor", "expected"), [(None, 1), ("crc/selective/beta", 3)])
def test_only_weights_that_are_saved_or_asked_for_are_calibrated(monitor, expected, tmp_path, monkeypatch):
    calls, real = [], risk_control.calibrate_quietly
    monkeypatch.setattr(risk_control, "calibrate_quietly", lambda *args: calls.append(1) or real(*args))
    callbacks = [ConformalRiskControl(SelectiveLoss(), 0.2), *([EarlyStopping(monitor)] if monitor else [])]
    run = trainer(tmp_path, callbacks, enable_checkpointing=False)
    run.fit(Model(), loader(16), loader(20, 1))
    run.save_checkpoint(tmp_path / "final.ckpt")
    assert len(calls) == expected


def test_pytorch_lightning_trainers_work(job, tmp_path):
    class Legacy(Network, pytorch_lightning.LightningModule):
        pass

    run = trainer(tmp_path, [job.callback(), job.callback(name="own", dataloader=loader(9))], pytorch_lightning)
    run.fit(job.model(Legacy), loader(16), loader(20, 1))
    job.check_file(run.checkpoint_callback.best_model_path, VALIDATION)
    assert load_calibration(run.checkpoint_callback.best_model_path, name="own").n == 9


def test_forked_copies_of_a_callback_keep_their_own_results(job, tmp_path):
    callback = job.callback()

    def fold(n):
        trainer(tmp_path, [callback]).validate(job.model(), loader(n), verbose=False)

    fold(20)
    child = multiprocessing.get_context("fork").Process(target=fold, args=(30,))
    child.start()
    child.join(60)
    assert (child.exitcode, callback.calibration.n) == (0, 20)


def test_a_copied_callback_is_independent(job, tmp_path):
    original = job.callback()
    duplicate = copy.deepcopy(original)
    trainer(
        tmp_path, [duplicate], barebones=True, logger=None, enable_progress_bar=None, enable_model_summary=None
    ).fit(job.model(returns="quiet"), loader(16), loader(20, 1))
    assert (original.calibration, duplicate.calibration.n) == (None, 20)


class Configured(Model):
    def __init__(self, width: int = 2):
        super().__init__(width=width)


@pytest.mark.parametrize("builder", ["hydra", "cli"])
def test_list_arguments_from_configs_stay_plain(job, builder, tmp_path, monkeypatch):
    if job.name == "selective":
        name, arguments = "ConformalRiskControl", {"alpha": 0.3}
        loss = ("lightning_crc.FDRLoss", {"thresholds": [0.2, 0.5, 0.8]})
    else:
        name, arguments, loss = "MultigroupDebias", {"group_names": ["even", "odd"], "from_logits": True}, None
    if builder == "hydra":
        arguments |= {"loss": {"_target_": loss[0], **loss[1]}} if loss else {}
        run = trainer(tmp_path, [instantiate(OmegaConf.create({"_target_": f"lightning_crc.{name}", **arguments}))])
    else:
        monkeypatch.setattr("sys.argv", ["train"])
        arguments |= {"loss": {"class_path": loss[0], "init_args": loss[1]}} if loss else {}
        settings = {"callbacks": [{"class_path": f"lightning_crc.{name}", "init_args": arguments}], "logger": False}
        settings |= {"max_epochs": 1, "default_root_dir": str(tmp_path), "accelerator": "cpu"}
        run = LightningCLI(Configured, run=False, args={"trainer": settings}, seed_everything_default=False).trainer
    run.fit(job.model(), loader(16), loader(20, 1))
    path = run.checkpoint_callback.best_model_path
    assert torch.load(path, weights_only=True)[KEY]["calibrations"]
    assert (
        "[0.2, 0.5, 0.8" in load_calibration(path).loss_settings
        if loss
        else load_calibration(path).group_names[1] == "odd"
    )


@pytest.mark.parametrize("name", ["FSDPStrategy", "DeepSpeedStrategy"])
def test_sharded_strategies_are_refused_with_the_way_round(job, name, tmp_path):
    assert hasattr(pl.strategies, name)
    run = trainer(tmp_path, [job.callback()], strategy=type(name, (SingleDeviceStrategy,), {})())
    with pytest.raises(MisconfigurationException, match="calibrate_model"):
        run.fit(job.model(), loader(16), loader(20, 1))


def test_rows_that_wait_for_a_checkpoint_leave_the_device(job, tmp_path, monkeypatch):
    on_device, moves = [], []

    def move(measurement, device):
        moves.append(str(device))
        columns = measurement.table.columns
        if device == "cpu":
            on_device.extend(map(weakref.ref, columns.values()))
        return dataclasses.replace(measurement, table=Table(**{name: one.clone() for name, one in columns.items()}))

    class Looks(pl.Callback):
        def on_train_epoch_end(self, run, module):
            gc.collect()
            assert on_device
            assert all(column() is None for column in on_device)

    monkeypatch.setattr(Measurement, "device", torch.device("cuda"))
    monkeypatch.setattr(Measurement, "to", move)
    callback, model = job.callback(), job.model()
    trainer(tmp_path, [callback, Looks()], enable_checkpointing=False).fit(model, loader(16), loader(20, 1))
    assert moves == ["cpu", "cpu", "cpu", "cuda"]
    assert essence(callback.calibration) == job.expected(model.state_dict(), dataset(20, 1))


def test_warnings_set_to_raise_cannot_lose_the_checkpoint(job, tmp_path):
    run = trainer(tmp_path, [job.callback()], limit_val_batches=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", CalibrationWarning)
        with pytest.raises(CalibrationWarning):
            run.fit(job.model(), loader(16), loader(20, 1))
    assert load_calibration(next(tmp_path.rglob("*.ckpt"))).n == 4
