"""Dealing a loader's whole batches out to the ranks, so that the model sees the batches that one process would."""

import copy
from collections.abc import Iterable, Sequence
from typing import TypeVar

from torch.utils.data import DataLoader

from lightning_crc.callbacks.ranks import Ranks
from lightning_crc.measure.isolation import keep_generators
from lightning_crc.measure.loaders import LoaderPart, as_given, distributed_sampler, is_indexed, length

T = TypeVar("T")


def part_for_this_rank(loader: Iterable[object], ranks: Ranks, limit: int | None) -> LoaderPart:
    """Deal out a loader that nobody has split yet, and take any other as it is. All ranks must call this."""
    if ranks.count == 1 or distributed_sampler(loader) is not None:
        return as_given(loader, limit)
    if isinstance(loader, DataLoader) and is_indexed(loader):
        return _part_of_data_loader(loader, ranks, limit)
    if isinstance(loader, Sequence) and _is_the_same_on_all_ranks(loader, ranks):
        positions, counted = _share(range(len(loader)), ranks)
        return LoaderPart([loader[position] for position in positions], limit, counted, disjoint=True)
    return as_given(loader, limit)


def _part_of_data_loader(loader: DataLoader, ranks: Ranks, limit: int | None) -> LoaderPart:
    if not _is_the_same_on_all_ranks(loader.dataset, ranks):
        return as_given(loader, limit)
    attribute = "sampler" if loader.batch_sampler is None else "batch_sampler"
    with keep_generators(loader):
        batches = list(getattr(loader, attribute))
    own_batches, counted = _share(ranks.broadcast(batches), ranks)
    own_loader = copy.copy(loader)  # A copy keeps a subclass's behaviour, whose constructor we could not call.
    vars(own_loader)[attribute] = own_batches
    return LoaderPart(own_loader, limit, counted, disjoint=True)


def _is_the_same_on_all_ranks(data: object, ranks: Ranks) -> bool:
    """Where the lengths differ, the ranks have split the data themselves."""
    return len(set(ranks.gather(length(data)))) == 1


def _share(batches: Sequence[T], ranks: Ranks) -> tuple[list[T], int]:
    """Give this rank's batches, and how many of them count. One more follows where other ranks have more."""
    own = list(batches[ranks.this_rank :: ranks.count])
    counted = len(own)
    if counted * ranks.count < len(batches):
        own.append(batches[0])
    return own, counted
