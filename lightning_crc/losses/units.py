"""Units such as patients, whose examples may depend on each other: reading their ids, and pooling their rows.

No result here depends on the order of the rows, or on what the ids are.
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
from lightning_crc.losses.inputs import as_tensor
from lightning_crc.losses.table import Table

_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,18}")
_MISSING = ("", "nan", "none", "null", "<na>", "n/a")


def _number_of(value: Any) -> int | None:
    """Give an id as 64 bits, or None where it is missing. 7, 7.0 and "7" are one unit."""
    value = value.item() if isinstance(value, Tensor | np.generic | np.ndarray) and value.ndim == 0 else value
    value = value.decode(errors="surrogateescape") if isinstance(value, bytes) else value
    if isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer()):
        value = value if isinstance(value, bool) else str(int(value))  # type: ignore[call-overload]
    if str(value).strip().casefold() in _MISSING:
        return None
    if not isinstance(value, str):
        raise ValueError(
            f"`unit` must hold whole numbers or strings, one for each example, but it holds {value!r:.60}."
        )
    if _WHOLE.fullmatch(value) and -(2**63) <= int(value) < 2**63:
        return int(value)
    return int.from_bytes(hashlib.sha256(value.encode(errors="surrogatepass")).digest()[:8], "little", signed=True)


def read_units(ids: Any, examples: int, device: torch.device | None = None) -> Tensor:
    """Give one int64 for each example. A tensor of whole numbers is taken without reading it."""
    if isinstance(ids, Tensor) and not ids.is_floating_point() and ids.dtype != torch.bool:
        found = as_tensor(ids, "unit").to(torch.long, copy=True)
        found = found[:, 0] if found.shape[1:] == (1,) else found
    elif isinstance(ids, str | bytes) or not hasattr(ids, "__iter__") or getattr(ids, "ndim", 1) == 0:
        raise ValueError(f"`unit` must have an id for each example, but it is {ids!r:.60}. Pass `[id] * {examples}`.")
    else:
        ids = ids[:, 0] if tuple(getattr(ids, "shape", ()))[1:] == (1,) and not hasattr(ids, "columns") else ids
        numbers = [_number_of(one) for one in (ids.tolist() if hasattr(ids, "tolist") else ids)]
        if None in numbers:
            raise ValueError(
                f"`unit` is missing for {numbers.count(None):,} of {len(numbers):,} examples, the first at position "
                f"{numbers.index(None)}. Give each its id, or leave those examples out."
            )
        found = torch.tensor(numbers, dtype=torch.long)
    if found.shape != (examples,):
        shown = f"{len(found):,} ids" if found.ndim == 1 else f"the shape {tuple(found.shape)}"
        raise ValueError(f"`unit` must have one id for each of the {examples:,} examples, but it has {shown}.")
    return found if device is None else found.to(device)


def sum_by(column: Tensor, places: Tensor, count: int) -> Tensor:
    """Add up the whole numbers of the rows that share a place."""
    total = column.new_zeros(count, *column.shape[1:], dtype=torch.long)
    rows = max(1, chunk_size(column.device) // max(1, math.prod(column.shape[1:])))
    for part, where in zip(column.split(rows), places.split(rows), strict=True):
        total.index_add_(0, where, part.long())
    return total


def pool(table: Table, places: Tensor, count: int, extremes: dict[str, str]) -> Table:
    """Give a row for each place: the sums, or for the small columns in ``extremes`` their "amin" or "amax"."""
    columns = {name: sum_by(column, places, count) for name, column in table.without(extremes).columns.items()}
    for name, column in table.only(extremes).columns.items():
        index = places.cpu().reshape(-1, *[1] * (column.ndim - 1)).expand(column.shape)
        empty = torch.zeros(count, *column.shape[1:], dtype=column.dtype)
        columns[name] = empty.scatter_reduce(0, index, column.cpu(), extremes[name], include_self=False).to(
            column.device
        )
    return Table(**{name: columns[name] for name in table.columns})


def mean_by(losses: Tensor, counted: Tensor, places: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Give each place's mean over its ``counted`` losses, and their number. Sums in fixed point ignore the order."""
    sizes = sum_by(counted, places, count)
    one = 2.0 ** (62 - int(sizes.max()).bit_length()) if count else 1.0
    total = losses.new_zeros(count, *losses.shape[1:], dtype=torch.long)
    rows = max(1, chunk_size(losses.device) // math.prod(losses.shape[1:]))
    for part, kept, where in zip(losses.split(rows), counted.split(rows), places.split(rows), strict=True):
        total.index_add_(0, where, (part * one).round_().mul_(kept[..., None]).long())
    return total.to(losses.dtype).div_(one).div_(sizes.clamp(min=1)[..., None]).clamp_(max=1), sizes


def draw_one_each(unit: NDArray, scores: NDArray, labels: NDArray, seed: int) -> NDArray:
    """Give the position of one example of each unit, drawn uniformly.

    The draw is seeded by the values too. Otherwise a population could be built against one seed.
    """
    values = (scores.astype(np.float32) + np.float32(0)).view(np.uint32).astype(np.uint64) * np.uint64(2) + labels
    _, places, sizes = np.unique(unit, return_inverse=True, return_counts=True)
    mixed = values * np.uint64(0x9E3779B97F4A7C15)
    keys = np.zeros(len(sizes), np.uint64)
    np.add.at(keys, places, (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9) + np.uint64(1))
    order, sizes = np.lexsort((values, places, keys[places])), sizes[np.argsort(keys, kind="stable")]
    digest = hashlib.sha256(values[order].astype("<u8").tobytes() + sizes.astype("<i8").tobytes()).digest()
    words = np.random.PCG64([seed, int.from_bytes(digest, "little")]).random_raw(len(sizes))
    return order[np.cumsum(sizes) - sizes + (words % sizes.astype(np.uint64)).astype(np.int64)]


def rate(part: NDArray, whole: NDArray, among: NDArray, unit: NDArray | None) -> tuple[float, float, float]:
    """Give the share of ``whole`` that is ``part``, its standard error, and the weight of ``whole``.

    Each unit has the weight 1, spread over its examples in ``among``. The share is NaN where ``whole`` is empty.
    """
    if unit is None:
        total = int(np.count_nonzero(whole))
        share = int(np.count_nonzero(part)) / total if total else math.nan
        return share, math.sqrt(share * (1 - share) / max(total, 1)), float(total)
    places = np.unique(unit[among], return_inverse=True)[1]
    parts, wholes = (np.bincount(places, one[among]) / np.bincount(places) for one in (part, whole))
    if not (weight := math.fsum(wholes)):
        return math.nan, math.nan, 0.0
    share = math.fsum(parts) / weight
    return share, math.sqrt(math.fsum((parts - share * wholes) ** 2)) / weight, weight
