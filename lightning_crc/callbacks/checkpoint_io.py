"""A wrapper of the strategy's ``CheckpointIO``, which sees the very weights that are written.

Callback hooks cannot do this job: they are skipped under ``save_weights_only=True``, and a later callback may replace
the ``state_dict``.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins import CheckpointIO
from typing_extensions import override

from lightning_crc.assumptions.selection import was_steered
from lightning_crc.assumptions.split_digest import SplitDigest
from lightning_crc.callbacks.results import Result, ResultStore, put_result, put_split
from lightning_crc.callbacks.strategies import is_model_parallel
from lightning_crc.exceptions import explain
from lightning_crc.measure.watch import MethodPatch
from lightning_crc.storage.checkpoint import KEY, Entry

Checkpoint = dict[str, Any]
"""As Lightning makes it: ``state_dict``, and whatever the Trainer and the module's hooks add."""


class ResultProvider(Protocol):
    """What the wrapper needs of a callback's run."""

    name: str
    store: ResultStore

    @property
    def model(self) -> LightningModule: ...

    def result_for_file(self, checkpoint: Checkpoint, fingerprint: str) -> Result: ...

    def report(self) -> None: ...


@dataclass(frozen=True)
class LoadedCheckpoint:
    """What a run needs to know of the checkpoint that it was started from.

    Attributes:
        entry: Its calibration entry as it was stored, where it has one.
        was_steered: Whether it shows that validation data may have shaped its weights.
    """

    entry: object = None
    was_steered: bool = False

    def split_of(self, name: str) -> SplitDigest | None:
        """Give the digest of the calibration set that the callback of this name had."""
        splits = self.entry.get("splits") if isinstance(self.entry, dict) else None
        if not isinstance(splits, dict):
            return None
        return SplitDigest.from_plain(splits.get(name))


class CalibratingIO(CheckpointIO):
    """Attach each callback's calibration of the weights being saved, or the reason why there is none.

    Attributes:
        written: For each file saved in this run and not removed since, its calibration entry.
    """

    def __init__(self, inner: CheckpointIO) -> None:
        self.inner = inner
        self.providers: Sequence[ResultProvider] = ()
        self.written: dict[str, Entry] = {}
        self.loaded = LoadedCheckpoint()

    @classmethod
    def install(cls, trainer: Trainer) -> "CalibratingIO":
        """Give the Trainer's wrapper, which all its calibration callbacks share."""
        current = trainer.strategy.checkpoint_io
        if isinstance(current, cls):
            return current
        wrapper = cls(current)
        trainer.strategy.checkpoint_io = wrapper
        if is_model_parallel(trainer):  # It reads checkpoints without the plugin.
            MethodPatch(trainer.strategy, "load_checkpoint", wrapper._load_through_strategy)
        return wrapper

    def __getattr__(self, name: str) -> object:
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    @override
    def save_checkpoint(self, checkpoint: Checkpoint, path: str | Path, *args: object, **kwargs: object) -> None:
        # `ddp_spawn` hands the final weights to its parent process through here, as a bare state dict.
        if not isinstance(checkpoint.get("state_dict"), dict):
            self.inner.save_checkpoint(checkpoint, path, *args, **kwargs)
            return
        try:
            entry = self._entry_for(checkpoint)
        except BaseException as error:  # Whatever went wrong, and after Ctrl-C too, the weights are saved.
            entry = Entry("", missing={provider.name: explain(error) for provider in self.providers})
            if not isinstance(error, Exception):
                self.inner.save_checkpoint({**checkpoint, KEY: entry.to_plain()}, path, *args, **kwargs)
                raise
        self.inner.save_checkpoint({**checkpoint, KEY: entry.to_plain()}, path, *args, **kwargs)
        self.written[os.fspath(path)] = entry
        # Only now, since a warning can be configured to raise.
        for provider in self.providers:
            provider.report()

    def _entry_for(self, checkpoint: Checkpoint) -> Entry:
        entry = Entry.of(checkpoint["state_dict"], self.providers[0].model)
        for provider in self.providers:
            put_result(entry, provider.name, provider.result_for_file(checkpoint, entry.weights))
            put_split(entry, provider.name, provider.store.split)
        return entry

    @override
    def load_checkpoint(self, *args: Any, **kwargs: Any) -> Checkpoint:
        checkpoint = self.inner.load_checkpoint(*args, **kwargs)
        if "state_dict" in checkpoint:
            self._note_loaded(checkpoint)
        return checkpoint

    def _load_through_strategy(
        self, load: Callable[..., Checkpoint], args: tuple[object, ...], kwargs: dict[str, object]
    ) -> Checkpoint:
        checkpoint = load(*args, **kwargs)
        self._note_loaded(checkpoint)
        return checkpoint

    def _note_loaded(self, checkpoint: Checkpoint) -> None:
        self.loaded = LoadedCheckpoint(checkpoint.get(KEY), was_steered(checkpoint))

    @override
    def remove_checkpoint(self, path: str | Path) -> None:
        self.inner.remove_checkpoint(path)
        self.written.pop(os.fspath(path), None)

    @override
    def teardown(self) -> None:
        self.inner.teardown()
