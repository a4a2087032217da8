"""Finding the state that a module holds, however it holds it, and putting it back. ``isolation.py`` uses this.

Everything goes back into the very same objects, since an optimizer or the user's code may refer to them.
"""

import argparse
import io
import random
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from types import MemberDescriptorType, SimpleNamespace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.lazy import LazyModuleMixin

from lightning_crc.calibration.fingerprint import sharded_modules
from lightning_crc.measure.tensor_values import keep_tensors

# FSDP swaps parameters as it runs and adds hooks in its first call. Undoing either would put it out of step.
_KEPT_BY_FSDP = ("_parameters", "_state_dict_pre_hooks", "_load_state_dict_pre_hooks")
# Objects of these packages' classes and of their subclasses are machinery or data: Trainers, loggers, data sets.
_NOT_HELPERS = {"torch", "lightning", "pytorch_lightning", "lightning_fabric", "lightning_crc", "pandas"}
# An object with one of these works with something outside it, which cannot be wound back with it.
_LIVE_RESOURCES = (io.IOBase, threading.Thread, type(threading.Lock()), type(threading.RLock()))
_MOST_ITEMS_SEARCHED = 10_000  # A longer container is a data set or a vocabulary. It is put back, but not searched.
_MOST_ARRAY_BYTES = 2**26  # In all, and the smallest arrays first. Beyond it they are taken for data.
_ATOMS = {type(None), bool, int, float, str}


class SavedContainers:
    """Shallow copies of the attributes of some objects, and of the dicts, lists, sets and deques within them."""

    def __init__(self, owners: Iterable[object], apart_from: Iterable[object] = ()) -> None:
        self._undo: list[Callable[[], object]] = []
        self._seen = {id(value): value for value in apart_from}  # Holding each value keeps its `id` its own.
        self._is_sharded = False
        pending: list[object] = []
        for owner in owners:
            pending += self._attributes_of(owner)
        while pending:
            value = pending.pop()
            if type(value) not in _ATOMS and id(value) not in self._seen:
                self._seen[id(value)] = value
                pending += self._save(value)

    def _attributes_of(self, owner: object) -> list[object]:
        if not isinstance(owner, nn.Module):
            return [vars(owner)]
        attributes = [vars(module) for module in owner.modules()]
        if sharded_modules(owner):
            self._is_sharded = True
            for of_module in attributes:
                self._seen.update({id(of_module.get(name)): of_module.get(name) for name in _KEPT_BY_FSDP})
        return [*attributes]

    def _save(self, value: object) -> Iterable[object]:
        """Note how to put one value back, and give the values within it."""
        if isinstance(value, dict):
            self._undo.append(partial(_refill_dict, value, dict(value)))
            return value.values()
        if isinstance(value, list | deque | set):
            self._undo.append(partial(_refill, value, list(value)))
            return value
        return ()

    def restore(self) -> None:
        for undo in self._undo:
            undo()


def _refill_dict(mapping: dict[object, object], entries: dict[object, object]) -> None:
    if not mapping and not entries:  # As most of a module's dicts of hooks are.
        return
    if list(mapping) != list(entries) or any(mapping[key] is not entries[key] for key in entries):
        mapping.clear()
        mapping.update(entries)


def _refill(container: list[object] | deque[object] | set[object], items: list[object]) -> None:
    if list(map(id, container)) == list(map(id, items)):
        return
    container.clear()
    if isinstance(container, set):
        container.update(items)
    else:
        container.extend(items)


