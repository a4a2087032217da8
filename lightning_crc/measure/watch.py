"""Seeing the calls that a step makes of its model, as they happen."""

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from types import MethodType
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.utils._pytree import tree_map, tree_map_only
from torchmetrics import Metric


def copied(value: Any) -> Any:
    """Copy the tensors in tuples, lists and dicts, which a step may go on to change in place."""
    return tree_map_only(Tensor, lambda tensor: tensor.detach().clone(), value)


def snapshot(batch: Any) -> Any:
    """Copy a batch whole, with any objects in it that allow it."""

    def duplicate(leaf: Any) -> Any:
        try:
            return leaf.detach().clone() if isinstance(leaf, Tensor) else copy.deepcopy(leaf)
        except Exception:
            return leaf

    return tree_map(duplicate, batch)


class MethodPatch:
    """Stand in front of one object's method until ``remove``. Unlike a hook, it also sees ``self.forward(x)``."""

    def __init__(self, owner: Any, name: str, around: Callable[..., Any]) -> None:
        self._attributes, self._name = vars(owner), name
        inner, self._hidden, self._active = getattr(owner, name), vars(owner).get(name), True

        # A compiled step would be compiled again for each new callable object or partial, but not for a closure.
        def stand_in(this: Any, /, *args: Any, **kwargs: Any) -> Any:
            if this is not owner:  # A deep copy that the step made.
                return getattr(type(this), name)(this, *args, **kwargs)
            return around(inner, args, kwargs) if self._active else inner(*args, **kwargs)

        # Lightning reads a step's signature through one level of `__wrapped__`, and pickle goes by the name.
        wrapped = getattr(inner, "__wrapped__", inner)
        vars(stand_in).update(__wrapped__=getattr(wrapped, "__func__", wrapped), shadow=self)
        stand_in.__name__ = name
        self._attributes[name] = MethodType(stand_in, owner)

    def remove(self) -> None:
        # Several callbacks may each have one, and need not remove them in the reverse order.
        self._active = False
        while (
            isinstance(top := getattr(self._attributes.get(self._name), "shadow", None), MethodPatch)
            and not top._active
        ):
            del self._attributes[self._name]
            if top._hidden is not None:
                self._attributes[self._name] = top._hidden


class Call(NamedTuple):
    module: str  # Its name in the model, which itself is "".
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    output: Any


def is_compiled(module: nn.Module) -> bool:
    marks = (getattr(module, name, None) for name in ("_orig_mod", "_compiler_ctx", "_compiled_call_impl"))
    return any(mark is not None for mark in marks)


def has_weights(module: nn.Module) -> bool:
    return not isinstance(module, Metric) and next(module.parameters(), None) is not None


def networks(model: nn.Module) -> list[str]:
    """Name the submodules with weights that a step could call. The inside of a compiled one is left alone."""
    modules = dict(model.named_modules())
    closed = tuple(f"{name}." for name, module in modules.items() if name and is_compiled(module))
    names = [name for name, module in modules.items() if name and has_weights(module) and not name.startswith(closed)]
    return [name for name in names if "." not in name or not is_compiled(model)]


class CallRecorder:
    """Record the calls of some modules. Within a compiled step, all that it does can be traced.

    Attributes:
        calls: The first few of each module. Those made inside another are left out, unless ``nested``.
        counts: How many each had in all.
        outside_networks: The class names of networks that were called and are no part of the model.
    """

    def __init__(
        self, model: nn.Module, names: Iterable[str], *, most: int = 2, thorough: bool = False, nested: bool = False
    ) -> None:
        self._model, self._names, self._most, self._thorough, self._nested = model, names, most, thorough, nested
        self.calls: list[Call] = []
        self.counts: dict[str, int] = dict.fromkeys(names, 0)
        self.outside_networks: Counter[str] = Counter()
        self._inside = False

    def of(self, name: str | None) -> list[Call]:
        return [call for call in self.calls if call.module == name]

    @contextmanager
    def active(self) -> Iterator[None]:
        with ExitStack() as stack:
            for name in self._names:
                stack.callback(MethodPatch(self._model.get_submodule(name), "forward", self._recorder(name)).remove)
            if self._thorough and not any(map(is_compiled, self._model.modules())):
                own = set(map(id, self._model.modules()))
                stack.enter_context(register_module_forward_pre_hook(partial(self._notice, own)))
            yield

    def _notice(self, own: set[int], module: nn.Module, args: Any) -> None:
        if id(module) not in own and has_weights(module):
            self.outside_networks[type(module).__name__] += 1

    def _recorder(self, name: str) -> Callable[..., Any]:
        return lambda forward, args, kwargs: self._record(name, forward, args, kwargs)

    def _record(self, name: str, forward: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if self._inside:
            return forward(*args, **kwargs)
        self.counts[name] += 1
        kept = self.counts[name] <= self._most
        inputs = copied((args, kwargs)) if kept and self._thorough else (args, kwargs)
        self._inside = not self._nested
        try:
            output = forward(*args, **kwargs)
        finally:
            self._inside = False
        if kept:
            self.calls.append(Call(name, inputs[0], inputs[1], copied(output)))
        return output
