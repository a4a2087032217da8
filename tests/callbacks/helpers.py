"""Tiny models and data, and each callback beside the result that it must equal."""

import dataclasses
from dataclasses import dataclass

import fsspec
import lightning.pytorch as pl
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_crc import (
    CheckpointError,
    ConformalRiskControl,
    MultigroupDebias,
    SelectiveLoss,
    calibrate,
    debias,
    load_calibration,
)
from tests.devices import placement

KEY = "conformal_risk_control"


def dataset(n, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(n, 4, generator=generator)
    y = (x[:, 0] + 0.7 * torch.randn(n, generator=generator) > 0).float()
    return TensorDataset(x, y, nn.functional.one_hot(torch.arange(n) % 2, 2))


def loader(n, seed=0, batch_size=4, **settings):
    return DataLoader(dataset(n, seed), batch_size, **settings)


class Network:
    """A binary classifier for either Lightning package. Its outputs do not depend on the size of a batch."""

    def __init__(self, returns="tuple", width=2, norm=True):
        super().__init__()
        self.returns, self.width = returns, width
        self.weight = nn.Parameter(torch.tensor([1.0, 0.5, -0.5, 0.3]))
        self.norm = nn.BatchNorm1d(4) if norm else nn.Identity()
        self.dropout = nn.Dropout(0.2)

    def forward(self, x):
        return sum((self.dropout(self.norm(x)) * self.weight * 2).unbind(1))

    def training_step(self, batch, batch_idx):
        return nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        values = (self(batch[0]), *batch[1 : self.width])
        if self.returns != "quiet":
            self.log("epoch_number", float(self.current_epoch))
        named = {"preds": values[0], "target": values[1], "groups": values[-1]}
        return {"tuple": values, "quiet": values, "dict": named, "scalar": values[0].mean(), "none": None}[self.returns]

    def test_step(self, batch, batch_idx, dataloader_idx=0):
        return self(batch[0]), *batch[1 : self.width]

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


class Model(Network, pl.LightningModule):
    pass


def trainer(folder, callbacks, package=pl, **settings):
    defaults = {"max_epochs": 3, "logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return placement.trainer(package, default_root_dir=folder, callbacks=list(callbacks), **(defaults | settings))


def essence(record):
    """Drop what only a callback can know."""
    return dataclasses.replace(record, name="", fingerprint=None, warnings=(), guarantee="estimated", statement="")


@dataclass(frozen=True)
class Job:
    """One of the two callbacks."""

    name: str
    width: int

    def callback(self, **options):
        if self.name == "selective":
            return ConformalRiskControl(SelectiveLoss(), 0.2, n_bootstrap=50, **options)
        return MultigroupDebias(from_logits=True, n_bootstrap=20, **options)

    def model(self, kind=Model, **settings):
        return kind(width=self.width, **settings)

    def expected(self, state_dict, data):
        """Calibrate some weights with no Trainer."""
        state = {key.replace("_orig_mod.", ""): value for key, value in state_dict.items()}
        model = Model(norm="norm.bias" in state).to(state["weight"].dtype).eval()
        model.load_state_dict(state)
        x, y, groups = data.tensors
        with torch.no_grad():
            preds = model(x.to(state["weight"].dtype))
        if self.name == "selective":
            return essence(calibrate(SelectiveLoss()(preds, y), 0.2, n_bootstrap=50))
        return essence(debias(preds, y, groups, from_logits=True, n_bootstrap=20))

    def check_file(self, path, data, *, required=True):
        """Assert that a file holds the calibration of its own weights, or, if allowed, a reason. Tell which."""
        with fsspec.open(str(path), "rb") as file:
            checkpoint = torch.load(file, weights_only=True)
        if not required and self.name not in checkpoint[KEY]["calibrations"]:
            with pytest.raises(CheckpointError, match=r"Reason: .*validation did not see"):
                load_calibration(path, name=self.name)
            return False
        assert essence(load_calibration(path, name=self.name)) == self.expected(checkpoint["state_dict"], data)
        return True


JOBS = (Job("selective", 2), Job("multigroup", 3))
