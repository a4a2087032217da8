"""The checkpoint files of a run: which ones lack a calibration, and reading and writing one of them."""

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
from lightning_crc.callbacks.results import Result, put_result
from lightning_crc.callbacks.strategies import is_model_parallel
from lightning_crc.measure.batches import overrides
from lightning_crc.measure.isolation import keep_attributes
from lightning_crc.measure.replay import NeedsOtherRanksError, alone
from lightning_crc.measure.restore import module_entries
from lightning_crc.measure.watch import MethodPatch
from lightning_crc.storage.checkpoint import KEY, Entry
from lightning_crc.storage.files import holds_stand_ins, read_inertly, set_entry

NEEDS_TRUST = (
    "The module saves Python objects as its own state, so an earlier checkpoint cannot be restored and calibrated "
    "without running the file's code. If you trust the checkpoint folder, pass `weights_only=False`."
)


def uncalibrated_paths(trainer: Trainer, written: Mapping[str, Entry], name: str, *, every: bool) -> list[str]:
    """List the best and last checkpoints, or ``every`` kept one, less those known to have the calibration ``name``.

    The folders of sharded checkpoints hold no calibration, and are left out.
    """
    paths = list(written) if every else []
    for callback in trainer.checkpoint_callbacks:
        paths += _best_and_last(callback)
        if every:
            paths += getattr(callback, "best_k_models", ())
    done = {_identity(path) for path, entry in written.items() if name in entry.calibrations}
    to_do = [path for path in dict.fromkeys(map(_identity, paths)) if path not in done]
    if is_model_parallel(trainer):
        return [path for path in to_do if not os.path.isdir(path)]
    return to_do


def _best_and_last(callback: object) -> list[str]:
    paths = [getattr(callback, "best_model_path", ""), getattr(callback, "last_model_path", "")]
    return [path for path in paths if path]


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
        restorable: The part that restores its model. None where the module in memory is that model already.
    """

    path: str
    weights_only: bool
    content: Checkpoint
    entry: Entry
    restorable: Checkpoint | None

    def write(self, name: str, result: Result) -> None:
        if isinstance(result, Record):
            self.entry.belong_to(str(result.fingerprint))
        put_result(self.entry, name, result)
        set_entry(self.path, KEY, self.entry.to_plain(), self.weights_only, checkpoint=self.content)


def open_uncalibrated(path: str, name: str, model: LightningModule, weights_only: bool) -> SavedFile | None:
    """Read a checkpoint, and give None if it has the calibration ``name``."""
    content = read_inertly(path, weights_only)
    entry = Entry.for_update(content, path)
    if name in entry.calibrations:
        return None
    needed = [content["state_dict"]]
    if overrides(model, "on_load_checkpoint"):
        needed.append(module_entries(content))
    if not holds_stand_ins(needed):
        return SavedFile(path, weights_only, content, entry, _restorable_part(content))
    if entry.fingerprint != fingerprint(model.state_dict()):
        raise ValueError(NEEDS_TRUST)
    return SavedFile(path, weights_only, content, entry, restorable=None)


def _restorable_part(content: Checkpoint) -> Checkpoint:
    hyperparameters = content.get("hyper_parameters")
    if not isinstance(hyperparameters, dict):
        hyperparameters = {}
    return _without_objects(content) | {"hyper_parameters": _without_objects(hyperparameters), "optimizer_states": []}


def _without_objects(entries: Checkpoint) -> Checkpoint:
    return {key: value for key, value in entries.items() if not holds_stand_ins(value)}
