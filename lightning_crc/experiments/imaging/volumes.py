"""Volumes in any listed format, as axial slices, for the data sets and ``apply``."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.facts import size_text
from lightning_crc.experiments.imaging.formats import is_volume, volume_format_of

_MOST_SHIFT = 0.1  # Between a volume and its mask, as a share of a voxel's shortest side.


def volume_shape(path: Path) -> tuple[int, ...]:
    """Give ``(channels, slices, H, W)`` from the header alone."""
    return volume_format_of(path).shape(path)


def read_volume(path: Path) -> np.ndarray:
    """Give the values, shape ``(channels, slices, H, W)``."""
    return volume_format_of(path).read(path)


def read_channels(files: Sequence[Path]) -> np.ndarray:
    """Give one volume from a file for each channel, or from one file with them all."""
    if len(files) == 1:
        return read_volume(files[0])
    for path in files[1:]:
        check_same_space(files[0], path, "channel")
    return np.concatenate([read_volume(path) for path in files])


def write_volume(path: Path, labels: np.ndarray, like: Path) -> None:
    """Save labels of shape ``(slices, H, W)`` in the format, orientation and spacing of the file ``like``."""
    volume_format_of(like).write(path, labels, like)


def check_same_labels(masks: Iterable[Path]) -> None:
    """Refuse masks whose headers give one structure different class numbers."""
    first_seen: dict[str, tuple[int, Path]] = {}
    for path in masks:
        names = volume_format_of(path).label_names(path)
        for number, name in names.items():
            first_number, first_path = first_seen.setdefault(name.casefold(), (number, path))
            if first_number != number and first_path != path:
                raise InputError(
                    f"{name!r} is class {number} in {path}, but class {first_number} in {first_path}. "
                    "Export all masks as label maps with one colour table, so that they share their numbers."
                )


def check_same_space(path: Path, other: Path, role: str = "mask") -> None:
    """Refuse a mask or a channel whose voxels lie elsewhere in the patient than its volume's."""
    if not is_volume(other):
        raise InputError(f"{path} is a volume, but its {role} {other} is not. Save both as volumes.")
    fix = f"Resample the {role} onto the volume's grid, or copy the volume's affine if only the header was lost."
    sides = volume_shape(path)[1:]
    other_sides = volume_shape(other)[1:]
    if sides != other_sides:
        raise InputError(
            f"{path} has the shape {size_text(sides)}, but its {role} {other} has {size_text(other_sides)}. {fix}"
        )
    affine = volume_format_of(path).affine(path)
    other_affine = volume_format_of(other).affine(other)
    # Two affine maps are furthest apart at a corner.
    corners = np.array([[*(np.array(corner) * sides), 1] for corner in np.ndindex(2, 2, 2)]).T
    shift = np.linalg.norm((affine - other_affine) @ corners, axis=0).max()
    voxel_sides = np.linalg.norm(affine[:3, :3], axis=0)
    if shift > _MOST_SHIFT * voxel_sides.min():
        raise InputError(f"{path} and its {role} {other} have affines that are up to {shift:.3g} mm apart. {fix}")
