"""What a file format must provide, for each kind of file that the command reads.

A format subclasses ``MapFormat``, ``ImageFormat`` or ``VolumeFormat`` in a file of its own, and is listed in
``formats.py``. It only decodes: the checks of masks and scores are the same for all formats. Where a file cannot be
read, it raises an ``InputError`` that names the file and the fix.
"""

from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np


class FileFormat(ABC):
    """A way to store masks and score maps.

    Attributes:
        suffixes: In lower case with the dot. One may have several parts, as ``.nii.gz`` has.
        data_suffixes: Of the files that hold the values, where a header lies apart from them.
    """

    suffixes: tuple[str, ...]
    data_suffixes: tuple[str, ...] = ()

    def recognises(self, path: Path) -> bool:
        """Tell whether a file with one of the suffixes is of this format. If not, later formats are asked."""
        return True

    @abstractmethod
    def read(self, path: Path) -> np.ndarray:
        """Give the stored values of a mask or a score map, with their own type in native byte order."""

    def read_mask_levels(self, path: Path, num_classes: int | None, ignore_index: int | None) -> np.ndarray:
        """Give a mask's values. A format overrides this where its encoding alters them, as a palette does."""
        return self.read(path)

    def content(self, path: Path) -> bytes:
        """Give what an exact copy shares with the file. Checkpoints store digests of it, so it must not change."""
        return path.read_bytes()

    def read_brightness(self, path: Path) -> np.ndarray:
        """Give the values of a file that may be a mask or a photograph, in order to tell which. Colour is allowed."""
        return self.read(path)


class MapFormat(FileFormat):
    """A format of flat masks and score maps. ``read`` gives the shape ``(H, W)`` or ``(classes, H, W)``."""


class ImageFormat(MapFormat):
    """A format that also holds the photographs that a model takes."""

    @abstractmethod
    def read_image(self, path: Path, channels: int) -> np.ndarray:
        """Give upright float32 pixels in [0, 1], shape ``(channels, H, W)``, for one channel or three."""

    def is_turned(self, path: Path) -> bool:
        """Tell whether reading turns or mirrors the stored pixels, because a tag says so."""
        return False


class VolumeFormat(FileFormat):
    """A format of scans, their masks and their scores. ``read`` gives the shape ``(channels, slices, H, W)``.

    However a file is stored, slices run upwards in the patient, rows to the back and columns to the right.
    """

    @abstractmethod
    def shape(self, path: Path) -> tuple[int, ...]:
        """Give the shape that ``read`` would, from the header alone."""

    @abstractmethod
    def affine(self, path: Path) -> np.ndarray:
        """Give the 4 × 4 matrix from (slice, row, column, 1) to mm towards the patient's right, front and top."""

    def label_names(self, path: Path) -> dict[int, str]:
        """Give the names that a mask's header has for its class numbers."""
        return {}

    @abstractmethod
    def write(self, path: Path, labels: np.ndarray, like: Path) -> None:
        """Save uint8 labels of shape ``(slices, H, W)`` with the orientation, position and spacing of ``like``."""
