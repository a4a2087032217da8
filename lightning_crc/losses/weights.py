"""The weights that a user gives to examples: reading them, and refusing those for which nothing is proved.

``Loss.update`` reads a batch's weights without looking at their values, which are checked when an outcome is built.
"""

import torch
from torch import Tensor

from lightning_crc.functional.limits import widest_float
from lightning_crc.losses.inputs import as_tensor
from lightning_crc.losses.units import extreme_by


def read_weights(weight: object, examples: int, device: torch.device | None = None) -> Tensor:
    """Give a copy with one float for each example."""
    weights = as_tensor(weight, "weight")
    if weights.shape not in ((examples,), (examples, 1)):
        came = f"{len(weights):,} numbers" if weights.ndim == 1 else f"the shape {tuple(weights.shape)}"
        raise ValueError(
            f"`weight` must have one number for each of the {examples:,} examples, but it has {came}. Pixels and "
            "classes have no weights of their own: give each example one."
        )
    device = device or weights.device
    return weights.reshape(examples).to(device, widest_float(device), copy=True)


def check_weights(weights: Tensor) -> None:
    """Refuse NaN, and weights outside [0, 1]."""
    if not weights.numel():
        return
    lowest, highest = torch.stack([weights.amin(), weights.amax()]).tolist()
    if lowest >= 0 and highest <= 1:
        return
    missing = int(weights.isnan().sum())
    if missing:
        raise ValueError(f"`weight` holds {missing:,} NaN values. Give each example its weight, or leave those out.")
    raise ValueError(
        f"`weight` must lie in [0, 1], but runs from {lowest:g} to {highest:g}. No weight may be negative. Divide "
        "all by the most that any new example could have, and not by the largest in this sample."
    )


def check_one_weight_each(lowest: Tensor, highest: Tensor) -> None:
    """Refuse units whose examples differ in weight, given each unit's extremes."""
    differs = (lowest != highest).cpu()
    if not differs.any():
        return
    first = int(differs.nonzero()[0])
    raise ValueError(
        f"All examples of a unit must have one `weight`, but they differ within {int(differs.sum()):,} of "
        f"{len(differs):,} units, in one from {float(lowest[first]):g} to {float(highest[first]):g}. A unit is one "
        "observation, so let the weight depend on the unit alone."
    )


def weights_of_units(weights: Tensor, places: Tensor, count: int) -> Tensor:
    """Give the one weight of each of ``count`` units, from the weights and places of their examples."""
    highest = extreme_by(weights, places, count, "amax")
    check_one_weight_each(extreme_by(weights, places, count, "amin"), highest)
    return highest


def check_some_weight(weights: Tensor | None) -> None:
    """Refuse weights that leave no example."""
    if weights is not None and len(weights) and not weights.any():
        raise ValueError(
            "Every `weight` is zero, so no example counts. Give a weight above 0 to the examples that occur in use."
        )


def unless_all_one(weights: Tensor | None) -> Tensor | None:
    """Give None for weights of 1, whose results are then those without weights, bit for bit."""
    if weights is None or bool((weights == 1).all()):
        return None
    return weights
