"""The NIfTI format of volumes, read and written with nibabel. ``formats.py`` lists it."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel import Nifti1Image, orientations
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.format_base import VolumeFormat

MAX_VOXELS = 2**29
# Slices run upwards, rows to the back and columns to the right.
_AXIAL = orientations.axcodes2ornt(("S", "P", "R"))


class Nifti(VolumeFormat):
    """Volumes, turned so that every file gives the same axial slices however it is stored."""

    suffixes = (".nii", ".nii.gz")

    def read(self, path: Path) -> np.ndarray:
        """Give the values in their stored type, or as float32 where the header scales them."""
        image = _open(path)
        stored: Any = image.dataobj  # nibabel's type for it leaves out the scale.
        with _explained(path):
            is_scaled = (stored.slope, stored.inter) != (1, 0)
            values = np.asarray(stored, dtype=np.float32 if is_scaled else None)
            values = values.reshape(*_stored_sides(image), _channels(image))
        axial = orientations.apply_orientation(values, _turn_to_axial(image))
        return np.moveaxis(axial, 3, 0).astype(values.dtype.newbyteorder("="), order="C")

    def shape(self, path: Path) -> tuple[int, ...]:
        image = _open(path)
        sides = _stored_sides(image)
        axial_order = np.argsort(_turn_to_axial(image)[:, 0])
        return _channels(image), *(sides[axis] for axis in axial_order)

    def affine(self, path: Path) -> np.ndarray:
        image = _open(path)
        return image.affine @ orientations.inv_ornt_aff(_turn_to_axial(image), _stored_sides(image))

    def write(self, path: Path, labels: np.ndarray, like: Path) -> None:
        source = _open(like)
        turn_back = orientations.ornt_transform(_AXIAL, orientations.io_orientation(source.affine))
        values = orientations.apply_orientation(labels, turn_back).reshape(source.shape[:3])
        header = source.header.copy()
        header.set_data_dtype(np.uint8)
        header.set_intent("label")
        header["cal_min"] = 0
        header["cal_max"] = 0
        header.extensions.clear()
        # Without an affine of its own, the image leaves the header's qform and sform as they are.
        nibabel.save(type(source)(values.astype(np.uint8), None, header), path)


def _open(path: Path) -> Nifti1Image:
    """Read and check the header."""
    with _explained(path):
        image = nibabel.load(path, mmap=False)
    if not isinstance(image, Nifti1Image) or image.get_data_dtype().kind not in "iuf":
        raise InputError(f"{path} does not hold a volume of real numbers. Save each channel along a fourth axis.")
    voxels = math.prod(map(int, image.shape))
    if voxels > MAX_VOXELS:
        raise InputError(f"{path} has {voxels:,} voxels, and a volume may have {MAX_VOXELS:,}. Crop or resample it.")
    channel_axes = sum(side > 1 for side in image.shape[3:])
    if min(image.shape) < 1 or channel_axes > 1:
        raise InputError(f"{path} has the shape {image.shape}. A volume has three axes, and at most one of channels.")
    if not np.isfinite(image.affine).all() or np.isnan(orientations.io_orientation(image.affine)).any():
        raise InputError(f"{path} has an affine that gives no orientation. Repair its header.")
    return image


def _stored_sides(image: Nifti1Image) -> tuple[int, ...]:
    """Give three sides, also for a file with fewer axes."""
    return (*image.shape, 1, 1)[:3]


def _channels(image: Nifti1Image) -> int:
    return math.prod(image.shape[3:])


def _turn_to_axial(image: Nifti1Image) -> np.ndarray:
    return orientations.ornt_transform(orientations.io_orientation(image.affine), _AXIAL)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (ImageFileError, HeaderDataError, zlib.error, EOFError, OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as a NIfTI volume ({error}). Replace or remove it.") from error
