"""The scores among what a model returns, for measuring and deploying alike.

A model may return a tensor, a tuple, a dict or a result object. ``measure/`` and the rules both look into it through
this file, so that the member which was calibrated is the one which is deployed.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc.exceptions import warn

Place = tuple[str | int, ...]
"""Keys and positions that lead to a tensor. Positions skip scalars, such as a loss that comes only with labels."""

NAMED: tuple[Place, ...] = (("logits",), ("out",))
"""Where Hugging Face's and torchvision's models keep their scores."""

_WHOLE_OUTPUT: Place = ()
_MAIN_HEAD = (*NAMED, (0,))  # Where one and the same head lies, as a model is told to return a dict or a tuple.
_MOST_SUGGESTIONS = 4


def _is_array(value: object) -> bool:
    return isinstance(value, Tensor | np.ndarray) and value.ndim > 0


def _is_list_of_arrays(value: object) -> bool:
    return isinstance(value, list) and len(value) > 0 and all(_is_array(item) for item in value)


def is_detections(value: object) -> bool:
    """Tell whether a value is a detector's output: a list with a dict of boxes and scores for each image."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(isinstance(image, Mapping) and "boxes" in image and "scores" in image for image in value)


def members(value: object, place: Place = _WHOLE_OUTPUT) -> dict[Place, Any]:
    """Give the tensors in a tuple, dict or result object by their places.

    A list of tensors is a member too, and so is a detector's list of dicts.
    """
    if _is_array(value):
        return {place: value}
    by_place: dict[Place, object] = {}
    if _is_list_of_arrays(value):
        by_place[place] = value
    elif isinstance(value, list | tuple) and is_detections(value):
        by_place[place] = list(value)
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
        return enumerate(value[index] for index in _counted_indices(value))
    if is_outermost and not isinstance(value, Tensor):
        attributes = {"logits": getattr(value, "logits", None)}  # It may be a property.
        return (attributes | getattr(value, "__dict__", {})).items()
    return ()


def _counted_indices(items: list | tuple) -> list[int]:
    """List the indices of the items that have a position in a ``Place``."""
    return [index for index, item in enumerate(items) if _is_array(item) or isinstance(item, Mapping | list | tuple)]


def members_under(output: object, key: str | int) -> dict[Place, Any]:
    """Give the members of what a user reaches as ``output[key]`` or ``output.key``, by their places in ``output``."""
    if isinstance(key, int):
        return _members_at_index(output, key)
    if isinstance(output, Mapping) and key in output:
        return members(output[key], (key,))
    if isinstance(output, Tensor | np.ndarray):
        return {}
    return members(getattr(output, key, None), (key,))


def _members_at_index(output: object, index: int) -> dict[Place, Any]:
    keys: list[str | int | None] = []
    if isinstance(output, Mapping) and index in output:
        return members(output[index], (index,))
    if isinstance(output, Mapping) and hasattr(output, "to_tuple"):  # Hugging Face's outputs take an index too.
        keys = list(output)
    elif isinstance(output, tuple) and hasattr(output, "_fields"):
        keys = list(output._fields)
    elif isinstance(output, list | tuple):
        counted = _counted_indices(output)
        keys = [counted.index(own) if own in counted else None for own in range(len(output))]
    if not -len(keys) <= index < len(keys):
        return {}
    return {place: member for place, member in members(output).items() if place[:1] == (keys[index],)}


def key_of(output: object, place: Place) -> str | int:
    """Give the key or index by which a user reaches the part of ``output`` that holds ``place``."""
    key = place[0]
    if isinstance(key, int) and isinstance(output, list | tuple):
        return _counted_indices(output)[key]
    return key


def is_float(member: Tensor | NDArray | list) -> bool:
    """Tell whether a member could hold scores. A list goes by its first item."""
    if isinstance(member, list):
        return is_detections(member) or is_float(member[0])
    if isinstance(member, Tensor):
        return member.is_floating_point()
    return member.dtype.kind == "f"


def show_place(name: str, place: Place) -> str:
    """Write a place as the code that reaches it, such as ``outputs['heads'][0]``."""
    return name + "".join(f"[{key!r}]" for key in place)


def scores_in(output: object, place: Place | None) -> Any:
    """Give the member at ``place``. Where none is recorded, give ``logits``, ``out`` or the only float tensor."""
    by_place = members(output)
    if place and place not in by_place and isinstance(place[0], str):
        by_place |= members_under(output, place[0])  # It may be a property.
    for preferred in (place, _WHOLE_OUTPUT):
        if preferred in by_place:
            return by_place[preferred]
    float_places = [candidate for candidate, member in by_place.items() if is_float(member)]
    likely = [candidate for candidate in NAMED if candidate in by_place][:1] or float_places
    if not likely or (len(likely) > 1 and isinstance(output, list)):
        return output  # Plain numbers, or something that the caller refuses.
    if place:
        _check_stand_in(output, place, likely, float_places)
    elif len(likely) > 1:
        raise ValueError(
            f"Cannot tell which member of the model's {type(output).__name__} holds the scores. Pass "
            f"{_choices(likely)}, or for `wrap`, such as `scores=lambda model, x: {show_place('model(x)', likely[0])}`."
            f" A callback and `calibrate_model` take the head as, for example, `output={key_of(output, likely[0])!r}`."
        )
    return by_place[likely[0]]


def _check_stand_in(output: object, recorded: Place, likely: list[Place], float_places: list[Place]) -> None:
    """Refuse an output that lacks the recorded head, or warn where it has one that may be that head by another name."""
    is_alone = len(float_places) <= 1
    is_main_head = len(likely) == 1 and recorded in _MAIN_HEAD and likely[0] in _MAIN_HEAD
    if is_alone and is_main_head:
        return
    problem = (
        f"This rule was calibrated on `{show_place('outputs', recorded)}`, which the {type(output).__name__} lacks."
    )
    fix = "Pass the scores of the calibrated head alone, or for `wrap`, a function that gives them as `scores=`."
    if not (is_alone or is_main_head):
        raise ValueError(f"{problem} It has {_choices(float_places)}. {fix}")
    warn(f"{problem} It is applied to {_choices(likely)}, and does not hold if that is another head. {fix}")


def _choices(places: list[Place]) -> str:
    return " or ".join(f"`{show_place('outputs', place)}`" for place in places[:_MOST_SUGGESTIONS])
