"""The checkpoint files of a run: which ones lack the callback's calibration, and reading and writing one of them."""

import io
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import torch
from lightning.pytorch import LightningModule, Trainer
from torch.utils._pytree import tree_map_only

from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.calibration.record import Record
from lightning_crc.callbacks.checkpoint_io import Checkpoint
from lightning_crc.callbacks.outdated import other_settings
from lightning_crc.callbacks.results import Result, put_result
from lightning_crc.callbacks.spec import CalibrationSpec
from lightning_crc.callbacks.strategies import is_model_parallel
from lightning_crc.exceptions import CheckpointError
from lightning_crc.measure.batches import overrides
from lightning_crc.measure.isolation import keep_attributes
from lightning_crc.measure.replay import NeedsOtherRanksError, alone
from lightning_crc.measure.restore import module_entries
from lightning_crc.measure.watch import MethodPatch
from lightning_crc.storage.checkpoint import KEY, Entry
from lightning_crc.storage.files import holds_stand_ins, read_inertly, set_entry
from lightning_crc.storage.locations import locate

NEEDS_TRUST = (
    "The module saves Python objects as its own state, so an earlier checkpoint cannot be restored and calibrated "
    "without running the file's code. If you trust the checkpoint folder, pass `weights_only=False`."
)


def uncalibrated_paths(trainer: Trainer, written: Mapping[str, Entry], name: str, *, every: bool) -> list[str]:
    """List the best and last checkpoints, or ``every`` kept one, less those known to have the calibration ``name``.

    Kept files from before a resume are listed too, since they may hold a rule for other settings. The folders of
    sharded checkpoints hold no calibration, and are left out.
    """
    paths = list(written) if every else []
    for callback in trainer.checkpoint_callbacks:
        paths += _best_and_last(callback)
        for path in getattr(callback, "best_k_models", ()):
            if every or (os.fspath(path) not in written and _exists(path)):
                paths.append(path)
    done = {_identity(path) for path, entry in written.items() if name in entry.calibrations}
    to_do = [path for path in dict.fromkeys(map(_identity, paths)) if path not in done]
    if is_model_parallel(trainer):
        return [path for path in to_do if not os.path.isdir(path)]
    return to_do


def _best_and_last(callback: object) -> list[str]:
    paths = [getattr(callback, "best_model_path", ""), getattr(callback, "last_model_path", "")]
    return [path for path in paths if path]


def _exists(path: str) -> bool:
    filesystem, location = locate(path)
    return bool(filesystem.exists(location))


def _identity(path: str) -> str:
    """Give one name to a file and the links to it, and leave a remote path as it is."""
    return os.path.realpath(path) if os.path.exists(path) else os.fspath(path)


def has_sharded_folders(trainer: Trainer) -> bool:
    return any(os.path.isdir(path) for callback in trainer.checkpoint_callbacks for path in _best_and_last(callback))


def keeps_objects(model: LightningModule) -> bool:
    """Tell whether restoring a checkpoint of this module would take running the file's code."""
    checkpoint = {"state_dict": model.state_dict()}
    if overrides(model, "on_load_checkpoint"):
        with keep_attributes(model), suppress(Exception):
            model.on_save_checkpoint(checkpoint)
    buffer = io.BytesIO()
    try:
        torch.save(tree_map_only(torch.Tensor, lambda _: None, checkpoint), buffer)
        torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    except Exception:
        return True
    return False


def save_interrupted(trainer: Trainer) -> None:
    """Save weights that no checkpoint has yet. Rank 0 does it alone, since Ctrl-C may have stopped the others."""
    folder = getattr(trainer.checkpoint_callback, "dirpath", None)
    if not folder or not trainer.is_global_zero or is_model_parallel(trainer):
        return
    no_barrier = MethodPatch(trainer.strategy, "barrier", lambda *_: None)
    try:
        with suppress(NeedsOtherRanksError), alone(trainer.lightning_module):
            trainer.save_checkpoint(os.path.join(folder, "interrupted.ckpt"))
    finally:
        no_barrier.remove()


def tell_loggers(trainer: Trainer) -> None:
    """Hand the completed files to the loggers again, since they may have uploaded them as they were."""
    for callback in trainer.checkpoint_callbacks:
        for logger in trainer.loggers:
            logger.after_save_checkpoint(callback)  # type: ignore[arg-type]


@dataclass(frozen=True)
class SavedFile:
    """A checkpoint that has been read, and waits for its calibration.

    Attributes:
        content: All that it holds, with stand-ins for its objects.
        other_settings: Where it holds a calibration for other settings than the callback's, how they differ.
    """

    path: str
    weights_only: bool
    content: Checkpoint
    entry: Entry
    other_settings: list[str]

    def restorable(self, model: LightningModule) -> Checkpoint | None:
        """Give the part that restores its model, or None where the module in memory is that model already."""
        needed = [self.content["state_dict"]]
        if overrides(model, "on_load_checkpoint"):
            needed.append(module_entries(self.content))
        if not holds_stand_ins(needed):
            return _restorable_part(self.content)
        if self.entry.fingerprint != fingerprint(model.state_dict()):
            raise ValueError(NEEDS_TRUST)
        return None

    def left_as_it_was(self, reason: str) -> str:
        """Word the warning for a file that could not be given its calibration."""
        if not self.other_settings:
            return f"{self.path} was left without a calibration. {reason}"
        return (
            f"{self.path} still holds a calibration for other settings than this callback's: its "
            f"{'; its '.join(self.other_settings)}. It could not be calibrated again. {reason}"
        )

    def write(self, name: str, result: Result) -> None:
        if isinstance(result, Record):
            self.entry.belong_to(str(result.fingerprint))
        put_result(self.entry, name, result)
        set_entry(self.path, KEY, self.entry.to_plain(), self.weights_only, checkpoint=self.content)


def open_uncalibrated(path: str, name: str, spec: CalibrationSpec) -> SavedFile | None:
    """Read a checkpoint, and give None if it has the calibration ``name`` for the settings of ``spec``."""
    content = read_inertly(path, spec.weights_only)
    entry = Entry.for_update(content, content["state_dict"], path)
    if name not in entry.calibrations:
        return SavedFile(path, spec.weights_only, content, entry, other_settings=[])
    try:
        differences = other_settings(entry.get(name, path), spec)
    except CheckpointError:
        differences = ["record cannot be read"]
    if not differences:
        return None
    return SavedFile(path, spec.weights_only, content, entry, differences)


def _restorable_part(content: Checkpoint) -> Checkpoint:
    hyperparameters = content.get("hyper_parameters")
    if not isinstance(hyperparameters, dict):
        hyperparameters = {}
    return _without_objects(content) | {"hyper_parameters": _without_objects(hyperparameters), "optimizer_states": []}


def _without_objects(entries: Checkpoint) -> Checkpoint:
    return {key: value for key, value in entries.items() if not holds_stand_ins(value)}
