"""Finding the examples that more than one rank reads, each of which must count once. ``joining.py`` calls it."""

import random
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.losses.table import Table
from lightning_crc.measure.isolation import keep_generators
from lightning_crc.measure.loaders import distributed_sampler, is_indexed, length

_COLUMNS_AT_ONCE = 32
_ITEMS_THAT_IDENTIFY = 5


@dataclass(frozen=True)
class OwnExamples:
    """The rank is known to read examples that no other does."""


@dataclass(frozen=True)
class Stream:
    """Nothing is known of what the rank reads, so only its rows can tell."""


@dataclass(frozen=True)
class Indices:
    """The rank reads these indices of the data set with this fingerprint."""

    dataset: str
    indices: frozenset[str]


Reading = OwnExamples | Stream | Indices


def reading_of(loader: object) -> Reading:
    """Identify an indexed data set by its length and a few of its items, with random transforms seeded alike."""
    if not isinstance(loader, DataLoader) or not is_indexed(loader):
        return Stream()
    size = length(loader.dataset)
    if size is None:
        return Stream()
    with keep_generators(loader):
        batches = [loader.sampler] if loader.batch_sampler is None else loader.batch_sampler
        indices = frozenset(str(index) for batch in batches for index in batch)
        random.seed(0)
        np.random.seed(0)
        torch.default_generator.manual_seed(0)
        spread = np.linspace(0, size - 1, min(size, _ITEMS_THAT_IDENTIFY), dtype=int)
        items = [loader.dataset[index] for index in spread.tolist()]
    part = getattr(distributed_sampler(loader), "rank", None)  # Different parts overlap only in their padding.
    return Indices(fingerprint({"size": size, "items": items, "part": part}), indices)


def overlap(first: Reading, second: Reading) -> bool:
    if not isinstance(first, Indices) or not isinstance(second, Indices):
        return False
    return first.dataset == second.dataset and not first.indices.isdisjoint(second.indices)


def same_rows(first: Table, second: Table) -> bool:
    """Tell whether two streams gave the same rows, in any order and up to the rounding of two devices."""
    if len(first) != len(second):
        return False
    close = 0
    total = 0
    for name in first.columns:
        for first_block, second_block in zip(_blocks(first[name]), _blocks(second[name]), strict=True):
            close += int(torch.isclose(_sorted(first_block), _sorted(second_block), 1e-4, 1e-5).sum())
            total += first_block.numel()
    return close > 0.999 * total


def _blocks(column: Tensor) -> tuple[Tensor, ...]:
    return column.reshape(len(column), -1).split(_COLUMNS_AT_ONCE, 1)


def _sorted(block: Tensor) -> Tensor:
    return block.double().nan_to_num(0.0, 1e6, -1e6).sort(0).values
