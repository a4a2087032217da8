"""The scores among what a model returns, for measuring and deploying alike.

A model may return a tensor, a tuple, a dict or a result object. ``measure/`` and the rules both look into it through
this file, so that the member which was calibrated is the one which is deployed.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Place = tuple[str | int, ...]
"""Keys and positions that lead to a tensor. Positions skip scalars, such as a loss that comes only with labels."""

NAMED: tuple[Place, ...] = (("logits",), ("out",))
"""Where Hugging Face's and torchvision's models keep their scores."""

_WHOLE_OUTPUT: Place = ()
_MOST_SUGGESTIONS = 4


def _is_array(value: object) -> bool:
    return isinstance(value, Tensor | np.ndarray) and value.ndim > 0


def _is_list_of_arrays(value: object) -> bool:
    return isinstance(value, list) and len(value) > 0 and all(_is_array(item) for item in value)


def members(value: object, place: Place = _WHOLE_OUTPUT) -> dict[Place, Any]:
    """Give the tensors in a tuple, dict or result object by their places. A list of tensors is a member too."""
    if _is_array(value):
        return {place: value}
    by_place: dict[Place, object] = {}
    if _is_list_of_arrays(value):
        by_place[place] = value
    for key, child in _children(value, is_outermost=place == _WHOLE_OUTPUT):
        by_place |= members(child, (*place, key))
    return by_place


def _children(value: object, *, is_outermost: bool) -> Iterable[tuple[str | int, object]]:
    """Give what lies directly within a value, by key or position. Only the outermost object's attributes count."""
    if isinstance(value, Mapping):
        return [(key, item) for key, item in value.items() if isinstance(key, str | int)]
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return zip(value._fields, value, strict=True)
    if isinstance(value, list | tuple):
        return enumerate(item for item in value if _is_array(item) or isinstance(item, Mapping | list | tuple))
    if is_outermost and not isinstance(value, Tensor):
        attributes = {"logits": getattr(value, "logits", None)}  # It may be a property.
        return (attributes | getattr(value, "__dict__", {})).items()
    return ()


def is_float(member: Tensor | NDArray | list) -> bool:
    """Tell whether a member could hold scores. A list goes by its first item."""
    if isinstance(member, list):
        return is_float(member[0])
    if isinstance(member, Tensor):
        return member.is_floating_point()
    return member.dtype.kind == "f"


def show_place(name: str, place: Place) -> str:
    """Write a place as the code that reaches it, such as ``outputs['heads'][0]``."""
    return name + "".join(f"[{key!r}]" for key in place)


def scores_in(output: object, place: Place | None) -> Any:
    """Give the member at ``place``, or else ``logits``, ``out`` or the only float tensor."""
    by_place = members(output)
    for preferred in (place, *NAMED, _WHOLE_OUTPUT):
        if preferred in by_place:
            return by_place[preferred]
    float_places = [candidate for candidate, member in by_place.items() if is_float(member)]
    if len(float_places) == 1:
        return by_place[float_places[0]]
    if not float_places or isinstance(output, list):
        return output  # Plain numbers, or something that the caller refuses.
    choices = " or ".join(f"`{show_place('outputs', candidate)}`" for candidate in float_places[:_MOST_SUGGESTIONS])
    raise ValueError(
        f"Cannot tell which member of the model's {type(output).__name__} holds the scores. Pass {choices}, or for "
        f"`wrap`, such as `scores=lambda model, x: {show_place('model(x)', float_places[0])}`."
    )
