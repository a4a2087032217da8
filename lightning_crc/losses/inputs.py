"""Checks of tensors and their shapes. None of them reads a value from the device."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Detach a tensor, or make one from an array or list, on ``device`` if one is given."""
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
            # Torch takes neither negative strides, read-only memory nor a foreign byte order.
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
        raise ValueError(f"`preds` must have scores for each example, but its shape is {tuple(tensor.shape)}.")
    return tensor


def shape_error(preds: Tensor, target: Tensor, rule: str) -> ValueError:
    return ValueError(f"{rule}, but `preds` has shape {tuple(preds.shape)} and `target` {tuple(target.shape)}.")


def without_channel(shape: torch.Size) -> tuple[int, ...]:
    """Drop a channel dimension of size 1."""
    return (shape[0], *shape[2:]) if len(shape) > 1 and shape[1] == 1 else tuple(shape)
