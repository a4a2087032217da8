"""A note of one attribute's value: enough to tell later whether it changed, and to put it back.

Notes are kept on the host, and refer to nothing in the model. Of a large tensor only a sample is kept, so zeros stand
in for it. They show just as well whether the scores depend on it. ``restore.py`` takes the notes.
"""

import copy
import math
from collections import OrderedDict, defaultdict, deque
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_crc.measure.tensor_values import is_plain, same_tensors

MOST_NESTED = 4

_MOST_ENTRIES = 256  # A longer container is data, such as a vocabulary, and would be slow to go through.
_MOST_ELEMENTS = 2**16
_FEW_ELEMENTS = 256  # For a parameter, which training changes throughout, and for any tensor once the room is used.
_ROOM_IN_BYTES = 2**24
_CONTAINERS = (list, tuple, deque, dict, OrderedDict, defaultdict)
_PLAIN_VALUES = (type(None), int, float, str, np.number, np.bool_)


def entries_of(value: Any) -> dict[Hashable, object] | None:
    """Give the items of a short list, tuple or dict by index or key, and None for anything else."""
    if type(value) not in _CONTAINERS or len(value) > _MOST_ENTRIES:
        return None
    return dict(value) if isinstance(value, dict) else dict(enumerate(value))


def is_readable(value: object) -> bool:
    """Tell whether a value is a tensor or an array whose numbers can be sampled."""
    if isinstance(value, Tensor):
        return is_plain(value) and not value.is_meta and not value.is_nested
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf"


def zeros_for(tensor: Tensor, shape: tuple[int, ...], *, writable: bool) -> Tensor:
    """Give zeros of a tensor's kind. Unless they are to be written to, many of them take the memory of one."""
    zeros = torch.zeros((), dtype=tensor.dtype, device=tensor.device).expand(shape)
    if writable or math.prod(shape) <= _MOST_ELEMENTS:
        zeros = zeros.contiguous()
    return _of_the_kind_of(tensor, zeros)


def _of_the_kind_of(model: object, tensor: Tensor) -> Tensor:
    return nn.Parameter(tensor, requires_grad=False) if isinstance(model, nn.Parameter) else tensor


class Note:
    """The note of a value that is not looked into, such as a function. It never differs, and stays as it is."""

    def matches(self, value: object) -> bool:
        return True

    def rebuilt(self, current: object, *, writable: bool) -> object:
        """Give the noted value, to take the place of ``current``, which is left unchanged."""
        return current

    def can_stand_in_for(self, current: object) -> bool:
        """Tell whether other scores with the rebuilt value show that the noted one would give other scores too."""
        return True


@dataclass(frozen=True)
class _PlainNote(Note):
    value: object

    def matches(self, value: object) -> bool:
        if not isinstance(value, _PLAIN_VALUES):
            return False
        return bool(value == self.value) or repr(value) == repr(self.value)  # A NaN equals nothing.

    def rebuilt(self, current: object, *, writable: bool) -> object:
        return self.value


@dataclass(frozen=True, eq=False)
class _SampleNote(Note):
    """Every ``step``-th element of a tensor or an array."""

    shape: tuple[int, ...]
    step: int

    def can_stand_in_for(self, current: object) -> bool:
        # A table that grew, as of positions, may still begin with the values that it had.
        return self.step == 1 or getattr(current, "shape", self.shape) == self.shape


@dataclass(frozen=True, eq=False)
class _TensorNote(_SampleNote):
    sample: Tensor
    device: torch.device

    def matches(self, value: object) -> bool:
        if not isinstance(value, Tensor) or value.shape != self.shape:
            return False
        if not is_readable(value):
            return True
        return same_tensors(self.sample, _sample_of(value, self.step).to(self.sample.dtype))

    def rebuilt(self, current: object, *, writable: bool) -> object:
        like = current if isinstance(current, Tensor) else self.sample.to(self.device)
        if self.step > 1:
            return zeros_for(like, self.shape, writable=writable)
        return _of_the_kind_of(current, self.sample.view(self.shape).to(like.device, copy=True))


def _sample_of(tensor: Tensor, step: int) -> Tensor:
    return tensor.detach().reshape(-1)[::step].to("cpu", copy=True)


@dataclass(frozen=True, eq=False)
class _ArrayNote(_SampleNote):
    sample: np.ndarray

    def matches(self, value: object) -> bool:
        if not isinstance(value, np.ndarray) or value.shape != self.shape:
            return False
        return value.flat[:: self.step].tobytes() == self.sample.tobytes()

    def rebuilt(self, current: object, *, writable: bool) -> object:
        if self.step > 1:
            return np.zeros(self.shape, self.sample.dtype)
        return self.sample.reshape(self.shape).copy()


@dataclass(frozen=True)
class _ContainerNote(Note):
    empty: Any  # A container of the same kind, with the same `maxlen` or `default_factory`.
    notes: dict[Hashable, Note]

    def matches(self, value: object) -> bool:
        entries = entries_of(value)
        if entries is None or entries.keys() != self.notes.keys():
            return False
        return all(note.matches(entries[key]) for key, note in self.notes.items())

    def rebuilt(self, current: object, *, writable: bool) -> object:
        entries = entries_of(current) or {}
        items = {key: note.rebuilt(entries.get(key), writable=writable) for key, note in self.notes.items()}
        container = copy.copy(self.empty)
        if isinstance(container, dict):
            container.update(items)
        else:
            container += tuple(items.values())
        return container


def emptied(container: Any) -> object:
    """Give an empty container of the same kind."""
    if isinstance(container, tuple):
        return ()
    empty = copy.copy(container)
    empty.clear()
    return empty


class NoteTaker:
    """Takes the notes of one model, within one allowance of memory.

    Args:
        registered: The ``id`` of each parameter and buffer. They are noted under their own names, and nowhere else.
    """

    def __init__(self, registered: Collection[int]) -> None:
        self._registered = registered
        self._room = _ROOM_IN_BYTES

    def of_attribute(self, value: object, depth: int = 0) -> Note:
        if isinstance(value, _PLAIN_VALUES):
            return _PlainNote(value)
        entries = entries_of(value)
        if entries is not None and depth < MOST_NESTED:
            notes = {key: self.of_attribute(entry, depth + 1) for key, entry in entries.items()}
            return _ContainerNote(emptied(value), notes)
        if id(value) in self._registered:
            return Note()
        return self.of_tensor(value)

    def of_tensor(self, value: Any) -> Note:
        if not is_readable(value):
            return Note()
        shape = tuple(value.shape)
        most = _FEW_ELEMENTS if isinstance(value, nn.Parameter) or self._room <= 0 else _MOST_ELEMENTS
        step = math.ceil(math.prod(shape) / most) | 1  # An odd step does not keep to one column of a wide table.
        note: _TensorNote | _ArrayNote
        if isinstance(value, Tensor):
            note = _TensorNote(shape, step, _sample_of(value, step), value.device)
        else:
            note = _ArrayNote(shape, step, value.flat[::step])
        self._room -= note.sample.nbytes
        return note
