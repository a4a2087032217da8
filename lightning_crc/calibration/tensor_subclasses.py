"""What a subclass of ``Tensor`` holds, where it does not give its values as a plain tensor does.

A quantized weight, such as torchao's, has no data of its own: its attributes hold the integers and the scales.
``fingerprint.py`` hashes what pickle would store of those. Unlike ``__tensor_flatten__``, that exists for every
subclass, and ``storage/stand_ins.py`` can read it from a checkpoint without the class.
"""

import enum
import inspect
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

# Marks that libraries put on a parameter, and that say nothing about its values.
_MARK_PREFIXES = ("_is_param", "_is_buffer", "_is_hf_initialized", "_dynamo_")
_VALUE_TYPES = (str, bytes, int, float, torch.dtype, np.ndarray, np.generic, Tensor)


@dataclass(eq=False)
class SubclassContents:
    """A tensor subclass without its class.

    Attributes:
        state: What pickle stores of its attributes.
        data: Its own data as a plain tensor. A wrapper has none.
    """

    dtype: torch.dtype
    shape: tuple[int, ...]
    state: object
    data: Tensor | None = None

    @classmethod
    def of(cls, tensor: Tensor) -> "SubclassContents":
        """Look into a subclass, without asking it for any operation."""
        state = torch._utils._get_obj_state(tensor)
        with torch._C.DisableTorchFunctionSubclass():
            contents = cls(tensor.dtype, tuple(tensor.shape), state)
            if tensor.data_ptr():
                empty = torch.empty(0, dtype=tensor.dtype, device=tensor.device)
                storage = tensor.untyped_storage()
                contents.data = empty.set_(storage, tensor.storage_offset(), tensor.shape, tensor.stride())
        return contents

    def attributes(self) -> object:
        """Give the state as tensors and plain values, which are the same for real objects and their stand-ins."""
        return _plain_state(self.state, ancestors=())


def _plain_state(state: object, ancestors: tuple[int, ...]) -> object:
    match state:
        case None:
            return {}
        case tuple((dict() | None as attributes, dict() as slots)):
            return _plain_state({**(attributes or {}), **slots}, ancestors)
        case dict():
            return {name: _plain(value, ancestors) for name, value in state.items() if _counts(name, value)}
    return _plain(state, ancestors)


def _counts(name: object, value: object) -> bool:
    """Leave out marks, and also None, which loading gives to attributes that a later version of the class added."""
    return value is not None and not str(name).startswith(_MARK_PREFIXES)


def _plain(value: object, ancestors: tuple[int, ...]) -> object:
    if id(value) in ancestors or inspect.isclass(value) or inspect.isroutine(value):
        return None
    ancestors = (*ancestors, id(value))
    if isinstance(value, enum.Enum):  # Each version of Python pickles a member in its own way.
        return [type(value).__name__, {}]
    if value is None or isinstance(value, (*_VALUE_TYPES, SubclassContents)):
        return value
    if isinstance(value, Mapping):
        return {key: _plain(item, ancestors) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, ancestors) for item in value]
    return [type(value).__name__, _plain_state(_pickled_state(value), ancestors)]


def _pickled_state(value: object) -> object:
    try:
        recipe = value.__reduce_ex__(2)
    except Exception:  # What cannot be pickled, such as a lock, holds no weights that a file could have.
        return None
    if isinstance(recipe, tuple) and len(recipe) > 2:
        return recipe[2]
    return None
