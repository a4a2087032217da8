"""Predicted masks over their images."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from lightning_crc.drawing.canvas import BLUE, GREEN, ORANGE, literal, pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Pictures = Tensor | NDArray | Sequence[Tensor | ArrayLike]
"""A batch, or a list of examples that may differ in size."""

_MOST_COLUMNS = 4
_PANEL_INCHES = 2.6
_OPACITY = 0.6
_COLOURS = {"found": GREEN, "false discovery": ORANGE, "missed": BLUE}


def mask_overlays(
    masks: Pictures,
    targets: Pictures,
    *,
    images: Pictures | None = None,
    titles: Sequence[str] | None = None,
    ignore_index: int | None = None,
) -> tuple[Figure, NDArray]:
    """Colour the pixels that were found, falsely flagged and missed, in one panel for each example.

    Args:
        masks: For each example, what the rule flagged: shape ``(H, W)`` or ``(1, H, W)``.
        targets: The true 0/1 masks, of the same shapes.
        images: The backgrounds, ``(C, H, W)`` or ``(H, W)``, on any scale.
        titles: A title for each panel.
        ignore_index: The value in ``targets`` of pixels to leave uncoloured.

    Returns:
        The figure and a flat array of its axes.

    Examples:
        >>> from lightning_crc.plots import mask_overlays
        >>> figure, axes = mask_overlays([[[1, 1], [0, 0]]], [[[1, 0], [1, 0]]], titles=["case 7"])
        >>> [ax.get_title() for ax in axes]
        ['case 7']
    """
    lengths = {len(part) for part in (masks, targets, images, titles) if part is not None}
    if not len(masks) or len(lengths) > 1:
        raise ValueError(
            "`masks`, `targets`, `images` and `titles` must have one entry for each of 1 or more examples."
        )
    if titles is None:
        titles = [""] * len(masks)
    overlays = [_overlay(mask, target, ignore_index) for mask, target in zip(masks, targets, strict=True)]
    figure, axes = _panels(len(overlays), overlays[0].shape[0] / overlays[0].shape[1])
    for index, (ax, overlay) in enumerate(zip(axes, overlays, strict=True)):
        if images is None:
            ax.imshow(np.full((*overlay.shape[:2], 3), 0.9))
        else:
            ax.imshow(_background(images[index], overlay.shape[:2]))
        ax.imshow(overlay, interpolation="nearest")
        ax.set_title(literal(titles[index]), fontsize="small")
    keys = [pyplot().Rectangle((0, 0), 1, 1, color=colour) for colour in _COLOURS.values()]
    figure.legend(keys, list(_COLOURS), loc="outside lower center", ncols=3, frameon=False)
    return figure, axes


def _panels(count: int, aspect: float) -> tuple[Figure, NDArray]:
    """Give a figure and ``count`` bare axes, for pictures of this height over width, with room for a legend."""
    columns = min(count, _MOST_COLUMNS)
    rows = math.ceil(count / columns)
    width = _PANEL_INCHES * max(columns, 2)
    height = (_PANEL_INCHES * np.clip(aspect, 0.3, 2) + 0.25) * rows + 0.4
    figure, grid = pyplot().subplots(rows, columns, figsize=(width, height), layout="constrained", squeeze=False)
    for ax in grid.flat:
        ax.set_axis_off()
    return figure, grid.ravel()[:count]


def _overlay(mask: object, target: object, ignore_index: int | None) -> NDArray:
    """Give an RGBA picture of shape ``(H, W, 4)``, which is clear at true negatives and ignored pixels."""
    flagged = _without_channel(_to_numpy(mask))
    truth = _without_channel(_to_numpy(target))
    if flagged.ndim != 2 or flagged.shape != truth.shape:
        raise ValueError(f"A mask and its target must both be (H, W), but they are {flagged.shape} and {truth.shape}.")
    labelled = truth != ignore_index
    if not (np.isin(flagged, (0, 1)).all() and np.isin(truth[labelled], (0, 1)).all()):
        raise ValueError(
            "`masks` and `targets` must hold 0 and 1. Pass `calibration.predict(...)`, one class at a time."
        )
    flagged = (flagged == 1) & labelled
    truth = (truth == 1) & labelled
    overlay = np.zeros((*flagged.shape, 4))
    overlay[flagged & truth] = _rgba(_COLOURS["found"])
    overlay[flagged & ~truth] = _rgba(_COLOURS["false discovery"])
    overlay[~flagged & truth] = _rgba(_COLOURS["missed"])
    return overlay


def _background(image: object, shape: tuple[int, ...]) -> NDArray:
    """Give the image in grey, so that the overlay's colours mean one thing."""
    pixels = _to_numpy(image).astype(float)
    grey = pixels.mean(0) if pixels.ndim == 3 else pixels
    if grey.shape != shape:
        raise ValueError(f"An image must be (C, H, W) or (H, W) like its mask {shape}, not {pixels.shape}.")
    finite = grey[np.isfinite(grey)]
    if len(finite):
        grey = (grey - finite.min()) / ((finite.max() - finite.min()) or 1)
    return np.repeat(np.nan_to_num(grey).clip(0, 1)[..., None], 3, axis=-1)


def _rgba(hex_colour: str) -> list[float]:
    red, green, blue = bytes.fromhex(hex_colour.removeprefix("#"))
    return [red / 255, green / 255, blue / 255, _OPACITY]


def _without_channel(mask: NDArray) -> NDArray:
    if mask.shape[:-2] == (1,):
        return mask[0]
    return mask


def _to_numpy(values: object) -> NDArray:
    if not isinstance(values, Tensor):
        return np.asarray(values)
    if values.dtype == torch.bfloat16:  # NumPy has no such type.
        values = values.float()
    return values.detach().cpu().numpy()
