"""What a data loader's structure says about the rows that come out of it."""

from typing import Any

from torch import Tensor
from torch.utils.data import Dataset, IterableDataset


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


def sampler_of(loader: Any) -> Any:
    """Give the sampler of single examples, which a custom batch sampler hides from ``loader.sampler``."""
    inner = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    return getattr(loader, "sampler", None) if inner is None else inner


def examples_in(loader: Any) -> int | None:
    """Give the most examples that one pass yields, or None where the loader does not batch a sized data set."""
    if getattr(loader, "batch_sampler", None) is None:
        return None
    size = length(sampler_of(loader))
    return length(loader.dataset) if size is None else size


def dependence(loader: Any, rows: int, batches: int) -> str | None:
    """Say why the rows of a pass are not one for each of a sample of distinct examples, if that can be seen."""
    sampler = sampler_of(loader)
    wrapped = getattr(getattr(sampler, "dataset", None), "_sampler", None)  # Lightning's wrapper has no public way in.
    if any(getattr(one, "replacement", False) or hasattr(one, "weights") for one in (sampler, wrapped)):
        return "the loader's sampler repeats or reweights examples"
    most = examples_in(loader)
    if most is not None and rows > min(most, batches * (getattr(loader, "batch_size", None) or most)):
        return (
            "there are more rows of outputs than examples in the loader (they are flattened, gathered or repeated), "
            "so n overstates the data"
        )
    return None
