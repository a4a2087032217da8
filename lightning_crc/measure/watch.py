"""Seeing the calls that a step makes of its model, as they happen.

A validation step seldom returns its scores, so the rest of ``measure/`` looks for them in what ``CallRecorder`` saw.
The callbacks also use ``MethodPatch`` to stand in front of a strategy's methods.
"""

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial, reduce
from types import MethodType
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn
from torch.jit import ScriptModule
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.utils._pytree import tree_map, tree_map_only
from torchmetrics import Metric

from lightning_crc.calibration.outputs import members

T = TypeVar("T")

WHOLE_MODEL = ""
"""The name of the model itself among its modules, as in ``named_modules``."""

_COMPILE_MARKS = ("_orig_mod", "_compiler_ctx", "_compiled_call_impl")


def copied(value: T) -> T:
    """Copy the tensors in tuples, lists and dicts, which a step may go on to change in place."""
    return tree_map_only(Tensor, lambda tensor: tensor.detach().clone(), value)


def snapshot(batch: T) -> T:
    """Copy a batch whole, with any objects in it that allow it."""
    return tree_map(_copy_if_possible, batch)


def _copy_if_possible(leaf: object) -> object:
    try:
        if isinstance(leaf, Tensor):
            return leaf.detach().clone()
        return copy.deepcopy(leaf)
    except Exception:  # A user's object, such as an open file, may refuse in any way.
        return leaf


class MethodPatch:
    """Stand in front of one object's method until ``remove``. Unlike a hook, it also sees ``self.forward(x)``.

    Args:
        owner: The object. Its class is left alone.
        name: The method's.
        around: Called in the method's place, as ``around(method, args, kwargs)``.
    """

    def __init__(self, owner: object, name: str, around: Callable[..., object]) -> None:
        self._attributes = vars(owner)
        self._name = name
        self._covered = self._attributes.get(name)  # Another patch, or a method that the user set on the instance.
        self._active = True
        method = getattr(owner, name)

        # A compiled step would be compiled again for each new callable object or partial, but not for a closure.
        def stand_in(instance: object, /, *args: object, **kwargs: object) -> object:
            if instance is not owner:  # A deep copy that the step made.
                return getattr(type(instance), name)(instance, *args, **kwargs)
            if self._active:
                return around(method, args, kwargs)
            return method(*args, **kwargs)

        # Lightning reads a step's signature through one level of `__wrapped__`, and pickle goes by the name.
        wrapped = getattr(method, "__wrapped__", method)
        vars(stand_in).update(__wrapped__=getattr(wrapped, "__func__", wrapped), method_patch=self)
        stand_in.__name__ = name
        self._attributes[name] = MethodType(stand_in, owner)

    def remove(self) -> None:
        """Stop intercepting calls.

        Several callbacks may patch one method, and need not remove their patches in the reverse order. One that lies
        under an active patch passes calls through until that is removed too.
        """
        self._active = False
        outermost = self._outermost_patch()
        while isinstance(outermost, MethodPatch) and not outermost._active:
            del self._attributes[self._name]
            if outermost._covered is not None:
                self._attributes[self._name] = outermost._covered
            outermost = self._outermost_patch()

    def _outermost_patch(self) -> "MethodPatch | None":
        return getattr(self._attributes.get(self._name), "method_patch", None)


class Call(NamedTuple):
    """One call of a module's ``forward``."""

    module: str  # Its name in the model, or `WHOLE_MODEL`.
    args: tuple[object, ...]
    kwargs: dict[str, object]
    output: Any


def is_compiled(module: nn.Module) -> bool:
    """Recognise a module that went through ``torch.compile``, ``Module.compile`` or Lightning's form of either."""
    return any(getattr(module, mark, None) is not None for mark in _COMPILE_MARKS)


def has_weights(module: nn.Module) -> bool:
    """Tell whether a module could be a network. A metric is none, even with a network inside it."""
    if isinstance(module, Metric):
        return False
    return any(True for _ in module.parameters())


def submodule(model: nn.Module, name: str) -> nn.Module:
    """Give a module by its name in the model. A scripted model refuses ``get_submodule``."""
    return reduce(getattr, filter(None, name.split(".")), model)


def networks(model: nn.Module) -> list[str]:
    """Name the submodules with weights that a step could call. The inside of a compiled or scripted one is left out."""
    if isinstance(model, ScriptModule):
        return []
    submodules = {name: module for name, module in model.named_modules() if name != WHOLE_MODEL}
    closed = tuple(f"{name}." for name, module in submodules.items() if _is_closed(module))
    names = [name for name, module in submodules.items() if _is_network(module) and not name.startswith(closed)]
    if is_compiled(model):
        return [name for name in names if "." not in name]
    return names


