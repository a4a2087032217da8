"""Modules and loaders that Fabric set up, in ``calibrate_model`` and ``wrap``."""

import dataclasses

import lightning.pytorch as pl
import pytest
import torch
from lightning import Fabric
from lightning.fabric.strategies import SingleDeviceStrategy
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, SequentialSampler, SubsetRandomSampler, TensorDataset

from lightning_crc import CalibrationWarning, SensitivityLoss, calibrate, calibrate_model
from lightning_crc.calibration.fingerprint import fingerprint, fingerprint_of

X = torch.randn(201, 4, generator=torch.Generator().manual_seed(0))
Y = X.sum(1) + torch.randn(201, generator=torch.Generator().manual_seed(1)) > 0
DATA = TensorDataset(X, Y)


class Plain(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 1, bias=False), nn.Flatten(0))
        nn.init.constant_(self.net[0].weight, 0.7)

    def forward(self, x):
        return self.net(x)


class Lit(Plain, pl.LightningModule):
    def validation_step(self, batch, batch_idx):
        self.log_dict({"mean": self(batch[0]).mean()})


class Bypassing(Lit):
    def validation_step(self, batch, batch_idx):
        self.net(batch[0])


class SecondOfTwo(SingleDeviceStrategy):
    """Has Fabric split its loaders as in the second of two processes."""

    distributed_sampler_kwargs = property(lambda self: {"num_replicas": 2, "rank": 1})


def run(model, loader=None, **options):
    return calibrate_model(model, loader or DataLoader(DATA, 50), SensitivityLoss(), 0.1, progress=False, **options)


def one_device(precision="32-true"):
    return Fabric(accelerator="cpu", devices=1, precision=precision)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "bf16-true", "64-true"])
@pytest.mark.parametrize("kind", [Plain, Lit, Bypassing])
def test_the_scores_are_those_of_fabrics_module(kind, precision):
    fabric = one_device(precision)
    model = fabric.setup(kind())
    found = run(model, fabric.setup_dataloaders(DataLoader(DATA, 50)))
    by_hand = calibrate(SensitivityLoss()(model(X).detach(), Y), 0.1)
    assert (found.cut, found.n, found.guarantee, found.precision) == (by_hand.cut, by_hand.n, "proved", precision)
    assert torch.equal(found.wrap(model)(X), by_hand.predict(model(X)))


def test_extract_gets_outputs_as_from_fabrics_module():
    model = one_device("bf16-mixed").setup(Plain())
    found = run(model, extract=lambda module, batch, _: (module(batch[0]) / 3, batch[1]))
    assert found.cut == calibrate(SensitivityLoss()(model(X).detach() / 3, Y), 0.1).cut


def test_the_module_still_belongs_to_its_fabric():
    fabric = one_device("bf16-mixed")
    model = fabric.setup(Lit())
    before = dict(vars(model.module))
    run(model)
    run(model.module)
    assert model.module.fabric is fabric
    assert vars(model.module) == before


def test_the_plain_module_warns_outside_fabrics_precision():
    model = one_device("bf16-mixed").setup(Plain())
    with pytest.warns(CalibrationWarning, match="'bf16-mixed'.*'32-true'"):
        run(model).wrap(model.module)(X)


@pytest.mark.parametrize("around", [lambda model: model, nn.Sequential, torch.compile])
def test_the_fingerprint_is_the_plain_modules(around):
    assert fingerprint_of(around(one_device().setup(Plain()))) == fingerprint_of(around(Plain()))


@pytest.mark.parametrize("prefix", ["_forward_module.", "_forward_module.module."])
def test_a_fingerprint_with_fabrics_names_is_recognised(prefix):
    weight = Plain().net[0].weight
    stored = fingerprint({"net.0.weight": weight, f"{prefix}net.0.weight": weight})
    calibration = dataclasses.replace(run(Plain()), fingerprint=stored)
    calibration.wrap(Plain())
    model = one_device().setup(Plain())
    calibration.wrap(model)
    nn.init.ones_(model.net[0].weight)
    with pytest.warns(CalibrationWarning, match="other weights"):
        calibration.wrap(model)


@pytest.mark.parametrize("settings", [{}, {"shuffle": True}, {"sampler": SubsetRandomSampler(range(120))}])
def test_a_loader_that_fabric_split_gives_the_whole_data(settings):
    loader = DataLoader(DATA, 50, **settings)
    split = Fabric(accelerator="cpu", strategy=SecondOfTwo()).setup_dataloaders(loader)
    found, whole = run(Plain(), split), run(Plain(), loader)
    assert (found.n, found.cut) == (whole.n, pytest.approx(whole.cut))
    assert len(split) < len(loader)


def test_a_split_that_cannot_be_undone_warns_and_its_advice_helps():
    class OwnBatches(BatchSampler):
        pass

    loader = DataLoader(DATA, batch_sampler=OwnBatches(SequentialSampler(DATA), 50, False))
    split = Fabric(accelerator="cpu", strategy=SecondOfTwo()).setup_dataloaders(loader)
    with pytest.warns(CalibrationWarning, match="split among 2 processes"):
        assert run(Plain(), split).n < int(Y.sum())
    assert run(Plain(), loader).cut == run(Plain()).cut
