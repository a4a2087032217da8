"""Reading pickled objects without their code, for ``read_inertly``.

Torch's ``weights_only`` unpickler cannot be taught this: it refuses all of ``os``, and every subclass of ``dict``.
Here no name in the file is imported or called. Unpickling only notes the calls that the file asks for, and afterwards
those that make tensors, arrays and plain containers are carried out, on arguments that hold no foreign object.
"""

import functools
import pickle
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable, Mapping
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np
import torch

from lightning_crc.calibration.tensor_subclasses import SubclassContents


def _left_on_cpu(data: torch.Tensor, dtype: torch.dtype, *_: object) -> torch.Tensor:
    """Rebuild the tensor of a device that has no storages, such as XLA, without moving it there."""
    return data.to(dtype)


# The calls that are safe to carry out, by the name under which a pickle asks for them.
_BUILDERS: dict[str, Callable[..., object]] = {
    "_codecs.encode": lambda text, _: text.encode("latin1"),
    "builtins.bytes": lambda: b"",
    "builtins.set": set,
    "collections.Counter": Counter,
    "collections.OrderedDict": OrderedDict,
    "collections.defaultdict": dict,
    "torch.Size": torch.Size,
    "torch.device": torch.device,
    "torch._utils._rebuild_device_tensor_from_cpu_tensor": _left_on_cpu,
    "torch._utils._rebuild_nested_tensor": torch._utils._rebuild_nested_tensor,
    "torch.serialization._get_layout": torch.serialization._get_layout,
    **{
        f"torch._utils._rebuild_{kind}": getattr(torch._utils, f"_rebuild_{kind}")
        for kind in ("tensor_v2", "tensor_v3", "parameter", "qtensor", "sparse_tensor", "meta_tensor_no_storage")
    },
}
_WRAPPER = "torch._utils._rebuild_wrapper_subclass"
_META_TENSOR = "torch._utils._rebuild_meta_tensor_no_storage"
_WAS_SUBCLASS = "_was_subclass"  # An attribute of a plain tensor that was read in place of a subclass.
_PLAIN_DTYPE_KINDS = "biufcSU"  # NumPy's letters for bools, numbers, bytes and text.


class StandIn:
    """The base of what takes an object's place. It has the name of the object's class, and none of its attributes.

    A stand-in for a subclass of ``dict`` or ``list`` is one too, with the same items.
    """

    _state: object = None  # Kept only inside a tensor subclass, whose fingerprint depends on it.

    def __hash__(self) -> int:
        return id(self)

    def __getstate__(self) -> object:
        return self._state


class _WrapperStandIn(StandIn, SubclassContents):
    """Takes the place of a tensor subclass that has no data of its own, and has the same fingerprint."""


def may_hash_differently(state_dict: Mapping[str, object]) -> bool:
    """Tell whether weights that were read with stand-ins may have another fingerprint than the real ones."""
    return holds_stand_ins(state_dict) or any(hasattr(value, _WAS_SUBCLASS) for value in state_dict.values())


def holds_stand_ins(value: object) -> bool:
    """Tell whether there is a stand-in anywhere in ``value``."""
    pending = [value]
    seen: set[int] = set()
    while pending:
        item = pending.pop()
        if _is_stand_in(item):
            return True
        if isinstance(item, dict | list | tuple | set) and id(item) not in seen:
            seen.add(id(item))
            pending.extend(item)
            if isinstance(item, dict):
                pending.extend(item.values())
    return False


def _is_stand_in(value: object) -> bool:
    """Recognise the stand-in for an object, and that for a class or a function, which is a class itself."""
    if isinstance(value, type):
        return issubclass(value, StandIn)
    return isinstance(value, StandIn)


def load_with_stand_ins(file: BinaryIO) -> object:
    """Load a zip archive from ``torch.save``. It must not be TorchScript, which torch reads without our unpickler."""
    module = SimpleNamespace(__name__=__name__, Unpickler=_Unpickler)
    with torch.sparse.check_sparse_tensor_invariants():
        return torch.load(file, map_location="cpu", pickle_module=module, weights_only=False)


class _Unpickler(pickle.Unpickler):
    """Gives a ``_Call`` class for each name in the file, but for the constants that torch needs to read a storage."""

    def find_class(self, module: str, name: str) -> object:
        # Protocol 2 has Python 2's name for the built-ins, and NumPy 1 has another for its core.
        origin = f"{module}.{name}".replace("__builtin__", "builtins").replace("numpy.core", "numpy._core")
        if module == "torch" and isinstance(vars(torch).get(name), torch.dtype | torch.qscheme):
            return vars(torch)[name]
        if origin == "torch.storage.UntypedStorage":
            return torch.serialization.StorageType("ByteStorage")
        return _Call.to(origin)

    def load(self) -> object:
        return _Rebuilder().rebuild(super().load())


