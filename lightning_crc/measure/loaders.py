"""What a data loader's structure says about the rows that come out of it."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, Dataset, DistributedSampler, IterableDataset

from lightning_crc.measure.isolation import keep_random_state


def length(sized: Any) -> int | None:
    try:
        return len(sized)
    except (TypeError, NotImplementedError):
        return None


def check_loader(loader: Any) -> None:
    """Refuse a data set, whose items would be taken for batches, and anything that is not iterable."""
    if (
        isinstance(loader, str | Tensor)
        or not hasattr(loader, "__iter__")
        or (isinstance(loader, Dataset) and not isinstance(loader, IterableDataset))
    ):
        raise ValueError(
            f"`dataloader` must give batches, but it is a {type(loader).__name__}. Wrap it in a DataLoader."
        )


def flatten(loaders: Any) -> list[Any]:
    """List the loaders of a collection in the order of their ``dataloader_idx``."""
    if loaders is None:
        return []
    return list(loaders.flattened if hasattr(loaders, "flattened") else CombinedLoader(loaders, "sequential").flattened)


def is_indexed(loader: Any) -> bool:
    return isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)


def sampler_of(loader: Any) -> Any:
    """Give the sampler of single examples, which a custom batch sampler hides from ``loader.sampler``."""
    inner = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    return getattr(loader, "sampler", None) if inner is None else inner


def users_sampler(loader: Any) -> Any:
    """Give that sampler from inside Lightning's distributed wrapper, which has no public way in."""
    sampler = sampler_of(loader)
    return getattr(getattr(sampler, "dataset", None), "_sampler", sampler)


def without_lasting_workers(loader: Any) -> Any:
    """Give a loader whose pass leaves no workers behind, since those would spare Lightning's a random draw."""
    if not getattr(loader, "persistent_workers", False):
        return loader
    own = copy.copy(loader)  # A copy keeps a subclass's behaviour, whose constructor we could not call.
    vars(own).update(persistent_workers=False, _iterator=None)
    return own


def distributed_sampler(loader: Any) -> DistributedSampler | None:
    sampler = sampler_of(loader)
    return sampler if isinstance(sampler, DistributedSampler) else None


def examples_in(loader: Any) -> int | None:
    """Give the most examples that one pass yields, or None where the loader does not batch a sized data set."""
    if getattr(loader, "batch_sampler", None) is None:
        return None
    size = length(sampler_of(loader))
    return length(loader.dataset) if size is None else size


def dependence(loader: Any, rows: int, batches: int) -> str | None:
    """Say why the rows of a pass are not one for each of a sample of distinct examples, if that can be seen."""
    sampler = users_sampler(loader)
    if getattr(sampler, "replacement", False) or hasattr(sampler, "weights"):
        return "the loader's sampler repeats or reweights examples"
    most = examples_in(loader)
    if most is not None and rows > min(most, batches * (getattr(loader, "batch_size", None) or most)):
        return (
            "there are more rows of outputs than examples in the loader (they are flattened, gathered or repeated), "
            "so n overstates the data"
        )
    return None


def padding(loader: Any) -> tuple[int, int, int] | None:
    """Find the example that repeats another rank's: its batch's number, its place there, and that batch's size.

    A ``DistributedSampler`` evens out the ranks with at most one repeat for each, which comes last.
    """
    sampler = distributed_sampler(loader)
    if sampler is None:
        return None
    real = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    if len(sampler) <= real:
        return None
    batches = loader.batch_sampler
    if batches is None or type(batches) is BatchSampler:
        number, place = divmod(real, getattr(batches, "batch_size", 1))
        return number, place, place + 1
    with keep_random_state():
        repeat, plan = list(sampler)[-1], [list(indices) for indices in batches]
    holding = [(number, batch.index(repeat), len(batch)) for number, batch in enumerate(plan) if repeat in batch]
    return max(holding, default=None)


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

    batches: Iterable[Any]
    limit: int | None = None
    counted: int | None = None
    disjoint: bool = False
    combined: tuple[Any, ...] = ()


def as_given(loader: Any, limit: float | None = None) -> LoaderPart:
    """Describe a loader that Lightning or the user has already split, if anyone has."""
    finite = None if limit is None or limit == float("inf") else int(limit)
    return LoaderPart(loader, finite, disjoint=distributed_sampler(loader) is not None)
