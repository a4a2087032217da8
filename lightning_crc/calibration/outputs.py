"""The scores among what a model returns, for measuring and deploying alike."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

Place = tuple[str | int, ...]
"""Keys and positions that lead to a tensor. Positions skip scalars, such as a loss that comes only with labels."""

NAMED: tuple[Place, ...] = (("logits",), ("out",))


def _is_array(value: Any) -> bool:
    return isinstance(value, Tensor | np.ndarray) and value.ndim > 0


def members(value: Any, place: Place = ()) -> dict[Place, Any]:
    """Give the tensors in a tuple, dict or result object by their places. A list of tensors is a member too."""
    if _is_array(value):
        return {place: value}
    items: Iterable[tuple[Any, Any]] = ()
    if isinstance(value, Mapping):
        items = ((key, item) for key, item in value.items() if isinstance(key, str | int))
    elif isinstance(value, tuple) and hasattr(value, "_fields"):
        items = zip(value._fields, value, strict=True)
    elif isinstance(value, list | tuple):
        items = enumerate(item for item in value if _is_array(item) or isinstance(item, Mapping | list | tuple))
    elif not place and not isinstance(value, Tensor):
        items = ({"logits": getattr(value, "logits", None)} | getattr(value, "__dict__", {})).items()
    found = {place: value} if isinstance(value, list) and value and all(map(_is_array, value)) else {}
    for key, item in items:
        found |= members(item, (*place, key))
    return found


def is_float(member: Any) -> bool:
    first = member[0] if isinstance(member, list) else member
    return first.is_floating_point() if isinstance(first, Tensor) else first.dtype.kind == "f"


def show_place(name: str, place: Place) -> str:
    return name + "".join(f"[{key!r}]" for key in place)


def scores_in(output: Any, place: Place | None) -> Any:
    """Give the member at ``place``, or else ``logits``, ``out`` or the only float tensor."""
    found = members(output)
    for known in (place, *NAMED, ()):
        if known in found:
            return found[known]
    floats = [where for where, member in found.items() if is_float(member)]
    if len(floats) == 1:
        return found[floats[0]]
    if not floats or isinstance(output, list):
        return output  # Plain numbers, or something that the caller refuses.
    choices = " or ".join(f"`{show_place('outputs', where)}`" for where in floats[:4])
    raise ValueError(
        f"Cannot tell which member of the model's {type(output).__name__} holds the scores. Pass {choices}, or for "
        f"`wrap`, such as `scores=lambda model, x: {show_place('model(x)', floats[0])}`."
    )
