"""What the callback adds to a U-Net epoch with validation and a checkpoint."""

import statistics
import tempfile
import time
import tracemalloc

import lightning.pytorch as pl
import segmentation_models_pytorch as smp
import torch
from torch.utils.data import DataLoader, TensorDataset

from benchmarks import data
from benchmarks.timing import duration, row
from lightning_crc import ConformalRiskControl, FDRLoss
from lightning_crc.measure.history import History


class Segmenter(pl.LightningModule):
    """A real U-Net's work. Its validation outputs are replaced by a trained one's, so that the curves are real too."""

    def __init__(self, only_logs):
        super().__init__()
        self.net, self.only_logs = smp.Unet("tu-resnet18", encoder_weights=None), only_logs
        self.in_step = False

    def forward(self, images):
        WATCH.start()
        logits = images[:, :1] + 0 * self.net(images)
        if self.in_step:
            WATCH.stop(self.device)
        return logits

    def training_step(self, batch, batch_idx):
        return torch.nn.functional.binary_cross_entropy_with_logits(self.net(batch[0]), batch[1].float())

    def on_train_batch_start(self, *_):
        WATCH.start()

    def on_train_batch_end(self, *_):
        WATCH.stop(self.device)

    def validation_step(self, batch, batch_idx):
        self.in_step = self.trainer.validating and self.trainer.global_step > 0
        logits = self(batch[0])
        self.in_step = False
        self.log("mean", logits.mean())
        return None if self.only_logs else (logits, batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 1e-4)


class Stopwatch:
    """Add up the time of the training steps and of validation's own calls of the network."""

    total = 0.0

    def start(self):
        self.began = time.perf_counter()

    def stop(self, device):
        if device.type != "cpu":
            torch.accelerator.synchronize()
        self.total += time.perf_counter() - self.began


WATCH = Stopwatch()  # Outside the module, where its changing floats would be replayed as the model's own state.


def _epoch(loaders, device, calibrated, only_logs):
    WATCH.total = 0.0
    model = Segmenter(only_logs)
    with tempfile.TemporaryDirectory() as folder:
        trainer = pl.Trainer(
            default_root_dir=folder,
            accelerator=torch.device(device).type,
            devices=1,
            max_epochs=1,
            num_sanity_val_steps=1,
            logger=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            callbacks=[ConformalRiskControl(FDRLoss(), 0.1)] if calibrated else [],
        )
        start = time.perf_counter()
        trainer.fit(model, *loaders)
        total = time.perf_counter() - start
    return total, total - WATCH.total


def epoch(device):
    logits, masks = data.unet()
    images, masks = logits[:, None].expand(-1, 3, -1, -1), masks[:, None]
    loaders = [DataLoader(TensorDataset(images[part], masks[part]), 16) for part in (slice(400, 700), slice(500))]
    runs = {"plain": [], "returns its scores": [], "only logs": []}
    for kind in [*runs, *reversed(runs), *runs]:
        runs[kind].append(_epoch(loaders, device, kind != "plain", kind != "returns its scores"))
    medians = {kind: [statistics.median(values) for values in zip(*runs[kind], strict=True)] for kind in runs}
    plain, plain_rest = medians.pop("plain")
    for (kind, (whole, rest)), target in zip(medians.items(), (0.02, 0.02), strict=True):
        # Whole epochs vary by more than the callback costs, so the figure is the time added to the model's own work.
        share = (rest - plain_rest) / plain
        result = f"{share:.1%} slower (whole runs: {duration(whole)} against {duration(plain)})"
        work = f"U-Net epoch, 300 + 500 images of 128 x 128, a step that {kind}"
        row(work, f"+{duration(rest - plain_rest)}", result, f"under {target:.0%}", share < target)


def digests(device):
    """The memory that the history of a long, augmented training takes, in which no digest ever repeats."""
    history = History(torch.nn.Identity())
    history.was_steered = True
    tracemalloc.start()
    for start in range(0, 5_000_000, 10_000):
        batch = {"x": torch.randn(10_000, 8, device=device), "patient": torch.arange(start, start + 10_000)}
        history.add_training_batch(batch, "patient")
        history.validated.add(batch)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    row(
        "Digests of 5 million examples, units and validated examples", "", f"{peak:.0f} MB at most", "64 MB", peak <= 64
    )
