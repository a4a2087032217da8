"""Adding calibrations, after training, to the checkpoints that were saved without one."""

import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch.utils._pytree import tree_map_only

from lightning_crc.calibration.fingerprint import fingerprint, sharded_modules
from lightning_crc.calibration.record import Record
from lightning_crc.callbacks.sharding import is_model_parallel
from lightning_crc.exceptions import explain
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

    def identity(path: str) -> str:
        return os.path.realpath(path) if os.path.exists(path) else path

    paths = list(written) if every else []
    for callback in trainer.checkpoint_callbacks:
        paths += [getattr(callback, "best_model_path", ""), getattr(callback, "last_model_path", "")]
        paths += list(getattr(callback, "best_k_models", ())) if every else []
    done = {identity(path) for path, entry in written.items() if name in entry.calibrations}
    distinct = dict.fromkeys(identity(os.fspath(path)) for path in paths if path)
    return [path for path in distinct if path not in done and not (is_model_parallel(trainer) and os.path.isdir(path))]


def keeps_objects(model: Any) -> bool:
    """Tell whether restoring a checkpoint of this module would take running the file's code."""
    checkpoint, buffer = {"state_dict": model.state_dict()}, io.BytesIO()
    if overrides(model, "on_load_checkpoint"):
        with keep_attributes(model), suppress(Exception):
            model.on_save_checkpoint(checkpoint)
    try:
        torch.save(tree_map_only(torch.Tensor, lambda _: None, checkpoint), buffer)
        torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    except Exception:
        return True
    return False


def save_interrupted(trainer: Trainer) -> None:
    """Save weights that no checkpoint has yet. Rank 0 does it alone, since Ctrl-C may have stopped the others."""
    folder, model = getattr(trainer.checkpoint_callback, "dirpath", None), trainer.lightning_module
    if not folder or not trainer.is_global_zero or is_model_parallel(trainer) or sharded_modules(model):
        return
    no_barrier = MethodPatch(trainer.strategy, "barrier", lambda *_: None)
    try:
        with suppress(NeedsOtherRanksError), alone(model):
            trainer.save_checkpoint(os.path.join(folder, "interrupted.ckpt"))
    finally:
        no_barrier.remove()


def tell_loggers(trainer: Trainer) -> None:
    """Hand the completed files to the loggers again, since they may have uploaded them as they were."""
    for callback in trainer.checkpoint_callbacks:
        for logger in trainer.loggers:
            logger.after_save_checkpoint(callback)  # type: ignore[arg-type]


class SavedFile:
    """A checkpoint to complete. What goes wrong with it is added to ``problems``, and never raised."""

    def __init__(self, path: str, weights_only: bool, problems: list[str]) -> None:
        self.path, self.weights_only, self.problems = path, weights_only, problems
        self._checkpoint: dict[str, Any] = {}
        self._entry: Entry | None = None

    def read(self, name: str, model: Any) -> dict[str, Any] | None:
        """Give what restores the file's model, unless the file has the calibration ``name`` or cannot be used."""
        with self._noting_problems():
            checkpoint = self._checkpoint = read_inertly(self.path, self.weights_only)
            entry = Entry.for_update(checkpoint, self.path)
            if name in entry.calibrations:
                return None
            needed = module_entries(checkpoint) if overrides(model, "on_load_checkpoint") else {}
            if not holds_stand_ins([checkpoint["state_dict"], needed]):
                hparams = checkpoint.get("hyper_parameters")
                plain = (
                    {key: one for key, one in hparams.items() if not holds_stand_ins(one)}
                    if isinstance(hparams, dict)
                    else {}
                )
                self._entry = entry
                return {key: one for key, one in checkpoint.items() if not holds_stand_ins(one)} | {
                    "hyper_parameters": plain,
                    "optimizer_states": [],
                }
            if entry.fingerprint != fingerprint(model.state_dict()):
                raise ValueError(NEEDS_TRUST)
            self._entry = entry
            return {}  # It is of the module as that is now.
        return None

    def write(self, name: str, result: Record | str) -> None:
        if self._entry is not None:
            with self._noting_problems():
                if isinstance(result, Record):
                    self._entry.belong_to(str(result.fingerprint))
                self._entry.put(name, result)
                set_entry(self.path, KEY, self._entry.to_plain(), self.weights_only, checkpoint=self._checkpoint)

    @contextmanager
    def _noting_problems(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.problems.append(f"{self.path} was left without a calibration. {explain(error)}")