class _Call:
    """A call that the file asks for, with the state and the items that it would then give to the result.

    Attributes:
        origin: The dotted name of what is called. One that starts with a dot is in no module, and is never built.
        args: The call's arguments.
        pairs: What would be set on the result, as on a dict.
        items: What would be appended to it, as to a list.
        state: What would go to its ``__setstate__``.
        initialised: Whether the class would be called, and not only its ``__new__``.
        is_subclass: Whether the result is a tensor that would be turned into a subclass.
    """

    origin: str
    args: tuple[Any, ...]
    pairs: list[tuple[object, object]]
    items: list[object]
    state: Any = None
    initialised = False
    is_subclass = False

    @staticmethod
    def to(origin: str) -> type["_Call"]:
        """Make the class whose instances are calls to ``origin``. Pickle needs a class for some of its instructions."""
        return type(origin.rpartition(".")[2], (_Call,), {"origin": origin})

    def __new__(cls, *args: Any, **_: object) -> Any:
        match cls.origin:
            case "builtins.getattr":  # This is how a nested class is named.
                return _Call.to(f".{args[1]}")
            case "torch._tensor._rebuild_from_type_v2":
                make, tensor_type, arguments, state = args
                tensor = make(*arguments)
                tensor.is_subclass = tensor_type.origin != "torch.Tensor"
                tensor.state = state
                return tensor
            case "torch._utils._rebuild_parameter_with_state":
                return _Call.to("torch._utils._rebuild_parameter")(*args[:3])
            case "collections.defaultdict":  # Its factory is code.
                args = ()
        call = super().__new__(cls)
        call.args = args
        call.pairs = []
        call.items = []
        return call

    def __init__(self, *_: object) -> None:
        self.initialised = True

    def __call__(self, *args: object) -> "_Call":
        return _Call.to(f".{type(self).__name__}")(*args)

    def __setstate__(self, state: object) -> None:
        self.state = state

    def __setitem__(self, key: object, value: object) -> None:
        self.pairs.append((key, value))

    def append(self, item: object) -> None:
        self.items.append(item)


@functools.lru_cache(maxsize=1024)
def _stand_in_class(name: str, base: type = object) -> type:
    return type(name, (StandIn, base), {})


def _container_base(call: _Call) -> type:
    """Tell from what a call's result would be given whether it is a dict, a list or neither."""
    if call.pairs:
        return dict
    # A subclass of list is made without `__init__`, unlike a deque, which is also given items.
    if call.items and not call.initialised:
        return list
    return object


class _Rebuilder:
    """Copies what was unpickled, with each ``_Call`` replaced by its result or by a stand-in."""

    def __init__(self, *, keeps_state: bool = False) -> None:
        self._keeps_state = keeps_state
        # By the `id` of the original. This keeps shared values shared, and ends cycles.
        self._copies: dict[int, object] = {}

    def rebuild(self, value: object) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)]
        if isinstance(value, _Call):
            return self._rebuild_call(value)
        if isinstance(value, dict):
            return self._fill(value, {}, pairs=value.items())
        if isinstance(value, list):
            return self._fill(value, [], items=value)
        if isinstance(value, tuple | set | frozenset):
            self._copies[id(value)] = type(value)(self.rebuild(item) for item in value)
            return self._copies[id(value)]
        if isinstance(value, type):
            return _stand_in_class(value.__name__)
        return value

    def _rebuild_call(self, call: _Call) -> object:
        result = self._fill(call, self._carry_out(call), pairs=call.pairs, items=call.items)
        if isinstance(result, _WrapperStandIn):
            inner = self if self._keeps_state else _Rebuilder(keeps_state=True)
            result.state = inner.rebuild(call.state)
        elif isinstance(result, StandIn) and self._keeps_state:
            result._state = self.rebuild(call.state)
        elif call.is_subclass:
            setattr(result, _WAS_SUBCLASS, True)
        return result

    def _fill(
        self,
        original: object,
        copy: object,
        *,
        pairs: Iterable[tuple[object, object]] = (),
        items: Iterable[object] = (),
    ) -> object:
        """Give a copy its contents. It is noted first, since they may lead back to it."""
        self._copies[id(original)] = copy
        if isinstance(copy, dict):
            for key, item in pairs:
                copy[self.rebuild(key)] = self.rebuild(item)
        elif isinstance(copy, list):
            for item in items:
                copy.append(self.rebuild(item))
        return copy

    def _carry_out(self, call: _Call) -> object:
        """Give the result of a harmless call, and a stand-in for that of any other."""
        if call.origin == "numpy._core.multiarray._reconstruct":
            _, shape, dtype, is_fortran, data = call.state
            return self._array(shape, dtype, data, is_fortran=is_fortran)
        if call.origin == "numpy._core.multiarray.scalar":
            array = self._array((), call.args[0], call.args[1], is_fortran=False)
            return array if isinstance(array, StandIn) else array[()]
        if call.origin == _WRAPPER:
            return _WrapperStandIn(dtype=call.args[1], shape=tuple(call.args[2]), state=None)
        if call.origin == _META_TENSOR and call.is_subclass:
            return _WrapperStandIn(dtype=call.args[0], shape=tuple(call.args[1]), state=None)
        if call.origin in _BUILDERS:
            args = self.rebuild(call.args)
            if not holds_stand_ins(args):
                return self._build(call, args)
        return _stand_in_class(type(call).__name__, _container_base(call))()

    def _build(self, call: _Call, args: tuple[object, ...]) -> object:
        result = _BUILDERS[call.origin](*args)
        if isinstance(result, OrderedDict) and call.state and "_metadata" in call.state:
            vars(result)["_metadata"] = self.rebuild(call.state["_metadata"])  # `load_state_dict` reads it.
        return result

    def _array(self, shape: tuple[int, ...], dtype: _Call, data: object, *, is_fortran: bool) -> np.ndarray | StandIn:
        """Make an array of numbers or text from its bytes. NumPy's own unpickling may take them for pointers."""
        code = dtype.args[0]  # A letter for the kind and then the size, such as "f8".
        byte_order = dtype.state[1]
        if code[0] not in _PLAIN_DTYPE_KINDS or code[1:] == "0":
            return _stand_in_class("ndarray")()
        flat = np.frombuffer(self.rebuild(data), np.dtype(byte_order + code))
        return flat.reshape(shape, order="F" if is_fortran else "C").copy()
