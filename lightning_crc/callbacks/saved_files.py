"""Adding calibrations, after training, to the checkpoints that were saved without one."""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Trainer

from lightning_crc.calibration.record import Record
from lightning_crc.exceptions import explain
from lightning_crc.storage.checkpoint import KEY, Entry
from lightning_crc.storage.files import read_checkpoint, replace_checkpoint


def uncalibrated_paths(trainer: Trainer, written: Mapping[str, set[str]], name: str, *, every: bool) -> list[str]:
    """List the best and last checkpoints, or ``every`` kept one, less those known to have the calibration ``name``."""

    def identity(path: str) -> str:
        return os.path.realpath(path) if os.path.exists(path) else path

    paths = list(written) if every else []
    for callback in trainer.checkpoint_callbacks:
        paths += [getattr(callback, "best_model_path", ""), getattr(callback, "last_model_path", "")]
        paths += list(getattr(callback, "best_k_models", ())) if every else []
    done = {identity(path) for path, names in written.items() if name in names}
    return [path for path in dict.fromkeys(identity(os.fspath(path)) for path in paths if path) if path not in done]


def holds_objects(value: Any) -> bool:
    """Tell whether a checkpoint with this value could be read only by running its code."""
    buffer = io.BytesIO()
    try:
        torch.save(value, buffer)
        torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    except Exception:
        return True
    return False


class SavedFile:
    """A checkpoint to complete. What goes wrong with it is added to ``problems``, and never raised."""

    def __init__(self, path: str, problems: list[str]) -> None:
        self.path, self.problems = path, problems
        self.checkpoint: dict[str, Any] = {}
        self.entry: Entry | None = None

    def read(self, name: str, weights_only: bool) -> str | None:
        """Give the fingerprint of the file's weights, if they still need the calibration ``name``."""
        with self._noting_problems():
            self.checkpoint = read_checkpoint(self.path, weights_only)
            self.entry = Entry.for_update(self.checkpoint, self.path)
        return None if self.entry is None or name in self.entry.calibrations else self.entry.fingerprint

    def write(self, name: str, result: Record | str) -> None:
        if self.entry is not None:
            with self._noting_problems():
                self.entry.put(name, result)
                replace_checkpoint({**self.checkpoint, KEY: self.entry.to_plain()}, self.path)

    @contextmanager
    def _noting_problems(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.problems.append(f"{self.path} was left without a calibration. {explain(error)}")
