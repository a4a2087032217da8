"""What is kept of each file once it has been checked, and how a folder is described from that."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.copies import signature
from lightning_crc.experiments.imaging.folders import Findings

_MOST_CLASSES = 30


@dataclass(frozen=True)
class Summary:
    """An example's size, its ``signature``, and the pixels of each label in its mask."""

    shape: tuple[int, ...]
    signature: np.ndarray
    pixels: dict[int, int]

    @classmethod
    def of(cls, grey: np.ndarray, mask: np.ndarray | None = None, ignore_index: int | None = None) -> "Summary":
        labels, counts = np.unique(() if mask is None else mask, return_counts=True)
        pixels = {int(label): int(count) for label, count in zip(labels, counts, strict=True) if label != ignore_index}
        return cls(grey.shape, signature(grey), pixels)


def class_counts(labels: Iterable[object], names: Iterable[object]) -> str:
    counts = Counter(labels)
    return some((f"{name} ({counts[index]:,})" for index, name in enumerate(names)), _MOST_CLASSES)


def sizes(shapes: Sequence[tuple[int, ...]]) -> str:
    """Give the range of some shapes, with the width first.

    >>> sizes([(20, 30), (25, 30)])
    '30 x 20 to 30 x 25'
    """
    ends = [" x ".join(map(str, reversed(end))) for end in (np.min(shapes, 0), np.max(shapes, 0))]
    return " to ".join(dict.fromkeys(ends))


def describe_masks(summaries: Sequence[Summary], num_classes: int | None, found: Findings) -> None:
    """Give the share of each class, and point out masks that seem to show something else than a finding."""
    pixels = np.array([[one.pixels.get(label, 0) for label in range(num_classes or 2)] for one in summaries])
    shares, present = pixels.sum(0) / max(pixels.sum(), 1), (pixels > 0).sum(0)
    noun = "voxels" if len(summaries[0].shape) == 3 else "pixels"
    texts = [
        f"{100 * share:.3g}% of {noun}, in {count:,} of {len(pixels):,} masks"
        for share, count in zip(shares, present, strict=True)
    ]
    if num_classes is not None:
        found.facts["Classes"] = some((f"{label} ({text})" for label, text in enumerate(texts)), _MOST_CLASSES)
        return
    found.facts["Foreground"] = texts[1]
    each = pixels[:, 1] / pixels.sum(1).clip(1)
    if len(each) >= 10 and each.min() > 0.5 and np.ptp(each) < 0.03:
        found.notes.append(
            f"Every mask covers about {shares[1]:.0%} of its image, as a field of view does. Check that data.masks "
            "names the folder of what is to be found, and that this is white."
        )


def require_foreground(summaries: Sequence[Summary]) -> None:
    if not any(label for one in summaries for label in one.pixels):
        raise InputError("No mask has any foreground. Check the masks, and that data.ignore_index is not their white.")
