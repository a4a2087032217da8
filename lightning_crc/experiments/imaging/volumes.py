"""NIfTI volumes, turned so that every file gives the same axial slices however it is stored."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel import orientations
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs.paths import suffix

VOLUME_SUFFIXES = frozenset({".nii", ".nii.gz"})
MAX_VOXELS = 2**29
# Slices run upwards, rows to the back and columns to the right.
_AXES = orientations.axcodes2ornt(("S", "P", "R"))


def is_volume(path: Path) -> bool:
    return suffix(path) in VOLUME_SUFFIXES


def volume_shape(path: Path) -> tuple[int, ...]:
    """Give ``(channels, slices, H, W)`` from the header alone."""
    image = _open(path)
    *sides, channels = _stored_shape(image)
    return channels, *(sides[axis] for axis in np.argsort(_turn(image)[:, 0]))


def read_volume(path: Path) -> np.ndarray:
    """Give the values, shape ``(channels, slices, H, W)``. They keep their type, unless the header scales them."""
    image = _open(path)
    with _explained(path):
        scaled = (image.dataobj.slope, image.dataobj.inter) != (1, 0)
        values = np.asarray(image.dataobj, dtype=np.float32 if scaled else None).reshape(_stored_shape(image))
    turned = np.moveaxis(orientations.apply_orientation(values, _turn(image)), 3, 0)
    return turned.astype(values.dtype.newbyteorder("="), order="C")


def check_same_space(path: Path, mask_path: Path) -> None:
    """Refuse a mask whose voxels lie elsewhere in the patient than its volume's."""
    shapes = [volume_shape(one)[1:] for one in (path, mask_path)]
    fix = "Resample the mask onto the volume's grid, or copy the volume's affine if only the header was lost."
    if shapes[0] != shapes[1]:
        sizes = [" x ".join(map(str, reversed(shape))) for shape in shapes]
        raise InputError(f"{path} has the shape {sizes[0]}, but its mask {mask_path} has {sizes[1]}. {fix}")
    own, other = (_turned_affine(_open(one)) for one in (path, mask_path))
    corners = np.array([[*(np.array(corner) * shapes[0]), 1] for corner in np.ndindex(2, 2, 2)]).T
    apart = np.linalg.norm((own - other) @ corners, axis=0).max()
    if apart > 0.1 * np.linalg.norm(own[:3, :3], axis=0).min():
        raise InputError(f"{path} and its mask {mask_path} have affines that are up to {apart:.3g} mm apart. {fix}")


def write_volume(path: Path, labels: np.ndarray, like: Path) -> None:
    """Save labels of shape ``(slices, H, W)`` with the orientation, affine and spacing of the file ``like``."""
    source = _open(like)
    back = orientations.ornt_transform(_AXES, orientations.io_orientation(source.affine))
    values = orientations.apply_orientation(labels, back).reshape(source.shape[:3])
    header = source.header.copy()
    header.set_data_dtype(np.uint8)
    header.set_intent("label")
    header["cal_min"] = header["cal_max"] = 0
    header.extensions.clear()
    # Without an affine of its own, the image leaves the header's qform and sform as they are.
    nibabel.save(type(source)(values.astype(np.uint8), None, header), path)


def _open(path: Path) -> Any:
    with _explained(path):
        image: Any = nibabel.load(path, mmap=False)
    if not isinstance(image, nibabel.Nifti1Image) or image.get_data_dtype().kind not in "iuf":
        raise InputError(f"{path} does not hold a volume of real numbers. Save each channel along a fourth axis.")
    if (count := math.prod(map(int, image.shape))) > MAX_VOXELS:
        raise InputError(f"{path} has {count:,} voxels, and a volume may have {MAX_VOXELS:,}. Crop or resample it.")
    if min(image.shape) < 1 or sum(side > 1 for side in image.shape[3:]) > 1:
        raise InputError(f"{path} has the shape {image.shape}. A volume has three axes, and at most one of channels.")
    if not np.isfinite(image.affine).all() or np.isnan(orientations.io_orientation(image.affine)).any():
        raise InputError(f"{path} has an affine that gives no orientation. Repair its header.")
    return image


def _stored_shape(image: Any) -> tuple[int, ...]:
    return *(*image.shape, 1, 1)[:3], math.prod(image.shape[3:])


def _turn(image: Any) -> np.ndarray:
    return orientations.ornt_transform(orientations.io_orientation(image.affine), _AXES)


def _turned_affine(image: Any) -> np.ndarray:
    return image.affine @ orientations.inv_ornt_aff(_turn(image), _stored_shape(image)[:3])


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (ImageFileError, HeaderDataError, zlib.error, EOFError, OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as a NIfTI volume ({error}). Replace or remove it.") from error
