"""Speed through the public functions, with input checks on, against baselines timed in the same run."""

import numpy as np
import torch
from mapie.risk_control import SemanticSegmentationController
from torchmetrics.classification import BinaryJaccardIndex

from benchmarks import data, refitting
from benchmarks.timing import duration, ratio_row, row, seconds
from lightning_crc import FDRLoss, IoULoss, LossCurves, SelectiveOutcomes, bounds, calibrate, debias
from lightning_crc.functional import certified

SETS = 1000


def _grid_row(work, losses, alpha, target, device, limit=None):
    curves = LossCurves(torch.linspace(0, 1, losses.shape[1]), losses.to(device), safe_end="last" if alpha else None)
    ours = seconds(lambda: calibrate(curves, alpha, progress=False), 60 if limit else 3, device)
    ratio_row(work, ours, SETS * refitting.grid(losses.numpy(), alpha), "refitting", target, limit)


def grid(device):
    logits, masks = (part[:500] for part in data.unet())
    fdr, iou = (kind(thresholds=1000)(logits, masks).losses for kind in (FDRLoss, IoULoss))
    weights, table = torch.rand(SETS, 500, dtype=torch.float64, device=device), fdr.to(device)
    product = ("the product W L", seconds(lambda: weights @ table, 60, device))
    _grid_row("β, U-Net FDR, n = 500, m = 1000", fdr, 0.1, 4000, device, product)
    _grid_row("β, U-Net IoU, `erm`", iou, None, 100, device)
    # Every bootstrap set sums to between nα and nα + 1 at every threshold, and no two thresholds are equal.
    in_window = torch.nn.functional.pad(0.0999 + 2e-5 * torch.rand(500, 999, dtype=torch.float64), (0, 1))
    _grid_row("β, every threshold in the window", in_window, 0.1, 100, device)
    flat = torch.rand(500, 1, dtype=torch.float64) * 0.9 + 1e-3 * torch.rand(500, 1000, dtype=torch.float64)
    flat[0] = torch.rand(1000) * 0.2  # One erratic example keeps nearly every threshold a candidate.
    _grid_row("β, flat IoU curves, `erm`", flat, None, 100, device)


def selective(device):
    sample = data.imagenet().select(np.random.default_rng(0).integers(50_000, size=1000))
    outcomes = SelectiveOutcomes(sample.confidence.to(device), sample.correct)
    ours = seconds(lambda: calibrate(outcomes, 0.1, progress=False), 40, device)
    drawing = seconds(lambda: torch.randint(1000, (SETS, 1001), device=device), 40, device)
    baseline = SETS * refitting.selective(sample.confidence.numpy(), sample.correct.numpy(), 0.1)
    ratio_row("β, ImageNet selective, n = 1000", ours, baseline, "refitting", 5000, ("drawing the indices", drawing))


def _against_scatter(work, ours, logits, target, device):
    """Time an update in turns with one `scatter_add_` of as many scores, whose bins are already known."""
    bins = (32 * logits.flatten(2)).ceil().clamp(-1024, 1025).long() + 1024
    ones = bins.new_ones(()).expand_as(bins)

    def bare():
        bins.new_zeros(*bins.shape[:2], 4101).scatter_add_(2, bins, ones)

    time, floor = np.median([[seconds(one, 5, device) for one in (ours, bare)] for _ in range(5)], 0)
    row(work, duration(time), f"{time / floor:.1f} x one `scatter_add_`", f"{target} x", time <= target * floor)


def update(device):
    scores, masks = (part[:8, None] for part in data.pranet())
    logits, target = scores.logit(1e-3).to(device), masks.long().to(device)
    loss, jaccard = FDRLoss(), BinaryJaccardIndex().to(device)
    ours = seconds(lambda: loss.update(logits, target), 40, device)
    one_pass = seconds(lambda: (logits.sum(), target.sum()), 40, device)

    def mapie():
        controller = SemanticSegmentationController(lambda x: x, risk="precision", confidence_level=0.9)
        controller.compute_risks(scores.numpy(), masks.numpy())

    work = "`FDRLoss().update`, 8 x 352 x 352"
    narrow = target.to(torch.uint8)
    _against_scatter(f"{work}, uint8 labels", lambda: loss.update(logits, narrow), logits, 3, device)
    _against_scatter(f"{work}, int64 labels", lambda: loss.update(logits, target), logits, 3, device)
    ratio_row(work, ours, seconds(mapie, 4, pick=min), "MAPIE", 250, ("one pass over the pixels", one_pass))
    ratio_row(work, ours, seconds(lambda: jaccard.update(logits, target), 10, device), "`BinaryJaccardIndex`", 1)
    logits, labels = 4 * torch.randn(2, 19, 256, 512, device=device), torch.randint(19, (2, 256, 512), device=device)
    classes = FDRLoss("multiclass", num_classes=19)
    _against_scatter(
        "Multiclass `update`, 2 x 19 x 256 x 512", lambda: classes.update(logits, labels), logits, 4, device
    )


def multigroup(device):
    arrays = [part[:1000] for part in data.compas()]
    tensors = [torch.tensor(part, device=device) for part in arrays]
    ours = seconds(lambda: debias(*tensors, progress=False), 15, device)
    ratio_row("β, COMPAS, n = 1000, B = 100", ours, 100 * refitting.least_squares(*arrays), "L-BFGS refits", 1000)


def proofs(device):
    rng, curves = np.random.default_rng(0), FDRLoss()(*data.unet())
    methods = {"`proved`": {"method": "proved"}, "`ltt` with Gaffke": {"method": "ltt", "p_value": "gaffke"}}

    def timed(source, repeats, **options):
        return seconds(lambda: calibrate(source, 0.1, progress=False, **options), repeats, device)

    def sources(n):
        sample = data.imagenet().select(rng.integers(50_000, size=n))
        yield "U-Net FDR", LossCurves(curves.thresholds, curves.losses[rng.integers(700, size=n)].to(device))
        yield "ImageNet selective", SelectiveOutcomes(sample.confidence.to(device), sample.correct)

    for (name, small), (_, large) in zip(sources(5000), sources(100_000), strict=True):
        bootstrapped = timed(small, 7)
        for (method, options), most in zip(methods.items(), (1, 5), strict=True):
            ours = timed(small, 7, **options)
            result = f"{ours / bootstrapped:.2f} x `crc-c`'s time; {duration(timed(large, 1, **options))} at 100,000"
            row(f"{method}, {name}, n = 5,000", duration(ours), result, f"{most} x", ours <= most * bootstrapped)


def certified_level(device):
    ours = seconds(lambda: (certified.certified_level.cache_clear(), bounds.certified_level(0.1, 50_000)), 3)
    row("`certified` level, n = 50,000", duration(ours), "", "under 1 s", ours < 1)
