"""How stored voxels lie in the patient. The formats of volumes share this, so that all give the same axial slices."""

from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel import orientations

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.format_base import VolumeFormat

MAX_VOXELS = 2**29
# Slices run upwards, rows to the back and columns to the right.
_AXIAL = orientations.axcodes2ornt(("S", "P", "R"))


@dataclass(frozen=True)
class Grid:
    """A volume as it is stored.

    Attributes:
        sides: Along X, Y and Z, where X changes fastest in the file.
        affine: From (x, y, z, 1) to mm towards the patient's right, front and top.
    """

    sides: tuple[int, ...]
    channels: int
    affine: np.ndarray

    def check(self, path: Path) -> None:
        voxels = self.channels * int(np.prod(self.sides, dtype=object))
        if voxels > MAX_VOXELS:
            raise InputError(
                f"{path} has {voxels:,} voxels, and a volume may have {MAX_VOXELS:,}. Crop or resample it."
            )
        if not np.isfinite(self.affine).all() or np.isnan(orientations.io_orientation(self.affine)).any():
            raise InputError(f"{path} has an affine that gives no orientation. Repair its header.")

    @property
    def axial_sides(self) -> tuple[int, ...]:
        return tuple(self.sides[axis] for axis in np.argsort(self._turn[:, 0]))

    @property
    def axial_affine(self) -> np.ndarray:
        return self.affine @ orientations.inv_ornt_aff(self._turn, self.sides)

    def to_axial(self, values: np.ndarray) -> np.ndarray:
        """Turn ``(X, Y, Z, channels)`` into ``(channels, slices, H, W)``, in native byte order."""
        axial = orientations.apply_orientation(values, self._turn)
        return np.moveaxis(axial, 3, 0).astype(values.dtype.newbyteorder("="), order="C")

    def from_axial(self, labels: np.ndarray) -> np.ndarray:
        """Turn ``(slices, H, W)`` into ``(X, Y, Z)``."""
        turn_back = orientations.ornt_transform(_AXIAL, orientations.io_orientation(self.affine))
        return orientations.apply_orientation(labels, turn_back)

    @property
    def _turn(self) -> np.ndarray:
        return orientations.ornt_transform(orientations.io_orientation(self.affine), _AXIAL)


class GridFormat(VolumeFormat):
    """A format whose header gives a ``Grid``."""

    @abstractmethod
    def grid(self, path: Path) -> Grid:
        """Read and check the header."""

    def shape(self, path: Path) -> tuple[int, ...]:
        grid = self.grid(path)
        return grid.channels, *grid.axial_sides

    def affine(self, path: Path) -> np.ndarray:
        return self.grid(path).axial_affine
