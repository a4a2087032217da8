"""What the formats that SimpleITK reads have in common. It is imported on first use, since it is large."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.volume_grid import Grid, GridFormat

if TYPE_CHECKING:
    from SimpleITK import ImageFileReader

# ITK counts towards the patient's left and back, and a Grid towards the right and front.
_LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


class ItkFormat(GridFormat):
    """Volumes whose channels are the components of a voxel, or a fourth axis.

    Attributes:
        name: What users call the format.
        image_io: ITK's name for its reader and writer.
    """

    name: str
    image_io: str

    def grid(self, path: Path) -> Grid:
        header = self._header(path)
        size = header.GetSize()
        channel_sides = [*size[3:], header.GetNumberOfComponents()]
        if sum(side > 1 for side in channel_sides) > 1:
            raise InputError(f"{path} has several axes of channels. A volume has three axes, and at most one more.")
        grid = Grid((*size, 1, 1)[:3], max(channel_sides), _affine(header))
        grid.check(path)
        return grid

    def read(self, path: Path) -> np.ndarray:
        import SimpleITK

        grid = self.grid(path)
        with self._explained(path):
            image = self._header(path).Execute()
        values = SimpleITK.GetArrayViewFromImage(image)
        if values.dtype.kind not in "iuf":
            raise InputError(f"{path} does not hold a volume of real numbers. Save each channel along a fourth axis.")
        # The array has ITK's axes in reverse, and then the components.
        if image.GetNumberOfComponentsPerPixel() > 1:
            values = np.moveaxis(values, -1, 0)
        return grid.to_axial(values.T.reshape(*grid.sides, grid.channels))

    def content(self, path: Path) -> bytes:
        """Give the voxels, which may lie in other files than the header."""
        return self.read(path).tobytes()

    def write(self, path: Path, labels: np.ndarray, like: Path) -> None:
        import SimpleITK

        header = self._header(like)
        axes = min(header.GetDimension(), 3)
        values = self.grid(like).from_axial(labels).reshape(header.GetSize()[:axes])
        image = SimpleITK.GetImageFromArray(values.T.astype(np.uint8))
        image.SetOrigin(header.GetOrigin()[:axes])
        image.SetSpacing(header.GetSpacing()[:axes])
        image.SetDirection(_direction(header)[:axes, :axes].ravel().tolist())
        SimpleITK.WriteImage(image, str(path), useCompression=True, imageIO=self.image_io)

    def _header(self, path: Path) -> "ImageFileReader":
        import SimpleITK

        reader = SimpleITK.ImageFileReader()
        reader.SetImageIO(self.image_io)
        reader.SetFileName(str(path))
        with self._explained(path):
            reader.ReadImageInformation()
        return reader

    @contextmanager
    def _explained(self, path: Path) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            cause = str(error).strip().splitlines()[-1]
            raise InputError(
                f"{path} cannot be read as a {self.name} volume ({cause}). Replace or remove it. "
                "If it is only a header, keep its data file beside it."
            ) from error


def _direction(header: "ImageFileReader") -> np.ndarray:
    return np.reshape(header.GetDirection(), (header.GetDimension(), -1))


def _affine(header: "ImageFileReader") -> np.ndarray:
    axes = min(header.GetDimension(), 3)
    affine = np.eye(4)
    affine[:axes, :axes] = _direction(header)[:axes, :axes] * header.GetSpacing()[:axes]
    affine[:axes, 3] = header.GetOrigin()[:axes]
    return _LPS_TO_RAS @ affine
