"""Where a checkpoint is: at a path of some file system, or in a buffer or open file. ``files.py`` opens it here."""

import contextlib
import io
import os
import uuid
from collections.abc import Iterator
from typing import IO

import fsspec
from fsspec.implementations.local import LocalFileSystem

from lightning_crc.exceptions import CheckpointError

Path = str | os.PathLike[str]
Source = Path | IO[bytes]

ZIP_MAGIC = b"PK\x03\x04"
_CHAIN = "::"  # With it fsspec joins file systems, as in "simplecache::s3://bucket/model.ckpt".


def name_of(source: Source) -> str:
    """Name a checkpoint in a message."""
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    name = getattr(source, "name", None)
    return name if isinstance(name, str) else "the buffer"


def locate(path: Path) -> tuple[fsspec.AbstractFileSystem, str]:
    """Give the file system and the place in it. A ``::`` is part of a name, unless it joins file systems."""
    text = os.fspath(path)
    if _CHAIN not in text:
        return fsspec.core.url_to_fs(text)
    if "://" not in text.partition(_CHAIN)[2]:
        mask = uuid.uuid4().hex
        with contextlib.suppress(OSError, ValueError, TypeError):  # An archive's file system needs the next link.
            filesystem, masked = fsspec.core.url_to_fs(text.replace(_CHAIN, mask))
            location = masked.replace(mask, _CHAIN)
            starts_a_chain = text.partition(_CHAIN)[0] in fsspec.available_protocols()
            if filesystem.exists(location) or (isinstance(filesystem, LocalFileSystem) and not starts_a_chain):
                return filesystem, location
    return fsspec.core.url_to_fs(text)


@contextlib.contextmanager
def opened(source: Source) -> Iterator[IO[bytes]]:
    """Give a checkpoint as a file that starts with it. A buffer or open file is left open, and where it stood."""
    if not isinstance(source, str | os.PathLike):
        with _borrowed(source) as file:
            yield file
        return
    if not os.fspath(source):
        raise FileNotFoundError("The checkpoint path is empty. `best_model_path` is empty until a checkpoint is saved.")
    filesystem, location = locate(source)
    if filesystem.isdir(location):
        raise CheckpointError(
            f"{source} is a folder. Pass one checkpoint file; consolidate a sharded checkpoint first."
        )
    with filesystem.open(location, "rb") as file:
        yield file


@contextlib.contextmanager
def _borrowed(file: IO[bytes]) -> Iterator[IO[bytes]]:
    if not hasattr(file, "read"):
        raise TypeError(
            f"`path` must be a path, a buffer or an open file, but it is of type {type(file).__name__}. For a "
            "checkpoint's bytes, pass `io.BytesIO(content)`."
        )
    if getattr(file, "closed", False) or isinstance(file, io.TextIOBase):
        raise CheckpointError(f"Cannot read {name_of(file)}: it is closed, or open as text. Open it in mode 'rb'.")
    if not (hasattr(file, "seekable") and file.seekable()):
        yield io.BytesIO(file.read())
        return
    position = file.tell()
    try:
        if position and file.read(len(ZIP_MAGIC)) == ZIP_MAGIC:  # It follows something else in the same file.
            yield io.BytesIO(ZIP_MAGIC + file.read())
        else:  # A buffer that was just written, or read by `load_from_checkpoint`, stands past its start.
            file.seek(0)
            yield file
    finally:
        file.seek(position)