def _is_closed(module: nn.Module) -> bool:
    return is_compiled(module) or isinstance(module, ScriptModule)


def _is_network(module: nn.Module) -> bool:
    return has_weights(module) and hasattr(module, "forward")  # A scripted module may have only other methods.


class Follower(Protocol):
    """Follows what a step does with the outputs of the recorded calls."""

    def paused(self) -> AbstractContextManager[object]:
        """Enclose a call."""

    def follow(self, module: str, inputs: object, output: object) -> None:
        """Take note of its output."""


class CallRecorder:
    """Record the calls of some modules. Within a compiled step, all that it does can be traced.

    Args:
        model: The model that holds them.
        names: Their names in it.
        most: How many calls of each to keep.
        thorough: Whether also to copy the calls' inputs, and to notice networks outside the model.
        nested: Whether to record a call that is made inside another recorded one.
        follower: Is given the output of each recorded call.
        sets_losses_aside: Whether a call that gives no scores is neither counted nor among ``calls``.

    Attributes:
        calls: The first ``most`` of each module, in the order in which they ended.
        counts: How many each had in all.
        loss_calls: Those that were set aside, without their outputs.
        outside_networks: The class names of networks that were called and are no part of the model.
    """

    def __init__(
        self,
        model: nn.Module,
        names: Iterable[str],
        *,
        most: int = 2,
        thorough: bool = False,
        nested: bool = False,
        follower: Follower | None = None,
        sets_losses_aside: bool = False,
    ) -> None:
        self._model = model
        self._names = names
        self._most = most
        self._thorough = thorough
        self._nested = nested
        self._follower = follower
        self._sets_losses_aside = sets_losses_aside
        self._paused = False
        self.calls: list[Call] = []
        self.loss_calls: list[Call] = []
        self.counts: dict[str, int] = dict.fromkeys(names, 0)
        self.outside_networks: Counter[str] = Counter()

    def of(self, name: str | None) -> list[Call]:
        """Give the kept calls of one module."""
        return [call for call in self.calls if call.module == name]

    @contextmanager
    def active(self) -> Iterator[None]:
        """Record for the length of the block, and leave the model as it was."""
        with ExitStack() as stack:
            for name in self._names:
                patch = MethodPatch(submodule(self._model, name), "forward", self._recorder_for(name))
                stack.callback(patch.remove)
            if self._thorough and not any(is_compiled(module) for module in self._model.modules()):
                model_ids = {id(module) for module in self._model.modules()}
                stack.enter_context(register_module_forward_pre_hook(partial(self._count_if_outside, model_ids)))
            yield

    def _count_if_outside(self, model_ids: set[int], module: nn.Module, args: object) -> None:
        if id(module) not in model_ids and has_weights(module):
            self.outside_networks[type(module).__name__] += 1

    def _recorder_for(self, name: str) -> Callable[..., object]:
        # A closure, since a compiled step would be compiled again for each new partial.
        return lambda forward, args, kwargs: self._record_and_follow(name, forward, args, kwargs)

    def _record_and_follow(
        self, name: str, forward: Callable[..., object], args: tuple[object, ...], kwargs: dict[str, object]
    ) -> object:
        if self._follower is None or self._paused or torch.compiler.is_compiling():
            return self._record(name, forward, args, kwargs)
        with self._follower.paused():
            output = self._record(name, forward, args, kwargs)
            self._follower.follow(name, (args, kwargs), output)
        return output

    def _record(
        self, name: str, forward: Callable[..., object], args: tuple[object, ...], kwargs: dict[str, object]
    ) -> object:
        if self._paused:
            return forward(*args, **kwargs)
        self.counts[name] += 1
        is_kept = self.counts[name] <= self._most
        inputs = (args, kwargs)
        if is_kept and self._thorough:
            inputs = copied(inputs)
        self._paused = not self._nested
        try:
            output = forward(*args, **kwargs)
        finally:
            self._paused = False
        kept_args, kept_kwargs = inputs
        if self._sets_losses_aside and not members(output):
            self.counts[name] -= 1
            self.loss_calls.append(Call(name, kept_args, kept_kwargs, None))
        elif is_kept:
            self.calls.append(Call(name, kept_args, kept_kwargs, copied(output)))
        return output
