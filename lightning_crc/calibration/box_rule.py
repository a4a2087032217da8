"""Applying stored cuts to a detector's outputs: the module behind ``predict`` and ``wrap`` for ``task="detection"``.

Users pickle it with a wrapped model, so its name and attributes are fixed.
"""

import copy
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_crc.calibration.box_keys import per_box_keys
from lightning_crc.calibration.outputs import Place, is_detections, members
from lightning_crc.functional.grid import Scale
from lightning_crc.functional.limits import ROUNDING
from lightning_crc.functional.scores import flag
from lightning_crc.losses.inputs import as_tensor

Detections = Sequence[Mapping[str, Any]]
"""A dict for each image, with its boxes, their scores and labels, and anything else."""


def detections_in(output: object, place: Place | None) -> Detections:
    """Give the list of dicts at ``place``, or else the only one, as in the pair that a scripted detector returns."""
    if isinstance(output, list | tuple) and not output:
        return []
    found = {at: member for at, member in members(output).items() if is_detections(member)}
    if place is not None and place in found:
        return found[place]
    if len(found) == 1:
        return next(iter(found.values()))
    raise ValueError(
        "This rule takes one list with a dict of boxes, scores and labels for each image, but it was given a "
        f"{type(output).__name__} with {len(found)} such lists. Put a single image's dict in a list. Run a torchvision "
        "detector in evaluation mode. Post-process any other's outputs, for `wrap` in a function given as `scores=`."
    )


class BoxRule(nn.Module):
    """Keep the boxes whose score, in float32, is above the cut.

    Attributes:
        scale: That of the scores and the cuts.
        cuts: One in all, or one for each label. They are Python floats, so that ``half()`` cannot round them.
        num_classes: The number of labels, where the loss was told it.
    """

    def __init__(self, scale: Scale, cuts: tuple[float, ...], num_classes: int | None) -> None:
        super().__init__()
        self.scale = scale
        self.cuts = cuts
        self.num_classes = num_classes

    def forward(self, detections: Detections) -> list[dict[str, Any]]:
        """Give new dicts with the kept boxes. Each value that has an entry for every box follows them."""
        per_box = per_box_keys(detections)
        results = []
        for image in detections:
            is_kept = self.keeps(image)
            result = dict(image)
            for key in per_box.intersection(image):
                result[key] = _kept_entries(image[key], is_kept)
            results.append(result)
        return results

    def keeps(self, image: Mapping[str, Any]) -> Tensor:
        """Tell for each box of an image whether it is kept."""
        scores = as_tensor(image["scores"], "scores").reshape(-1).float()
        if self.scale == "probability":
            scores = scores.clamp(0.0, 1.0)
        cuts = torch.tensor(self.cuts, dtype=torch.float32, device=scores.device)
        if len(self.cuts) > 1:
            cuts = cuts[as_tensor(image["labels"], "labels", scores.device).reshape(-1).long()]
        return flag(scores, cuts)

    def check_values(self, detections: Detections) -> None:
        """Refuse NaN, scores on another scale, and labels that have no threshold. This reads from the device."""
        if not detections:
            return
        scores = _on_host(detections, "scores")
        if np.isnan(scores).any():
            raise ValueError(f"The scores hold {np.isnan(scores).sum():,} NaN values. Check the model and its inputs.")
        if self.scale == "probability" and ((scores < -ROUNDING) | (scores > 1 + ROUNDING)).any():
            raise ValueError(
                f"This rule was calibrated on probabilities, but the scores run from {scores.min():g} to "
                f"{scores.max():g}. Post-process the boxes as in calibration."
            )
        if self.num_classes is None:
            return
        labels = _on_host(detections, "labels")
        unknown = labels[~np.isin(labels, np.arange(self.num_classes))]
        if len(unknown):
            raise ValueError(
                f"This rule has the labels 0 to {self.num_classes - 1}, but {len(unknown):,} boxes have others, such "
                f"as {unknown[0]:g}. Number the classes as in calibration."
            )


def _on_host(detections: Detections, key: str) -> np.ndarray:
    """Join the numbers of all images, of which there must be one for each box."""
    columns = []
    for index, image in enumerate(detections):
        column = as_tensor(image.get(key, []), key).cpu().double().reshape(-1)
        if len(column) != len(image["boxes"]):
            raise ValueError(
                f"Image {index} has {len(image['boxes']):,} boxes, but {len(column):,} {key}. Give one for each box."
            )
        columns.append(column)
    return torch.cat(columns).numpy()


def _kept_entries(value: Tensor | np.ndarray | list | tuple, is_kept: Tensor) -> object:
    if isinstance(value, np.ndarray):
        return value[is_kept.cpu().numpy()]
    if not isinstance(value, Tensor):
        return type(value)(compress(value, is_kept.tolist()))
    kept = value[is_kept.to(value.device)]
    if type(kept) is not type(value):  # Indexing turns torchvision's `BoundingBoxes` and `Mask` into plain tensors.
        kept = kept.as_subclass(type(value))
        vars(kept).update(copy.copy(vars(value)))
    return kept
