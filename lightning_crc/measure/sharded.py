"""Running a model whose weights are sharded by FSDP2, where each call of a sharded module needs all ranks."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import nn

from lightning_crc.calibration.fingerprint import sharded_modules

_MIXED = {torch.bfloat16: "bf16-mixed", torch.float16: "16-mixed"}


class OutOfStepError(ValueError):
    """This rank was about to call a sharded module, and another was not."""

    def __init__(self) -> None:
        super().__init__(
            "The ranks did not call the sharded model equally often. Give each of them at least one batch and the same "
            "calls for every batch, or pass one DataLoader of an indexed data set as `dataloader=`."
        )


def precision_of(model: nn.Module, trainers: str) -> str:
    """Give the Trainer's precision, unless a ``MixedPrecisionPolicy`` computes in half precision unknown to it."""
    dtypes = (module._get_fsdp_state()._mp_policy.param_dtype for module in sharded_modules(model))
    return next((_MIXED[dtype] for dtype in dtypes if dtype in _MIXED), trainers) if trainers == "32-true" else trainers


@contextmanager
def resharding(model: nn.Module) -> Iterator[None]:
    """Free the whole weights afterwards, which FSDP keeps for the backward pass that it expects."""
    try:
        yield
    finally:
        for module in sharded_modules(model):
            module.reshard()


@contextmanager
def in_step(model: nn.Module, gather: Callable[[bool], list[bool]]) -> Iterator[None]:
    """Let all ranks agree on each call of a sharded module, so that none waits for one that has failed or finished.

    A rank says True before a call and False on leaving. The first False ends the block on every rank.
    """
    modules, ended, unfinished = sharded_modules(model), False, 0
    if not modules:
        yield
        return

    def agree_to_call(module: nn.Module, args: Any) -> None:
        nonlocal ended, unfinished
        ended = ended or not all(gather(True))
        if ended:
            raise OutOfStepError
        unfinished += 1

    def finish_call(module: nn.Module, args: Any, output: Any) -> None:
        nonlocal unfinished
        unfinished -= 1

    try:
        with ExitStack() as stack:
            before, after = torch.compiler.disable(agree_to_call), torch.compiler.disable(finish_call)
            for module in modules:
                stack.enter_context(module.register_forward_pre_hook(before, prepend=True))
                stack.enter_context(module.register_forward_hook(after))
            yield
        if ended:  # The error was caught on the way.
            raise OutOfStepError
    except Exception:
        if unfinished:
            _forget_unfinished_call(modules)
        if not ended:
            gather(False)
        raise
    gather(False)


def _forget_unfinished_call(modules: list[Any]) -> None:
    for module in modules:
        with suppress(AttributeError, RuntimeError):  # Only a root has this state, and older torch cannot reset it.
            module.reset_iter_state()
