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


def counting_type(most: int) -> torch.dtype:
    """Give the smallest signed type for counts up to ``most``."""
    return next(dtype for dtype in (torch.int16, torch.int32, torch.int64) if most <= torch.iinfo(dtype).max)


def check_table_size(examples: int, classes: int, thresholds: int) -> None:
    """Refuse a table of losses that would not fit in memory, before any of it is allocated."""
    # Classes are calibrated one at a time, and the copies that this takes are of one class.
    values, limit = examples * classes * thresholds, MAX_LOSS_VALUES * 3 // 2 if classes >= 8 else MAX_LOSS_VALUES
    if values <= limit:
        return
    sizes = [f"{examples:,} examples", *[f"{classes:,} classes"] * (classes > 1)]
    sizes += [f"{thresholds:,} thresholds"] * (thresholds > 1)
    fitting = limit // (examples * classes)
    fixes = [f"set `thresholds={fitting - 2}` or fewer"] * (thresholds > 1 and fitting >= 13) + ["use fewer examples"]
    fixes += ["set `per_class=False`"] * (classes > 1 and thresholds > 1 and examples * thresholds <= MAX_LOSS_VALUES)
    raise ValueError(
        f"{' x '.join(sizes)} need {values:,} loss values, above the limit of {limit:,}. To fit, {', or '.join(fixes)}."
    )


def in_float64(values: torch.Tensor) -> torch.Tensor:
    """Give float64 values on their own device, or on the CPU where that device has no float64."""
    return (values if widest_float(values.device) == torch.float64 else values.cpu()).double()


def is_free_to_read(values: torch.Tensor) -> bool:
    """Tell whether code may branch on a tensor's values: that makes no device wait, and no graph is being traced."""
    return values.device.type == "cpu" and type(values) is torch.Tensor and not torch.compiler.is_compiling()
