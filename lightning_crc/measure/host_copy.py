"""Keeping a batch or a model's output for later, without keeping the device's memory."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, TypeVar

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

T = TypeVar("T")

_HOME = "_lightning_crc_device"


class HostCopy(Generic[T]):
    """A value whose tensors wait on the CPU, also those inside objects such as a graph.

    Tensors that are on the CPU already are not copied, so the caller must own them.
    """

    def __init__(self, value: T) -> None:
        self._on_host = _with_tensors(value, _to_host)

    def fetch(self) -> T:
        """Give the value with each tensor on the device that it came from."""
        return _with_tensors(self._on_host, _to_home)


def _to_host(tensor: Tensor) -> Tensor:
    if tensor.device.type == "cpu":
        return tensor
    on_host = tensor.detach().cpu()
    setattr(on_host, _HOME, tensor.device)
    return on_host


def _to_home(tensor: Tensor) -> Tensor:
    return tensor.to(getattr(tensor, _HOME, tensor.device))


def _with_tensors(value: T, move: Callable[[Tensor], Tensor]) -> T:
    def rebuild(leaf: object) -> object:
        if isinstance(leaf, Tensor):
            return move(leaf)
        if isinstance(leaf, nn.Module):
            return leaf
        try:
            with _MovingCopies(move):
                return copy.deepcopy(leaf)
        except Exception:  # A user's object, such as an open file, may refuse in any way.
            return leaf

    return tree_map(rebuild, value)


class _MovingCopies(TorchFunctionMode):
    """Make ``copy.deepcopy`` move each tensor that it meets, so that no object's layout has to be known."""

    def __init__(self, move: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self._move = move

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        if func is Tensor.__deepcopy__ and isinstance(args[0], Tensor):
            return self._move(args[0])
        return func(*args, **(kwargs or {}))
