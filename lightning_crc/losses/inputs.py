"""Turning what a user passes into tensors, and checking their shapes. Nothing here reads a value from the device.

``Loss.update`` calls ``read_batches``. The rest of the package uses ``as_tensor`` for any array that a user gives.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import product
from typing import TypeGuard

import numpy as np
import torch
from torch import Tensor

Shape = tuple[int, ...]
Batch = tuple[Tensor, Tensor]
"""The model's outputs and the labels."""
ShapeCheck = Callable[[Shape, Shape], None]
"""Takes the shapes of the outputs and the labels, and raises a ``ShapeError`` if they do not suit."""

_ExampleList = Sequence[Tensor | np.ndarray]
_Examples = Tensor | _ExampleList

_AS_A_BATCH = "Give one example as a batch of one, such as `preds[None]` and `[label]`."


class ShapeError(ValueError):
    """The parts of a batch are no arrays, or their shapes do not suit the loss or each other."""


def _is_example_list(value: object) -> TypeGuard[_ExampleList]:
    """Tell a list or tuple of tensors or arrays from one of plain numbers, and from anything else."""
    return isinstance(value, list | tuple) and len(value) > 0 and isinstance(value[0], Tensor | np.ndarray)


def as_tensor(value: object, name: str, device: torch.device | None = None) -> Tensor:
    """Give a plain, detached tensor from a tensor, array or list, on ``device`` if one is given.

    ``name`` is the argument that the value came as, for error messages.
    """
    if isinstance(value, Tensor):
        tensor = _without_subclass(value)
    elif _is_example_list(value) and isinstance(value[0], Tensor):
        tensor = _stacked(value, name, value[0].device)
    else:
        tensor = _through_numpy(value, name)
    if device is None or tensor.device == device:
        return tensor.detach()
    return tensor.detach().to(device)


def _without_subclass(tensor: Tensor) -> Tensor:
    # A subclass such as MONAI's would spread to every result. One with its own dispatch has no plain data.
    if type(tensor) is not Tensor and type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__:
        return tensor.as_subclass(Tensor)
    return tensor


def _stacked(items: _ExampleList, name: str, device: torch.device) -> Tensor:
    tensors = [as_tensor(item, name, device) for item in items]
    shapes = {tuple(tensor.shape) for tensor in tensors}
    if len(shapes) > 1:
        raise ShapeError(f"The items of `{name}` must have one shape, but they have {sorted(shapes)}.")
    return torch.stack(tensors)


def _through_numpy(value: object, name: str) -> Tensor:
    try:
        array = np.asarray(value)
        # Torch takes neither negative strides, read-only memory nor a foreign byte order.
        if min(array.strides, default=0) < 0:
            array = array.copy()
        return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))
    except (TypeError, ValueError) as error:
        # Torch's TypeError only lists the types that it takes.
        detail = f" ({error})" if isinstance(error, ValueError) else " that holds something else"
        raise ShapeError(
            f"`{name}` must be a tensor or an array of numbers, but it is a {type(value).__name__}{detail}."
        ) from None


def as_scores(preds: object) -> Tensor:
    """Give model outputs as a floating-point tensor with one row for each example."""
    tensor = as_tensor(preds, "preds")
    if not tensor.is_floating_point():
        raise ValueError(
            f"`preds` must hold logits or probabilities as floats, but it is {tensor.dtype}. Pass the model's outputs "
            "before any argmax or threshold; for 8-bit score maps, pass `preds / 255` and `from_logits=False`."
        )
    if tensor.ndim == 0:
        raise ShapeError(f"`preds` must have scores for each example, but its shape is (). {_AS_A_BATCH}")
    if 0 in tensor.shape[1:]:
        raise ShapeError(f"`preds` must have scores for each example, but its shape is {tuple(tensor.shape)}.")
    return tensor