class _SavedState(SavedContainers):
    """The same, and all that it leads to: helper objects, other modules, generators, arrays and tensors."""

    def __init__(self, owners: Iterable[object], apart_from: Iterable[object]) -> None:
        self.buffers: dict[int, Tensor] = {}  # By `id`, as are the tensors, which include them.
        self._tensors: dict[int, Tensor] = {}
        self._arrays: list[np.ndarray] = []
        self.lazy_modules: list[LazyModuleMixin] = []
        super().__init__(owners, apart_from)
        self._save_arrays()

    @property
    def other_tensors(self) -> list[Tensor]:
        tensors = [tensor for key, tensor in self._tensors.items() if key not in self.buffers]
        if self._is_sharded:
            return [tensor for tensor in tensors if not isinstance(tensor, nn.Parameter)]
        return tensors

    def _attributes_of(self, owner: object) -> list[object]:
        attributes = super()._attributes_of(owner)
        return [*attributes, owner]

    def _save(self, value: object) -> Iterable[object]:
        if isinstance(value, dict | list | deque | set | tuple):
            within = value if isinstance(value, tuple) else super()._save(value)
            return within if len(value) <= _MOST_ITEMS_SEARCHED else ()
        if isinstance(value, nn.Module):
            return self._save_module(value)
        if isinstance(value, Tensor):
            self._tensors[id(value)] = value
        elif isinstance(value, np.ndarray):
            self._arrays.append(value)
        elif isinstance(value, torch.Generator):
            self._undo.append(partial(value.set_state, value.get_state()))
        elif isinstance(value, np.random.RandomState):
            self._undo.append(partial(value.set_state, value.get_state(legacy=False)))
        elif isinstance(value, np.random.Generator):
            self._undo.append(partial(setattr, value.bit_generator, "state", value.bit_generator.state))
        elif type(value) is random.Random:
            self._undo.append(partial(value.setstate, value.getstate()))
        elif _is_helper_class(type(value)):  # type: ignore[arg-type]
            return self._save_helper(value)
        return ()

    def _save_module(self, module: nn.Module) -> list[object]:
        buffers = dict(module.named_buffers(recurse=False))
        self.buffers.update({id(buffer): buffer for buffer in buffers.values()})
        if isinstance(module, LazyModuleMixin):
            self.lazy_modules.append(module)
            self._undo.append(partial(setattr, module, "__class__", type(module)))
        if isinstance(module, torch.jit.ScriptModule):  # Its members are not among its Python attributes.
            self._undo += [partial(setattr, module, name, buffer) for name, buffer in buffers.items()]
            return [vars(module), *module.children(), *module.parameters(recurse=False)]
        return [vars(module)]

    def _save_helper(self, helper: object) -> list[object]:
        attributes = getattr(helper, "__dict__", {})
        slots = {}
        for slot in _slots_of(type(helper)):  # type: ignore[arg-type]
            with suppress(AttributeError):  # It is not set.
                slots[slot] = slot.__get__(helper)
        if any(isinstance(value, _LIVE_RESOURCES) for value in (*attributes.values(), *slots.values())):
            return []
        self._undo += [partial(slot.__set__, helper, value) for slot, value in slots.items()]
        return [attributes, *slots.values()]

    def _save_arrays(self) -> None:
        room = _MOST_ARRAY_BYTES
        for array in sorted(self._arrays, key=lambda array: array.nbytes):
            room -= array.nbytes
            if room >= 0 and array.flags.writeable and not isinstance(array, np.memmap):
                self._undo.append(partial(_refill_array, array, array.copy()))


def _refill_array(array: np.ndarray, values: np.ndarray) -> None:
    if array.shape == values.shape and array.flags.writeable:
        np.copyto(array, values)


@lru_cache(maxsize=1024)
def _is_helper_class(cls: type) -> bool:
    """Tell whether a class is one whose objects a module may keep its own state in."""
    if cls in (SimpleNamespace, argparse.Namespace):
        return True
    packages = [str(base.__module__).partition(".")[0] for base in cls.__mro__]
    if issubclass(cls, type) or packages[0] in sys.stdlib_module_names:
        return False
    return _NOT_HELPERS.isdisjoint(packages)


@lru_cache(maxsize=1024)
def _slots_of(cls: type) -> list[MemberDescriptorType]:
    members = [member for base in cls.__mro__ if "__slots__" in vars(base) for member in vars(base).values()]
    return [member for member in members if isinstance(member, MemberDescriptorType)]


@contextmanager
def keep_state(*owners: object, apart_from: Iterable[object] = ()) -> Iterator[None]:
    """Undo all that is done to the state of some modules or callbacks.

    Args:
        owners: Where the search for state starts.
        apart_from: Objects that it does not enter.
    """
    saved = _SavedState(owners, apart_from)
    with ExitStack() as stack:
        stack.callback(saved.restore)
        stack.enter_context(keep_tensors(list(saved.buffers.values()), saved.other_tensors))
        for module in saved.lazy_modules:
            initialise = module.initialize_parameters  # type: ignore[misc]
            vars(module)["initialize_parameters"] = partial(_initialise_alike, initialise)
        yield


def _initialise_alike(initialise: Callable[..., object], *args: object, **kwargs: object) -> None:
    """Give a lazy module the same weights in each of our calls, so that a replay agrees with the pass before it."""
    devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    with torch.random.fork_rng(devices):
        torch.default_generator.manual_seed(0)
        if devices:
            torch.cuda.manual_seed_all(0)
        initialise(*args, **kwargs)
