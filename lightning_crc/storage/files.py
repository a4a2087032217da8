"""Reading checkpoint files safely, and replacing them whole or not at all."""

import contextlib
import errno
import functools
import glob
import os
import pickle
import shutil
import uuid
from collections.abc import Callable, Generator, Iterator
from typing import Any

import fsspec
import torch
from fsspec.implementations.local import LocalFileSystem

from lightning_crc.exceptions import CheckpointError
from lightning_crc.storage import archive
from lightning_crc.storage.stand_ins import StandIn, holds_stand_ins, load_with_stand_ins

__all__ = ["Path", "StandIn", "holds_stand_ins", "read_checkpoint", "read_inertly", "set_entry"]

Path = str | os.PathLike[str]

_ZIP_MAGIC = b"PK\x03\x04"
_PICKLE_MAGIC = b"\x80"


def read_checkpoint(path: Path, weights_only: bool = True) -> dict[str, Any]:
    """Load a Lightning checkpoint to the CPU, from a local or fsspec path, and name the cause if that fails."""
    return _read(path, weights_only, stand_ins=False)


def read_inertly(path: Path, weights_only: bool = True) -> dict[str, Any]:
    """Load as ``read_checkpoint`` does, but give a ``StandIn`` for each pickled object where that would refuse.

    None of the file's code is imported or run, unless ``weights_only=False`` asks for the real objects. The result is
    for looking at: change the file with ``set_entry``.
    """
    return _read(path, weights_only, stand_ins=True)


def set_entry(
    path: Path, key: str, value: Any, weights_only: bool = True, *, checkpoint: dict[str, Any] | None = None
) -> None:
    """Set one top-level key of a checkpoint to a plain value, atomically, and keep all else.

    Args:
        path: A local or fsspec path. Pickled objects in the file are copied byte for byte.
        key: The key to add or replace.
        value: Numbers, strings and None, in dicts, lists and tuples.
        weights_only: As for ``read_inertly``. Objects in torch's old non-zip format need False.
        checkpoint: What was just read from ``path``, which saves reading it again.
    """

    def records() -> Generator[tuple[str, bytes], None, None]:
        with _reading(path) as file:
            yield from archive.records_with_entry(file, key, value)

    # Only the file can tell: a subclass of Tensor, for one, is read as a plain tensor and leaves no stand-in.
    with _reading(path) as file:
        zipped = _start(file) == _ZIP_MAGIC
        copy_records = zipped and not archive.is_plain(file)
    if checkpoint is None or not zipped:
        checkpoint = read_inertly(path, weights_only)
    if copy_records:
        with contextlib.closing(records()) as source:
            _replace(path, functools.partial(archive.write_records, source))
    else:
        _replace(path, functools.partial(torch.save, {**checkpoint, key: value}))


def _read(path: Path, weights_only: bool, *, stand_ins: bool) -> dict[str, Any]:
    refusal = CheckpointError(
        f"{path} holds pickled Python objects, and loading those can run code. If you trust the file, "
        "pass `weights_only=False`."
    )
    with _reading(path) as file:
        zipped = _start(file) == _ZIP_MAGIC
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=weights_only is not False)
        except pickle.UnpicklingError as error:  # TorchScript is refused with another error, so it never gets here.
            failure = refusal if "GLOBAL" in str(error) else _damaged(path)
            if not (stand_ins and zipped and weights_only is not False):
                raise failure from error
            file.seek(0)
            with _failing_as(failure):
                checkpoint = load_with_stand_ins(file)
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("state_dict"), dict):
        raise CheckpointError(
            f"{path} is not a Lightning checkpoint: it has no 'state_dict'. For a plain model, write one with "
            "`torch.save({'state_dict': model.state_dict()}, path)`."
        )
    return checkpoint


