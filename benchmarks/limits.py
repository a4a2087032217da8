"""Try each size limit from just below, in a process of its own whose memory is capped. It needs Linux."""

import argparse
import resource
import subprocess
import sys
import time
import warnings

import torch

import lightning_crc as crc
from lightning_crc.losses import counted

CAP = 12 * 10**9


def _fed(loss, n, make, size):
    for start in range(0, n, size):
        loss.update(*make(min(size, n - start)))
    return loss


def _rows(n):
    target = torch.rand(n, 20) < 0.3
    return torch.randn(n, 20) + 3 * target - 1.5, target


def _labels(classes, *pixels):
    def make(n):
        target = torch.randint(classes, (n, *pixels))
        return torch.randn(n, classes, *pixels).scatter_add_(
            1, target[:, None], torch.full((n, 1, *pixels), 4.0)
        ), target

    return make


def _curves(loss, n=261_000, make=_rows, size=5000, **options):
    return lambda: crc.calibrate(_fed(loss(), n, make, size), 0.1, progress=False, **{"n_bootstrap": 32, **options})


def _classes(n):
    def run():
        counted.counting_type = lambda most: torch.int32  # That of real images, whose pixels would take an hour.
        _curves(lambda: crc.FDRLoss("multiclass", num_classes=150), n, _labels(150, 16, 16), 4)()

    return run


CASES = {
    "261,000 rows, FDR": _curves(crc.FDRLoss),
    "261,000 rows, FNR": _curves(crc.FNRLoss),
    "261,000 rows, IoU": _curves(crc.IoULoss),
    "261,000 rows, miscoverage": _curves(crc.MiscoverageLoss, make=_labels(10), method="ltt"),
    "2,000 images of 150 classes": _classes(2000),
    "2,610 images of 150 classes": _classes(2610),
    "100,001 thresholds, 2,680 rows": _curves(lambda: crc.FDRLoss(thresholds=100_001), 2680),
    "1,000,000 bootstrap sets": _curves(crc.FDRLoss, 100, n_bootstrap=10**6),
    "402,000 scores of 1,000 classes": _curves(lambda: crc.SensitivityLoss("multiclass"), 402_000, _labels(1000)),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", choices=CASES)
    if (case := parser.parse_args().case) is None:
        sys.exit(max(subprocess.run([sys.executable, "-m", __spec__.name, one]).returncode for one in CASES))
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    CASES[case]()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"| {case} | {peak:.1f} GiB | {time.perf_counter() - start:.0f} s |", flush=True)
