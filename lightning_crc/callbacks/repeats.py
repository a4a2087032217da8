"""Finding the examples that more than one rank reads, each of which must count once."""

import random
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset

from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.calibration.isolation import keep_generators, keep_random_state
from lightning_crc.calibration.sampling import sampler_of


def is_indexed(loader: Any) -> bool:
    return isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)


def distributed_sampler(loader: Any) -> DistributedSampler | None:
    sampler = sampler_of(loader)
    return sampler if isinstance(sampler, DistributedSampler) else None


def padding(loader: Any, batch_rows: list[int]) -> slice | None:
    """Find the rows of a rank's pass that repeat another rank's example, given the rows that each batch gave.

    A ``DistributedSampler`` evens out the ranks with at most one repeat for each, which comes last. Where rows do
    not match examples one to one, the result is the whole batch that holds the repeat.
    """
    sampler = distributed_sampler(loader)
    if sampler is None:
        return None
    real = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    if len(sampler) <= real:
        return None
    batches = loader.batch_sampler
    if batches is None or type(batches) is BatchSampler:
        batch, position = divmod(real, getattr(batches, "batch_size", 1))
        size = position + 1
    else:
        with keep_random_state():
            repeat, plan = list(sampler)[-1], [list(indices) for indices in batches]
        batch = max((number for number, indices in enumerate(plan) if repeat in indices), default=len(plan))
        position, size = (plan[batch].index(repeat), len(plan[batch])) if batch < len(plan) else (0, 0)
    if batch >= len(batch_rows):
        return None
    start = sum(batch_rows[:batch])
    return (
        slice(start + position, start + position + 1)
        if batch_rows[batch] == size
        else slice(start, start + batch_rows[batch])
    )


@dataclass(frozen=True)
class Reading:
    """Which examples of which data set a rank reads. Nothing is known of a stream."""

    dataset: str | None = None
    indices: frozenset[str] = frozenset()

    @classmethod
    def of(cls, loader: Any) -> "Reading":
        """Identify an indexed data set by its length and a few of its items, with random transforms seeded alike."""
        if not is_indexed(loader):
            return cls()
        size = len(loader.dataset)
        with keep_generators(loader):
            batches = [loader.sampler] if loader.batch_sampler is None else loader.batch_sampler
            indices = frozenset(str(index) for batch in batches for index in batch)
            random.seed(0)
            np.random.seed(0)
            torch.default_generator.manual_seed(0)
            items = [loader.dataset[index] for index in np.linspace(0, size - 1, min(size, 5), dtype=int).tolist()]
        return cls(fingerprint({"size": size, "items": items}), indices)


def read_the_same(first: tuple[Reading | None, Tensor], second: tuple[Reading | None, Tensor]) -> bool:
    """Tell from two ranks' readings and rows whether they went through the same examples."""
    (reading, rows), (other, other_rows) = first, second
    if reading is None or other is None:
        return False
    if reading.dataset is not None:
        return reading.dataset == other.dataset and not reading.indices.isdisjoint(other.indices)
    if rows.shape != other_rows.shape:
        return False
    # Only the rows can tell, in any order and up to the rounding of two devices.
    ours, theirs = (table.nan_to_num(0.0, 1e6, -1e6).sort(0).values for table in (rows, other_rows))
    return bool(torch.isclose(ours, theirs, 1e-4, 1e-5).double().mean() > 0.999)
