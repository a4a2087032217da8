"""NumPy and PyTorch files, read without running their code and with their size checked first.

``tabular`` opens files of predictions through ``array_format``, and ``imaging`` reads one map with ``read_array``.
A new format of arrays is a function that opens it, and its line in ``ARRAY_FORMATS``.
"""

import math
import pickle
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np
import torch
from numpy.lib import format as npy

from lightning_crc.experiments.errors import InputError

MAX_BYTES = 16 * 2**30
HOW_TO_SAVE = "Save a tensor or a dict of tensors with torch.save, or arrays with numpy.savez."


@dataclass(frozen=True)
class LazyArray:
    """An array whose shape is known, and which is read when it is first wanted."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]

    @classmethod
    def of(cls, array: np.ndarray) -> "LazyArray":
        return cls(array.shape, lambda: array)

    def only(self, indices: Sequence[int]) -> "LazyArray":
        """Keep some rows, still without reading."""
        return LazyArray((len(indices), *self.shape[1:]), cache(lambda: self.load()[list(indices)]))


@dataclass(frozen=True)
class ArrayFormat:
    """One way to store arrays.

    Attributes:
        suffixes: Its extensions, with the usual one first.
        open: Gives the arrays of a file by name.
        can_be_unnamed: Whether a file may be one array without a name, which then takes the file's.
    """

    suffixes: tuple[str, ...]
    open: Callable[[Path], dict[str, LazyArray]]
    can_be_unnamed: bool


def _open_npy(path: Path) -> dict[str, LazyArray]:
    return {path.stem: LazyArray.of(read_array(path))}


def _open_npz(path: Path) -> dict[str, LazyArray]:
    arrays = {}
    with _damage_explained(path), zipfile.ZipFile(path) as archive:
        for member_name in archive.namelist():
            if not member_name.endswith(".npy"):
                continue
            with archive.open(member_name) as member:
                shape, _, _ = _read_header(member)
            name = member_name.removesuffix(".npy")
            arrays[name] = LazyArray(shape, cache(partial(read_array, path, name)))
    return arrays


def _open_torch(path: Path) -> dict[str, LazyArray]:
    """Read a tensor, or a dict of tensors and plain lists."""
    content = _load_weights_only(path)
    values = content if isinstance(content, dict) else {path.stem: content}
    arrays = {}
    for name, value in values.items():
        if isinstance(value, torch.Tensor) and value.layout == torch.strided:
            arrays[str(name)] = LazyArray.of(_as_array(value, path))
        elif isinstance(value, list | tuple) and all(isinstance(item, str | int | float) for item in value):
            arrays[str(name)] = LazyArray.of(np.array(value))
    if not arrays:
        raise InputError(f"{path} holds a {type(content).__name__}. {HOW_TO_SAVE}")
    return arrays


ARRAY_FORMATS = (
    ArrayFormat((".npz",), _open_npz, can_be_unnamed=False),
    ArrayFormat((".npy",), _open_npy, can_be_unnamed=True),
    ArrayFormat((".pt", ".pth"), _open_torch, can_be_unnamed=True),
)


def array_format(path: Path) -> ArrayFormat | None:
    """Give the format of a file of arrays, or None for any other file."""
    for file_format in ARRAY_FORMATS:
        if path.suffix.lower() in file_format.suffixes:
            return file_format
    return None


def _load_weights_only(path: Path) -> object:
    try:
        with zipfile.ZipFile(path) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()), str(path))
        return torch.load(path, map_location="cpu", weights_only=True)
    except InputError:
        raise
    except pickle.UnpicklingError as error:
        raise InputError(f"{path} holds pickled Python objects, which are never loaded. {HOW_TO_SAVE}") from error
    except Exception as error:  # A damaged file can fail anywhere in torch's reader.
        raise InputError(f"{path} is not a whole PyTorch file. {HOW_TO_SAVE}") from error


def _as_array(tensor: torch.Tensor, path: Path) -> np.ndarray:
    _check_size(tensor.numel() * tensor.element_size(), str(path))  # An expanded view is small on disk.
    if tensor.dtype == torch.bfloat16:  # NumPy has no such type.
        tensor = tensor.float()
    return tensor.numpy(force=True)


def read_array(path: Path, name: str | None = None) -> np.ndarray:
    """Read an ``.npy`` file, or the array ``name`` of an ``.npz`` file."""
    with _damage_explained(path):
        if name is None:
            with path.open("rb") as file:
                return _read_npy(file, str(path))
        with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as member:
            return _read_npy(member, f"{name!r} in {path}")


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Give an array's shape, whether it is in Fortran's order, and its dtype."""
    if npy.read_magic(file) == (1, 0):
        return npy.read_array_header_1_0(file)
    return npy.read_array_header_2_0(file)


def _check_size(size: int, where: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{where} unpacks to {size / 2**30:,.0f} GiB, and an array may be {MAX_BYTES // 2**30} GiB at most. "
            "Use a folder with one file for each example."
        )


def _read_npy(file: IO[bytes], where: str) -> np.ndarray:
    shape, _, dtype = _read_header(file)
    if dtype.hasobject:
        raise InputError(
            f"{where} holds pickled Python objects, which are never loaded. Save a plain numeric array; "
            "for maps of different sizes, use a folder with one file each."
        )
    _check_size(math.prod(shape) * dtype.itemsize, where)
    file.seek(0)
    array = npy.read_array(file, allow_pickle=False)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


@contextmanager
def _damage_explained(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is not a whole NumPy file ({error}). Write it again with numpy.savez or numpy.save."
        ) from error
