"""Find examples that are copies of others, also when they were mirrored, turned or saved again.

``splitting.py`` asks, since a copy on each side of a split makes the risk look lower than it is.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
import torch
from scipy.spatial import KDTree
from torch.nn import functional as F

from lightning_crc.experiments.inputs.splits import Splits

ReadGrey = Callable[[int], np.ndarray]
"""Gives again, for an example's index, the values that its signature was made of."""

_NEIGHBOURS = 12
_NEAR = 0.03  # Between signatures, in standard deviations of the image.
_ALIKE = 0.5  # Between copies, as a share of the step from one pixel to the next.
_FORWARDS_AND_BACKWARDS = (slice(None), slice(None, None, -1))


@dataclass(frozen=True)
class CopyPair:
    """The index of a held-out example, and that of an example which it copies."""

    held_out: int
    original: int


def signature(grey: np.ndarray) -> np.ndarray:
    """Give 64 sorted block means of an image or a volume. Mirroring and quarter turns leave them as they are."""
    values = torch.from_numpy(np.nan_to_num(grey.astype(np.float32), posinf=0, neginf=0))[None]
    blocks = F.adaptive_avg_pool2d(values, 8) if grey.ndim == 2 else F.adaptive_avg_pool3d(values, 4)
    scaled = (blocks - values.mean()) / values.std(correction=0).clamp(min=1e-12)
    return np.sort(scaled.nan_to_num().flatten().numpy())


def find_copies(
    signatures: Sequence[np.ndarray], read: ReadGrey, splits: Splits, units: Sequence[str]
) -> list[CopyPair]:
    """Give held-out examples, each with a copy in another unit. Two copies that both only test do not count."""
    used = [index for part in splits.values() for index in part]
    tree = KDTree([signatures[index] for index in used])
    tests = set(splits["test"])

    def copy_would_matter(index: int, other: int) -> bool:
        if index == other or {index, other} <= tests:
            return False
        return not units or units[index] != units[other]

    copies = []
    for index in splits["calibration"] + splits["test"]:
        _, positions = tree.query(signatures[index], _NEIGHBOURS, p=np.inf, distance_upper_bound=_NEAR)
        # The tree gives its own size in place of a neighbour that is too far.
        neighbours = [used[position] for position in np.atleast_1d(positions) if position < len(used)]
        suspects = [other for other in neighbours if copy_would_matter(index, other)]
        if not suspects:
            continue
        nearest = suspects[0]
        grey = read(index)
        if _any_alike(grey, _orientations(read(nearest), grey.shape)):
            copies.append(CopyPair(index, nearest))
    return copies


def is_near_copy(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether two examples are alike the same way up, without being equal."""
    return first.shape == second.shape and not np.array_equal(first, second) and _any_alike(first, [second])


def _any_alike(grey: np.ndarray, others: Iterable[np.ndarray]) -> bool:
    if grey.size <= 1:
        return False
    grey = grey.astype(np.float32)
    step = np.abs(np.diff(grey.ravel())).mean()
    # Blank score maps are equal without being copies.
    return bool(step > 0) and any(np.abs(grey - other).mean() <= _ALIKE * step for other in others)


def _orientations(values: np.ndarray, shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Give each way of turning and mirroring ``values`` that has ``shape``."""
    for axes in permutations(range(values.ndim)):
        turned = values.transpose(axes)
        if turned.shape == shape:
            for directions in product(_FORWARDS_AND_BACKWARDS, repeat=values.ndim):
                yield turned[directions]
