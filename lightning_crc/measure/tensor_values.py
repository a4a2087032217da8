"""Comparing tensors, and putting back what was written into them, for ``saved_state.py`` and ``isolation.py``.

A version counter misses a write through ``.data``, and cannot give the old values back. So small tensors are copied
beforehand, and a large one is copied only when an operation is about to write into it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lightning_crc.calibration.fingerprint import fingerprint

# Up to this many bytes in all, copying costs less than watching every operation.
_MOST_BYTES_COPIED = 2**24


def is_plain(tensor: Tensor) -> bool:
    """Tell a dense tensor from a sparse or quantised one, or a subclass, which may have few operations."""
    return type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided and not tensor.is_quantized


def same_tensors(first: Tensor, second: Tensor) -> bool:
    """Tell whether two tensors of any kind, on any devices, have the same type and values."""
    if not is_plain(first) or not is_plain(second):
        return fingerprint({"": first}) == fingerprint({"": second})
    if first.dtype != second.dtype or first.shape != second.shape:
        return False
    if first.device != second.device:
        return _same_bytes(first.cpu(), second.cpu())
    return first.data_ptr() == second.data_ptr() or _same_bytes(first, second)


def _same_bytes(first: Tensor, second: Tensor) -> bool:
    """Compare bytes and not numbers, so that a NaN equals itself."""
    return torch.equal(_bytes_of(first), _bytes_of(second))


def _bytes_of(tensor: Tensor) -> Tensor:
    flat = tensor.detach().resolve_conj().contiguous().view(-1)
    return flat.as_strided(flat.shape, (1,)).view(torch.uint8)  # A single value may have any stride.


@contextmanager
def keep_values(tensors: Sequence[Tensor]) -> Iterator[None]:
    """Undo what is written into some tensors, of which it makes copies."""
    values = [tensor.detach().clone() for tensor in tensors]
    try:
        yield
    finally:
        for tensor, value in zip(tensors, values, strict=True):
            _write_back(tensor, value)


def _write_back(tensor: Tensor, value: Tensor) -> None:
    with torch.inference_mode():  # A tensor made during validation can be written in no other mode.
        if tensor.shape == value.shape and not same_tensors(tensor, value):
            tensor.copy_(value)


@contextmanager
def keep_tensors(buffers: Sequence[Tensor], others: Sequence[Tensor]) -> Iterator[None]:
    """Undo writing into tensors, resizing them, setting their ``data`` and materialising lazy ones.

    Args:
        buffers: These are always copied, since batch normalisation writes into them without declaring it.
        others: Parameters and plain attributes, however large. Sparse ones and subclasses are left out.
    """
    with ExitStack() as stack:
        for tensor in (*buffers, *others):
            if is_lazy(tensor):
                stack.callback(_make_lazy, tensor, type(tensor), tensor.data)
        to_copy = [buffer for buffer in buffers if not is_lazy(buffer) and not is_plain(buffer)]
        to_copy += _pinned(buffers, stack)
        to_watch = []
        room = _MOST_BYTES_COPIED
        for memory in sorted(_pinned(others, stack), key=lambda tensor: tensor.nbytes):
            room -= memory.nbytes
            if room >= 0:
                to_copy.append(memory)
            else:
                to_watch.append(memory)
        stack.enter_context(keep_values(to_copy))
        if to_watch:
            stack.enter_context(_CopyBeforeWriting(to_watch, stack))
        yield


def _make_lazy(tensor: Tensor, lazy_class: type[Tensor], no_data: Tensor) -> None:
    tensor.data = no_data
    tensor.__class__ = lazy_class


def _pinned(tensors: Iterable[Tensor], stack: ExitStack) -> list[Tensor]:
    """Give a view of each dense tensor's present memory, at which it will point again when ``stack`` closes."""
    views = []
    for tensor in tensors:
        if _has_memory(tensor):
            views.append(tensor.data)
            stack.callback(_point_at, tensor, views[-1])
    return views


def _has_memory(value: object) -> bool:
    return isinstance(value, Tensor) and is_plain(value) and not value.is_meta and not value.is_nested


def _point_at(tensor: Tensor, memory: Tensor) -> None:
    if _place_of(tensor) != _place_of(memory):
        tensor.data = memory


def _place_of(tensor: Tensor) -> tuple[object, ...]:
    return tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype


class _CopyBeforeWriting(TorchDispatchMode):
    """Copy a tensor just before the first operation that writes into its storage, through whichever view.

    The values are written back when ``stack`` closes. A kernel that ``torch.compile`` made is not seen.
    """

    supports_higher_order_operators = True

    def __init__(self, tensors: Iterable[Tensor], stack: ExitStack) -> None:
        super().__init__()
        self._copies: list[tuple[Tensor, Tensor]] = []
        self._by_storage: dict[int, list[Tensor]] = defaultdict(list)
        for tensor in tensors:
            self._by_storage[tensor.untyped_storage().data_ptr()].append(tensor)
        stack.callback(self._restore)

    @classmethod
    def ignore_compile_internals(cls) -> bool:
        """Let a compiled model run as it is compiled."""
        return True

    def __torch_dispatch__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        for written in _written_by(func, args, kwargs):
            for tensor in self._by_storage.pop(written.untyped_storage().data_ptr(), ()):
                self._copies.append((tensor, tensor.to("cpu", copy=True)))
        return func(*args, **kwargs)

    def _restore(self) -> None:
        for tensor, value in self._copies:
            _write_back(tensor, value)


def _written_by(operation: object, args: Sequence[object], kwargs: Mapping[str, object]) -> list[Tensor]:
    """List the tensors that an operation declares it will write into."""
    schema = getattr(operation, "_schema", None)
    if schema is None or not schema.is_mutable:
        return []
    names = [argument.name for argument in schema.arguments]
    given = {**dict(zip(names, args, strict=False)), **kwargs}
    written = [given.get(argument.name) for argument in schema.arguments if argument.is_write]
    return [tensor for tensor in tree_leaves(written) if _has_memory(tensor)]
