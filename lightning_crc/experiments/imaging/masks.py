"""Masks, from the many ways they are saved to class numbers."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.images import grey_levels, open_image
from lightning_crc.experiments.imaging.volumes import is_volume, read_volume
from lightning_crc.experiments.inputs.arrays import read_array
from lightning_crc.experiments.inputs.paths import suffix

_MOST_CLASSES = 200


def read_mask(path: Path, num_classes: int | None = None, ignore_index: int | None = None) -> np.ndarray:
    """Give int64 labels, shape ``(H, W)`` or ``(slices, H, W)``: 0 and 1, or with ``num_classes`` class numbers."""
    return as_labels(_levels(path, num_classes, ignore_index), str(path), num_classes, ignore_index)


def class_numbers(paths: Iterable[Path], ignore_index: int | None) -> list[int]:
    """Give the values in some masks if they can be the numbers of several classes, and otherwise nothing."""
    values: set[float] = set()
    for path in paths:
        with suppress(InputError):
            values.update(np.unique(_levels(path, None, ignore_index)).tolist())
    values = {value for value in values if value != ignore_index}
    numbers = values - {255}
    plausible = numbers <= set(range(_MOST_CLASSES)) and len(numbers) > max(numbers, default=0) / 2
    return sorted(map(int, values)) if plausible and max(numbers, default=0) > 1 else []


@contextmanager
def advising_classes(paths: Iterable[Path], num_classes: int | None, ignore_index: int | None) -> Iterator[None]:
    """Add to an error the settings that fit all the masks, since one mask need not hold every class."""
    try:
        yield
    except InputError as error:
        if "data.num_classes" not in str(error) or not (values := class_numbers(paths, ignore_index)):
            raise
        count = max(value for value in values if value != 255) + 1
        advice = [f"data.num_classes={count}"] * (count != num_classes) + ["data.ignore_index=255"] * (255 in values)
        if not advice:
            raise
        raise InputError(
            f"{error}\nTogether the masks hold {some(values, 12)}. If those are classes, add {' '.join(advice)}"
        ) from error


def looks_like_mask(path: Path) -> bool:
    """Tell a mask from a photograph: it has a few levels in flat patches, or is black and white."""
    try:
        if is_volume(path) or suffix(path) == ".npy":
            levels = read_volume(path) if is_volume(path) else np.atleast_1d(read_array(path))
        else:
            image = open_image(path)
            levels = np.asarray(image if image.mode.startswith(("I", "F", "P")) else image.convert("L"))
    except InputError:
        return False
    count = len(np.unique(levels))
    if count <= 4 or (count <= 64 and (levels[..., 1:] == levels[..., :-1]).mean() > 0.9):
        return True
    if levels.dtype != np.uint8:
        return False
    greys = np.count_nonzero((levels > 32) & (levels < 223))
    return bool(greys < 0.05 * levels.size and greys < np.count_nonzero(levels >= 223))


def _levels(path: Path, num_classes: int | None, ignore_index: int | None) -> np.ndarray:
    if is_volume(path):
        return _volume_levels(read_volume(path), path)
    if suffix(path) == ".npy":
        return read_array(path)
    image = open_image(path)
    if image.info["lossy"]:
        if num_classes is not None or ignore_index is not None:
            raise InputError(f"{path} is a JPEG, which alters class numbers. Save the original mask as PNG.")
        return _cut_jpeg(grey_levels(image, path), path)
    return _palette_levels(image, num_classes, ignore_index) if image.mode == "P" else grey_levels(image, path)


def _volume_levels(values: np.ndarray, path: Path) -> np.ndarray:
    # A header's scale factor leaves whole numbers a little off.
    if values.dtype.kind == "f" and np.abs(values - values.round()).max() < 0.01:
        values = values.round().astype(np.int32)
    if len(values) == 1:
        return values[0]
    if not (((values == 0) | (values == 1)).all() and (values.sum(0) == 1).all()):
        raise InputError(f"{path} has {len(values)} channels that are not one-hot. Save one class number a voxel.")
    return values.argmax(0)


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
        return labels if ignore_index is None else np.where(levels == ignore_index, ignore_index, labels)
    if ignore_index is None and _is_smoothed(levels, values):
        return (levels > 127).astype(np.int64)
    raise InputError(
        f"{where} holds {some(sorted(values), 8)}, and a binary mask holds 0 and one of 1, 255 or 65535. "
        "For several classes set data.num_classes; if a value marks unlabelled pixels, set data.ignore_index."
    )


def _is_smoothed(levels: np.ndarray, values: set[float]) -> bool:
    """Tell the greys of a smoothed edge from further classes."""
    if min(values) < 0 or not 223 < max(values) <= 255 or _has_grey_region(levels, margin=0):
        return False
    if max(values) == 255 and sum(127 < value < 255 for value in values) >= 3:
        return True
    # A small mask has too few greys to go by. Each must then be rare, and lie at the edge of the white.
    grey = (levels > 0) & (levels < 255)
    greys, counts = np.unique(levels[grey], return_counts=True)
    is_rare = counts.max() <= (max(4, counts.sum() / 2) if len(greys) >= 3 else 4)
    return bool(is_rare and greys.max() > 8 and (ndimage.maximum_filter(levels, size=5)[grey] > 127).all())


def _cut_jpeg(levels: np.ndarray, path: Path) -> np.ndarray:
    if 0 < levels.max() <= 127 or _has_grey_region(levels, margin=32):
        raise InputError(f"{path} is a JPEG that is not black and white, so its labels are lost. Save masks as PNG.")
    return (levels > 127).astype(np.int64)


def _has_grey_region(levels: np.ndarray, margin: int) -> bool:
    """Tell a grey area, which is a class of its own, from the grey of a blurred edge."""
    grey = (levels > margin) & (levels < 255 - margin)
    flat = ndimage.morphological_gradient(levels, size=5) <= margin // 4
    return bool((grey & flat).any())


def _palette_levels(image: Image.Image, num_classes: int | None, ignore_index: int | None) -> np.ndarray:
    """Take the indices as labels, unless an encoder has renumbered them and only the colours tell."""
    indices, colours = np.asarray(image), np.asarray(image.convert("RGBA"))[..., :3]
    brightness = colours.max(axis=-1)
    if (colours == brightness[..., None]).all():
        greys = set(np.unique(brightness).tolist()) - {ignore_index}
        if greys <= set(range(num_classes or 2)) or (num_classes is None and 255 in greys):
            return brightness
    if num_classes is None and ignore_index is None and indices.max() == 1 and not brightness[indices == 1].any():
        return indices if not brightness.any() else 1 - indices
    return indices
