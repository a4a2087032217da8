"""The NIfTI format of volumes, read and written with nibabel. ``formats.py`` lists it."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel import Nifti1Image
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.volume_grid import Grid, GridFormat


class Nifti(GridFormat):
    """Volumes, turned so that every file gives the same axial slices however it is stored."""

    suffixes = (".nii", ".nii.gz")

    def read(self, path: Path) -> np.ndarray:
        """Give the values in their stored type, or as float32 where the header scales them."""
        image = _open(path)
        grid = _grid(image)
        stored: Any = image.dataobj  # nibabel's type for it leaves out the scale.
        with _explained(path):
            is_scaled = (stored.slope, stored.inter) != (1, 0)
            values = np.asarray(stored, dtype=np.float32 if is_scaled else None)
        return grid.to_axial(values.reshape(*grid.sides, grid.channels))

    def grid(self, path: Path) -> Grid:
        return _grid(_open(path))

    def write(self, path: Path, labels: np.ndarray, like: Path) -> None:
        source = _open(like)
        values = _grid(source).from_axial(labels).reshape(source.shape[:3])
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
    channel_axes = sum(side > 1 for side in image.shape[3:])
    if min(image.shape) < 1 or channel_axes > 1:
        raise InputError(f"{path} has the shape {image.shape}. A volume has three axes, and at most one of channels.")
    _grid(image).check(path)
    return image


def _grid(image: Nifti1Image) -> Grid:
    """Give three sides, also for a file with fewer axes."""
    shape = tuple(map(int, image.shape))
    return Grid((*shape, 1, 1)[:3], math.prod(shape[3:]), image.affine)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except (ImageFileError, HeaderDataError, zlib.error, EOFError, OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as a NIfTI volume ({error}). Replace or remove it.") from error
