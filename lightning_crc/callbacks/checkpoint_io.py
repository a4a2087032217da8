"""A wrapper of the strategy's ``CheckpointIO``, which sees the very weights that are written.

Callback hooks cannot do this job: they are skipped under ``save_weights_only=True``, and a later callback may replace
the ``state_dict``.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins import CheckpointIO
from typing_extensions import override

from lightning_crc.calibration.record import Record
from lightning_crc.callbacks.sharding import is_model_parallel
from lightning_crc.callbacks.trainer_settings import shows_reuse
from lightning_crc.exceptions import explain
from lightning_crc.measure.watch import MethodPatch
from lightning_crc.storage.checkpoint import KEY, Entry


class Source(Protocol):
    """What the wrapper needs of a callback's run."""

    name: str

    @property
    def model(self) -> LightningModule: ...

    def result_for_file(self, checkpoint: dict[str, Any], weights: str) -> Record | str: ...

    def announce(self) -> None: ...


class CalibratingIO(CheckpointIO):
    """Attach each callback's calibration of the weights being saved, or the reason why there is none.

    Attributes:
        written: For each file saved in this run and not removed since, its calibration entry.
        loaded: The calibration entry of the checkpoint that this run was started from.
        loaded_reuse: Whether that checkpoint shows that validation data steered its training.
    """

    def __init__(self, inner: CheckpointIO) -> None:
        self.inner = inner
        self.sources: Sequence[Source] = ()
        self.written: dict[str, Entry] = {}
        self.loaded: Any = None
        self.loaded_reuse = False

    @classmethod
    def install(cls, trainer: Trainer) -> "CalibratingIO":
        current = trainer.strategy.checkpoint_io
        wrapper = current if isinstance(current, cls) else cls(current)
        trainer.strategy.checkpoint_io = wrapper
        if wrapper is not current and is_model_parallel(trainer):  # It reads checkpoints without the plugin.
            MethodPatch(trainer.strategy, "load_checkpoint", wrapper._load_through_strategy)
        return wrapper

    def _load_through_strategy(self, load: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        checkpoint = load(*args, **kwargs)
        self.loaded, self.loaded_reuse = checkpoint.get(KEY), shows_reuse(checkpoint)
        return checkpoint

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "inner":
            raise AttributeError(name)
        return getattr(self.inner, name)

    @override
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *args: Any, **kwargs: Any) -> None:
        # `ddp_spawn` hands the final weights to its parent process through here, as a bare state dict.
        if not isinstance(checkpoint.get("state_dict"), dict):
            return self.inner.save_checkpoint(checkpoint, path, *args, **kwargs)
        try:
            entry = Entry.of(checkpoint["state_dict"], self.sources[0].model)
            for source in self.sources:
                entry.put(source.name, source.result_for_file(checkpoint, entry.weights))
        except BaseException as error:  # Whatever went wrong, and after Ctrl-C too, the weights are saved.
            entry = Entry("", missing={source.name: explain(error) for source in self.sources})
            if not isinstance(error, Exception):
                self.inner.save_checkpoint({**checkpoint, KEY: entry.to_plain()}, path, *args, **kwargs)
                raise
        self.inner.save_checkpoint({**checkpoint, KEY: entry.to_plain()}, path, *args, **kwargs)
        self.written[os.fspath(path)] = entry
        # Only now, since a warning can be configured to raise.
        for source in self.sources:
            source.announce()

    @override
    def load_checkpoint(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        checkpoint = self.inner.load_checkpoint(*args, **kwargs)
        if "state_dict" in checkpoint:
            self.loaded, self.loaded_reuse = checkpoint.get(KEY), shows_reuse(checkpoint)
        return checkpoint

    @override
    def remove_checkpoint(self, path: Any) -> None:
        self.inner.remove_checkpoint(path)
        self.written.pop(os.fspath(path), None)

    @override
    def teardown(self) -> None:
        self.inner.teardown()
