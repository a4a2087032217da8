"""Adding calibrations, at the end of ``fit``, to the kept checkpoints that lack one for the callback's settings.

Each file's model is restored into the module for a while and measured. Only rank 0 touches the file, so it need not
be on a shared disk. What goes wrong with a file is reported, and never raised.
"""

import copy
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from lightning_crc.calibration.fingerprint import is_shard, plain_key
from lightning_crc.callbacks import saved_files
from lightning_crc.callbacks.checkpoint_io import Checkpoint
from lightning_crc.callbacks.results import Missing, Result, put_split
from lightning_crc.callbacks.run import Run
from lightning_crc.callbacks.saved_files import SavedFile
from lightning_crc.exceptions import explain
from lightning_crc.measure.restore import holding_checkpoint

if TYPE_CHECKING:
    from torch.distributed.tensor import DTensor

_BUFFERS_MIXED = (
    "FSDP leaves each rank its own buffers, such as BatchNorm's statistics, and rank 0's were calibrated. A sharded "
    "checkpoint mixes those of all ranks, so `save_calibration` may refuse it. Use "
    "`save_distributed_checkpoint=False`, or calibrate it with `trainer.validate(ckpt_path=...)`."
)


class FileCompleter:
    """Complete the files of one run. All ranks take part.

    Args:
        calibrate_model: Gives the result for the model as it is in memory, on all ranks.
    """

    def __init__(self, run: Run, calibrate_model: Callable[[], Result]) -> None:
        self._run = run
        self._ranks = run.ranks
        self._calibrate_model = calibrate_model
        self._problems: list[str] = []

    def complete_kept_files(self) -> list[str]:
        """Do the work, and give the problems to warn about."""
        run = self._run
        if run.sharding.buffers_differ() and self._ranks.broadcast(saved_files.has_sharded_folders(run.trainer)):
            self._problems.append(_BUFFERS_MIXED)
        # With a split of its own, no file was saved with its calibration.
        every = run.spec.dataloader is not None
        paths = self._ranks.broadcast(
            saved_files.uncalibrated_paths(run.trainer, run.io.written, run.name, every=every)
        )
        if paths:
            run.replay.compare_own_pass()
            for path in paths:
                self._complete(path)
            self._ranks.on_first(partial(saved_files.tell_loggers, run.trainer))  # The others wait for the files.
        return self._problems

    def _complete(self, path: str) -> None:
        file: SavedFile | None = None
        restorable: Checkpoint | None = None
        if self._ranks.this_rank == 0:
            file, restorable = self._open(path)
        if not self._ranks.broadcast(file is not None):
            return
        restorable = self._shared(restorable)
        result = self._calibrate_model() if restorable is None else self._calibrate_restored(restorable)
        if file is not None:
            self._write(file, result)

    def _open(self, path: str) -> tuple[SavedFile | None, Checkpoint | None]:
        """Give the file if there is work to do on it, and the part of it to restore."""
        try:
            file = saved_files.open_uncalibrated(path, self._run.name, self._run.spec)
        except Exception as error:
            self._problems.append(f"{path} was left without a calibration. {explain(error)}")
            return None, None
        if file is None:
            return None, None
        try:
            return file, file.restorable(self._run.model)
        except Exception as error:
            self._problems.append(file.left_as_it_was(explain(error)))
            return None, None

    def _write(self, file: SavedFile, result: Result) -> None:
        if isinstance(result, Missing) and file.other_settings:
            self._problems.append(file.left_as_it_was(result.reason))
            return
        try:
            put_split(file.entry, self._run.name, self._run.store.split)
            file.write(self._run.name, result)
        except Exception as error:
            self._problems.append(file.left_as_it_was(explain(error)))

    def _calibrate_restored(self, checkpoint: Checkpoint) -> Result:
        with ExitStack() as stack:
            failure = None
            try:
                stack.enter_context(holding_checkpoint(self._run.model, checkpoint))
            except Exception as error:
                failure = Missing(f"The checkpoint could not be restored to calibrate it. {explain(error)}")
                self._run.store.unreported.problems.append(failure.reason)
            for failure_of_rank in self._ranks.gather(failure):
                if failure_of_rank is not None:
                    return failure_of_rank
            return self._run.with_file_checks(self._calibrate_model(), checkpoint)

    def _shared(self, checkpoint: Checkpoint | None) -> Checkpoint | None:
        """Give every rank rank 0's checkpoint. Of a weight that the model shards, each gets only its own shard."""
        shards = {plain_key(key): value for key, value in self._run.model.state_dict().items() if is_shard(value)}
        to_scatter: dict[str, Tensor] = {}
        if checkpoint is not None:
            state_dict = copy.copy(checkpoint["state_dict"])
            for key, value in checkpoint["state_dict"].items():
                if isinstance(value, Tensor) and value.shape == getattr(shards.get(plain_key(key)), "shape", None):
                    to_scatter[key] = value
                    state_dict[key] = None
            checkpoint = checkpoint | {"state_dict": state_dict}
        checkpoint, keys = self._ranks.broadcast((checkpoint, list(to_scatter)))
        if checkpoint is not None:
            for key in keys:
                checkpoint["state_dict"][key] = _scattered(to_scatter.get(key), like=shards[plain_key(key)])
        return checkpoint


def _scattered(whole: Tensor | None, like: "DTensor") -> Tensor:
    """Shard a tensor that only rank 0 has, as another is sharded."""
    from torch.distributed.tensor import distribute_tensor  # Slow to import, and absent from some builds.

    values = torch.empty(like.shape, dtype=like.dtype, device=like.device)
    if whole is not None:
        values.copy_(whole.detach())
    return distribute_tensor(values, like.device_mesh, like.placements)
