"""Which examples of which data set a loader reads, as far as its structure shows.

``Subset``, ``ConcatDataset`` and samplers that list their indices can be followed down to the data sets that hold the
examples. The callbacks use that to tell whether calibration data was also trained on, without reading any of it.
"""

import copy
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch.utils.data import (
    BatchSampler,
    ConcatDataset,
    DataLoader,
    Dataset,
    DistributedSampler,
    SequentialSampler,
    Subset,
    TensorDataset,
    default_collate,
    default_convert,
)

from lightning_crc.measure.isolation import keep_random_state
from lightning_crc.measure.loaders import flatten, is_indexed, length, users_sampler

_MOST_DRAWN = 100_000

Examples = dict[int, NDArray]
"""The indices that are read, with their repeats, by the ``id`` of the data set that holds them."""


class IndicesRead(NamedTuple):
    """The indices that are read from one data set, by one loader and by some others."""

    by_loader: NDArray
    by_others: NDArray


def examples_of(loaders: Iterable[Any]) -> Examples:
    """Give the indices that some loaders read."""
    parts: dict[int, list[NDArray]] = defaultdict(list)
    for loader in loaders:
        if is_indexed(loader) and length(loader.dataset) is not None:
            for dataset, indices in listed_indices([loader]):
                parts[id(dataset)].append(indices)
        else:
            # A stream counts as one example, so two loaders of the same stream overlap.
            stream = getattr(loader, "dataset", loader)
            parts[id(stream)].append(np.zeros(1, dtype=int))
    return {dataset_id: np.concatenate(indices) for dataset_id, indices in parts.items()}


def listed_indices(loaders: Iterable[Any]) -> Iterator[tuple[Dataset, NDArray]]:
    """Give each indexed data set beneath some loaders, with the indices that are read from it."""
    for loader in loaders:
        if is_indexed(loader) and length(loader.dataset) is not None:
            yield from _innermost(loader.dataset, _sampled_indices(loader))


def gives_stored_examples(loader: Any) -> bool:
    """Tell whether a loader is known to change nothing about the tensors that its data set holds."""
    datasets = [dataset for dataset, _ in listed_indices([loader])]
    are_plain = bool(datasets) and all(type(dataset) in (TensorDataset, list) for dataset in datasets)
    return are_plain and loader.collate_fn in (default_collate, default_convert)


def drawn_indices(loader: object) -> list[int] | None:
    """Give the indices of one pass where a user's sampler draws them, from a copy of it that leaves no trace."""
    if not isinstance(loader, DataLoader) or not is_indexed(loader):
        return None
    has_own_batches = loader.batch_sampler is not None and type(loader.batch_sampler) is not BatchSampler
    sampler = loader.batch_sampler if has_own_batches else users_sampler(loader)
    if type(sampler) in (SequentialSampler, DistributedSampler):
        return None
    datasets = [loader.dataset, *(dataset for dataset, _ in listed_indices([loader]))]
    try:
        with keep_random_state():
            drawn: Any = copy.deepcopy(sampler, {id(dataset): dataset for dataset in datasets})
            if has_own_batches:
                drawn = itertools.chain.from_iterable(drawn)
            return [int(index) for index in itertools.islice(drawn, _MOST_DRAWN)]
    except Exception:  # It cannot be copied, or gives something other than indices.
        return None


def _sampled_indices(loader: DataLoader) -> NDArray:
    """Give the indices that a loader's sampler lists, or else all of them. Iterating it could draw random numbers."""
    sampler = users_sampler(loader)
    listed = sampler if isinstance(sampler, list | range) else ()
    indices = np.asarray(getattr(sampler, "indices", listed))
    if indices.ndim == 1 and indices.dtype.kind in "iu":
        return indices
    return np.arange(length(loader.dataset) or 0)


def _innermost(dataset: Dataset, indices: NDArray) -> Iterator[tuple[Dataset, NDArray]]:
    """Follow indices through subsets and concatenations, and give each data set beneath with its own indices."""
    if isinstance(dataset, Subset) and length(dataset) == len(dataset.indices):
        yield from _innermost(dataset.dataset, np.asarray(dataset.indices)[indices])
    elif isinstance(dataset, ConcatDataset):
        start = 0
        for part, end in zip(dataset.datasets, dataset.cumulative_sizes, strict=False):
            in_part = (indices >= start) & (indices < end)
            yield from _innermost(part, indices[in_part] - start)
            start = end
    else:
        yield dataset, indices


def has_repeats(loader: object) -> bool:
    """Tell whether a loader reads any index of any data set twice."""
    return any(len(np.unique(indices)) < len(indices) for indices in examples_of([loader]).values())


def multiplies(loader: object) -> bool:
    """Tell whether a data set makes several examples of each one in another, as for augmented copies or patches."""
    return any(_wraps_one_half_its_size(dataset) for dataset, _ in listed_indices([loader]))


def _wraps_one_half_its_size(dataset: Dataset) -> bool:
    for name in ("dataset", "data"):
        inner = getattr(dataset, name, None)
        if not isinstance(inner, Dataset):
            continue
        inner_size = length(inner)
        if inner_size and 2 * inner_size <= (length(dataset) or 0):
            return True
    return False


def beside(loader: object, others: object) -> list[IndicesRead]:
    """Give, for each data set under ``loader``, the indices that it reads and those that other loaders read."""
    read_by_others = examples_of(flatten(others))
    return [
        IndicesRead(indices, read_by_others.get(dataset_id, indices[:0]))
        for dataset_id, indices in examples_of([loader]).items()
    ]


def overlaps(ranks: Iterable[Iterable[tuple[NDArray, NDArray]]]) -> bool:
    """Tell, from each rank's ``beside``, whether any rank's others read an example of any rank's loader."""
    for dataset_on_each_rank in zip(*ranks, strict=False):
        by_loader, by_others = zip(*dataset_on_each_rank, strict=True)
        if np.isin(np.concatenate(by_loader), np.concatenate(by_others)).any():
            return True
    return False


def differs_by_rank(ranks: Iterable[Iterable[tuple[NDArray, NDArray]]]) -> bool:
    """Tell whether the ranks hold neither one split nor separate parts of one, as after an unseeded split."""
    for dataset_on_each_rank in zip(*ranks, strict=False):
        splits = [by_loader for by_loader, _ in dataset_on_each_rank]
        if all(np.array_equal(split, np.arange(len(split))) for split in splits):
            continue  # Each rank reads the whole of a data set, which may be one of its own.
        first, *others = splits
        if any(np.isin(first, other).any() and not np.array_equal(first, other) for other in others):
            return True
    return False
