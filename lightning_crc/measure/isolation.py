"""Running a model so that afterwards nothing shows it was run."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_crc.calibration.fingerprint import fingerprint, plain_key

_TORCH_FIELDS = frozenset(vars(nn.Module()))


def in_precision(trainer: Trainer | None) -> AbstractContextManager[Any]:
    return nullcontext() if trainer is None else trainer.precision_plugin.val_step_context()


def keep_random_state() -> AbstractContextManager[None]:
    """Restore the global random states on leaving, without starting CUDA in a process that does not use it."""
    return isolate_rng(include_cuda=torch.cuda.is_initialized())


@contextmanager
def keep_generators(loader: Any) -> Iterator[None]:
    """Restore the global random states, and a loader's own generator, which the training loader may share."""
    generators = [getattr(owner, "generator", None) for owner in (loader, getattr(loader, "sampler", None))]
    states = [(generator, generator.get_state()) for generator in generators if isinstance(generator, torch.Generator)]
    try:
        with keep_random_state():
            yield
    finally:
        for generator, state in states:
            generator.set_state(state)


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Put a model in eval mode, and afterwards restore each submodule's mode and its buffers."""
    modes = [(module, module.training) for module in model.modules()]
    buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}
    try:
        with torch.no_grad():
            model.eval()
            yield
    finally:
        for module, training in modes:
            module.training = training
        load_buffers(model, buffers)


def load_buffers(model: nn.Module, buffers: dict[str, Tensor]) -> None:
    with torch.inference_mode():  # A buffer made during validation can be written in no other mode.
        for name, buffer in model.named_buffers():
            wanted = buffers.get(name, buffer).to(buffer.device)
            if wanted.shape == buffer.shape and (buffer.is_sparse or not torch.equal(wanted, buffer)):
                buffer.copy_(wanted)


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
def as_in_validation(trainer: Trainer, pl_module: LightningModule) -> Iterator[None]:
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
def holding(pl_module: LightningModule, state_dict: Mapping[str, Any]) -> Iterator[None]:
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
def on_device(pl_module: LightningModule, device: torch.device) -> Iterator[None]:
    original = pl_module.device
    if original == device:
        yield
        return
    try:
        pl_module.to(device)
        yield
    finally:
        pl_module.to(original)
