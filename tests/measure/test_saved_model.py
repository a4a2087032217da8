"""A file's calibration is that of the model which it loads as, measured on data prepared as in validation."""

import shutil
from argparse import Namespace
from pathlib import Path

import lightning.pytorch as pl
import pytest
import torch
from hydra.utils import instantiate
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities import CombinedLoader
from torch import nn
from torch.utils.data import ConcatDataset, DataLoader, Subset, SubsetRandomSampler, TensorDataset
from torchmetrics import MeanMetric

from lightning_crc import (
    CalibrationWarning,
    CheckpointError,
    ConformalRiskControl,
    FDRLoss,
    FNRLoss,
    calibrate_model,
    load_calibration,
    save_calibration,
)
from tests.callbacks.helpers import trainer
from tests.measure.helpers import IMAGES, MASKS, Segmenter, batches, by_hand, control, fit, heard, keyed, scans


def assert_is_of_the_loaded_model(path, kind, guarantee="proved", **options):
    stored, model = load_calibration(path), kind.load_from_checkpoint(path, **options).eval()
    assert (stored.cut, stored.guarantee) == (by_hand(model(IMAGES)), guarantee)
    assert torch.equal(stored.wrap(model)(IMAGES), model(IMAGES) > stored.cut)


class Shifted(Segmenter):
    """Its `shift` grows after each validation, and only subclasses save it."""

    def __init__(self):
        super().__init__()
        self.shift = 0.0

    def forward(self, images):
        return self.net(images) + self.shift

    def on_validation_epoch_end(self):
        self.shift += 1


class SavedByHook(Shifted):
    def on_save_checkpoint(self, checkpoint):
        checkpoint["shift"] = self.shift

    def on_load_checkpoint(self, checkpoint):
        self.shift = checkpoint["shift"]


class InAnObject(Segmenter):
    def __init__(self):
        super().__init__()
        self.tracker = Namespace(shift=torch.zeros(()))

    def forward(self, images):
        return self.net(images) + self.tracker.shift

    def on_train_epoch_end(self):
        self.tracker.shift += 1

    def on_save_checkpoint(self, checkpoint):
        checkpoint["shift"] = self.tracker.shift

    def on_load_checkpoint(self, checkpoint):
        self.tracker.shift.copy_(checkpoint["shift"])


class AsHyperparameter(Segmenter):
    def __init__(self, shift=0.0):
        super().__init__()
        self.save_hyperparameters()

    def forward(self, images):
        return self.net(images) + self.hparams.shift

    def on_validation_end(self):
        self.hparams.shift += 1


@pytest.mark.parametrize("own_split", [False, True])
@pytest.mark.parametrize("kind", [SavedByHook, InAnObject, AsHyperparameter])
def test_state_outside_the_state_dict_is_restored_with_the_file(kind, own_split, tmp_path):
    callback, model = control(dataloader=batches() if own_split else None), kind()
    saver = ModelCheckpoint(tmp_path, monitor="age", save_on_train_epoch_end=True)
    with heard():
        fit(tmp_path, model, [callback, saver], batches(*scans(60, 2)) if own_split else None, max_epochs=3)
    assert "epoch=0" in saver.best_model_path
    assert_is_of_the_loaded_model(saver.best_model_path, kind, "proved" if own_split else "approximate")
    assert callback.calibration.cut == by_hand(model(IMAGES)), "the module must get its own state back"


def test_state_that_no_file_holds_is_warned_about(tmp_path):
    with pytest.warns(CalibrationWarning, match=r"`self.shift`.*register_buffer"):
        run = fit(tmp_path, Shifted(), [control()])
    assert load_calibration(run.checkpoint_callback.best_model_path).guarantee == "approximate"


def test_a_temperature_in_the_step_that_changes_later_is_measured_again(tmp_path):
    class InTheStep(SavedByHook):
        forward = Segmenter.forward

        def validation_step(self, batch, batch_idx):
            return self(batch[0]) + self.shift, batch[1]

    model = InTheStep()
    run = fit(tmp_path, model, [control()])
    assert load_calibration(run.checkpoint_callback.best_model_path).cut == by_hand(model(IMAGES) + model.shift)


