"""Photographs and score maps in any listed format, upright and on the scale 0 to 1, for the data sets and ``apply``."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.formats import format_of, image_format_of


def read_image(path: Path, channels: int = 3) -> np.ndarray:
    """Give float32 pixels in [0, 1], shape ``(channels, H, W)``."""
    return image_format_of(path).read_image(path, channels)


def read_image_files(files: Sequence[Path], channels: int) -> np.ndarray:
    """Read one image as ``read_image`` does, or else a grey file for each of its channels."""
    if len(files) == 1:
        return read_image(files[0], channels)
    planes = [read_image(path, channels=1) for path in files]
    for path, plane in zip(files, planes, strict=True):
        if plane.shape != planes[0].shape:
            raise InputError(f"{files[0]} and its channel {path} differ in size. Save all channels at one size.")
    return np.concatenate(planes)


def is_turned(path: Path) -> bool:
    """Tell whether a readable image has a tag that turns or mirrors it."""
    return image_format_of(path).is_turned(path)


def read_scores(path: Path) -> np.ndarray:
    """Read a score map of shape ``(H, W)`` or ``(C, H, W)``, or a volume of shape ``(C, slices, H, W)``."""
    return as_scores(format_of(path).read(path), str(path))


def as_scores(values: np.ndarray, where: str) -> np.ndarray:
    """Scale 8-bit and 16-bit scores to [0, 1], and leave floats as they are."""
    if values.dtype.kind == "f":
        return values
    if values.dtype not in (np.uint8, np.uint16):
        raise InputError(f"{where} holds {values.dtype} values. Scores must be floats, or unsigned 8-bit or 16-bit.")
    return values.astype(np.float32) / np.iinfo(values.dtype).max
