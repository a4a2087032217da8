"""What a data loader's structure says about the rows that come out of it.

A guarantee needs one row for each of n distinct examples. A pass asks here whether a loader's sampler repeats examples,
and which row a ``DistributedSampler`` added. Lightning takes any iterable as a loader, so nothing is assumed of one.
"""

import copy
import math
from collections.abc import Iterable, Sized
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, Dataset, DistributedSampler, IterableDataset

from lightning_crc.measure.isolation import keep_random_state

T = TypeVar("T")


def length(sized: object) -> int | None:
    """Give ``len``, or None where there is none, as for a loader of a stream."""
    if not isinstance(sized, Sized):
        return None
    try:
        return len(sized)
    except (TypeError, NotImplementedError):
        return None


def check_loader(loader: object) -> None:
    """Refuse a data set, whose items would be taken for batches, and anything that is not iterable."""
    is_indexed_dataset = isinstance(loader, Dataset) and not isinstance(loader, IterableDataset)
    if is_indexed_dataset or isinstance(loader, str | Tensor) or not hasattr(loader, "__iter__"):
        raise ValueError(
            f"`dataloader` must give batches, but it is a {type(loader).__name__}. Wrap it in a DataLoader."
        )


def flatten(loaders: object) -> list[Any]:
    """List the loaders of a collection in the order of their ``dataloader_idx``."""
    if loaders is None:
        return []
    if hasattr(loaders, "flattened"):  # A `CombinedLoader` of either of Lightning's packages.
        return list(loaders.flattened)
    return list(CombinedLoader(loaders, "sequential").flattened)


def is_indexed(loader: object) -> bool:
    """Tell whether a loader reads its examples by index."""
    return isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)


def sampler_of(loader: object) -> object:
    """Give the sampler of single examples, which a custom batch sampler hides from ``loader.sampler``."""
    batch_sampler = getattr(loader, "batch_sampler", None)
    inner_sampler = getattr(batch_sampler, "sampler", None)
    if inner_sampler is not None:
        return inner_sampler
    return getattr(loader, "sampler", None)


def users_sampler(loader: object) -> object:
    """Give that sampler from inside Lightning's distributed wrapper, which has no public way in."""
    sampler = sampler_of(loader)
    return getattr(getattr(sampler, "dataset", None), "_sampler", sampler)


def without_lasting_workers(loader: T) -> T:
    """Give a loader whose pass leaves no workers behind, since those would spare Lightning's a random draw."""
    if not getattr(loader, "persistent_workers", False):
        return loader
    duplicate = copy.copy(loader)  # A copy keeps a subclass's behaviour, whose constructor we could not call.
    vars(duplicate).update(persistent_workers=False, _iterator=None)
    return duplicate


def distributed_sampler(loader: object) -> DistributedSampler | None:
    """Give the sampler that splits a loader's examples among the ranks, if it has one."""
    sampler = sampler_of(loader)
    return sampler if isinstance(sampler, DistributedSampler) else None


def examples_in(loader: Any) -> int | None:
    """Give the most examples that one pass yields, or None where the loader does not batch a sized data set."""
    if getattr(loader, "batch_sampler", None) is None:
        return None
    sampled = length(sampler_of(loader))
    if sampled is not None:
        return sampled
    return length(loader.dataset)


def holds_one_item(loader: object) -> bool:
    """Tell whether a loader has one item, such as a whole graph. Its rows are then the examples, and not its index."""
    return examples_in(loader) == 1 and length(getattr(loader, "dataset", None)) == 1


class Padding(NamedTuple):
    """Where in a pass an example comes that another rank has too."""

    batch_number: int
    position: int
    batch_size: int


def padding(loader: Any) -> Padding | None:
    """Find the example that repeats another rank's, if there is one.

    A ``DistributedSampler`` evens out the ranks with at most one repeat for each, which comes last.
    """
    sampler = distributed_sampler(loader)
    if sampler is None:
        return None
    total = len(sampler.dataset)  # type: ignore[arg-type]
    unpadded = len(range(sampler.rank, total, sampler.num_replicas))
    if len(sampler) <= unpadded:
        return None
    batch_sampler = loader.batch_sampler
    if batch_sampler is None or type(batch_sampler) is BatchSampler:
        batch_number, position = divmod(unpadded, getattr(batch_sampler, "batch_size", 1))
        return Padding(batch_number, position, batch_size=position + 1)
    return _padding_in_custom_batches(sampler, batch_sampler)


def _padding_in_custom_batches(sampler: DistributedSampler, batch_sampler: Iterable[Iterable[int]]) -> Padding | None:
    """Look for the repeat in the batches themselves, since a user's batch sampler may order the examples anew."""
    with keep_random_state():
        repeat = list(sampler)[-1]
        batches = [list(indices) for indices in batch_sampler]
    for batch_number, batch in reversed(list(enumerate(batches))):
        if repeat in batch:
            return Padding(batch_number, batch.index(repeat), len(batch))
    return None


@dataclass(frozen=True)
class LoaderPart:
    """One rank's part of a loader.

    Attributes:
        batches: What to iterate.
        limit: How many of them to take, or None for all.
        counted: How many of those count. One more may follow, so that all ranks take the same number of steps.
        disjoint: Whether the ranks are known to hold different examples, apart from a sampler's padding.
        combined: All the loaders, where each batch has a part from every one.
    """

    batches: Iterable[object]
    limit: int | None = None
    counted: int | None = None
    disjoint: bool = False
    combined: tuple[object, ...] = ()


def as_given(loader: Iterable[object], limit: float | None = None) -> LoaderPart:
    """Describe a loader that Lightning or the user has already split, if anyone has."""
    disjoint = distributed_sampler(loader) is not None
    if limit is None or limit == math.inf:
        return LoaderPart(loader, disjoint=disjoint)
    return LoaderPart(loader, int(limit), disjoint=disjoint)
