"""Masks, from the many ways they are saved to class numbers."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.readers.arrays import read_array
from lightning_crc.experiments.readers.images import grey_levels, open_image


def read_mask(path: Path, num_classes: int | None = None, ignore_index: int | None = None) -> np.ndarray:
    """Give int64 labels, shape ``(H, W)``: 0 and 1, or class numbers when ``num_classes`` is set."""
    if path.suffix.lower() == ".npy":
        return as_labels(read_array(path), str(path), num_classes, ignore_index)
    image = open_image(path)
    if image.info["lossy"]:
        if num_classes is not None or ignore_index is not None:
            raise InputError(f"{path} is a JPEG, which alters class numbers. Save the original mask as PNG.")
        return _cut_jpeg(grey_levels(image, path), path)
    levels = _palette_levels(image, num_classes, ignore_index) if image.mode == "P" else grey_levels(image, path)
    return as_labels(levels, str(path), num_classes, ignore_index)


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
    # Smoothed edges hold many greys, on both sides of the middle.
    smoothed = max(values) == 255 and sum(127 < value < 255 for value in values) >= 3 and min(values) >= 0
    if ignore_index is None and smoothed and not _has_grey_region(levels, margin=0):
        return (levels > 127).astype(np.int64)
    raise InputError(
        f"{where} holds {some(sorted(values), 8)}, and a binary mask holds 0 and one of 1, 255 or 65535. "
        "For several classes set data.num_classes; if a value marks unlabelled pixels, set data.ignore_index."
    )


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
