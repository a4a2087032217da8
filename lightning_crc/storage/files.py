"""Reading a checkpoint file without running its code, and setting one key in it.

``checkpoint.py`` and the callbacks do all their file access through this. Whatever goes wrong, the error names the
cause: the file system, a damaged file, or pickled objects that only a trusted file may load.
"""

import contextlib
import errno
import functools
import pickle
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import IO, Any, BinaryIO, TypeVar

import torch

from lightning_crc.exceptions import CheckpointError
from lightning_crc.storage import archive
from lightning_crc.storage.atomic import replace_file
from lightning_crc.storage.locations import ZIP_MAGIC, Path, Source, name_of, opened
from lightning_crc.storage.stand_ins import StandIn, holds_stand_ins, load_with_stand_ins

__all__ = ["Path", "StandIn", "holds_stand_ins", "read_checkpoint", "read_inertly", "set_entry", "state_dicts"]

_Piece = TypeVar("_Piece")

_PICKLE_MAGIC = b"\x80"


def read_checkpoint(path: Path, weights_only: bool = True) -> dict[str, Any]:
    """Load a Lightning checkpoint to the CPU, from a local or fsspec path, and name the cause if that fails."""
    checkpoint = _read(path, weights_only, stand_ins=False)
    if not isinstance(checkpoint.get("state_dict"), dict):
        raise _without_weights(path)
    return checkpoint


def read_inertly(path: Source, weights_only: bool = True) -> dict[str, Any]:
    """Load as ``read_checkpoint`` does, but give a ``StandIn`` for each pickled object where that would refuse.

    None of the file's code is imported or run, unless ``weights_only=False`` asks for the real objects. The result is
    for looking at: change the file with ``set_entry``. Its weights may be under any key, and ``state_dicts`` finds
    them.
    """
    return _read(path, weights_only, stand_ins=True)


def state_dicts(checkpoint: dict[str, Any]) -> list[dict[str, object]]:
    """List the weights in a checkpoint. A Trainer's has one ``state_dict``, and ``fabric.save`` takes any keys."""
    if isinstance(checkpoint.get("state_dict"), dict):
        return [checkpoint["state_dict"]]
    dicts = [value for value in checkpoint.values() if isinstance(value, dict)]
    return [entries for entries in dicts if any(isinstance(value, torch.Tensor) for value in entries.values())]


def set_entry(
    path: Path, key: str, value: object, weights_only: bool = True, *, checkpoint: dict[str, object] | None = None
) -> None:
    """Set one top-level key of a checkpoint to a plain value, atomically, and keep all else.

    Args:
        path: A local or fsspec path. Its tensors and objects are copied byte for byte, and keep their devices.
        key: The key to add or replace.
        value: Numbers, strings and None, in dicts, lists and tuples.
        weights_only: As for ``read_inertly``. Objects in torch's old non-zip format need False, with which such a
            file is loaded to the CPU and saved as a zip.
        checkpoint: What was just read from ``path``, which saves reading it again.
    """
    if checkpoint is None:
        checkpoint = read_inertly(path, weights_only)  # This refuses a file that is not a whole checkpoint.
    with _reading(path) as file:
        is_zip = _first_bytes(file) == ZIP_MAGIC
    if is_zip:
        _copy(path, lambda file: archive.zip_with_entry(file, key, value), archive.write_zip)
    elif weights_only is False:  # As a zip, the file can be read from then on without running its code.
        replace_file(path, functools.partial(torch.save, {**checkpoint, key: value}))
    else:
        _copy(path, lambda file: archive.old_format_with_entry(file, key, value), archive.write_old_format)


def _copy(
    path: Path, read: Callable[[BinaryIO], Iterable[_Piece]], write: Callable[[Iterable[_Piece], BinaryIO], None]
) -> None:
    """Replace a file by the pieces that ``read`` makes of it."""

    # Reading is inside a generator, so that a failure to write the copy is not taken for damage to the original.
    def read_pieces() -> Generator[_Piece, None, None]:
        with _reading(path) as file:
            yield from read(file)

    with contextlib.closing(read_pieces()) as pieces:
        replace_file(path, functools.partial(write, pieces))


