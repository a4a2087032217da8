"""Running a model so that afterwards nothing shows it was run."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn


def keep_random_state() -> Any:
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
