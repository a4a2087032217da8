"""Units such as patients, whose examples may depend on each other: reading their ids, and pooling their rows.

Losses and outcomes pool rows, the methods draw one example of each unit, and evaluation takes weighted rates. A row's
*place* is the position of its unit among all units. No result depends on the order of the rows, or on what the ids are.
"""

import hashlib
import math
import re
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc.functional.limits import chunk_size
from lightning_crc.functional.ratio import NO_RATE, Rate, ratio_of_sums
from lightning_crc.losses.inputs import as_tensor
from lightning_crc.losses.table import Table

_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,18}")
_MISSING = ("", "nan", "none", "null", "<na>", "n/a")


def read_units(ids: object, examples: int, device: torch.device | None = None) -> Tensor:
    """Give one int64 for each example. A tensor of whole numbers is taken without reading it."""
    if isinstance(ids, Tensor) and not ids.is_floating_point() and ids.dtype != torch.bool:
        numbers = as_tensor(ids, "unit").to(torch.long, copy=True)
        if numbers.shape[1:] == (1,):
            numbers = numbers[:, 0]
    elif isinstance(ids, str | bytes) or not hasattr(ids, "__iter__") or getattr(ids, "ndim", 1) == 0:
        raise ValueError(f"`unit` must have an id for each example, but it is {ids!r:.60}. Pass `[id] * {examples}`.")
    else:
        numbers = _numbers_of(ids)
    if numbers.shape != (examples,):
        came = f"{len(numbers):,} ids" if numbers.ndim == 1 else f"the shape {tuple(numbers.shape)}"
        raise ValueError(f"`unit` must have one id for each of the {examples:,} examples, but it has {came}.")
    if device is None:
        return numbers
    return numbers.to(device)


def _numbers_of(ids: Any) -> Tensor:
    """Read ids one by one, from a list, an array, a series or any other collection."""
    is_one_column = tuple(getattr(ids, "shape", ()))[1:] == (1,)
    is_data_frame = hasattr(ids, "columns")
    if is_one_column and not is_data_frame:
        ids = ids[:, 0]
    float_type = _float_type(ids)
    ids = ids.tolist() if hasattr(ids, "tolist") else list(ids)
    for unit_id in ids:
        _refuse_rounded(unit_id, float_type or _float_type(unit_id))
    numbers = [_number_of(unit_id) for unit_id in ids]
    if None in numbers:
        raise ValueError(
            f"`unit` is missing for {numbers.count(None):,} of {len(numbers):,} examples, the first at position "
            f"{numbers.index(None)}. Give each its id, or leave those examples out."
        )
    return torch.tensor(numbers, dtype=torch.long)


def _float_type(value: object) -> torch.finfo | np.finfo | None:
    """Describe the type of a float, or of a tensor, array or series of floats. For any other value, give None."""
    if isinstance(value, Tensor):
        return torch.finfo(value.dtype) if value.is_floating_point() else None
    if not isinstance(value, float) and not hasattr(value, "dtype"):
        return None
    # The types of pandas that allow missing values name their NumPy type.
    dtype = getattr(getattr(value, "dtype", None), "numpy_dtype", np.asarray(value).dtype)
    return np.finfo(dtype) if dtype.kind == "f" else None


def _refuse_rounded(unit_id: Any, float_type: torch.finfo | np.finfo | None) -> None:
    """Refuse an id so large that its float type gives the same value to its neighbour."""
    is_number = isinstance(unit_id, Real) or getattr(unit_id, "ndim", None) == 0
    if float_type is None or not is_number:
        return
    limit = 2 / float(float_type.eps)
    if abs(float(unit_id)) >= limit:
        raise ValueError(
            f"`unit` holds the id {float(unit_id):.0f} as {float_type.dtype}, which cannot tell neighbouring ids apart "
            f"from {limit:,.0f} on, so different units may count as one. Keep the ids as integers or strings from "
            "where they are read, as with `dtype=torch.long`. A later conversion does not restore the digits."
        )


def _number_of(unit_id: object) -> int | None:
    """Give an id as 64 bits, or None where it is missing. 7, 7.0 and "7" are one unit."""
    text = _spelled_out(unit_id)
    if str(text).strip().casefold() in _MISSING:
        return None
    if not isinstance(text, str):
        raise ValueError(f"`unit` must hold whole numbers or strings, one for each example, but it holds {text!r:.60}.")
    if _WHOLE_NUMBER.fullmatch(text) and -(2**63) <= int(text) < 2**63:
        return int(text)
    digest = hashlib.sha256(text.encode(errors="surrogatepass")).digest()
    return int.from_bytes(digest[:8], "little", signed=True)


def _spelled_out(unit_id: object) -> object:
    """Give bytes and whole numbers as strings, and any other value as it is."""
    if isinstance(unit_id, Tensor | np.generic | np.ndarray) and unit_id.ndim == 0:
        unit_id = unit_id.item()
    if isinstance(unit_id, bytes):
        return unit_id.decode(errors="surrogateescape")
    if isinstance(unit_id, bool):  # It counts as a whole number, but is more likely a label than an id.
        return unit_id
    if isinstance(unit_id, Integral) or (isinstance(unit_id, Real) and float(unit_id).is_integer()):
        return str(int(unit_id))  # type: ignore[call-overload]
    return unit_id


