"""A small segmenter whose step only logs, and its calibration by hand."""

import warnings
from contextlib import contextmanager

import lightning.pytorch as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_crc import CalibrationWarning, ConformalRiskControl, FNRLoss, calibrate
from tests.callbacks.helpers import trainer


def scans(n, seed=1):
    generator = torch.Generator().manual_seed(seed)
    masks = (torch.rand(n, 1, 6, 6, generator=generator) < 0.4).float()
    return 3 * masks - 1.5 + torch.randn(masks.shape, generator=generator), masks


IMAGES, MASKS = scans(60)


def batches(*tensors, size=10, **settings):
    return DataLoader(TensorDataset(*(tensors or (IMAGES, MASKS))), size, **settings)


def keyed(size=10, **columns):
    return DataLoader([dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)], size)


class Segmenter(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Conv2d(1, 1, 3, padding=1)
        with torch.no_grad():
            self.net.weight.fill_(0.05)[0, 0, 1, 1] = 1.5
            self.net.bias.zero_()

    def forward(self, images):
        return self.net(images)

    def scores(self, batch):
        return self(batch[0])

    def training_step(self, batch, batch_idx):
        return nn.functional.binary_cross_entropy_with_logits(self.net(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        self.log("level", self.scores(batch).float().mean(), batch_size=1)
        self.log("age", float(self.current_epoch), batch_size=1)

    def test_step(self, batch, batch_idx):
        return self.validation_step(batch, batch_idx)

    def configure_optimizers(self):
        return torch.optim.SGD(self.net.parameters(), 0.5)


def control(**options):
    return ConformalRiskControl(FNRLoss(), 0.1, **options)


def by_hand(scores, masks=MASKS):
    return calibrate(FNRLoss()(scores.detach(), masks), 0.1).cut


def fit(folder, model, callbacks, validation=None, **settings):
    run = trainer(folder, callbacks, **({"max_epochs": 2} | settings))
    run.fit(model, batches(*scans(20, 0)), batches() if validation is None else validation)
    return run


def validate(folder, model, data=None, **options):
    callback = control(**options)
    trainer(folder, [callback]).validate(model, batches() if data is None else data, verbose=False)
    return callback.calibration


@contextmanager
def heard():
    """Give a list that afterwards holds the package's warnings."""
    messages = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages += [str(one.message) for one in caught if one.category is CalibrationWarning]
