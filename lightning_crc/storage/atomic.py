"""Replacing a file whole or not at all, on a local disk or any fsspec file system.

``files.py`` rewrites users' checkpoints through this, so that a full disk or an interruption loses none.
"""

import contextlib
import glob
import os
import shutil
import uuid
from collections.abc import Callable
from typing import BinaryIO

import fsspec
from fsspec.implementations.local import LocalFileSystem

from lightning_crc.exceptions import CheckpointError
from lightning_crc.storage.locations import locate

Writer = Callable[[BinaryIO], None]


def replace_file(path: str | os.PathLike[str], write: Writer) -> None:
    """Let ``write`` fill a temporary file beside ``path``, and then rename that to ``path``."""
    filesystem, location = locate(path)
    is_local = isinstance(filesystem, LocalFileSystem)
    if is_local:
        location = os.path.realpath(location)  # A link stays a link.
        if os.path.exists(location) and not os.access(location, os.W_OK):
            raise PermissionError(f"{path} is read-only, so it is left as it was. Copy it, or allow writing.")
    temporary = f"{os.path.dirname(location)}/.{uuid.uuid4().hex}.tmp"
    try:
        if is_local:
            _replace_local(filesystem, temporary, location, write)
        else:
            _replace_remote(filesystem, temporary, location, write)
    except BaseException as error:
        with contextlib.suppress(OSError):
            _remove(filesystem, temporary)
        # Torch's zip writer reports a full disk this way.
        if isinstance(error, RuntimeError) and not isinstance(error, CheckpointError):
            raise OSError(f"Could not write beside {path}, which is left as it was. Is the disk full?") from error
        raise


def _replace_local(filesystem: LocalFileSystem, temporary: str, location: str, write: Writer) -> None:
    with filesystem.open(temporary, "wb") as file:
        write(file)
        file.flush()
        os.fsync(file.fileno())
    if os.path.exists(location):
        shutil.copymode(location, temporary)
    os.replace(temporary, location)


def _replace_remote(filesystem: fsspec.AbstractFileSystem, temporary: str, location: str, write: Writer) -> None:
    with filesystem.open(temporary, "wb") as file:
        write(file)
    # The `mv` of an object store reads paths as patterns. File systems that cannot copy have a true rename.
    if glob.has_magic(location):
        with contextlib.suppress(NotImplementedError):
            filesystem.cp_file(temporary, location)
            _remove(filesystem, temporary)
            return
    filesystem.mv(temporary, location)


def _remove(filesystem: fsspec.AbstractFileSystem, location: str) -> None:
    try:
        filesystem.rm_file(location)  # Unlike `rm`, it does not read the path as a pattern.
    except NotImplementedError:
        filesystem.rm(location)
