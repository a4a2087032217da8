"""Checks of tensors and their shapes. None of them reads a value from the device."""

from collections.abc import Callable
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

Shape = tuple[int, ...]
Batch = tuple[Tensor, Tensor]
ShapeCheck = Callable[[Shape, Shape], None]


class ShapeError(ValueError):
    """The shapes of a batch do not suit the loss, or each other."""


def _lists(value: Any, kind: Any = Tensor | np.ndarray) -> bool:
    """Tell a list or tuple of tensors or arrays from one of plain numbers."""
    return isinstance(value, list | tuple) and len(value) > 0 and isinstance(value[0], kind)


def _stacked(items: Any, name: str) -> Tensor:
    tensors = [as_tensor(item, name, items[0].device) for item in items]
    if len(shapes := {tuple(tensor.shape) for tensor in tensors}) > 1:
        raise ShapeError(f"The items of `{name}` must have one shape, but they have {sorted(shapes)}.")
    return torch.stack(tensors)


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Give a plain, detached tensor from a tensor, array or list, on ``device`` if one is given."""
    if isinstance(value, Tensor):
        # A subclass such as MONAI's would spread to every result. One with its own dispatch has no plain data.
        if type(value) is not Tensor and type(value).__torch_dispatch__ is Tensor.__torch_dispatch__:
            value = value.as_subclass(Tensor)
    elif _lists(value, Tensor):
        value = _stacked(value, name)
    else:
        try:
            array = np.asarray(value)
            # Torch takes neither negative strides, read-only memory nor a foreign byte order.
            array = array.copy() if min(array.strides, default=0) < 0 else array
            value = torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"`{name}` must be a tensor or an array of numbers, but it is a {type(value).__name__} ({error})."
            ) from None
    return value.detach() if device is None or value.device == device else value.detach().to(device)


def as_scores(preds: Any) -> Tensor:
    """Give model outputs as a floating-point tensor with one row for each example."""
    tensor = as_tensor(preds, "preds")
    if not tensor.is_floating_point():
        raise ValueError(
            f"`preds` must hold logits or probabilities as floats, but it is {tensor.dtype}. Pass the model's outputs "
            "before any argmax or threshold; for 8-bit score maps, pass `preds / 255` and `from_logits=False`."
        )
    if tensor.ndim == 0 or 0 in tensor.shape[1:]:
        raise ShapeError(f"`preds` must have scores for each example, but its shape is {tuple(tensor.shape)}.")
    return tensor


def read_batches(preds: Any, target: Any, check: ShapeCheck) -> list[Batch]:
    """Give the arguments of ``update`` as pairs of tensors whose shapes pass ``check``.

    That is one pair, unless a list holds examples that cannot be stacked. Then each is a batch of its own.
    """
    listed = _lists(preds), _lists(target)
    if not any(listed):
        return [_checked(as_scores(preds), as_tensor(target, "target"), check)]
    preds = preds if listed[0] else as_scores(preds)
    target = target if listed[1] else torch.atleast_1d(as_tensor(target, "target"))
    if len(preds) != len(target):
        raise ShapeError(
            f"`preds` and `target` must hold the same number of examples, but they hold {len(preds):,} and "
            f"{len(target):,}. Each item of a list is one example; for a list of batches, call `update` on each."
        )
    step = len(preds) if _stackable(preds) and _stackable(target) else 1
    batches = []
    for start in range(0, len(preds), step):
        run = slice(start, start + step)
        try:
            batches.append(_first_reading(as_scores(preds[run]), as_tensor(target[run], "target"), listed, check))
        except ValueError as error:
            raise type(error)(f"At item {start} of the list, read as one example of a batch: {error}") from None
    return batches


def _stackable(items: Any) -> bool:
    if isinstance(items, Tensor):
        return True
    # Stacked items with a batch dimension of their own would broadcast across examples in a user's loss.
    if items[0].ndim > 1 and len(items[0]) == 1:
        return False
    return len({(getattr(item, "shape", None), getattr(item, "dtype", None)) for item in items}) == 1


def _checked(preds: Tensor, target: Tensor, check: ShapeCheck) -> Batch:
    if target.ndim == 0 or len(target) != len(preds):
        raise ShapeError(
            "`preds` and `target` must hold the same number of examples, but their shapes are "
            f"{tuple(preds.shape)} and {tuple(target.shape)}."
        )
    check(preds.shape, target.shape)
    return preds, target


def _first_reading(preds: Tensor, target: Tensor, listed: tuple[bool, bool], check: ShapeCheck) -> Batch:
    """Take stacked items as they are if that suits the loss, or else without a batch dimension of 1 of their own."""
    sides = zip((preds, target), listed, strict=True)
    *readings, last = product(*([side, side.squeeze(1)] if ours and side.ndim > 1 else [side] for side, ours in sides))
    for scores, labels in readings:
        with suppress(ShapeError):
            return _checked(scores, labels, check)
    return _checked(last[0], last[1], check)


def shape_error(preds: Shape, target: Shape, rule: str, advice: str = "") -> ShapeError:
    return ShapeError(f"{rule}, but `preds` has shape {tuple(preds)} and `target` {tuple(target)}. {advice}".rstrip())


def size_at(shape: Shape, dim: int) -> int | None:
    """Give the size of a dimension, or None if there is no such dimension after that of the examples."""
    return shape[dim] if abs(dim) < len(shape) else None


def without_axis(shape: Shape, dim: int) -> Shape:
    return shape if size_at(shape, dim) is None else (*shape[:dim], *shape[dim:][1:])


def with_axis(shape: Shape, dim: int, size: int) -> Shape:
    place = dim % (len(shape) + 1)
    return (*shape[:place], size, *shape[place:])


def without_channel(shape: Shape, dim: int = 1) -> Shape:
    """Drop a channel dimension of size 1."""
    return without_axis(shape, dim) if size_at(shape, dim) == 1 else tuple(shape)
