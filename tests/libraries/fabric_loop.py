"""Lightning Fabric: a plain module, and a training loop of the user's own."""

import torch
from lightning import Fabric
from torch import nn
from torch.nn import functional

from lightning_crc import FNRLoss, calibrate
from tests.libraries.common import ALPHA, loader_of, scenes


def loader(split):
    return loader_of([(image, mask[None].float()) for image, mask in scenes(split, 1, 2, (8, 8))], split)


def network():
    return nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.BatchNorm2d(4), nn.Dropout(0.1), nn.Conv2d(4, 1, 1))


def train(precision, after_epoch=lambda fabric, model: None):
    """Train from a fixed seed, and give the Fabric with the module that it set up."""
    fabric = Fabric(accelerator="cpu", devices=1, precision=precision)
    fabric.seed_everything(0, verbose=False)
    plain = network()
    model, optimizer = fabric.setup(plain, torch.optim.Adam(plain.parameters(), 0.01))
    batches = fabric.setup_dataloaders(loader("train"))
    for _ in range(3):
        for images, masks in batches:
            optimizer.zero_grad()
            fabric.backward(functional.binary_cross_entropy_with_logits(model(images), masks))
            optimizer.step()
        after_epoch(fabric, model)
    return fabric, model


@torch.no_grad()
def by_hand(model):
    loss = FNRLoss()
    for images, masks in loader("calibration"):
        loss.update(model.eval()(images), masks)
    return calibrate(loss, ALPHA)
