"""Reading pickled objects without their code.

Torch's ``weights_only`` unpickler cannot be taught this: it refuses all of ``os``, and every subclass of ``dict``.
Here no name in the file is imported or called. Unpickling only notes the calls that the file asks for, and afterwards
those that make tensors, arrays and plain containers are carried out, on arguments that hold no foreign object.
"""

import functools
import pickle
from collections import Counter, OrderedDict
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

_BUILDERS: dict[str, Callable[..., Any]] = {
    "_codecs.encode": lambda text, _: text.encode("latin1"),
    "builtins.bytes": lambda: b"",
    "builtins.set": set,
    "collections.Counter": Counter,
    "collections.OrderedDict": OrderedDict,
    "collections.defaultdict": dict,
    "torch.Size": torch.Size,
    "torch.device": torch.device,
    "torch.serialization._get_layout": torch.serialization._get_layout,
    **{
        f"torch._utils._rebuild_{kind}": getattr(torch._utils, f"_rebuild_{kind}")
        for kind in ("tensor_v2", "tensor_v3", "parameter", "qtensor", "sparse_tensor", "meta_tensor_no_storage")
    },
}


class StandIn:
    """The base of what takes an object's place. It has the name of the object's class, and none of its attributes.

    A stand-in for a subclass of ``dict`` or ``list`` is one too, with the same items.
    """

    def __hash__(self) -> int:
        return id(self)


def holds_stand_ins(value: Any) -> bool:
    """Tell whether there is a stand-in anywhere in ``value``. If not, its fingerprint is that of the real thing."""
    pending, seen = [value], set()
    while pending:
        item = pending.pop()
        if issubclass(item if isinstance(item, type) else type(item), StandIn):
            return True
        if isinstance(item, dict | list | tuple | set) and id(item) not in seen:
            seen.add(id(item))
            pending += [*item, *item.values()] if isinstance(item, dict) else item
    return False


def load_with_stand_ins(file: Any) -> Any:
    """Load a zip archive from ``torch.save``. It must not be TorchScript, which torch reads without our unpickler."""
    module = SimpleNamespace(__name__=__name__, Unpickler=_Unpickler)
    with torch.sparse.check_sparse_tensor_invariants():
        return torch.load(file, map_location="cpu", pickle_module=module, weights_only=False)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        origin = f"{module}.{name}".replace("__builtin__", "builtins").replace("numpy.core", "numpy._core")
        if module == "torch" and isinstance(vars(torch).get(name), torch.dtype | torch.qscheme):
            return vars(torch)[name]
        if origin == "torch.storage.UntypedStorage":
            return torch.serialization.StorageType("ByteStorage")
        return _Call.to(origin)

    def load(self) -> Any:
        return _rebuild(super().load(), {})


class _Call:
    """A call that the file asks for, with the state and the items that it would then give to the result."""

    origin: str
    args: tuple[Any, ...]
    pairs: list[tuple[Any, Any]]
    items: list[Any]
    state: Any = None
    initialised = False

    @staticmethod
    def to(origin: str) -> type["_Call"]:
        return type(origin.rpartition(".")[2], (_Call,), {"origin": origin})

    def __new__(cls, *args: Any, **_: Any) -> Any:
        match cls.origin:
            case "builtins.getattr":  # This is how a nested class is named.
                return _Call.to(f".{args[1]}")
            case "torch._tensor._rebuild_from_type_v2":  # A subclass of Tensor is read as a plain one.
                return args[0](*args[2])
            case "torch._utils._rebuild_parameter_with_state":
                return _Call.to("torch._utils._rebuild_parameter")(*args[:3])
            case "collections.defaultdict":  # Its factory is code.
                args = ()
        call = super().__new__(cls)
        call.args, call.pairs, call.items = args, [], []
        return call

    def __init__(self, *_: Any) -> None:
        self.initialised = True

    def __call__(self, *args: Any) -> "_Call":
        return _Call.to(f".{type(self).__name__}")(*args)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.pairs.append((key, value))

    def append(self, item: Any) -> None:
        self.items.append(item)


@functools.lru_cache(maxsize=1024)
def _stand_in(name: str, base: type = object) -> type:
    return type(name, (StandIn, base), {})


def _rebuild(value: Any, done: dict[int, Any]) -> Any:
    """Copy ``value`` with each call replaced by its result. ``done`` keeps shared values shared, and ends cycles."""
    if id(value) in done:
        return done[id(value)]
    if isinstance(value, _Call):
        result, pairs, items = _carry_out(value, done), value.pairs, value.items
    elif isinstance(value, dict):
        result, pairs, items = {}, list(value.items()), []
    elif isinstance(value, list):
        result, pairs, items = [], [], value
    elif isinstance(value, tuple | set | frozenset):
        result, pairs, items = type(value)(_rebuild(item, done) for item in value), [], []
    else:
        return _stand_in(value.__name__) if isinstance(value, type) else value
    done[id(value)] = result
    if isinstance(result, dict):
        for key, item in pairs:
            result[_rebuild(key, done)] = _rebuild(item, done)
    elif isinstance(result, list):
        result.extend(_rebuild(item, done) for item in items)
    return result


def _carry_out(call: _Call, done: dict[int, Any]) -> Any:
    """Give the result of a harmless call, and a stand-in for that of any other."""
    if call.origin == "numpy._core.multiarray._reconstruct":
        _, shape, dtype, fortran, data = call.state
        return _array(shape, dtype, fortran, data, done)
    if call.origin == "numpy._core.multiarray.scalar":
        array = _array((), call.args[0], False, call.args[1], done)
        return array if isinstance(array, StandIn) else array[()]
    if call.origin in _BUILDERS and not holds_stand_ins(args := _rebuild(call.args, done)):
        result = _BUILDERS[call.origin](*args)
        if isinstance(result, OrderedDict) and "_metadata" in (call.state or ()):  # `load_state_dict` reads it.
            vars(result)["_metadata"] = _rebuild(call.state["_metadata"], done)
        return result
    # A subclass of list is made without `__init__`, unlike a deque, which is also given items.
    base = dict if call.pairs else list if call.items and not call.initialised else object
    return _stand_in(type(call).__name__, base)()


def _array(shape: tuple[int, ...], dtype: _Call, fortran: bool, data: Any, done: dict[int, Any]) -> Any:
    """Make an array of numbers or text from its bytes. NumPy's own unpickling can be made to read them as pointers."""
    code, byte_order = dtype.args[0], dtype.state[1]
    if code[0] not in "biufcSU" or code[1:] == "0":
        return _stand_in("ndarray")()
    flat = np.frombuffer(_rebuild(data, done), np.dtype(byte_order + code))
    return flat.reshape(shape, order="F" if fortran else "C").copy()
