"""The time of ``RiskMonitor.update``, which must not grow with what the monitor has seen."""

import copy
import statistics

import torch

from benchmarks.timing import duration, row, seconds
from lightning_crc import RiskMonitor, SensitivityLoss, calibrate

MILLION = 1_000_000
BATCH = 32


def _positives(count, device):
    return torch.randn(count, device=device), torch.ones(count, dtype=torch.bool, device=device)


def _after(calibration, logits, labels, batch):
    monitor = RiskMonitor(calibration)
    for part in zip(logits.split(batch), labels.split(batch), strict=True):
        monitor.update(*part)
    if monitor.risk_alarm is not None:
        raise SystemExit("The monitor rang, and then it does less work. Its time would mean nothing.")
    return monitor


def _next_update(monitor, batch, device):
    """Time a copy, so that the monitor itself sees no more examples."""
    fresh = copy.copy(monitor)
    return seconds(lambda: fresh.update(*batch), 1, device)


def monitor(device):
    calibration = calibrate(SensitivityLoss()(*_positives(10_000, "cpu")), 0.1)
    stream = _positives(MILLION, device)
    for work, batch in {"in one `update`": MILLION, "in batches of 1,000": 1000}.items():
        ours = seconds(lambda batch=batch: _after(calibration, *stream, batch), 3, device)
        row(f"Monitor, a million 0/1 losses {work}", duration(ours), "", "2 s", ours <= 2)

    young = _after(calibration, *_positives(100, device), 100)
    old = _after(calibration, *stream, MILLION)
    batch = _positives(BATCH, device)
    turns = [(_next_update(young, batch, device), _next_update(old, batch, device)) for _ in range(300)]
    early, late = map(statistics.median, zip(*turns, strict=True))
    work = f"Monitor, an `update` of {BATCH} after a million examples"
    row(work, duration(late), f"{late / early:.2f} x the time after 100", "1.2 x", late <= 1.2 * early)
