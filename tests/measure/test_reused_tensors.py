"""Models that write each output into one tensor, as under CUDA graphs, and buffers that are not plain tensors."""

import lightning.pytorch as pl
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_crc import ConformalRiskControl, SensitivityLoss, calibrate, calibrate_model
from tests.callbacks.helpers import trainer

X = torch.randn(300, generator=torch.Generator().manual_seed(0))
Y = X + torch.randn(300, generator=torch.Generator().manual_seed(1)) > 0


def batches(rows=slice(100, None)):
    return DataLoader(TensorDataset(X[rows], Y[rows]), 50)


class Reusing(pl.LightningModule):
    def __init__(self, step):
        super().__init__()
        self.weight = nn.Parameter(torch.ones(()))
        self.step = step
        self.output = torch.zeros(50)

    def network(self, x):
        return self.output[: len(x)].copy_((x * self.weight).detach())

    def forward(self, x):
        return self.network(x)

    def training_step(self, batch, batch_idx):
        return (batch[0] * self.weight - batch[1].float()).square().mean()

    def validation_step(self, batch, batch_idx):
        x, y = batch
        if self.step == "returns":
            return self(x), y
        if self.step == "returns others":
            return self.network(2 * x), y
        if self.step == "logs":
            self(x)
        return None

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def by_hand(model, factor=1):
    return calibrate(SensitivityLoss()(factor * X[100:] * model.weight.detach().cpu(), Y[100:]), 0.1)


@pytest.mark.parametrize("own_split", [False, True])
@pytest.mark.parametrize("step", ["returns", "returns others", "logs", "calls nothing"])
def test_callbacks_get_the_result_of_a_model_that_reuses_nothing(step, own_split, tmp_path):
    model, split = Reusing(step), batches() if own_split else None
    callbacks = [ConformalRiskControl(SensitivityLoss(), 0.1, name=name, dataloader=split) for name in "ab"]
    trainer(tmp_path, callbacks, max_epochs=1).fit(model, batches(slice(100)), batches())
    expected = by_hand(model, 2 if step == "returns others" else 1)
    for callback in callbacks:
        assert (callback.calibration.cut, callback.calibration.guarantee) == (expected.cut, "proved")


@pytest.mark.parametrize("step", ["returns", "logs", "calls nothing"])
def test_so_does_calibrate_model(step):
    model = Reusing(step)
    result = calibrate_model(model, batches(), SensitivityLoss(), 0.1, progress=False)
    assert (result.cut, result.guarantee) == (by_hand(model).cut, "proved")


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
@pytest.mark.parametrize("persistent", [True, False])
def test_a_model_with_a_sparse_buffer_is_calibrated(layout, persistent, tmp_path):
    model = Reusing("returns")
    model.register_buffer("graph", torch.eye(5).to_sparse(layout=layout), persistent=persistent)
    callback = ConformalRiskControl(SensitivityLoss(), 0.1, dataloader=batches())
    trainer(tmp_path, [callback], max_epochs=1).fit(model, batches(slice(100)), batches())
    assert callback.calibration.cut == by_hand(model).cut
    assert torch.equal(model.graph.to_dense(), torch.eye(5))
