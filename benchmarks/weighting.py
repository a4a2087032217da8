"""What ``weight=`` adds to the time of ``update`` and ``calibrate``, against the same call without it."""

import statistics
from functools import partial

import torch

from benchmarks import data
from benchmarks.timing import duration, row, seconds
from lightning_crc import FDRLoss, FNRLoss, SensitivityLoss, calibrate

TARGET = 1.2
MANY_CASES = 100_000


def _compare(work, plain, weighted, turns, device):
    """Time the two calls in turns, each going first in half of them, so that a busy machine slows both alike."""
    calls = [plain, weighted]
    times = {call: [] for call in calls}
    for call in calls:
        call()
    for _ in range(turns):
        for call in calls:
            times[call].append(seconds(call, 1, device))
        calls.reverse()
    with_weights = statistics.median(times[weighted])
    ratio = with_weights / statistics.median(times[plain])
    row(work, duration(with_weights), f"{ratio:.2f} x the time without", f"{TARGET} x", ratio <= TARGET)


def _some_weights(scores):
    return 0.1 + 0.9 * torch.rand(len(scores), device=scores.device)


def _update_row(work, kind, scores, labels, turns, device):
    plain = partial(kind().update, scores, labels)
    weighted = partial(kind().update, scores, labels, weight=_some_weights(scores))
    _compare(f"`{kind.__name__}().update` with weights, {work}", plain, weighted, turns, device)


def _calibrate_row(work, kind, scores, labels, turns, device):
    """Calibrate the loss itself, by its default method, so that the time to build its curves counts too."""
    plain = kind()
    plain.update(scores, labels)
    weighted = kind()
    weighted.update(scores, labels, weight=_some_weights(scores))
    calls = [partial(calibrate, loss, 0.1, progress=False) for loss in (plain, weighted)]
    _compare(f"`calibrate` with weights, {work}", *calls, turns, device)


def weights(device):
    maps, masks = (part[:8, None].to(device) for part in data.pranet())
    for kind in (FDRLoss, FNRLoss):
        _update_row("8 x 352 x 352", kind, maps.logit(1e-3), masks, 100, device)
    probabilities, ill = (torch.from_numpy(part).to(device) for part in data.ptbxl("NORM"))
    ecg_logits = probabilities.logit(1e-7)
    _update_row("256", SensitivityLoss, ecg_logits[:256], ill[:256], 1000, device)

    logits, masks = (part[:500].to(device) for part in data.unet())
    _calibrate_row("U-Net FDR, `crc-c`, n = 500", FDRLoss, logits, masks, 40, device)
    _calibrate_row("U-Net FNR, `monotone`, n = 500", FNRLoss, logits, masks, 100, device)
    _calibrate_row(f"sensitivity, {len(ill):,} ECGs", SensitivityLoss, ecg_logits, ill, 300, device)
    many_ill = torch.rand(MANY_CASES, device=device) < 0.5
    many_logits = 2.0 * many_ill + torch.randn(MANY_CASES, device=device)
    _calibrate_row(f"sensitivity, {MANY_CASES:,} cases", SensitivityLoss, many_logits, many_ill, 60, device)
