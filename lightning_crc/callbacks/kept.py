"""Adding calibrations, after training, to the kept checkpoints that were saved without one."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from lightning.pytorch import Trainer

from lightning_crc.calibration.checkpoint import KEY, Entry
from lightning_crc.calibration.files import read_checkpoint, replace_checkpoint
from lightning_crc.calibration.record import Record
from lightning_crc.exceptions import describe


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


def complete_checkpoints(
    trainer: Trainer,
    paths: list[str],
    name: str,
    result_for: Callable[[str, Mapping[str, Any] | None], Record | str],
    weights_only: bool,
) -> list[str]:
    """Store ``result_for(fingerprint, state_dict)`` in each of rank 0's paths, and give what went wrong.

    All ranks must call it. Only rank 0 touches the files, so they need not be on a shared disk.
    """
    problems = []
    for path in trainer.strategy.broadcast(paths):
        checkpoint, entry = {}, None
        try:
            if trainer.is_global_zero:
                checkpoint = read_checkpoint(path, weights_only)
                entry = Entry.for_update(checkpoint, path)
        except Exception as error:
            problems.append(f"{path} was left without a calibration. {describe(error)}")
        weights = trainer.strategy.broadcast(None if entry is None or name in entry.calibrations else entry.fingerprint)
        if weights is None:
            continue
        result = result_for(weights, checkpoint.get("state_dict"))
        if entry is not None:
            try:
                entry.put(name, result)
                checkpoint[KEY] = entry.to_plain()
                replace_checkpoint(checkpoint, path)
            except Exception as error:
                problems.append(f"{path} was left without a calibration. {describe(error)}")
    return problems
