"""Which example goes to training, validation, calibration or test, by the sizes in ``data.split``.

Every data set splits at random with this, unless its files say how they are split.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from lightning_crc.experiments.errors import InputError

PARTS = ("train", "val", "calibration", "test")
Sizes = Mapping[str, float]
Splits = dict[str, list[int]]


def random_splits(n: int, sizes: Sizes, seed: int, notes: list[str], units: Sequence[str] = ()) -> Splits:
    """Shuffle ``n`` examples and divide them. A whole number is a count, and a fraction a share of ``n``.

    Where each example has a unit, it is the units that are counted and divided.

    >>> splits = random_splits(10, {"train": 3, "calibration": 0.5, "test": 0.2}, 0, [])
    >>> {part: len(indices) for part, indices in splits.items()}
    {'train': 3, 'val': 0, 'calibration': 5, 'test': 2}
    """
    if len(units) == 0:
        return _shuffle_and_divide(n, sizes, seed, notes, "examples")
    names, unit_numbers = np.unique(np.asarray(units, dtype=str), return_inverse=True)
    unit_splits = _shuffle_and_divide(len(names), sizes, seed, notes, "units")
    return {part: np.flatnonzero(np.isin(unit_numbers, chosen)).tolist() for part, chosen in unit_splits.items()}


def wanted_sizes(sizes: Sizes, n: int) -> dict[str, float]:
    """Check ``data.split``, and give how many of ``n`` it wants for each part, before rounding."""
    if not isinstance(sizes, Mapping) or not set(sizes) <= set(PARTS):
        raise InputError(f"data.split must give sizes for {', '.join(PARTS)}, but it is {sizes!r}.")
    return {part: _wanted_size(part, sizes.get(part, 0), n) for part in PARTS}


def nearest_count(size: float) -> int:
    """Round a half upwards, also where floating point has left it just short."""
    return math.floor(size + 0.5 + 1e-9)


def require_calibration(splits: Splits, n: int) -> None:
    if not splits["calibration"]:
        raise InputError(f"None of the {n} examples is left for calibration. Raise data.split.calibration.")


def _shuffle_and_divide(n: int, sizes: Sizes, seed: int, notes: list[str], noun: str) -> Splits:
    wanted = wanted_sizes(sizes, n)
    total = sum(wanted.values())
    if total > n + 1e-6:
        asked = ", ".join(f"{part} {size:g}" for part, size in wanted.items() if size)
        raise InputError(f"data.split asks for {total:g} {noun} ({asked}), but there are {n}. Lower a size.")
    # Rounding where each part ends, and not its size, keeps the total.
    ends = [nearest_count(end) for end in np.cumsum(list(wanted.values()))]
    if ends[-1] < n:
        notes.append(f"data.split leaves {n - ends[-1]} of the {n} {noun} unused.")
    *pieces, _unused = np.split(np.random.default_rng(seed).permutation(n), ends)
    splits = {part: sorted(piece.tolist()) for part, piece in zip(PARTS, pieces, strict=True)}
    require_calibration(splits, n)
    return splits


def _wanted_size(part: str, size: object, n: int) -> float:
    if isinstance(size, int) and not isinstance(size, bool) and size >= 0:
        return size
    if isinstance(size, float) and 0 <= size <= 1:
        return size * n
    raise InputError(f"data.split.{part} must be a count, or a share from 0.0 to 1.0, but it is {size!r}.")
