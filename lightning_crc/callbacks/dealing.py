"""Dealing a loader's whole batches out to the ranks, so that the model sees the batches that one process would."""

import copy
from collections.abc import Sequence
from typing import Any

from lightning_crc.measure.isolation import keep_generators
from lightning_crc.measure.loaders import LoaderPart, distributed_sampler, is_indexed


def can_deal(loader: Any) -> bool:
    return distributed_sampler(loader) is None and (is_indexed(loader) or isinstance(loader, Sequence))


def _source(loader: Any) -> str:
    return "sampler" if loader.batch_sampler is None else "batch_sampler"


def plan_batches(loader: Any) -> list[Any]:
    """List each batch's indices, or in a list of batches its position."""
    with keep_generators(loader):
        return list(getattr(loader, _source(loader)) if is_indexed(loader) else range(len(loader)))


def deal(loader: Any, plan: list[Any], rank: int, ranks: int, limit: int | None) -> LoaderPart:
    mine = plan[rank::ranks]
    counted = len(mine)
    if counted * ranks < len(plan):
        mine.append(plan[0])
    if not is_indexed(loader):
        return LoaderPart([loader[position] for position in mine], limit, counted, disjoint=True)
    own = copy.copy(loader)  # A copy keeps a subclass's behaviour, whose constructor we could not call.
    vars(own)[_source(loader)] = mine
    return LoaderPart(own, limit, counted, disjoint=True)
