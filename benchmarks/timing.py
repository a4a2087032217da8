"""Clocks, memory and the table that the benchmarks print."""

import ctypes
import statistics
import time
from pathlib import Path

import torch


def seconds(work, repeats=5, device="cpu", pick=statistics.median):
    """Give the usual time of several runs after one to warm up, waiting for the device before the clock is read."""
    times = []
    for _ in range(repeats + (repeats > 1)):
        _wait(device)
        start = time.perf_counter()
        work()
        _wait(device)
        times.append(time.perf_counter() - start)
    return pick(times[-repeats:])


def _wait(device):
    if torch.device(device).type != "cpu":
        torch.accelerator.synchronize()


def _status(field):
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) * 1024


def extra_memory(work, device="cpu"):
    """Give the most bytes that `work` holds beyond those in use before it. On the CPU this needs Linux, else NaN."""
    if torch.device(device).type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return torch.cuda.max_memory_allocated(device) - before
    if not Path("/proc/self/clear_refs").exists():
        work()
        return float("nan")
    ctypes.CDLL(None).malloc_trim(0)  # Freed memory that is still resident would hide new use.
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    work()
    return _status("VmHWM") - before


def duration(value):
    return f"{value * 1e3:.3g} ms" if value < 1 else f"{value:.3g} s"


def row(work, ours, result, target="", met=None, limit=""):
    verdict = "" if met is None or met else " (missed)"
    print(f"| {work} | {ours} | {result} | {target}{verdict} | {limit} |", flush=True)


def ratio_row(work, ours, baseline, against, target, limit=None):
    """Print how many times faster than `baseline` seconds we are, and the same for `limit`, a (name, seconds) pair."""
    floor = "" if limit is None else f"{limit[0]}: {baseline / limit[1]:,.0f} x"
    ratio = baseline / ours
    row(
        work,
        duration(ours),
        f"{ratio:,.{0 if ratio > 20 else 1}f} x {against}",
        f"{target:,} x",
        ratio >= target,
        floor,
    )
