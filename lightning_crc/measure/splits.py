"""Which examples of which data set a loader reads, as far as its structure shows."""

from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch.utils.data import ConcatDataset, Dataset, Subset

from lightning_crc.measure.loaders import flatten, is_indexed, length, users_sampler

Examples = dict[int, NDArray]
"""The indices that are read, with their repeats, by the ``id`` of the data set that holds them."""


def examples_of(loaders: Any, datasets: list[Any] | None = None) -> Examples:
    """Give the indices, and add the data sets that hold them to ``datasets``."""
    found: dict[int, list[NDArray]] = defaultdict(list)

    def descend(dataset: Any, indices: NDArray) -> None:
        if isinstance(dataset, Subset) and length(dataset) == len(dataset.indices):
            descend(dataset.dataset, np.asarray(dataset.indices)[indices])
        elif isinstance(dataset, ConcatDataset):
            for part, start, end in zip(
                dataset.datasets, [0, *dataset.cumulative_sizes], dataset.cumulative_sizes, strict=False
            ):
                descend(part, indices[(indices >= start) & (indices < end)] - start)
        else:
            found[id(dataset)].append(indices)
            if datasets is not None:
                datasets.append(dataset)

    for loader in loaders:
        if not is_indexed(loader) or length(loader.dataset) is None:
            found[id(getattr(loader, "dataset", loader))].append(np.zeros(1, dtype=int))
            continue
        sampler = users_sampler(loader)
        listed = np.asarray(getattr(sampler, "indices", sampler if isinstance(sampler, list | range) else ()))
        plain = listed.ndim == 1 and listed.dtype.kind in "iu"
        descend(loader.dataset, listed if plain else np.arange(len(loader.dataset)))
    return {key: np.concatenate(parts) for key, parts in found.items()}


def has_repeats(loader: Any) -> bool:
    return any(len(np.unique(indices)) < len(indices) for indices in examples_of([loader]).values())


def multiplies(loader: Any) -> bool:
    """Tell whether a data set makes several examples of each one in another, as for augmented copies or patches."""
    examples_of([loader], datasets := list[Any]())
    inner = ((outer, getattr(outer, name, None)) for outer in datasets for name in ("dataset", "data"))
    return any(isinstance(one, Dataset) and 0 < 2 * (length(one) or 0) <= (length(outer) or 0) for outer, one in inner)


def beside(loader: Any, others: Any) -> list[tuple[NDArray, NDArray]]:
    """Give, for each data set under ``loader``, the indices that it reads and those that other loaders read."""
    theirs = examples_of(flatten(others))
    return [(indices, theirs.get(key, indices[:0])) for key, indices in examples_of([loader]).items()]


def overlaps(ranks: list[list[tuple[NDArray, NDArray]]]) -> bool:
    """Tell, from each rank's ``beside``, whether any rank's others read an example of any rank's loader."""
    return any(
        np.isin(np.concatenate([ours for ours, _ in pairs]), np.concatenate([theirs for _, theirs in pairs])).any()
        for pairs in zip(*ranks, strict=False)
    )


def differs_by_rank(ranks: list[list[tuple[NDArray, NDArray]]]) -> bool:
    """Tell whether the ranks hold neither one split nor separate parts of one, as after an unseeded split."""
    for pairs in zip(*ranks, strict=False):
        first, *others = (ours for ours, _ in pairs)
        whole = all(np.array_equal(ours, np.arange(len(ours))) for ours, _ in pairs)
        if not whole and any(np.isin(first, other).any() and not np.array_equal(first, other) for other in others):
            return True
    return False