class _WatchedFile:
    """A file that remembers its first ``OSError``, which torch's zip reader may swallow or turn into another error."""

    def __init__(self, file: Any) -> None:
        self.error: OSError | None = None
        self.read, self.readinto = self._watch(file, "read"), self._watch(file, "readinto")
        self.readline = self._watch(file, "readline")
        self.seek, self.tell = self._watch(file, "seek"), self._watch(file, "tell")

    def _watch(self, file: Any, method: str) -> Callable[..., Any]:
        def watched(*args: Any) -> Any:
            try:
                return getattr(file, method)(*args)
            except OSError as error:
                if (method, error.errno) != ("seek", errno.EINVAL):  # A truncated archive points outside itself.
                    self.error = self.error or error
                raise

        return watched


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[Any]:
    """Open a checkpoint. A failure in the block is the file system's own error if it had one, and else damage."""
    if not os.fspath(path):
        raise FileNotFoundError("The checkpoint path is empty. `best_model_path` is empty until a checkpoint is saved.")
    filesystem, location = fsspec.core.url_to_fs(os.fspath(path))
    if filesystem.isdir(location):
        raise CheckpointError(f"{path} is a folder. Pass one checkpoint file; consolidate a sharded checkpoint first.")
    with filesystem.open(location, "rb") as opened:
        start = _start(opened)
        if not _ZIP_MAGIC.startswith(start) and not start.startswith(_PICKLE_MAGIC):
            hint = " Read a JSON record with `Calibration.from_json`." if start.startswith(b"{") else ""
            raise CheckpointError(f"{path} is not a PyTorch checkpoint.{hint}")
        file = _WatchedFile(opened)
        try:
            with _failing_as(_damaged(path)):
                yield file
        finally:
            if file.error is not None:
                raise file.error from None


@contextlib.contextmanager
def _failing_as(failure: CheckpointError) -> Iterator[None]:
    try:
        yield
    except (MemoryError, ImportError, CheckpointError):
        raise
    except Exception as error:  # A file can fail in the zip reader or the unpickler in many ways.
        raise failure from error


def _damaged(path: Path) -> CheckpointError:
    return CheckpointError(
        f"{path} cannot be read: it is truncated or damaged, or was not written by `torch.save`. Copy it again."
    )


def _start(file: Any) -> bytes:
    start = file.read(len(_ZIP_MAGIC))
    file.seek(0)
    return start


def _replace(path: Path, write: Callable[[Any], None]) -> None:
    """Write beside ``path`` and then rename."""
    filesystem, location = fsspec.core.url_to_fs(os.fspath(path))
    local = isinstance(filesystem, LocalFileSystem)
    if local:
        location = os.path.realpath(location)  # A link stays a link.
        if not os.access(location, os.W_OK):
            raise PermissionError(f"{path} is read-only, so it is left as it was. Copy it, or allow writing.")
    folder, _ = os.path.split(location)
    beside = f"{folder}/.{uuid.uuid4().hex}.tmp"
    try:
        with filesystem.open(beside, "wb") as file:
            write(file)
            if local:
                file.flush()
                os.fsync(file.fileno())
        if local:
            shutil.copymode(location, beside)
            os.replace(beside, location)
        else:
            _move(filesystem, beside, location)
    except BaseException as error:
        with contextlib.suppress(OSError):
            _remove(filesystem, beside)
        # Torch's zip writer reports a full disk this way.
        if isinstance(error, RuntimeError) and not isinstance(error, CheckpointError):
            raise OSError(f"Could not write beside {path}, which is left as it was. Is the disk full?") from error
        raise


def _move(filesystem: fsspec.AbstractFileSystem, source: str, target: str) -> None:
    # The `mv` of an object store reads paths as patterns. File systems that cannot copy have a true rename.
    if glob.has_magic(target):
        with contextlib.suppress(NotImplementedError):
            filesystem.cp_file(source, target)
            return _remove(filesystem, source)
    filesystem.mv(source, target)


def _remove(filesystem: fsspec.AbstractFileSystem, location: str) -> None:
    try:
        filesystem.rm_file(location)  # Unlike `rm`, it does not read the path as a pattern.
    except NotImplementedError:
        filesystem.rm(location)
