"""Which examples of a data loader each rank sees, and which of them are the sampler's repeats."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset

from lightning_crc.calibration.model import keep_random_state


def gather(trainer: Trainer, value: Any) -> list[Any]:
    """Give every rank's value, of any size, on every rank."""
    values = [value] * trainer.world_size
    if trainer.world_size > 1:
        dist.all_gather_object(values, value)
    return values


def flatten(loaders: Any) -> list[Any]:
    """List the loaders of a collection in the order of their ``dataloader_idx``."""
    if loaders is None:
        return []
    return list(loaders.flattened if hasattr(loaders, "flattened") else CombinedLoader(loaders, "sequential").flattened)


def length(loader: Any) -> int | None:
    try:
        return len(loader)
    except (TypeError, NotImplementedError):
        return None


def distributed_sampler(loader: Any) -> DistributedSampler | None:
    batches = getattr(loader, "batch_sampler", None)
    samplers = (getattr(batches, "sampler", None), getattr(loader, "sampler", None))
    return next((sampler for sampler in samplers if isinstance(sampler, DistributedSampler)), None)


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
    by_index = type(loader) is DataLoader and not isinstance(loader.dataset, IterableDataset)
    if not (isinstance(loader, Sequence) or (by_index and loader.batch_sampler is not None)):
        return as_given(loader, limit)
    # Ranks whose loaders differ in size have split the data themselves.
    if len(set(gather(trainer, len(getattr(loader, "dataset", loader))))) > 1:
        return as_given(loader, limit)
    plan = trainer.strategy.broadcast([list(indices) for indices in loader.batch_sampler]) if by_index else list(loader)
    mine = plan[trainer.global_rank :: trainer.world_size]
    counted = len(mine)
    if counted * trainer.world_size < len(plan):
        mine.append(plan[0])
    if not by_index:
        return Shard(mine, limit, counted, disjoint=True)
    settings = ("num_workers", "collate_fn", "pin_memory", "timeout", "worker_init_fn", "multiprocessing_context")
    rebuilt = DataLoader(loader.dataset, batch_sampler=mine, **{name: getattr(loader, name) for name in settings})
    return Shard(rebuilt, limit, counted, disjoint=True)
