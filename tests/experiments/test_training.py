"""Runs that train a model or load a checkpoint."""

import argparse

import numpy as np
import pytest
import torch
import torchvision
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch import __version__ as lightning_version
from torch.utils.data import DataLoader, TensorDataset

from lightning_crc import Calibration, load_calibration
from lightning_crc.experiments import models
from lightning_crc.experiments.datasets.builtin import digits
from lightning_crc.experiments.errors import InputError
from tests.experiments.conftest import classifier_outputs, make_mask_folder, save

TINY = "data.size=32", "model.pretrained=false", "trainer.max_epochs=1", "method.n_bootstrap=20"


class Scaler(LightningModule):
    def __init__(self, channel=None):
        super().__init__()
        self.channel, self.scale = channel, torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, x):
        return self.scale * (x if self.channel is None else x[:, self.channel])


class Outputs(LightningDataModule):
    def test_dataloader(self):
        return DataLoader(TensorDataset(*map(torch.tensor, classifier_outputs())), 64)


def own_checkpoint(path, **extra):
    state = {"state_dict": {"scale": torch.tensor(2.0)}, "pytorch-lightning_version": lightning_version}
    torch.save(state | extra, path)
    return "experiment=checkpoint", f"checkpoint={path}", f"model.class_path={__name__}.Scaler"


def test_the_demo_abstains_and_its_checkpoint_recalibrates_only_on_unseen_examples(command):
    report, folder = command()
    path = folder / "model.ckpt"
    calibration, model = load_calibration(path), models.MLP.load_from_checkpoint(path, map_location="cpu").eval()
    assert Calibration.from_json((folder / "calibration.json").read_text("utf-8")) == calibration
    data = digits(split={"train": 60, "val": 60, "calibration": 900, "test": 777}, batch_size=777, seed=0)
    images, labels = next(iter(data.loader("test")))
    answers = calibration.predict(model(images))
    [row] = report.rows
    assert row["held-out risk"] == pytest.approx((answers != labels)[answers != -1].float().mean())
    assert 0.3 < row["held-out acceptance"] < 0.95
    assert abs(row["held-out risk"] - 0.05) < 4 * row["standard error"]

    before = path.read_bytes()
    assert command(f"checkpoint={path}")[0].rows == report.rows
    assert path.read_bytes() == before
    with pytest.raises(InputError, match="were used to train this checkpoint"):
        command(f"checkpoint={path}", "seed=1")


def test_a_multiclass_folder_gets_a_threshold_for_each_class(tmp_path, command):
    root = make_mask_folder(tmp_path / "data", classes=3)
    data = f"data.path={root}", "data.num_classes=3", "data.ignore_index=255"
    report, folder = command("experiment=segment", *TINY, *data, "loss=fnr", "alpha=0.3", "logger=none")
    assert tuple(row["threshold"] for row in report.rows) == load_calibration(folder / "model.ckpt").threshold
    assert [(row["class"], row["calibration n"], row["held-out n"]) for row in report.rows] == [
        (index, 10, 6) for index in range(3)
    ]
    assert "overlays" in report.figures


def test_scenes_are_called_synthetic(command):
    small = "data.count=60", "trainer.max_epochs=1", "data.split.val=0"
    report, folder = command("experiment=scenes", *small, "method=certified")
    assert any("synthetic" in warning for warning in report.warnings)
    assert load_calibration(folder / "model.ckpt").guarantee == "proved"


def test_a_class_folder_trains_a_torchvision_model_on_grey_images(tmp_path, command):
    random = np.random.default_rng(0)
    for index in range(34):
        save(tmp_path / f"data/{'ab'[index % 2]}/{index}.png", random.integers(255, size=(9, 9), dtype=np.uint8))
    grey = "data.mean=[0.5]", "data.std=[0.5]"
    report, folder = command("experiment=classify", *TINY, *grey, f"data.path={tmp_path}/data", "logger=tensorboard")
    assert load_calibration(folder / "model.ckpt").num_classes == 2
    assert "Classes: 0 = a, 1 = b." in report.explanations
    assert list(folder.glob("logs/events*"))


def test_pretrained_weights_fill_all_but_the_head_and_are_not_fetched_again(monkeypatch):
    build, source = torchvision.models.get_model, torchvision.models.squeezenet1_1()
    monkeypatch.setattr(
        torchvision.models, "get_model", lambda name, **k: source if "weights" in k else build(name, **k)
    )
    model = models.Classifier(arch="squeezenet1_1", num_classes=2, lr=0.1, pretrained=True)
    torch.testing.assert_close(model.network.features.state_dict(), source.features.state_dict())
    assert model(torch.zeros(1, 3, 32, 32)).shape == (1, 2)
    assert "pretrained" not in model.hparams


def test_an_own_checkpoint_is_calibrated_on_a_folder(tmp_path, command):
    data = f"data.path={make_mask_folder(tmp_path / 'data')}", "data.size=32"
    report, folder = command(*own_checkpoint(tmp_path / "a.ckpt"), "+model.init_args.channel=0", *data)
    assert load_calibration(folder / "model.ckpt").n == 28
    assert report.rows[0]["held-out recall"] > 0.9


def test_an_own_data_module_gives_the_result_of_its_saved_outputs(tmp_path, command):
    logits, labels = classifier_outputs()
    np.savez(tmp_path / "a.npz", logits=2 * logits, labels=labels)
    own = "data=own", f"data.class_path={__name__}.Outputs", "loss=selective"
    expected = command("experiment=predictions", f"data.path={tmp_path}/a.npz")[0].rows
    assert command(*own_checkpoint(tmp_path / "a.ckpt"), *own)[0].rows == expected
    pickled = own_checkpoint(tmp_path / "b.ckpt", extra=argparse.Namespace())
    with pytest.raises(InputError, match="trust_checkpoint=true"):
        command(*pickled, *own)
    assert command(*pickled, *own, "trust_checkpoint=true")[0].rows == expected
    with pytest.raises(InputError, match="asks to run"):
        command(*own_checkpoint(tmp_path / "c.ckpt", hyper_parameters={"_instantiator": "builtins.print"}), *own)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["experiment=segment"], "needs data.path="),
        (["model=unet"], "does not fit this data"),
        (["model=resnet18", "model.arch=resnet19"], "no torchvision classifier"),
        (["experiment=scenes", "data.count=20", "model.arch=vnet"], "Check model.arch"),
        (["method=certified"], "does not fit the selective loss"),
        (["data.split.train=0"], "left for training"),
        (["+trainer.fast_dev_run=true"], "saved no checkpoint"),
        (["method=debias"], "Use experiment=debias"),
        (["seed=-1"], "seed must be"),
    ],
)
def test_settings_that_do_not_fit_are_refused(command, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        command(*arguments)
