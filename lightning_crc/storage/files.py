"""Reading checkpoint files safely, and replacing them whole or not at all."""

import contextlib
import os
import pickle
import shutil
import uuid
from typing import Any

import fsspec
import torch
from fsspec.implementations.local import LocalFileSystem

from lightning_crc.exceptions import CheckpointError

Path = str | os.PathLike[str]

_ZIP_MAGIC = b"PK\x03\x04"
_PICKLE_MAGIC = b"\x80"


def read_checkpoint(path: Path, weights_only: bool = True) -> dict[str, Any]:
    """Load a Lightning checkpoint to the CPU, from a local or fsspec path, and name the cause if that fails."""
    if not os.fspath(path):
        raise FileNotFoundError("The checkpoint path is empty. `best_model_path` is empty until a checkpoint is saved.")
    filesystem, location = fsspec.core.url_to_fs(os.fspath(path))
    if filesystem.isdir(location):
        raise CheckpointError(f"{path} is a folder. Pass one checkpoint file; consolidate a sharded checkpoint first.")
    with filesystem.open(location, "rb") as file:
        start = file.read(len(_ZIP_MAGIC))
        if not _ZIP_MAGIC.startswith(start) and not start.startswith(_PICKLE_MAGIC):
            hint = " Read a JSON record with `Calibration.from_json`." if start.startswith(b"{") else ""
            raise CheckpointError(f"{path} is not a PyTorch checkpoint.{hint}")
        file.seek(0)
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=weights_only is not False)
        except (MemoryError, ImportError):
            raise
        except Exception as error:  # A damaged file can fail in the zip reader or the unpickler in many ways.
            if isinstance(error, pickle.UnpicklingError) and "GLOBAL" in str(error):
                raise CheckpointError(
                    f"{path} holds pickled Python objects, and loading those can run code. If you trust the file, "
                    "pass `weights_only=False`."
                ) from error
            raise CheckpointError(
                f"{path} cannot be read: it is truncated or damaged, or was not written by `torch.save`. Copy it again."
            ) from error
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("state_dict"), dict):
        raise CheckpointError(
            f"{path} is not a Lightning checkpoint: it has no 'state_dict'. For a plain model, write one with "
            "`torch.save({'state_dict': model.state_dict()}, path)`."
        )
    return checkpoint


def replace_checkpoint(checkpoint: dict[str, Any], path: Path) -> None:
    """Write beside ``path`` and then rename, so that any failure leaves the old file or the new one whole."""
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
            torch.save(checkpoint, file)
            if local:
                file.flush()
                os.fsync(file.fileno())
        if local:
            shutil.copymode(location, beside)
            os.replace(beside, location)
        else:
            filesystem.mv(beside, location)
    except BaseException as error:
        with contextlib.suppress(OSError):
            filesystem.rm(beside)
        if isinstance(error, RuntimeError):  # Torch's zip writer reports a full disk this way.
            raise OSError(f"Could not write beside {path}, which is left as it was. Is the disk full?") from error
        raise
