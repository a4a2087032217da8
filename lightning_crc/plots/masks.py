"""Predicted masks over their images."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lightning_crc.plots import canvas as style

_COLUMNS = 4
_KINDS = {"found": style.GREEN, "false discovery": style.ORANGE, "missed": style.BLUE}


def mask_overlays(
    masks: Any,
    targets: Any,
    *,
    images: Any = None,
    titles: Sequence[str] | None = None,
    ignore_index: int | None = None,
) -> tuple[Any, Any]:
    """Colour the pixels that were found, falsely flagged and missed, in one panel for each example.

    Args:
        masks: For each example, what the rule flagged: shape ``(H, W)`` or ``(1, H, W)``.
        targets: The true 0/1 masks, of the same shapes.
        images: The backgrounds, ``(C, H, W)`` or ``(H, W)``, on any scale.
        ignore_index: The value in ``targets`` of pixels to leave uncoloured.

    Returns:
        The figure and a flat array of its axes.
    """
    count = len(masks)
    if not count or any(other is not None and len(other) != count for other in (targets, images, titles)):
        raise ValueError(
            "`masks`, `targets`, `images` and `titles` must have one entry for each of 1 or more examples."
        )
    layers = [_layer(mask, target, ignore_index) for mask, target in zip(masks, targets, strict=True)]
    plt, columns = style.pyplot(), min(count, _COLUMNS)
    rows, aspect = math.ceil(count / columns), np.clip(layers[0].shape[0] / layers[0].shape[1], 0.3, 2)
    size = (2.6 * max(columns, 2), (2.6 * aspect + 0.25) * rows + 0.4)
    fig, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for ax in grid.flat:
        ax.set_axis_off()
    for index, (ax, layer) in enumerate(zip(grid.flat, layers, strict=False)):
        ax.imshow(np.full((*layer.shape[:2], 3), 0.9) if images is None else _background(images[index], layer))
        ax.imshow(layer, interpolation="nearest")
        ax.set_title("" if titles is None else style.literal(titles[index]), fontsize="small")
    keys = [plt.Rectangle((0, 0), 1, 1, color=colour) for colour in _KINDS.values()]
    fig.legend(keys, list(_KINDS), loc="outside lower center", ncols=3, frameon=False)
    return fig, grid.ravel()[:count]


def _layer(mask: Any, target: Any, ignore_index: int | None) -> np.ndarray:
    flagged, truth = (part[0] if part.shape[:-2] == (1,) else part for part in map(style.to_numpy, (mask, target)))
    if flagged.ndim != 2 or flagged.shape != truth.shape:
        raise ValueError(f"A mask and its target must both be (H, W), but they are {flagged.shape} and {truth.shape}.")
    labelled = truth != ignore_index
    if not (np.isin(flagged, (0, 1)).all() and np.isin(truth[labelled], (0, 1)).all()):
        raise ValueError(
            "`masks` and `targets` must hold 0 and 1. Pass `calibration.predict(...)`, one class at a time."
        )
    flagged, truth = (flagged == 1) & labelled, (truth == 1) & labelled
    layer = np.zeros((*flagged.shape, 4))
    for where, colour in zip((flagged & truth, flagged & ~truth, ~flagged & truth), _KINDS.values(), strict=True):
        layer[where] = (*(part / 255 for part in bytes.fromhex(colour[1:])), 0.6)
    return layer


def _background(image: Any, layer: np.ndarray) -> np.ndarray:
    """Give the image in grey, so that the overlay's colours mean one thing."""
    pixels = style.to_numpy(image).astype(float)
    grey = pixels.mean(0) if pixels.ndim == 3 else pixels
    if grey.shape != layer.shape[:2]:
        raise ValueError(f"An image must be (C, H, W) or (H, W) like its mask {layer.shape[:2]}, not {pixels.shape}.")
    finite = grey[np.isfinite(grey)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0, 1)
    return np.repeat(np.nan_to_num((grey - low) / ((high - low) or 1)).clip(0, 1)[..., None], 3, axis=-1)
