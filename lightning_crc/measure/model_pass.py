"""A pass over data outside Lightning's loops, for the callbacks and ``calibrate_model`` alike."""

import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor
from tqdm.auto import tqdm

from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.measure import isolation
from lightning_crc.measure.batches import overrides
from lightning_crc.measure.collector import Collector


@dataclass(frozen=True)
class ModelPass:
    """Run a model as validation would, and leave it as it was. Without a Trainer, only ``forward`` is called.

    Attributes:
        gather: Gives every rank's value. The step may use collectives, so all ranks stop when one of them fails.
    """

    model: Any
    trainer: Trainer | None = None
    dataloader_idx: int = 0
    progress: bool = False
    gather: Callable[[Any], list[Any]] = lambda value: [value]

    def run(
        self, collector: Collector, weights: Mapping[str, Any] | None = None, buffers: dict[str, Tensor] | None = None
    ) -> None:
        """Fill ``collector``, with other weights or buffers in the model where they are given."""
        with ExitStack() as stack:
            batches: Iterator[Any] = iter(())
            with collector.keeping_errors():
                if weights is not None:
                    stack.enter_context(isolation.holding(self.model, weights))
                stack.enter_context(isolation.keep_generators(collector.shard.batches))
                stack.enter_context(isolation.evaluating(self.model))
                if self.trainer is not None:
                    stack.enter_context(isolation.as_in_validation(self.trainer, self.model))
                    stack.enter_context(isolation.on_device(self.model, self.trainer.strategy.root_device))
                isolation.load_buffers(self.model, buffers or {})
                collector.fingerprint = fingerprint(self.model.state_dict())
                bar = tqdm(collector.shard.batches, "Calibrating", unit="batch", leave=False, disable=not self.progress)
                batches = itertools.islice(stack.enter_context(bar), collector.shard.limit)
            for number in itertools.count():
                fetched = []
                with collector.keeping_errors():
                    fetched = list(itertools.islice(batches, 1))
                failed, active = zip(*self.gather((collector.error is not None, bool(fetched))), strict=True)
                if any(failed) or not any(active):
                    break
                with collector.keeping_errors():
                    for batch in map(self.prepare, fetched):
                        outputs = self._step(batch, number) if collector.step_is_useful else None
                        collector.add(self.model, batch, outputs, self.trainer)

    def prepare(self, batch: Any) -> Any:
        """Bring a batch to the model's device, through the data module's or the model's transfer hooks."""
        owners, device = (getattr(self.trainer, "datamodule", None), self.model), self._device()

        def call(name: str, default: Callable[..., Any], *args: Any) -> Any:
            owner = next((owner for owner in owners if overrides(owner, name)), None)
            return default(*args) if owner is None else getattr(owner, name)(*args, self.dataloader_idx)

        try:
            batch = batch if self.trainer is None else self.trainer.precision_plugin.convert_input(batch)
            batch = call("on_before_batch_transfer", lambda batch: batch, batch)
            batch = batch if device is None else call("transfer_batch_to_device", move_data_to_device, batch, device)
            return call("on_after_batch_transfer", lambda batch: batch, batch)
        except (RuntimeError, AttributeError) as error:
            raise ValueError(
                f"Preparing a batch failed ({error}). If the batch transfer hooks need a Trainer, calibrate with "
                "`trainer.validate` and the callback."
            ) from error

    def _device(self) -> torch.device | None:
        if self.trainer is not None:
            return self.trainer.strategy.root_device
        return next((part.device for part in itertools.chain(self.model.parameters(), self.model.buffers())), None)

    def _step(self, batch: Any, number: int) -> Any:
        if self.trainer is None or not overrides(self.model, "validation_step"):
            return None
        extra = [number, self.dataloader_idx][: _takes(type(self.model).validation_step)]
        try:
            with isolation.in_precision(self.trainer):
                return self.model.validation_step(batch, *extra)
        except Exception as error:
            raise ValueError(
                f"`validation_step` failed on the calibration data ({error!r}). It is run there without the module's "
                "`on_validation_*` hooks, so create what it needs in `__init__` or `setup`."
            ) from error


def _takes(step: Any) -> int:
    """Count the arguments of a step after ``self`` and the batch."""
    parameters = list(inspect.signature(step).parameters.values())
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
        return 1
    names = [parameter.name for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD]
    return 2 if "dataloader_idx" in names else min(1, len(names) - 2)
