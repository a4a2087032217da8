"""Time and memory on large inputs."""

from functools import partial

import numpy as np
import torch

from benchmarks import data
from benchmarks.timing import duration, extra_memory, row, seconds
from lightning_crc import FDRLoss, LossCurves, SelectiveOutcomes, calibrate

MIB = 2**20


def _growth(work, make, n, device):
    runs = [partial(calibrate, make(size), 0.1, progress=False) for size in (n, 10 * n)]
    small, large = (seconds(run, 5, device) for run in runs)
    more = (-extra_memory(runs[0], device) + extra_memory(runs[1], device)) / MIB
    result = f"{large / small:.1f} x the time, {more:,.0f} MiB more"
    met = large / small <= 15 and not more >= 1024
    row(f"{work}, n from {n:,} to {10 * n:,}", duration(large), result, "15 x, 1 GiB", met)


def examples(device):
    rng, curves = np.random.default_rng(0), FDRLoss()(*data.unet())

    def outcomes(n):
        sample = data.imagenet().select(rng.permutation(50_000)[:n])
        return SelectiveOutcomes(sample.confidence.to(device), sample.correct)

    _growth("Selective", outcomes, 5000, device)
    _growth(
        "Grid",
        lambda n: LossCurves(curves.thresholds, curves.losses[rng.integers(700, size=n)].to(device)),
        1000,
        device,
    )
    confidence = torch.rand(10**6, device=device).sqrt()
    million = SelectiveOutcomes(confidence, torch.rand_like(confidence) < confidence)
    times = []
    memory = extra_memory(
        lambda: times.append(seconds(lambda: calibrate(million, 0.1, progress=False), 1, device)), device
    )
    row("Selective, n = 1,000,000", duration(times[0]), f"{memory / MIB:,.0f} MiB", "finishes")
    flat = LossCurves(torch.linspace(0, 1, 1000), 0.5 + 1e-3 * torch.rand(500, 1000, device=device), safe_end=None)
    memory = extra_memory(lambda: calibrate(flat, progress=False), device)
    row("β, flat curves, n = 500, m = 1000", "", f"{memory / MIB:,.0f} MiB")


def bootstrap(device):
    def time_of_a_set(n, sets):
        target = torch.rand(n, 20, device=device) < 0.2
        curves = FDRLoss(thresholds=101)(torch.randn(n, 20, device=device) + 3 * target - 1.5, target)
        runs = (partial(calibrate, curves, 0.1, n_bootstrap=count, progress=False) for count in (1, 1 + sets))
        fixed, whole = (seconds(run, 3, device) for run in runs)
        return (whole - fixed) / sets

    small, large = time_of_a_set(30_000, 1000), time_of_a_set(300_000, 200)
    work = "A bootstrap set on a grid, n from 30,000 to 300,000"
    row(work, duration(large), f"{large / small:.1f} x the time", "15 x", large <= 15 * small)


def _large_input(work, loss, preds, target, flagged, truth, device):
    """`flagged` and `truth` give one class's pixels at probability 0.5, to count them the plain way."""
    share = extra_memory(lambda: loss.update(preds, target), device) / (preds.nbytes + target.nbytes)
    curves = loss.compute()
    counted = float(curves.losses[..., curves.cuts == 0].flatten()[0])
    exact = counted == int((flagged & ~truth).sum()) / int(flagged.sum())
    ours = seconds(lambda: loss.update(preds, target), 2, device)
    result = f"{'exact' if exact else 'NOT exact'}, working memory {share:.2f} x the input"
    row(work, duration(ours), result, "3 x", exact and not share >= 3)


def pixels(device):
    volume = torch.randn(1, 512, 512, 300, device=device)
    mask = torch.rand_like(volume) < 0.3
    _large_input("A 512 x 512 x 300 volume", FDRLoss(), volume, mask, volume > 0, mask, device)
    logits, labels = (
        torch.randn(1, 19, 1024, 2048, device=device) * 4,
        torch.randint(19, (1, 1024, 2048), device=device),
    )
    flagged = logits.double().softmax(1)[:, 0] > 0.5
    loss = FDRLoss("multiclass", num_classes=19)
    _large_input("19 classes at 1024 x 2048", loss, logits, labels, flagged, labels == 0, device)
