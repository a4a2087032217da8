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

from lightning_crc.calibration.fingerprint import fingerprint, plain_key
from lightning_crc.calibration.model import evaluating, load_buffers
from lightning_crc.callbacks.collector import Collector


def overrides(instance: Any, hook: str) -> bool:
    """Tell whether user code defines a hook, for classes of ``lightning`` and ``pytorch_lightning`` alike."""
    owner = next((cls for cls in type(instance).__mro__ if hook in vars(cls)), None)
    builtin = owner is None or owner.__module__.startswith(("lightning.pytorch.core", "pytorch_lightning.core"))
    return hook in getattr(instance, "__dict__", ()) or not builtin


def _do_not_log(*args: Any, **kwargs: Any) -> None:
    """Stand in for ``self.log``, which Lightning allows only inside its own loops."""


@contextmanager
def _step_leaves_no_trace(pl_module: LightningModule) -> Iterator[None]:
    """Mute logging, and afterwards undo what a validation step adds to the module's lists and metrics."""
    attributes = vars(pl_module)
    own_log = attributes.get("log")
    lists = [(value, list(value)) for value in attributes.values() if type(value) is list]
    metrics = [
        (module, copy.deepcopy(module.metric_state), dict(vars(module)))
        for module in pl_module.modules()
        if isinstance(module, Metric)
    ]
    attributes["log"] = _do_not_log
    try:
        yield
    finally:
        del attributes["log"]
        if own_log is not None:
            attributes["log"] = own_log
        for value, content in lists:
            value[:] = content
        for metric, state, fields in metrics:
            vars(metric).update(fields | state)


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


@contextmanager
def _keep_generators(loader: Any) -> Iterator[None]:
    """Restore a loader's own generator, which the training loader may share."""
    generators = [getattr(owner, "generator", None) for owner in (loader, getattr(loader, "sampler", None))]
    states = [(generator, generator.get_state()) for generator in generators if isinstance(generator, torch.Generator)]
    try:
        yield
    finally:
        for generator, state in states:
            generator.set_state(state)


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
    try:
        with ExitStack() as stack:
            if state_dict is not None:
                stack.enter_context(_holding(pl_module, state_dict))
            stack.enter_context(evaluating(pl_module))
            stack.enter_context(_step_leaves_no_trace(pl_module))
            stack.enter_context(_keep_generators(collector.shard.batches))
            stack.enter_context(_on_device(pl_module, trainer.strategy.root_device))
            load_buffers(pl_module, buffers or {})
            pl_module.on_validation_model_eval()
            collector.fingerprint = fingerprint(pl_module.state_dict())
            for number, batch in enumerate(itertools.islice(collector.shard.batches, collector.shard.limit)):
                _step(trainer, pl_module, collector, batch, number, dataloader_idx)
    except Exception as error:
        collector.error = error


def _step(trainer: Trainer, pl_module: Any, collector: Collector, batch: Any, number: int, dataloader_idx: int) -> None:
    datamodule = getattr(trainer, "datamodule", None)
    hooks: Any = datamodule if overrides(datamodule, "on_before_batch_transfer") else pl_module
    batch = hooks.on_before_batch_transfer(trainer.precision_plugin.convert_input(batch), dataloader_idx)
    batch = trainer.strategy.batch_to_device(batch, dataloader_idx=dataloader_idx)
    outputs = None
    if collector.step_is_useful and overrides(pl_module, "validation_step"):
        extra = [number, dataloader_idx][: _takes(type(pl_module).validation_step)]
        with trainer.precision_plugin.val_step_context():
            outputs = pl_module.validation_step(batch, *extra)
    collector.add(trainer, pl_module, batch, outputs)


def _takes(step: Any) -> int:
    """Count the arguments of a step after ``self`` and the batch."""
    parameters = list(inspect.signature(step).parameters.values())
    if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
        return 1
    names = [parameter.name for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD]
    return 2 if "dataloader_idx" in names else min(1, len(names) - 2)
