"""What the callback adds to a U-Net epoch with validation and a checkpoint."""

import statistics
import tempfile
import time

import lightning.pytorch as pl
import segmentation_models_pytorch as smp
import torch
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import data
from benchmarks.timing import duration, row
from lightning_crc import ConformalRiskControl, FDRLoss


class Segmenter(pl.LightningModule):
    """A real U-Net's work. Its validation outputs are replaced by a trained one's, so that the curves are real too."""

    def __init__(self):
        super().__init__()
        self.net = smp.Unet("tu-resnet18", encoder_weights=None)

    def training_step(self, batch, batch_idx):
        return torch.nn.functional.binary_cross_entropy_with_logits(self.net(batch[0]), batch[1].float())

    def validation_step(self, batch, batch_idx):
        return batch[0][:, :1] + 0 * self.net(batch[0]), batch[1]

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 1e-4)


class Stopwatch(pl.Callback):
    """Add up the time inside training and validation steps, which the callback does not touch."""

    in_steps = 0.0

    def on_train_batch_start(self, *_):
        self.start = time.perf_counter()

    def on_train_batch_end(self, trainer, *_):
        if trainer.strategy.root_device.type != "cpu":
            torch.accelerator.synchronize()
        self.in_steps += time.perf_counter() - self.start

    on_validation_batch_start, on_validation_batch_end = on_train_batch_start, on_train_batch_end


def _epoch(loaders, device, calibrated):
    watch, model = Stopwatch(), Segmenter()
    with tempfile.TemporaryDirectory() as folder:
        trainer = pl.Trainer(
            default_root_dir=folder,
            accelerator=torch.device(device).type,
            devices=1,
            max_epochs=1,
            num_sanity_val_steps=0,
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            callbacks=[watch, ConformalRiskControl(FDRLoss(), 0.1)] if calibrated else [watch],
        )
        start = time.perf_counter()
        trainer.fit(model, *loaders)
        total = time.perf_counter() - start
    return total, total - watch.in_steps


def epoch(device):
    logits, masks = data.unet()
    images, masks = logits[:, None].expand(-1, 3, -1, -1), masks[:, None]
    loaders = [DataLoader(TensorDataset(images[part], masks[part]), 16) for part in (slice(400, 700), slice(500))]
    runs = {False: [], True: []}
    for calibrated in (False, True, True, False, False, True):
        runs[calibrated].append(_epoch(loaders, device, calibrated))
    (plain, plain_rest), (whole, rest) = (
        [statistics.median(values) for values in zip(*runs[key], strict=True)] for key in runs
    )
    # Whole epochs vary by more than the callback costs, so the figure is the added time outside the steps.
    share = (rest - plain_rest) / plain
    result = f"{share:.1%} slower (whole runs: {duration(whole)} against {duration(plain)})"
    row(
        "U-Net epoch, 300 + 500 images of 128 x 128",
        f"+{duration(rest - plain_rest)}",
        result,
        "under 3%",
        share < 0.03,
    )