def test_dropout_left_on_gives_the_eval_models_threshold_and_a_warning(tmp_path):
    class LeftOn(Segmenter):
        def __init__(self):
            super().__init__()
            self.net = nn.Sequential(self.net, nn.Dropout(0.5))

        def on_validation_model_eval(self):
            pass

    with pytest.warns(CalibrationWarning, match="dropout left on"):
        run = fit(tmp_path, LeftOn(), [control()])
    assert_is_of_the_loaded_model(run.checkpoint_callback.best_model_path, LeftOn, "approximate")


def test_an_average_swapped_in_during_the_step_is_noticed(tmp_path):
    class Swaps(Segmenter):
        def scores(self, batch):
            self.net.bias.data += 2
            scores = self(batch[0])
            self.net.bias.data -= 2
            return scores

    model = Swaps()
    model.net.bias.requires_grad_(False)
    with pytest.warns(CalibrationWarning, match="other scores outside of the step"):
        run = fit(tmp_path, model, [control()])
    assert load_calibration(run.checkpoint_callback.best_model_path).guarantee == "approximate"


class Keyed(Segmenter):
    def scores(self, batch):
        return self(batch["image"])


class Centres(pl.Callback):
    def on_validation_batch_start(self, trainer, pl_module, batch, batch_idx):
        batch["image"] = batch["image"] - 4


@pytest.mark.parametrize("sanity", [0, 2])
def test_another_callbacks_preparation_is_repeated(sanity, tmp_path):
    model, data = Keyed(), keyed(image=IMAGES + 4, mask=MASKS)
    callback = control(dataloader=data)
    fit(tmp_path, model, [Centres(), callback], data, num_sanity_val_steps=sanity)
    assert (callback.calibration.cut, callback.calibration.guarantee) == (by_hand(model(IMAGES + 4 - 4)), "proved")


def test_a_preparation_that_cannot_be_repeated_fails_before_training(tmp_path):
    class OnlyInTheLoop(Centres):
        def on_validation_start(self, trainer, pl_module):
            self.offset = 4

        def on_validation_batch_start(self, trainer, pl_module, batch, batch_idx):
            batch["image"] = batch["image"] - self.offset

        def on_validation_end(self, trainer, pl_module):
            del self.offset

    data = keyed(image=IMAGES + 4, mask=MASKS)
    run = trainer(tmp_path, [control(dataloader=data), OnlyInTheLoop()])
    with pytest.raises(ValueError, match="of OnlyInTheLoop prepares"):
        run.fit(Keyed(), batches(), data)
    assert run.global_step == 0


class Data(pl.LightningDataModule):
    def setup(self, stage):
        if stage == "fit":
            self.parts = [TensorDataset(x + 4, y) for x, y in (scans(20, 0), scans(30, 2), scans(60))]

    def train_dataloader(self):
        return DataLoader(self.parts[0], 10)

    def val_dataloader(self):
        return DataLoader(self.parts[1], 10)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return (batch[0] - 4, batch[1]) if self.trainer else batch


class DataWithSplit(Data):
    def calibration_dataloader(self):
        return DataLoader(self.parts[2], 10)


def test_a_data_module_gives_the_split_and_its_hooks(tmp_path):
    config = {"loss": {"_target_": "lightning_crc.FNRLoss"}, "alpha": 0.1, "dataloader": "calibration_dataloader"}
    callback, model = instantiate({"_target_": "lightning_crc.ConformalRiskControl", **config}), Segmenter()
    run = trainer(tmp_path, [callback, ModelCheckpoint(monitor="level")])
    run.fit(model, datamodule=(data := DataWithSplit()))
    expected = by_hand(model(IMAGES + 4 - 4)), "proved"
    for rule in (
        callback.calibration,
        calibrate_model(model, DataWithSplit(), FNRLoss(), 0.1),
        calibrate_model(model, data.calibration_dataloader(), FNRLoss(), 0.1, datamodule=data),
    ):
        assert (rule.cut, rule.guarantee) == expected
    assert model.trainer is data.trainer is run
    with pytest.warns(CalibrationWarning, match="`datamodule=`"):
        assert calibrate_model(model, data.calibration_dataloader(), FNRLoss(), 0.1).guarantee == "approximate"
    with pytest.warns(CalibrationWarning, match="calibration_dataloader"):
        rule = calibrate_model(model, Data(), FNRLoss(), 0.1)
    assert (rule.n, rule.guarantee) == (30, "approximate")
    with pytest.raises(ValueError, match="def calibration_dataloader"):
        trainer(tmp_path, [callback]).fit(model, datamodule=Data())


