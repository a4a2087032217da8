"""NumPy files, read without unpickling and with their size checked first."""

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from lightning_crc.experiments.errors import InputError

MAX_BYTES = 16 * 2**30


def array_names(path: Path) -> list[str]:
    """List the arrays of an ``.npz`` file."""
    with _explained(path), zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]


def read_array(path: Path, name: str | None = None) -> np.ndarray:
    """Read an ``.npy`` file, or the array ``name`` of an ``.npz`` file."""
    with _explained(path):
        if name is None:
            with path.open("rb") as file:
                return _read(file, str(path))
        with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as member:
            return _read(member, f"{name!r} in {path}")


def _read(file: IO[bytes], where: str) -> np.ndarray:
    read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{where} holds pickled Python objects, which are never loaded. Save a plain numeric array; "
            "for maps of different sizes, use a folder with one file each."
        )
    if (size := math.prod(shape) * dtype.itemsize) > MAX_BYTES:
        raise InputError(
            f"{where} unpacks to {size / 2**30:,.0f} GiB, and an array may be {MAX_BYTES // 2**30} GiB at most. "
            "Use a folder with one file for each example."
        )
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is not a whole NumPy file ({error}). Write it again with numpy.savez or numpy.save."
        ) from error
