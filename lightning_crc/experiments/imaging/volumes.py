"""Volumes in any listed format, as axial slices, for the data sets and ``apply``."""

from pathlib import Path

import numpy as np

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.facts import size_text
from lightning_crc.experiments.imaging.formats import volume_format_of

_MOST_SHIFT = 0.1  # Between a volume and its mask, as a share of a voxel's shortest side.


def volume_shape(path: Path) -> tuple[int, ...]:
    """Give ``(channels, slices, H, W)`` from the header alone."""
    return volume_format_of(path).shape(path)


def read_volume(path: Path) -> np.ndarray:
    """Give the values, shape ``(channels, slices, H, W)``."""
    return volume_format_of(path).read(path)


def write_volume(path: Path, labels: np.ndarray, like: Path) -> None:
    """Save labels of shape ``(slices, H, W)`` in the format, orientation and spacing of the file ``like``."""
    volume_format_of(like).write(path, labels, like)


def check_same_space(path: Path, mask_path: Path) -> None:
    """Refuse a mask whose voxels lie elsewhere in the patient than its volume's."""
    fix = "Resample the mask onto the volume's grid, or copy the volume's affine if only the header was lost."
    sides = volume_shape(path)[1:]
    mask_sides = volume_shape(mask_path)[1:]
    if sides != mask_sides:
        raise InputError(
            f"{path} has the shape {size_text(sides)}, but its mask {mask_path} has {size_text(mask_sides)}. {fix}"
        )
    affine = volume_format_of(path).affine(path)
    mask_affine = volume_format_of(mask_path).affine(mask_path)
    # Two affine maps are furthest apart at a corner.
    corners = np.array([[*(np.array(corner) * sides), 1] for corner in np.ndindex(2, 2, 2)]).T
    shift = np.linalg.norm((affine - mask_affine) @ corners, axis=0).max()
    voxel_sides = np.linalg.norm(affine[:3, :3], axis=0)
    if shift > _MOST_SHIFT * voxel_sides.min():
        raise InputError(f"{path} and its mask {mask_path} have affines that are up to {shift:.3g} mm apart. {fix}")