def test_a_resumed_validation_still_gives_the_whole_set(tmp_path):
    class Crashes(Segmenter):
        def validation_step(self, batch, batch_idx):
            if self.current_epoch == 1 and batch_idx == 4:
                raise MemoryError

    saver = ModelCheckpoint(tmp_path, save_on_exception=True, save_last=True)
    with pytest.raises(MemoryError):
        fit(tmp_path, (crashed := Crashes()), [control(), saver])
    assert not {"forward", "validation_step"} & vars(crashed).keys()
    again = ModelCheckpoint(tmp_path / "again")
    run = trainer(tmp_path, [control(), again], max_epochs=2)
    run.fit(Segmenter(), batches(*scans(20, 0)), batches(), ckpt_path=saver.last_model_path)
    assert_is_of_the_loaded_model(again.best_model_path, Segmenter)


class Adapter(Segmenter):
    def __init__(self):
        super().__init__()
        self.strict_loading = False
        self.net.weight.requires_grad_(False)


class TrimsTheFile(Adapter):
    def on_save_checkpoint(self, checkpoint):
        checkpoint["state_dict"] = {"net.bias": checkpoint["state_dict"]["net.bias"]}


class TrimsTheStateDict(Adapter):
    def state_dict(self, *args, **kwargs):
        return {"net.bias": self.net.bias.detach()}


@pytest.mark.parametrize("how", ["validation", "own split", "after training"])
@pytest.mark.parametrize("kind", [TrimsTheFile, TrimsTheStateDict])
def test_an_adapters_checkpoint_is_calibrated_and_wrap_checks_the_whole_model(kind, how, tmp_path):
    callbacks = {"validation": [control()], "own split": [control(dataloader=batches())]}.get(how, [])
    path = fit(tmp_path, (model := kind()), callbacks).checkpoint_callback.best_model_path
    if not callbacks:
        rule = calibrate_model(model, batches(), FNRLoss(), 0.1)
        with pytest.raises(CheckpointError, match="`model=`"):
            save_calibration(rule, path)
        save_calibration(rule, path, model=model)
    assert_is_of_the_loaded_model(path, kind)
    assert trainer(tmp_path, [control()]).test(kind(), batches(), ckpt_path=path, verbose=False)[0]["crc/fnr/test_risk"]
    model.net.weight += 1
    with pytest.warns(CalibrationWarning, match="other weights"):
        load_calibration(path).wrap(model)


def test_state_that_only_its_code_restores_is_announced_before_training(tmp_path):
    class Opaque(Segmenter):
        def get_extra_state(self):
            return Namespace(note=1)

        def set_extra_state(self, state):
            assert state.note == 1

    validation = batches(*scans(60, 2))
    with heard() as messages:
        fit(tmp_path, Opaque(), [control(dataloader=batches()), ModelCheckpoint(monitor="age")], validation)
    assert ["weights_only=False" in message for message in messages] == [True, True]
    callbacks = [control(dataloader=batches(), weights_only=False), ModelCheckpoint(monitor="age")]
    run = fit(tmp_path, Opaque(), callbacks, validation)
    assert_is_of_the_loaded_model(run.checkpoint_callback.best_model_path, Opaque, weights_only=False)


EVERYTHING = TensorDataset(*scans(100))


@pytest.mark.parametrize(
    ("training", "validation", "guarantee"),
    [
        (Subset(EVERYTHING, range(50)), Subset(Subset(EVERYTHING, range(40, 100)), range(50)), "approximate"),
        (Subset(EVERYTHING, range(50)), Subset(Subset(EVERYTHING, range(40, 100)), range(10, 60)), "proved"),
        (ConcatDataset([TensorDataset(*scans(5)), EVERYTHING]), Subset(EVERYTHING, range(50)), "approximate"),
        (TensorDataset(*scans(5)), ConcatDataset([EVERYTHING, EVERYTHING]), "approximate"),
        (range(50), range(50, 100), "proved"),
        (range(60), range(50, 100), "approximate"),
    ],
)
def test_examples_that_were_trained_on_or_count_twice(training, validation, guarantee, tmp_path):
    loaders = [
        DataLoader(EVERYTHING, 10, sampler=SubsetRandomSampler(one)) if isinstance(one, range) else DataLoader(one, 10)
        for one in (training, validation)
    ]
    with heard() as messages:
        trainer(tmp_path, [callback := control()], max_epochs=1).fit(Segmenter(), *loaders)
    assert (callback.calibration.guarantee, len(messages)) == (guarantee, guarantee == "approximate")


