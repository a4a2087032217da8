"""Find examples that are copies of others, also when they were mirrored, turned or saved again."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import permutations, product

import numpy as np
import torch
from scipy.spatial import KDTree
from torch.nn import functional as F

from lightning_crc.experiments.inputs.splits import Splits

_NEIGHBOURS = 12
_NEAR = 0.03  # Between signatures, in standard deviations of the image.
_ALIKE = 0.5  # Between copies, as a share of the step from one pixel to the next.


def signature(grey: np.ndarray) -> np.ndarray:
    """Give 64 sorted block means of an image or a volume. Mirroring and quarter turns leave them as they are."""
    values = torch.from_numpy(np.nan_to_num(grey.astype(np.float32), posinf=0, neginf=0))[None]
    blocks = F.adaptive_avg_pool2d(values, 8) if grey.ndim == 2 else F.adaptive_avg_pool3d(values, 4)
    scaled = (blocks - values.mean()) / values.std(correction=0).clamp(min=1e-12)
    return np.sort(scaled.nan_to_num().flatten().numpy())


def find_copies(
    signatures: Sequence[np.ndarray], read: Callable[[int], np.ndarray], splits: Splits, units: Sequence[str]
) -> list[tuple[int, int]]:
    """Give held-out examples, each with a copy in another unit. Two copies that both only test do not count."""
    used = [index for part in splits.values() for index in part]
    tree, tests = KDTree([signatures[index] for index in used]), set(splits["test"])
    copies = []
    for index in splits["calibration"] + splits["test"]:
        near = tree.query(signatures[index], _NEIGHBOURS, p=np.inf, distance_upper_bound=_NEAR)[1]
        others = [used[place] for place in np.atleast_1d(near) if place < len(used) and used[place] != index]
        others = [one for one in others if not ({one, index} <= tests or (units and units[one] == units[index]))]
        if others and _any_alike(own := read(index), _turned(read(others[0]), own.shape)):
            copies.append((index, others[0]))
    return copies


def is_near_copy(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two examples are alike the same way up, without being equal."""
    return first.shape == second.shape and not np.array_equal(first, second) and _any_alike(first, [second])


def _any_alike(first: np.ndarray, others: Iterable[np.ndarray]) -> bool:
    first = first.astype(np.float32)
    step = np.abs(np.diff(first.ravel())).mean() if first.size > 1 else 0
    # Blank score maps are equal without being copies.
    return bool(step > 0) and any(np.abs(first - one).mean() <= _ALIKE * step for one in others)


def _turned(values: np.ndarray, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    for axes in permutations(range(values.ndim)):
        if (moved := values.transpose(axes)).shape == shape:
            yield from (moved[flips] for flips in product((slice(None), slice(None, None, -1)), repeat=values.ndim))