def _read(source: Source, weights_only: bool, *, stand_ins: bool) -> dict[str, object]:
    path = name_of(source)
    is_trusted = weights_only is False  # None, which Lightning also takes, is no consent to run code.
    with _reading(source) as file:
        can_use_stand_ins = _first_bytes(file) == ZIP_MAGIC and stand_ins and not is_trusted
        failure = None
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=not is_trusted)
        except pickle.UnpicklingError as error:  # TorchScript is refused with another error, so it never gets here.
            failure = _unpickling_failure(path, error)
            if not can_use_stand_ins:
                raise failure from error
        # Not in the handler: there the error's traceback still holds every tensor that was read before it.
        if failure is not None:
            file.seek(0)
            with _failing_as(failure):
                checkpoint = load_with_stand_ins(file)
    if not isinstance(checkpoint, dict) or not state_dicts(checkpoint):
        raise _without_weights(path)
    return checkpoint


def _without_weights(path: Path) -> CheckpointError:
    return CheckpointError(
        f"{path} is not a Lightning checkpoint: it has no 'state_dict'. For a plain model, write one with "
        "`torch.save({'state_dict': model.state_dict()}, path)`."
    )


def _unpickling_failure(path: Path, error: pickle.UnpicklingError) -> CheckpointError:
    if "GLOBAL" not in str(error):  # The instruction with which a pickle names a class or a function.
        return _damaged(path)
    return CheckpointError(
        f"{path} holds pickled Python objects, and loading those can run code. If you trust the file, "
        "pass `weights_only=False`."
    )


class _WatchedFile:
    """A file that remembers its first ``OSError``, which torch's zip reader may swallow or turn into another error."""

    def __init__(self, file: IO[bytes]) -> None:
        self.error: OSError | None = None
        self.read = self._watch(file, "read")
        self.readinto = self._watch(file, "readinto")
        self.readline = self._watch(file, "readline")
        self.seek = self._watch(file, "seek")
        self.seekable = self._watch(file, "seekable")
        self.tell = self._watch(file, "tell")

    def _watch(self, file: IO[bytes], method: str) -> Callable[..., object]:
        def watched(*args: object) -> object:
            try:
                return getattr(file, method)(*args)
            except OSError as error:
                # A truncated archive points outside itself, which is no fault of the file system.
                is_damage = method == "seek" and error.errno == errno.EINVAL
                if self.error is None and not is_damage:
                    self.error = error
                raise

        return watched


@contextlib.contextmanager
def _reading(source: Source) -> Iterator[Any]:
    """Open a checkpoint. A failure in the block is the file system's own error if it had one, and else damage."""
    path = name_of(source)
    with opened(source) as unwatched:
        _check_format(path, _first_bytes(unwatched))
        file = _WatchedFile(unwatched)
        try:
            with _failing_as(_damaged(path)):
                yield file
        finally:
            if file.error is not None:
                raise file.error from None


def _check_format(path: Path, first_bytes: bytes) -> None:
    """Refuse a file that starts as neither of torch's formats. One cut off within the zip's mark counts as a zip."""
    if ZIP_MAGIC.startswith(first_bytes) or first_bytes.startswith(_PICKLE_MAGIC):
        return
    message = f"{path} is not a PyTorch checkpoint."
    if first_bytes.startswith(b"{"):
        message += " Read a JSON record with `Calibration.from_json`."
    raise CheckpointError(message)


@contextlib.contextmanager
def _failing_as(failure: CheckpointError) -> Iterator[None]:
    """Raise ``failure`` in place of any error in the block that does not already name its cause."""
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


def _first_bytes(file: IO[bytes]) -> bytes:
    first_bytes = file.read(len(ZIP_MAGIC))
    file.seek(0)
    return first_bytes
