"""The CPU's result on a device that lacks a dtype or an operation, as Apple's MPS lacks float64.

The package's entry points try their work on the device. If it refuses, they do all of that work again on the host.
The code below them can thus use any dtype and operation, and a device that has them is asked nothing extra.
"""

import functools
import re
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

P = ParamSpec("P")
T = TypeVar("T")

# Backends share no class of error for this, so it is told by their wording.
_REFUSAL = re.compile(r"not (\w+ )?(implemented|supported)|(not|n't) support|unsupported", re.IGNORECASE)


class _Guard(threading.local):
    """Whether this thread is inside ``attempt``."""

    is_active = False


_GUARD = _Guard()


def is_refusal(error: Exception) -> bool:
    """Tell whether an error may mean that a device lacks a dtype or an operation. Running out of memory does not.

    >>> is_refusal(RuntimeError("MPS does not support cumsum op with int64 input")), is_refusal(RuntimeError("NaN"))
    (True, False)
    """
    if isinstance(error, NotImplementedError):
        return True
    return isinstance(error, TypeError | RuntimeError) and _REFUSAL.search(str(error)) is not None


def host_stands_by() -> bool:
    """Tell whether a refusal here would lead to the work being done again on the host."""
    return _GUARD.is_active


def attempt(on_device: Callable[[], T], on_host: Callable[[], T]) -> T:
    """Give the result of ``on_device``, or of ``on_host`` if the device refuses.

    An error that only looks like a refusal is raised again by ``on_host``. Within another attempt a refusal is left
    to the outer one, whose remaining work could not mix results from the host with tensors on the device.
    """
    if _GUARD.is_active:
        return on_device()
    _GUARD.is_active = True
    try:
        try:
            return on_device()
        except Exception as error:
            if not is_refusal(error):
                raise
        # Out here the failed work's tensors are freed, and a user's error does not come chained to the refusal.
        return on_host()
    finally:
        _GUARD.is_active = False


def with_host_fallback(work: Callable[P, T]) -> Callable[P, T]:
    """Make a function without side effects run on the host where the device refuses it. Its result then stays there."""

    @functools.wraps(work)
    def anywhere(*args: P.args, **kwargs: P.kwargs) -> T:
        return attempt(lambda: work(*args, **kwargs), lambda: run_on_host(work, *args, **kwargs))

    return anywhere


def run_on_host(work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Call a function with its arguments on the host, and likewise any tensor that a user's code brings along."""
    host_args = to_host(args)
    host_kwargs = to_host(kwargs)
    with _ReadOnHost():
        return work(*host_args, **host_kwargs)


@functools.singledispatch
def to_host(value: Any) -> Any:
    """Give a value with its tensors on the host, and leave the original as it is. Classes that hold some register."""
    # Under `torch.func`, `cpu()` of a host tensor is another tensor, with respect to which every gradient is 0.
    if isinstance(value, Tensor) and not value.is_cpu:
        return value.cpu()
    if type(value) in (list, tuple):
        return type(value)(map(to_host, value))
    if type(value) is dict:
        return {key: to_host(item) for key, item in value.items()}
    return value


class _ReadOnHost(TorchFunctionMode):
    """Give each operation host copies of tensors that are still on a device, such as weights in a user's closure."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if _writes_to_device(func, args):  # A write to a copy would be lost.
            return func(*args, **kwargs)
        return func(*to_host(args), **to_host(kwargs))


def _writes_to_device(func: object, args: tuple[object, ...]) -> bool:
    if not args or not isinstance(args[0], Tensor) or args[0].is_cpu:
        return False
    name = getattr(func, "__name__", "")
    return name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))


@torch.compiler.assume_constant_result
def has_float64(device: torch.device) -> bool:
    """Ask a device for an empty float64 tensor. This is for code that cannot try and fall back, such as a graph."""
    # Tracing holds for one thread, so another one reaches the real device and adds nothing to the graph.
    with ThreadPoolExecutor(1) as thread:
        error = thread.submit(lambda: torch.empty(0, dtype=torch.float64, device=device)).exception()
    return not (isinstance(error, Exception) and is_refusal(error))
