"""On the second device, training ends as it does without the callback, and nothing of ours stays there."""

from types import SimpleNamespace

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, WeightAveraging
from torch import nn
from torch.optim.swa_utils import get_ema_avg_fn
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, TensorDataset

from lightning_crc import (
    ConformalRiskControl,
    CustomLoss,
    FNRLoss,
    MultigroupDebias,
    SensitivityLoss,
    calibrate_model,
    load_calibration,
)
from lightning_crc.measure.host_copy import HostCopy
from tests.callbacks.helpers import dataset
from tests.devices.second_device import DEVICE, lacking, memory, trainer_arguments

pytestmark = pytest.mark.usefixtures("quiet")

QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


def pairs(n, seed, **settings):
    return DataLoader(TensorDataset(*dataset(n, seed).tensors[:2]), 20, **settings)


class Model(pl.LightningModule):
    """It has buffers of both kinds, draws random numbers on the device, and is at its best in the first epoch."""

    def __init__(self, step="returns"):
        super().__init__()
        self.step = step
        self.net = nn.Sequential(nn.BatchNorm1d(4), nn.Dropout(0.2), nn.Linear(4, 1), nn.Flatten(0))
        self.register_buffer("steps", torch.zeros(()), persistent=False)

    def forward(self, x):
        return self.net(x) + 0 * torch.rand(len(x), device=x.device)

    def training_step(self, batch, batch_idx):
        self.steps += 1
        return nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", float(self.current_epoch))
        if self.step == "calls nothing":
            return None
        scores = self.net(batch[0]) if self.step == "bypasses" else self(batch[0])
        return (scores, *batch[1:]) if self.step == "returns" else None

    def calibration_dataloader(self):
        return pairs(60, 2)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


def false_alarms(preds, target, thresholds):
    torch.rand(3, device=preds.device)
    return ((preds[:, None] > thresholds) & (target[:, None] == 0)).float()


def sensitivity(**options):
    return lambda: [ConformalRiskControl(SensitivityLoss(), 0.2, **options)]


WAYS = {
    "validation": {"callbacks": sensitivity()},
    "no sanity check": {"callbacks": sensitivity(), "num_sanity_val_steps": 0},
    "a step that logs": {"callbacks": sensitivity(), "step": "logs"},
    "a step that bypasses forward": {"callbacks": sensitivity(), "step": "bypasses"},
    "a step that calls nothing": {"callbacks": sensitivity(), "step": "calls nothing"},
    "extract": {"callbacks": sensitivity(extract=lambda model, batch, _: (model(batch[0]), batch[1]))},
    "units": {"callbacks": sensitivity(unit=lambda batch: (batch[0][:, 0] * 1e6).long())},
    "own split": {"callbacks": sensitivity(dataloader=pairs(60, 2))},
    "own split by name": {"callbacks": sensitivity(dataloader="calibration_dataloader")},
    "own split, an earlier best": {
        "callbacks": sensitivity(dataloader=pairs(60, 2)),
        "saver": {"monitor": "val_loss", "save_top_k": 2},
    },
    "an earlier best": {"callbacks": sensitivity(), "saver": {"monitor": "val_loss"}},
    "saves between validations": {"callbacks": sensitivity(), "saver": {"every_n_train_steps": 5}},
    "averaged weights": {"callbacks": sensitivity(), "averaged": True},
    "averaged weights, own split": {"callbacks": sensitivity(dataloader=pairs(60, 2)), "averaged": True},
    "a loss that draws": {"callbacks": lambda: [ConformalRiskControl(CustomLoss(false_alarms), 0.2, n_bootstrap=5)]},
    "two callbacks": {"callbacks": lambda: [*sensitivity(name="a")(), *sensitivity(dataloader=pairs(60, 2))()]},
    "debiasing": {"callbacks": lambda: [MultigroupDebias(from_logits=True, n_bootstrap=3)], "groups": True},
}


