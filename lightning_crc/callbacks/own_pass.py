"""A pass over calibration data outside Lightning's loops, which leaves the model as it found it."""

import copy
import inspect
import itertools
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torchmetrics import Metric

from lightning_crc.calibration.batches import overrides
from lightning_crc.calibration.fingerprint import fingerprint, plain_key
from lightning_crc.calibration.isolation import evaluating, keep_generators, load_buffers
from lightning_crc.callbacks.collector import Collector
from lightning_crc.callbacks.ranks import gather

_TORCH_FIELDS = frozenset(vars(torch.nn.Module()))


def _do_not_log(*args: Any, **kwargs: Any) -> None:
    """Stand in for ``self.log``, which Lightning allows only inside its own loops."""


def _contents(container: Any, found: dict[int, tuple[Any, Any]]) -> dict[int, tuple[Any, Any]]:
    """Take a shallow copy of each list, dict and set within ``container``."""
    if isinstance(container, list | dict | set) and id(container) not in found:
        found[id(container)] = container, dict(container) if isinstance(container, dict) else list(container)
        for item in container.values() if isinstance(container, dict) else container:
            _contents(item, found)
    return found


@contextmanager
def _as_in_validation(trainer: Trainer, pl_module: LightningModule) -> Iterator[None]:
    """Look like validation with logging muted, and afterwards undo what the steps did to attributes and metrics."""
    attributes, stage = vars(pl_module), trainer.state.stage
    saved = _contents(attributes, {id(attributes[name]): (None, None) for name in _TORCH_FIELDS})
    for module in pl_module.modules():
        if isinstance(module, Metric):
            saved[id(module)] = vars(module), vars(module) | copy.deepcopy(module.metric_state)
    attributes["log"] = _do_not_log
    trainer.validating = True  # Batch hooks ask the Trainer whether to augment.
    try:
        yield
    finally:
        trainer.state.stage = stage
        for container, content in saved.values():
            if container is not None:
                container.clear()
                (container.extend if isinstance(container, list) else container.update)(content)


@contextmanager
def _holding(pl_module: LightningModule, state_dict: Mapping[str, Any]) -> Iterator[None]:
    """Load other weights for a while."""
    original = copy.deepcopy(pl_module.state_dict())
    keys = {plain_key(key): key for key in original}
    try:
        pl_module.load_state_dict(
            {keys.get(plain_key(key), key): value for key, value in state_dict.items()}, strict=False
        )
        if fingerprint(pl_module.state_dict()) != fingerprint(state_dict):
            raise ValueError("The checkpoint's `state_dict` is not that of the whole module, so it cannot be measured.")
        yield
    finally:
        pl_module.load_state_dict(original, strict=False)


@contextmanager
def _on_device(pl_module: LightningModule, device: torch.device) -> Iterator[None]:
    original = pl_module.device
    if original == device:
        yield
        return
    try:
        pl_module.to(device)
        yield
    finally:
        pl_module.to(original)


def run_pass(
    trainer: Trainer,
    pl_module: LightningModule,
    collector: Collector,
    state_dict: Mapping[str, Any] | None,
    dataloader_idx: int,
) -> None:
    """Fill ``collector`` for the given weights, or else for rank 0's current ones. All ranks must call it."""
    buffers = None
    if state_dict is None and trainer.world_size > 1:
        buffers = trainer.strategy.broadcast({name: buffer.cpu() for name, buffer in pl_module.named_buffers()})
    with ExitStack() as stack:
        batches: Iterator[Any] = iter(())
        with collector.keeping_errors():
            if state_dict is not None:
                stack.enter_context(_holding(pl_module, state_dict))
            stack.enter_context(keep_generators(collector.shard.batches))
            stack.enter_context(evaluating(pl_module))
            stack.enter_context(_as_in_validation(trainer, pl_module))
            stack.enter_context(_on_device(pl_module, trainer.strategy.root_device))
            load_buffers(pl_module, buffers or {})
            collector.fingerprint = fingerprint(pl_module.state_dict())
            batches = itertools.islice(collector.shard.batches, collector.shard.limit)
        for number in itertools.count():
            fetched = []
            with collector.keeping_errors():
                fetched = list(itertools.islice(batches, 1))
            # The step may use collectives, so all ranks stop together when one of them fails.
            failed, active = zip(*gather(trainer, (collector.error is not None, bool(fetched))), strict=True)
            if any(failed) or not any(active):
                break
            for batch in fetched:
                with collector.keeping_errors():
                    _step(trainer, pl_module, collector, batch, number, dataloader_idx)


def _step(trainer: Trainer, pl_module: Any, collector: Collector, batch: Any, number: int, dataloader_idx: int) -> None:
    datamodule = getattr(trainer, "datamodule", None)
    hooks: Any = datamodule if overrides(datamodule, "on_before_batch_transfer") else pl_module
    batch = hooks.on_before_batch_transfer(trainer.precision_plugin.convert_input(batch), dataloader_idx)
    batch = trainer.strategy.batch_to_device(batch, dataloader_idx=dataloader_idx)
    outputs = None
    if collector.step_is_useful and overrides(pl_module, "validation_step"):
        extra = [number, dataloader_idx][: _takes(type(pl_module).validation_step)]
        try:
            with trainer.precision_plugin.val_step_context():
                outputs = pl_module.validation_step(batch, *extra)
        except Exception as error:
            raise ValueError(
                f"`validation_step` failed on the calibration data ({error!r}). It is run there without the module's "
                "`on_validation_*` hooks, so create what it needs in `__init__` or `setup`."
            ) from error
    collector.add(trainer, pl_module, batch, outputs)


def _takes(step: Any) -> int:
    """Count the arguments of a step after ``self`` and the batch."""
    parameters = list(inspect.signature(step).parameters.values())
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
        return 1
    names = [parameter.name for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD]
    return 2 if "dataloader_idx" in names else min(1, len(names) - 2)
