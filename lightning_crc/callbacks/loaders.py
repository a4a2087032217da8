"""Splitting a data loader over the ranks."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader

from lightning_crc.calibration.isolation import keep_generators
from lightning_crc.callbacks.ranks import gather
from lightning_crc.callbacks.repeats import distributed_sampler, is_indexed


def flatten(loaders: Any) -> list[Any]:
    """List the loaders of a collection in the order of their ``dataloader_idx``."""
    if loaders is None:
        return []
    return list(loaders.flattened if hasattr(loaders, "flattened") else CombinedLoader(loaders, "sequential").flattened)


@dataclass(frozen=True)
class Shard:
    """One rank's part of a loader.

    Attributes:
        batches: What to iterate.
        limit: How many of them to take, or None for all.
        counted: How many of those count. One more may follow, so that all ranks take the same number of steps.
        disjoint: Whether the ranks are known to hold different examples, apart from a sampler's padding.
    """

    batches: Iterable[Any]
    limit: int | None = None
    counted: int | None = None
    disjoint: bool = False


def as_given(loader: Any, limit: float | None = None) -> Shard:
    """Describe a loader that Lightning or the user has already split, if anyone has."""
    finite = None if limit is None or limit == float("inf") else int(limit)
    return Shard(loader, finite, disjoint=distributed_sampler(loader) is not None)


def shard(trainer: Trainer, loader: Any, limit: int | None = None) -> Shard:
    """Deal whole batches out to the ranks, so that the model sees the batches that one process would."""
    if trainer.world_size == 1 or distributed_sampler(loader) is not None:
        return as_given(loader, limit)
    # Ranks whose loaders differ in size have split the data themselves.
    indexed = is_indexed(loader)
    if (
        not (indexed or isinstance(loader, Sequence))
        or len(set(gather(trainer, len(getattr(loader, "dataset", loader))))) > 1
    ):
        return as_given(loader, limit)
    source = "batch_sampler" if getattr(loader, "batch_sampler", None) is not None else "sampler"
    with keep_generators(loader):
        plan = trainer.strategy.broadcast(list(getattr(loader, source))) if indexed else list(loader)
    mine: Any = plan[trainer.global_rank :: trainer.world_size]
    counted = len(mine)
    if counted * trainer.world_size < len(plan):
        mine.append(plan[0])
    if indexed:
        # A copy keeps a subclass's behaviour, whose constructor we could not call.
        indices, mine = mine, copy.copy(loader)
        vars(mine).update({source: indices, "persistent_workers": False, "_iterator": None})
    return Shard(mine, limit, counted, disjoint=True)
