"""NumPy and PyTorch files, read without running their code and with their size checked first."""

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
SUFFIXES = (".npz", ".npy", ".pt", ".pth")


@dataclass(frozen=True)
class Stored:
    """An array that is read when it is first wanted."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]

    @classmethod
    def of(cls, array: np.ndarray) -> "Stored":
        return cls(array.shape, lambda: array)

    def only(self, indices: Sequence[int]) -> "Stored":
        return Stored((len(indices), *self.shape[1:]), cache(lambda: self.load()[list(indices)]))


def open_arrays(path: Path) -> dict[str, Stored]:
    """Give the arrays of a file by name. One that has no name takes the file's."""
    if path.suffix.lower() == ".npy":
        return {path.stem: Stored.of(read_array(path))}
    if path.suffix.lower() != ".npz":
        return {name: Stored.of(array) for name, array in _read_tensors(path).items()}
    found = {}
    with _explained(path), zipfile.ZipFile(path) as archive:
        for name in (name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(f"{name}.npy") as member:
                found[name] = Stored(_header(member)[0], cache(partial(read_array, path, name)))
    return found


def _read_tensors(path: Path) -> dict[str, np.ndarray]:
    """Read a tensor, or a dict of tensors and plain lists."""
    advice = "Save a tensor or a dict of tensors with torch.save, or arrays with numpy.savez."
    try:
        with zipfile.ZipFile(path) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()), str(path))
        content = torch.load(path, map_location="cpu", weights_only=True)
    except InputError:
        raise
    except pickle.UnpicklingError as error:
        raise InputError(f"{path} holds pickled Python objects, which are never loaded. {advice}") from error
    except Exception as error:  # A damaged file can fail anywhere in torch's reader.
        raise InputError(f"{path} is not a whole PyTorch file. {advice}") from error
    found = {}
    for name, value in content.items() if isinstance(content, dict) else [(path.stem, content)]:
        if isinstance(value, torch.Tensor) and value.layout == torch.strided:
            _check_size(value.numel() * value.element_size(), str(path))  # An expanded view is small on disk.
            found[str(name)] = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
        elif isinstance(value, list | tuple) and all(isinstance(item, str | int | float) for item in value):
            found[str(name)] = np.array(value)
    if not found:
        raise InputError(f"{path} holds a {type(content).__name__}. {advice}")
    return found


def read_array(path: Path, name: str | None = None) -> np.ndarray:
    """Read an ``.npy`` file, or the array ``name`` of an ``.npz`` file."""
    with _explained(path):
        if name is None:
            with path.open("rb") as file:
                return _read(file, str(path))
        with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as member:
            return _read(member, f"{name!r} in {path}")


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    return (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)


def _check_size(size: int, where: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{where} unpacks to {size / 2**30:,.0f} GiB, and an array may be {MAX_BYTES // 2**30} GiB at most. "
            "Use a folder with one file for each example."
        )


def _read(file: IO[bytes], where: str) -> np.ndarray:
    shape, _, dtype = _header(file)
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
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{path} is not a whole NumPy file ({error}). Write it again with numpy.savez or numpy.save."
        ) from error
