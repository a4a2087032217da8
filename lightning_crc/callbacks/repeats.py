"""Finding the examples that more than one rank reads, each of which must count once."""

import random
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.losses.table import Table
from lightning_crc.measure.isolation import keep_generators
from lightning_crc.measure.loaders import distributed_sampler, is_indexed

_COLUMNS_AT_ONCE = 32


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
        part = getattr(distributed_sampler(loader), "rank", None)  # Different parts overlap only in their padding.
        return cls(fingerprint({"size": size, "items": items, "part": part}), indices)

    def overlaps(self, other: "Reading | None") -> bool:
        if other is None or self.dataset is None:
            return False
        return self.dataset == other.dataset and not self.indices.isdisjoint(other.indices)


def same_rows(first: Table, second: Table) -> bool:
    """Tell whether two streams gave the same rows, in any order and up to the rounding of two devices."""
    if len(first) != len(second):
        return False
    close = total = 0
    for name in first.columns:
        blocks = (table[name].reshape(len(table), -1).split(_COLUMNS_AT_ONCE, 1) for table in (first, second))
        for pair in zip(*blocks, strict=True):
            ours, theirs = (block.double().nan_to_num(0.0, 1e6, -1e6).sort(0).values for block in pair)
            close += int(torch.isclose(ours, theirs, 1e-4, 1e-5).sum())
            total += ours.numel()
    return close > 0.999 * total
