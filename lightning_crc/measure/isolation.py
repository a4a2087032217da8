"""Running a model so that afterwards nothing shows it was run."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_crc.calibration.fingerprint import sharded_modules
from lightning_crc.measure.watch import copied

# FSDP swaps parameters as it runs and adds hooks in its first call. Undoing either would put it out of step.
_KEPT_BY_FSDP = ("_parameters", "_state_dict_pre_hooks", "_load_state_dict_pre_hooks")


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
def keep_buffers(model: nn.Module) -> Iterator[None]:
    buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}
    try:
        yield
    finally:
        load_buffers(model, buffers)


def load_buffers(model: nn.Module, buffers: dict[str, Tensor]) -> None:
    with torch.inference_mode():  # A buffer made during validation can be written in no other mode.
        for name, buffer in model.named_buffers():
            wanted = buffers.get(name, buffer).to(buffer.device)
            if wanted.shape == buffer.shape and (buffer.is_sparse or not torch.equal(wanted, buffer)):
                buffer.copy_(wanted)


@contextmanager
def evaluating(model: nn.Module, modes: Sequence[bool] | None = None) -> Iterator[None]:
    """Put a model in eval mode for a while. With ``modes``, only set those flags: a user's ``train`` may do more."""
    before = [(module, module.training) for module in model.modules()]
    try:
        with torch.no_grad(), keep_buffers(model):
            if modes is None:
                model.eval()
            for module, training in zip(model.modules(), modes or (), strict=False):
                module.training = training
            yield
    finally:
        for module, training in before:
            module.training = training


def _contents(container: Any, found: dict[int, tuple[Any, Any]]) -> None:
    """Take a shallow copy of each list, dict and set within ``container``."""
    if isinstance(container, list | dict | set) and id(container) not in found:
        found[id(container)] = container, dict(container) if isinstance(container, dict) else list(container)
        for item in container.values() if isinstance(container, dict) else container:
            _contents(item, found)


@contextmanager
def keep_attributes(*owners: Any) -> Iterator[None]:
    """Undo what is done to the attributes, plain containers and metrics of some objects and their submodules."""
    everything = [one for owner in owners for one in (owner.modules() if isinstance(owner, nn.Module) else [owner])]
    saved: dict[int, tuple[Any, Any]] = {}
    for one in everything:
        _contents(vars(one), saved)
    if any(sharded_modules(owner) for owner in owners if isinstance(owner, nn.Module)):
        for container in (vars(one).get(name) for one in everything for name in _KEPT_BY_FSDP):
            saved.pop(id(container), None)
    for one in everything:
        if isinstance(one, Metric):  # Its tensors change in place. Copies made in inference mode must not stay.
            vars(one).update(copied(one.metric_state))
    try:
        yield
    finally:
        for container, content in saved.values():
            if isinstance(container, dict):
                if list(container) != list(content) or any(container[key] is not content[key] for key in content):
                    container.clear()
                    container.update(content)
            elif isinstance(container, list):
                container[:] = content
            else:
                container.intersection_update(content)
                container.update(content)


def _do_not_log(*args: Any, **kwargs: Any) -> None:
    """Stand in for ``self.log``, which Lightning allows only inside its own loops."""


@contextmanager
def as_in_validation(trainer: Trainer, model: nn.Module, *others: Any) -> Iterator[None]:
    """Look like validation with logging muted, and afterwards undo what the steps and hooks did."""
    stage = trainer.state.stage
    with keep_attributes(model, *others):
        for module in model.modules():
            if hasattr(module, "log_dict"):
                vars(module)["log"] = _do_not_log
        for other in others:
            vars(other).update(log=_do_not_log, log_dict=_do_not_log)
        trainer.validating = True  # Batch hooks ask the Trainer whether to augment.
        try:
            yield
        finally:
            trainer.state.stage = stage


@contextmanager
def on_device(model: Any, device: torch.device | None) -> Iterator[None]:
    """Move a LightningModule for a while, as after training it is on the CPU."""
    original = getattr(model, "device", device)
    if device is None or original == device:
        yield
        return
    try:
        model.to(device)
        yield
    finally:
        model.to(original)
