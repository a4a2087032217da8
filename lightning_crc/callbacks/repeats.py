"""Finding the examples that more than one rank reads, each of which must count once."""

import random
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.losses.table import Table
from lightning_crc.measure.isolation import keep_generators
from lightning_crc.measure.loaders import is_indexed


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


def read_the_same(first: tuple[Reading | None, Table], second: tuple[Reading | None, Table]) -> bool:
    """Tell from two ranks' readings and rows whether they went through the same examples."""
    (reading, rows), (other, other_rows) = first, second
    if reading is None or other is None:
        return False
    if reading.dataset is not None:
        return reading.dataset == other.dataset and not reading.indices.isdisjoint(other.indices)
    if len(rows) != len(other_rows):
        return False
    # Only the rows can tell, in any order and up to the rounding of two devices.
    ours, theirs = (table.matrix().nan_to_num(0.0, 1e6, -1e6).sort(0).values for table in (rows, other_rows))
    return bool(torch.isclose(ours, theirs, 1e-4, 1e-5).double().mean() > 0.999)
