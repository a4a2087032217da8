"""What all libraries' tests share: data that is learnt in a few steps, a module that only logs, and comparisons."""

import lightning.pytorch as pl
import torch
from torch.nn import functional
from torch.utils.data import DataLoader

from lightning_crc import load_calibration
from tests.callbacks.helpers import trainer

SPLITS = ("train", "val", "calibration", "test")
EXAMPLES, BATCH_SIZE = 64, 16
ALPHA = 0.2


def generator_of(split):
    return torch.Generator().manual_seed(SPLITS.index(split))


def scenes(split, channels, classes, size):
    """Give noisy images, and masks made of blocks, in which a class is as bright as its number."""
    generator = generator_of(split)
    blocks = torch.randint(classes, (EXAMPLES, 1, *[4] * len(size)), generator=generator)
    masks = functional.interpolate(blocks.float(), size)
    images = masks + 0.5 * torch.randn(EXAMPLES, channels, *size, generator=generator)
    return list(zip(images, masks[:, 0].long(), strict=True))


def sentences(split):
    """Give padded token ids, with a tag for each token that mostly follows from its id."""
    generator = generator_of(split)
    ids = torch.randint(1, 10, (EXAMPLES, 12), generator=generator)
    real = torch.arange(12) < torch.randint(6, 13, (EXAMPLES, 1), generator=generator)
    tags = (ids + (torch.rand(ids.shape, generator=generator) < 0.05)) % 3
    return list(zip(ids * real, real.long(), torch.where(real, tags, -100), strict=True))


class Data(pl.LightningDataModule):
    def __init__(self, loader):
        super().__init__()
        self.loader = loader

    def train_dataloader(self):
        return self.loader("train")

    def val_dataloader(self):
        return self.loader("val")

    def test_dataloader(self):
        return self.loader("test")


def loader_of(examples, split):
    return DataLoader(examples, BATCH_SIZE, shuffle=split == "train")


def sequence_loader(split):
    examples = [{"input_ids": ids, "attention_mask": real, "labels": tags[0]} for ids, real, tags in sentences(split)]
    return loader_of(examples, split)


class LoggingModule(pl.LightningModule):
    def training_step(self, batch, batch_idx):
        return self.batch_loss(batch)

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.batch_loss(batch), batch_size=BATCH_SIZE)

    def test_step(self, batch, batch_idx):
        self.log("test_loss", self.batch_loss(batch), batch_size=BATCH_SIZE)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


def fit(module, loader, folder, callbacks):
    """Train a new module from a fixed seed, and give its Trainer."""
    pl.seed_everything(0, verbose=False)
    run = trainer(folder, callbacks)
    run.fit(module(), datamodule=Data(loader))
    return run


def stored(run):
    return load_calibration(run.checkpoint_callback.best_model_path)


def assert_same_rule(calibration, expected):
    assert (calibration.cut, calibration.n, calibration.status) == (expected.cut, expected.n, "ok")
    assert calibration.empirical_risk == expected.empirical_risk
    assert calibration.guarantee == expected.guarantee != "approximate"


def assert_same_weights(model, other):
    torch.testing.assert_close(model.state_dict(), other.state_dict(), rtol=0, atol=0)