def sum_by(column: Tensor, places: Tensor, count: int) -> Tensor:
    """Add up the whole numbers of the rows that share a place, of which there are ``count``."""
    total = column.new_zeros(count, *column.shape[1:], dtype=torch.long)
    rows = max(1, chunk_size(column.device) // max(1, math.prod(column.shape[1:])))
    for chunk, chunk_places in zip(column.split(rows), places.split(rows), strict=True):
        total.index_add_(0, chunk_places, chunk.long())
    return total


def extreme_by(column: Tensor, places: Tensor, count: int, reduction: str) -> Tensor:
    """Give the "amin" or "amax" of the rows that share a place. It works on the CPU, so it is for small columns."""
    trailing_axes = (1,) * (column.ndim - 1)
    index = places.cpu().reshape(-1, *trailing_axes).expand(column.shape)
    blank = torch.zeros(count, *column.shape[1:], dtype=column.dtype)
    return blank.scatter_reduce(0, index, column.cpu(), reduction, include_self=False).to(column.device)


def pool(table: Table, places: Tensor, count: int, extremes: dict[str, str]) -> Table:
    """Give a row for each place: the sums, or for the small columns in ``extremes`` their "amin" or "amax"."""
    pooled = {}
    for name, column in table.columns.items():
        if name in extremes:
            pooled[name] = extreme_by(column, places, count, extremes[name])
        else:
            pooled[name] = sum_by(column, places, count)
    return Table(**pooled)


def mean_by(losses: Tensor, counted: Tensor, places: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Give each place's mean over its ``counted`` losses, and their number. Sums in fixed point ignore the order."""
    sizes = sum_by(counted, places, count)
    # A loss of 1 becomes this whole number, a power of two at which the largest unit's sum still fits in int64.
    fixed_point = 2.0 ** (62 - int(sizes.max()).bit_length()) if count else 1.0
    total = losses.new_zeros(count, *losses.shape[1:], dtype=torch.long)
    rows = max(1, chunk_size(losses.device) // math.prod(losses.shape[1:]))
    for chunk, is_counted, chunk_places in zip(
        losses.split(rows), counted.split(rows), places.split(rows), strict=True
    ):
        total.index_add_(0, chunk_places, (chunk * fixed_point).round_().mul_(is_counted[..., None]).long())
    means = total.to(losses.dtype).div_(fixed_point).div_(sizes.clamp(min=1)[..., None])
    return means.clamp_(max=1), sizes


class UnitDraws:
    """Draws of one example from each unit, uniformly.

    A draw is seeded by the values too. Otherwise a population could be built against one seed.
    """

    def __init__(self, unit: NDArray, scores: NDArray, labels: NDArray) -> None:
        # Each example becomes one number: its score's bits, and then its label. Adding 0 turns −0 into 0.
        score_bits = (scores.astype(np.float32) + np.float32(0)).view(np.uint32)
        values = score_bits.astype(np.uint64) * np.uint64(2) + labels

        # Sorting the units by a hash of their values, and each unit by value, gives an order that ids and arrival
        # cannot change.
        _, places, sizes = np.unique(unit, return_inverse=True, return_counts=True)
        unit_hashes = np.zeros(len(sizes), np.uint64)
        np.add.at(unit_hashes, places, _scrambled(values))
        self._order = np.lexsort((values, places, unit_hashes[places]))
        self._sizes = sizes[np.argsort(unit_hashes, kind="stable")]
        self.chances = 1 / sizes[places]  # Each example's, of being drawn.

        content = values[self._order].astype("<u8").tobytes() + self._sizes.astype("<i8").tobytes()
        self._digest = int.from_bytes(hashlib.sha256(content).digest(), "little")

    def draw(self, seed: int) -> NDArray:
        """Give the position of one example of each unit."""
        random_words = np.random.PCG64([seed, self._digest]).random_raw(len(self._sizes))
        starts = np.cumsum(self._sizes) - self._sizes
        offsets = (random_words % self._sizes.astype(np.uint64)).astype(np.int64)
        return self._order[starts + offsets]


def _scrambled(values: NDArray) -> NDArray:
    """Mix the bits of 64-bit numbers, so that different sets of them rarely have the same sum."""
    mixed = values * np.uint64(0x9E3779B97F4A7C15)
    return (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9) + np.uint64(1)


def rate(part: NDArray, whole: NDArray, among: NDArray, unit: NDArray | None, weights: NDArray | None = None) -> Rate:
    """Give the share of ``whole`` that is ``part``. These two and ``among`` are masks over the examples.

    Each unit has its examples' weight, or else 1, spread over its examples in ``among``. The share is NaN where
    ``whole`` is empty.
    """
    if unit is None and weights is None:
        return _rate_of_examples(part, whole)
    parts = part[among]
    wholes = whole[among]
    if weights is not None:
        weights = weights[among]
        weights = weights / (weights.max(initial=0) or 1)
    if unit is not None:
        _, firsts, places, sizes = np.unique(unit[among], return_index=True, return_inverse=True, return_counts=True)
        parts = np.bincount(places, parts) / sizes
        wholes = np.bincount(places, wholes) / sizes
        weights = None if weights is None else weights[firsts]
    if weights is None:
        return ratio_of_sums(parts, wholes)
    return ratio_of_sums(parts * weights, wholes * weights)


def _rate_of_examples(part: NDArray, whole: NDArray) -> Rate:
    total = int(np.count_nonzero(whole))
    if total == 0:
        return NO_RATE
    share = int(np.count_nonzero(part)) / total
    return Rate(share, math.sqrt(share * (1 - share) / total), float(total))
