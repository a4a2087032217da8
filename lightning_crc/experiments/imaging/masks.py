"""Masks in any listed format, from the many ways they are saved to class numbers. Every data set of masks uses this."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.formats import format_of, is_volume
from lightning_crc.experiments.imaging.mask_colours import Colours, labels_by_colour
from lightning_crc.experiments.imaging.mask_edges import is_smoothed
from lightning_crc.experiments.imaging.volumes import check_same_space

_MOST_CLASSES = 200
_UNLABELLED = 255  # The usual mark of unlabelled pixels among class numbers.


def read_mask(path: Path, num_classes: int | None = None, ignore_index: int | None = None) -> np.ndarray:
    """Give int64 labels, shape ``(H, W)`` or ``(slices, H, W)``: 0 and 1, or with ``num_classes`` class numbers."""
    return as_labels(_levels(path, num_classes, ignore_index), str(path), num_classes, ignore_index)


def read_joined_masks(
    paths: Sequence[Path], num_classes: int | None, ignore_index: int | None, colours: Colours = ()
) -> np.ndarray:
    """Give the labels of one image's masks together. A class in one mask replaces the background of the others."""

    def read(path: Path) -> np.ndarray:
        if colours:
            return labels_by_colour(path, colours, ignore_index)
        return read_mask(path, num_classes, ignore_index)

    joined = read(paths[0])
    for path in paths[1:]:
        if is_volume(paths[0]):
            check_same_space(paths[0], path, "further mask")
        labels = read(path)
        if labels.shape != joined.shape:
            raise InputError(f"{path} has another size than {paths[0]}, a mask of the same image. Save both alike.")
        has_class = (labels != 0) & (labels != ignore_index)
        had_class = (joined != 0) & (joined != ignore_index)
        if (has_class & had_class & (labels != joined)).any():
            raise InputError(f"{path} and another mask of its image give a pixel different classes. Keep one of them.")
        joined = np.where(has_class | (joined == 0), labels, joined)
    return joined


def as_labels(levels: np.ndarray, where: str, num_classes: int | None, ignore_index: int | None) -> np.ndarray:
    """Check one mask's values, and turn the white of a binary mask into 1."""
    if levels.dtype.kind not in "biuf":
        raise InputError(f"{where} holds {levels.dtype} values, and a mask must hold numbers.")
    values = set(np.unique(levels).tolist()) - {ignore_index}
    if values <= set(range(num_classes or 2)):
        return levels.astype(np.int64)
    if num_classes is not None:
        raise InputError(
            f"{where} holds {some(sorted(values - set(range(num_classes))))}, outside the classes 0 to "
            f"{num_classes - 1}. Correct data.num_classes, or set data.ignore_index to the value of unlabelled pixels."
        )
    if values <= {0, 255} or values <= {0, 65535}:
        labels = (levels > 0).astype(np.int64)
        if ignore_index is None:
            return labels
        return np.where(levels == ignore_index, ignore_index, labels)
    if ignore_index is None and is_smoothed(levels, values):
        return (levels > 127).astype(np.int64)
    raise InputError(
        f"{where} holds {some(sorted(values), 8)}, and a binary mask holds 0 and one of 1, 255 or 65535. "
        "For several classes set data.num_classes; if a value marks unlabelled pixels, set data.ignore_index."
    )


def class_numbers(paths: Iterable[Path], ignore_index: int | None) -> list[int]:
    """Give the values in some masks if they can be the numbers of several classes, and otherwise nothing."""
    values: set[float] = set()
    for path in paths:
        with suppress(InputError):
            values.update(np.unique(_levels(path, None, ignore_index)).tolist())
    values = {value for value in values if value != ignore_index}
    numbers = values - {_UNLABELLED}
    if not numbers <= set(range(_MOST_CLASSES)):
        return []
    highest = max(numbers, default=0)
    has_few_gaps = len(numbers) > highest / 2
    if highest > 1 and has_few_gaps:
        return sorted(map(int, values))
    return []


@contextmanager
def advising_classes(paths: Iterable[Path], num_classes: int | None, ignore_index: int | None) -> Iterator[None]:
    """Add to an error the settings that fit all the masks, since one mask need not hold every class."""
    try:
        yield
    except InputError as error:
        if "data.num_classes" not in str(error):
            raise
        values = class_numbers(paths, ignore_index)
        settings = _settings_for(values, num_classes)
        if not settings:
            raise
        raise InputError(
            f"{error}\nTogether the masks hold {some(values, 12)}. If those are classes, add {' '.join(settings)}"
        ) from error


def looks_like_mask(path: Path) -> bool:
    """Tell a mask from a photograph: it has a few levels in flat patches, or is black and white."""
    try:
        levels = np.atleast_1d(format_of(path).read_brightness(path))
    except InputError:
        return False
    count = len(np.unique(levels))
    if count <= 4:
        return True
    if count <= 64 and _share_like_neighbour(levels) > 0.9:
        return True
    if levels.dtype != np.uint8:
        return False
    greys = np.count_nonzero((levels > 32) & (levels < 223))
    return bool(greys < 0.05 * levels.size and greys < np.count_nonzero(levels >= 223))


def _share_like_neighbour(levels: np.ndarray) -> float:
    return (levels[..., 1:] == levels[..., :-1]).mean()


def _settings_for(values: list[int], num_classes: int | None) -> list[str]:
    """Give the settings that are still needed to read ``values`` as class numbers."""
    if not values:
        return []
    settings = []
    count = max(value for value in values if value != _UNLABELLED) + 1
    if count != num_classes:
        settings.append(f"data.num_classes={count}")
    if _UNLABELLED in values:
        settings.append(f"data.ignore_index={_UNLABELLED}")
    return settings


def _levels(path: Path, num_classes: int | None, ignore_index: int | None) -> np.ndarray:
    """Give a mask's values before they are checked, one for each pixel or voxel."""
    levels = format_of(path).read_mask_levels(path, num_classes, ignore_index)
    if not is_volume(path):
        return levels
    # A header's scale factor leaves whole numbers a little off.
    if levels.dtype.kind == "f" and np.abs(levels - levels.round()).max() < 0.01:
        levels = levels.round().astype(np.int32)
    if len(levels) == 1:
        return levels[0]
    is_one_hot = ((levels == 0) | (levels == 1)).all() and (levels.sum(0) == 1).all()
    if not is_one_hot:
        raise InputError(f"{path} has {len(levels)} channels that are not one-hot. Save one class number a voxel.")
    return levels.argmax(0)
