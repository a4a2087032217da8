"""The format of masks and score maps that ``numpy.save`` wrote. ``formats.py`` lists it."""

from pathlib import Path

import numpy as np

from lightning_crc.experiments.imaging.format_base import MapFormat
from lightning_crc.experiments.inputs.arrays import read_array


class NumpyArrays(MapFormat):
    """One array in each file."""

    suffixes = (".npy",)

    def read(self, path: Path) -> np.ndarray:
        return read_array(path)