@pytest.mark.parametrize(("scored", "guarantee"), [("long", "proved"), ("short", "approximate")])
def test_a_cycled_loader(scored, guarantee, tmp_path):
    class Picks(Segmenter):
        def validation_step(self, batch, batch_idx):
            return self(batch[scored][0]), batch[scored][1]

    data = CombinedLoader({"long": batches(), "short": batches(*scans(20, 5))}, "max_size_cycle")
    with heard():
        fit(tmp_path, Picks(), [callback := control()], data)
    assert callback.calibration.guarantee == guarantee


@pytest.mark.parametrize("monitor", [None, "crc/fdr/beta"])
def test_ctrl_c_while_calibrating_leaves_the_weights_on_disk(monitor, tmp_path, monkeypatch):
    def interrupted(losses, level):
        raise KeyboardInterrupt

    monkeypatch.setattr("signal.signal", lambda *_: None)  # Lightning would leave Ctrl-C ignored.
    callback, model = ConformalRiskControl(FDRLoss(), 0.1, algorithm=interrupted), Segmenter()
    with heard(), pytest.raises(SystemExit):
        fit(tmp_path, model, [callback, ModelCheckpoint(tmp_path, monitor=monitor)])
    [path] = tmp_path.glob("*.ckpt")
    assert torch.equal(Segmenter.load_from_checkpoint(path).net.weight, model.net.weight)


class Uploader(CSVLogger):
    def __init__(self, folder):
        super().__init__(folder)
        self.upload, self.steps = Path(folder) / "upload", {}

    def after_save_checkpoint(self, checkpoint_callback):
        shutil.copy(checkpoint_callback.best_model_path, self.upload)

    def log_metrics(self, metrics, step=None):
        self.steps |= dict.fromkeys(metrics, step)


def test_a_logger_gets_the_completed_file(tmp_path):
    fit(tmp_path, Segmenter(), [control(dataloader=batches())], logger=(logger := Uploader(tmp_path)))
    assert_is_of_the_loaded_model(logger.upload, Segmenter)


def test_two_optimizers_do_not_double_the_logged_step(tmp_path):
    class Two(Segmenter):
        def training_step(self, batch, batch_idx):
            for optimizer in self.optimizers():
                optimizer.step()

        def configure_optimizers(self):
            return [torch.optim.SGD([one], 0.1) for one in self.parameters()]

    model = Two()
    model.automatic_optimization = False
    fit(tmp_path, model, [control()], logger=(logger := Uploader(tmp_path)), max_epochs=4)
    assert abs(logger.steps["crc/fnr/threshold"] - logger.steps["level"]) <= 1


def test_a_users_metric_trains_on_after_validate(tmp_path):
    class Averages(Segmenter):
        def __init__(self):
            super().__init__()
            self.mean = MeanMetric()

        def training_step(self, batch, batch_idx):
            self.mean.update(batch[1])
            return super().training_step(batch, batch_idx)

    trainer(tmp_path, [control(dataloader=batches())]).validate(model := Averages(), batches(), verbose=False)
    fit(tmp_path, model, [], max_epochs=1)
    assert model.mean.compute() == pytest.approx(scans(20, 0)[1].mean())


def test_persistent_workers_leave_the_random_stream_alone(tmp_path):
    draws = []
    for callbacks in ([], [control()]):
        torch.manual_seed(0)
        data = batches(num_workers=1, persistent_workers=True)
        fit(tmp_path, Segmenter(), callbacks, data, num_sanity_val_steps=0, max_epochs=1)
        draws.append(torch.rand(()).item())
    assert draws[0] == draws[1]
