"""Numerical tolerance, working-set sizes and the largest requests that are accepted."""

import torch

TOLERANCE = 1e-9
"""Slack on a sum of losses, so that a risk that equals the level in exact arithmetic is feasible."""

ROUNDING = 2.0**-7
"""How far past 0 or 1 a probability may be rounded: one step of bfloat16."""

MAX_THRESHOLDS = 100_001
MAX_LOSS_VALUES = 2**28
MAX_BOOTSTRAP = 1_000_000

CPU_CHUNK = 2**19
ACCELERATOR_CHUNK = 2**24
WITHOUT_FLOAT64 = ("mps",)


def chunk_size(device: torch.device) -> int:
    """Give the elements to work on at once: few enough for a CPU's cache, or enough to hide a GPU's launch cost."""
    return CPU_CHUNK if device.type == "cpu" else ACCELERATOR_CHUNK


def widest_float(device: torch.device) -> torch.dtype:
    """Give float64, or float32 on a device without it."""
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64


def check_table_size(examples: int, classes: int, thresholds: int) -> None:
    """Refuse a table of losses that would not fit in memory, before any of it is allocated."""
    values = examples * classes * thresholds
    if values > MAX_LOSS_VALUES:
        raise ValueError(
            f"{examples:,} examples x {classes:,} classes x {thresholds:,} thresholds need {values:,} loss values, "
            f"above the limit of {MAX_LOSS_VALUES:,}. Lower `thresholds`, calibrate on fewer examples, or set "
            "`per_class=False`."
        )


def in_float64(values: torch.Tensor) -> torch.Tensor:
    """Give float64 values on their own device, or on the CPU where that device has no float64."""
    return (values if widest_float(values.device) == torch.float64 else values.cpu()).double()
