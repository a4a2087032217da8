"""What the data sets keep of each file once it has been checked, and how they describe a folder from that."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.copies import signature
from lightning_crc.experiments.imaging.examples import ReadingLog

_MOST_CLASSES = 30


@dataclass(frozen=True)
class ExampleStatistics:
    """The little that is kept of an example, so that a folder need not fit in memory.

    Attributes:
        signature: What copies of the example have in common.
        label_counts: The pixels of each label in its mask. Empty for an example without one.
    """

    shape: tuple[int, ...]
    signature: np.ndarray
    label_counts: dict[int, int]

    @classmethod
    def of(
        cls, grey: np.ndarray, mask: np.ndarray | None = None, ignore_index: int | None = None
    ) -> "ExampleStatistics":
        """Measure one channel of an image or a volume, and its mask."""
        label_counts = {}
        if mask is not None:
            labels, counts = np.unique(mask, return_counts=True)
            for label, count in zip(labels, counts, strict=True):
                if label != ignore_index:
                    label_counts[int(label)] = int(count)
        return cls(grey.shape, signature(grey), label_counts)


def class_counts(labels: Iterable[object], names: Iterable[object]) -> str:
    """Name each class with the number of its examples.

    >>> class_counts([0, 1, 1], ["cat", "dog"])
    'cat (1), dog (2)'
    """
    counts = Counter(labels)
    return some((f"{name} ({counts[index]:,})" for index, name in enumerate(names)), _MOST_CLASSES)


def size_text(shape: Sequence[int]) -> str:
    """Write a shape with the width first."""
    return " x ".join(map(str, reversed(shape)))


def size_range(shapes: Sequence[tuple[int, ...]]) -> str:
    """Give the range of some shapes, with the width first.

    >>> size_range([(20, 30), (25, 30)])
    '30 x 20 to 30 x 25'
    """
    smallest = size_text(np.min(shapes, 0))
    largest = size_text(np.max(shapes, 0))
    if smallest == largest:
        return smallest
    return f"{smallest} to {largest}"


def describe_masks(statistics: Sequence[ExampleStatistics], num_classes: int | None, log: ReadingLog) -> None:
    """Give the share of each class, and point out masks that seem to show something else than a finding."""
    labels = range(num_classes or 2)
    pixels = np.array([[example.label_counts.get(label, 0) for label in labels] for example in statistics])
    shares = pixels.sum(0) / max(pixels.sum(), 1)
    masks_with_label = (pixels > 0).sum(0)
    noun = "voxels" if len(statistics[0].shape) == 3 else "pixels"
    texts = [
        f"{100 * share:.3g}% of {noun}, in {count:,} of {len(pixels):,} masks"
        for share, count in zip(shares, masks_with_label, strict=True)
    ]
    if num_classes is not None:
        log.facts["Classes"] = some((f"{label} ({text})" for label, text in enumerate(texts)), _MOST_CLASSES)
        return
    log.facts["Foreground"] = texts[1]
    coverage = pixels[:, 1] / pixels.sum(1).clip(1)
    if len(coverage) >= 10 and coverage.min() > 0.5 and np.ptp(coverage) < 0.03:
        log.notes.append(
            f"Every mask covers about {shares[1]:.0%} of its image, as a field of view does. Check that data.masks "
            "names the folder of what is to be found, and that this is white."
        )


def require_foreground(statistics: Sequence[ExampleStatistics]) -> None:
    if not any(label != 0 for example in statistics for label in example.label_counts):
        raise InputError("No mask has any foreground. Check the masks, and that data.ignore_index is not their white.")