def read_batches(preds: object, target: object, check: ShapeCheck) -> list[Batch]:
    """Give the arguments of ``update`` as pairs of tensors whose shapes pass ``check``.

    That is one pair, unless a list holds examples that cannot be stacked. Then each is a batch of its own.
    """
    if not _is_example_list(preds):
        preds = as_scores(preds)
    if _is_example_list(target):
        return _read_lists(preds, target, check)
    labels = as_tensor(target, "target")
    if isinstance(preds, Tensor):
        return [_checked(preds, labels, check)]
    return _read_lists(preds, torch.atleast_1d(labels), check)


def _read_lists(preds: _Examples, target: _Examples, check: ShapeCheck) -> list[Batch]:
    """Read outputs and labels of which at least one is a list."""
    if len(preds) != len(target):
        raise ShapeError(
            f"`preds` and `target` must hold the same number of examples, but they hold {len(preds):,} and "
            f"{len(target):,}. Each item of a list is one example; for a list of batches, call `update` on each."
        )
    batch_size = len(preds) if _is_stackable(preds) and _is_stackable(target) else 1
    batches = []
    for start in range(0, len(preds), batch_size):
        rows = slice(start, start + batch_size)
        try:
            batches.append(_first_reading(preds[rows], target[rows], check))
        except ValueError as error:
            raise type(error)(f"At item {start} of the list, read as one example of a batch: {error}") from None
    return batches


def _is_stackable(items: _Examples) -> bool:
    if isinstance(items, Tensor):
        return True
    # Stacked items with a batch dimension of their own would broadcast across examples in a user's loss.
    if items[0].ndim > 1 and len(items[0]) == 1:
        return False
    kinds = {(getattr(item, "shape", None), getattr(item, "dtype", None)) for item in items}
    return len(kinds) == 1


def _first_reading(preds: _Examples, target: _Examples, check: ShapeCheck) -> Batch:
    """Stack the items, and give the first reading of them that suits the loss, or else the last one's error."""
    scores = as_scores(preds)
    labels = as_tensor(target, "target")
    *earlier, last = product(_readings(scores, given=preds), _readings(labels, given=target))
    for reading in earlier:
        with suppress(ShapeError):
            return _checked(*reading, check)
    return _checked(*last, check)


def _readings(stacked: Tensor, given: _Examples) -> list[Tensor]:
    """Give stacked items as they are, and then without a batch dimension of 1 that a list's items may each have had."""
    if isinstance(given, Tensor) or stacked.ndim <= 1:
        return [stacked]
    return [stacked, stacked.squeeze(1)]


def _checked(preds: Tensor, target: Tensor, check: ShapeCheck) -> Batch:
    if target.ndim == 0 or len(target) != len(preds):
        message = (
            "`preds` and `target` must hold the same number of examples, but their shapes are "
            f"{tuple(preds.shape)} and {tuple(target.shape)}."
        )
        if target.ndim == 0 and len(preds) == 1:
            message += f" {_AS_A_BATCH}"
        raise ShapeError(message)
    check(preds.shape, target.shape)
    return preds, target


def shape_error(preds: Shape, target: Shape, rule: str, advice: str = "") -> ShapeError:
    """Make the error that gives a broken rule, the shapes that came, and any advice."""
    return ShapeError(f"{rule}, but `preds` has shape {tuple(preds)} and `target` {tuple(target)}. {advice}".rstrip())


def size_at(shape: Shape, dim: int) -> int | None:
    """Give the size of a dimension, or None if there is no such dimension after that of the examples."""
    return shape[dim] if abs(dim) < len(shape) else None


def without_axis(shape: Shape, dim: int) -> Shape:
    """Drop a dimension, if there is one such after that of the examples."""
    if size_at(shape, dim) is None:
        return shape
    place = dim % len(shape)
    return (*shape[:place], *shape[place + 1 :])


def with_axis(shape: Shape, dim: int, size: int) -> Shape:
    """Insert a dimension, which is then the result's dimension ``dim``."""
    place = dim % (len(shape) + 1)
    return (*shape[:place], size, *shape[place:])


def without_channel(shape: Shape, dim: int = 1) -> Shape:
    """Drop a channel dimension of size 1."""
    if size_at(shape, dim) == 1:
        return without_axis(shape, dim)
    return tuple(shape)
