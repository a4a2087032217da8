"""Numerical tolerance, working-set sizes and the largest requests that are accepted."""

import math

import torch

from lightning_crc.functional.fallback import has_float64, host_stands_by, with_host_fallback

TOLERANCE = 1e-9
"""Slack on a sum of losses, so that a risk that equals the level in exact arithmetic is feasible."""

ROUNDING = 2.0**-7
"""How far past 0 or 1 a probability may be rounded: one step of bfloat16."""

MAX_THRESHOLDS = 100_001
MAX_LOSS_VALUES = 2**28
MAX_BOOTSTRAP = 1_000_000
_FEWEST_USEFUL_THRESHOLDS = 11

CPU_CHUNK = 2**19
ACCELERATOR_CHUNK = 2**24


def fewest_examples(level: float) -> int:
    """Give the least n with 1 / (n + 1) ≤ ``level``. With fewer, one new example's loss alone can exceed the level.

    >>> fewest_examples(0.1)
    9
    """
    return math.ceil(1 / level - 1 - TOLERANCE)


def chunk_size(device: torch.device) -> int:
    """Give the elements to work on at once: few enough for a CPU's cache, or enough to hide a GPU's launch cost."""
    if device.type == "cpu":
        return CPU_CHUNK
    return ACCELERATOR_CHUNK


def widest_float(device: torch.device) -> torch.dtype:
    """Give float64, or float32 where the device lacks it and no caller would turn to the host."""
    if device.type == "cpu" or torch.compiler.is_compiling() or host_stands_by() or has_float64(device):
        return torch.float64
    return torch.float32


def counting_type(most: int) -> torch.dtype:
    """Give the smallest signed type for counts up to ``most``."""
    for dtype in (torch.int16, torch.int32):
        if most <= torch.iinfo(dtype).max:
            return dtype
    return torch.int64


def check_table_size(examples: int, classes: int, thresholds: int) -> None:
    """Refuse a table of losses that would not fit in memory, before any of it is allocated."""
    limit = MAX_LOSS_VALUES
    if classes >= 8:
        # Classes are calibrated one at a time, and the copies that this takes are of one class.
        limit = MAX_LOSS_VALUES * 3 // 2
    values = examples * classes * thresholds
    if values <= limit:
        return
    sizes = [f"{examples:,} examples"]
    if classes > 1:
        sizes.append(f"{classes:,} classes")
    if thresholds > 1:
        sizes.append(f"{thresholds:,} thresholds")
    fixes = _ways_to_shrink(examples, classes, thresholds, limit)
    raise ValueError(
        f"{' x '.join(sizes)} need {values:,} loss values, above the limit of {limit:,}. To fit, {', or '.join(fixes)}."
    )


def _ways_to_shrink(examples: int, classes: int, thresholds: int, limit: int) -> list[str]:
    fixes = []
    fitting = limit // (examples * classes) - 2  # A grid may gain a threshold at each end.
    if thresholds > 1 and fitting >= _FEWEST_USEFUL_THRESHOLDS:
        fixes.append(f"set `thresholds={fitting}` or fewer")
    fixes.append("use fewer examples")
    if classes > 1 and thresholds > 1 and examples * thresholds <= MAX_LOSS_VALUES:
        fixes.append("set `per_class=False`")
    return fixes


@with_host_fallback
def in_float64(values: torch.Tensor) -> torch.Tensor:
    """Give float64 values on their own device, or on the CPU where that device has no float64."""
    return values.double()


def is_free_to_read(values: torch.Tensor) -> bool:
    """Tell whether code may branch on a tensor's values: that makes no device wait, and no graph is being traced."""
    return values.device.type == "cpu" and type(values) is torch.Tensor and not torch.compiler.is_compiling()