def state_after_fit(folder, callbacks, *, step="returns", saver=None, averaged=False, groups=False, **settings):
    pl.seed_everything(0, verbose=False)
    model, checkpoints = Model(step), ModelCheckpoint(folder, **(saver or {}))
    others = [checkpoints, WeightAveraging(avg_fn=get_ema_avg_fn(0.5))] if averaged else [checkpoints]
    run = pl.Trainer(callbacks=[*callbacks, *others], max_epochs=3, **trainer_arguments(), **QUIET, **settings)
    run.fit(model, pairs(40, 0, shuffle=True), DataLoader(dataset(60, 1), 20) if groups else pairs(60, 1))
    for callback in callbacks:
        assert load_calibration(checkpoints.best_model_path, name=callback.name).n > 0
    tensors = [*model.parameters(), *model.buffers(), *tree_leaves(run.optimizers[0].state_dict()["state"])]
    tensors += [torch.rand(3), torch.rand(3, device=DEVICE)]
    return [(tensor.device, tensor.tolist()) for tensor in tensors]


@pytest.mark.parametrize("way", WAYS)
def test_weights_buffers_optimizer_and_random_state_are_those_of_a_run_without_the_callback(way, tmp_path):
    settings = dict(WAYS[way])
    callbacks = settings.pop("callbacks")()
    assert state_after_fit(tmp_path / "with", callbacks, **settings) == state_after_fit(tmp_path, [], **settings)


@pytest.mark.parametrize("moved", ["net", "net.2", "inside a parent"])
def test_calibrate_model_leaves_each_tensor_where_it_was(moved):
    model = Model()
    (nn.Sequential(model) if moved == "inside a parent" else model.net).to(DEVICE)
    if moved == "net.2":
        model.net[2].cpu()
    before = [(tensor, tensor.device) for tensor in (*model.parameters(), *model.buffers())]
    calibrate_model(model, pairs(60, 1), SensitivityLoss(), 0.2, progress=False)
    for (tensor, device), now in zip(before, (*model.parameters(), *model.buffers()), strict=True):
        assert now is tensor
        assert now.device == device
    assert model.device.type == "cpu"


class Masks(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(()))

    def forward(self, x):
        return x * self.weight

    def on_validation_batch_start(self, batch, batch_idx):
        batch["image"] = batch["image"] + 1

    def validation_step(self, batch, batch_idx):
        self(batch["image"])


def mask_batches():
    masks = torch.rand(20, 2**14) < 0.3
    return [{"image": 4.0 * masks - 3 + torch.randn(masks.shape), "mask": masks, "depth": torch.rand(masks.shape)}]


@pytest.mark.parametrize("own_split", [False, True])
def test_no_batch_stays_on_the_device(own_split):
    batches = mask_batches()
    callback = ConformalRiskControl(FNRLoss(), 0.2, dataloader=batches if own_split else None)
    run = pl.Trainer(callbacks=[callback], enable_checkpointing=False, **trainer_arguments(), **QUIET)
    before = memory.reset_peak()
    run.validate(Masks(), DataLoader(batches, batch_size=None), verbose=False)
    assert callback.calibration.n == 20
    assert memory.reset_peak() - before < batches[0]["mask"].nbytes / 4


def test_a_batch_with_two_maps_needs_no_float64():
    batches = mask_batches()
    expected = calibrate_model(Masks(), [dict(batches[0])], FNRLoss(), 0.2, progress=False)
    with lacking(torch.float64):
        assert calibrate_model(Masks().to(DEVICE), batches, FNRLoss(), 0.2, progress=False).cut == expected.cut


def test_a_kept_object_gives_up_the_device_and_gets_it_back():
    before = memory.reset_peak()
    kept = HostCopy([SimpleNamespace(nodes={"x": torch.ones(1000, device=DEVICE)}, lengths=torch.ones(3))])
    assert memory.reset_peak() == before
    [graph] = kept.fetch()
    assert (graph.nodes["x"].device, graph.lengths.device.type) == (DEVICE, "cpu")
    assert graph.nodes["x"].sum() == 1000
