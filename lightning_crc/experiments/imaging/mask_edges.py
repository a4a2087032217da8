"""Tell the grey of a blurred edge from a grey that is a class. Masks that were resized or saved as JPEG need this."""

import numpy as np
from scipy import ndimage

_WINDOW = 5  # The side of a pixel's neighbourhood.


def has_grey_region(levels: np.ndarray, margin: int) -> bool:
    """Tell whether some flat area is more than ``margin`` from both black and white."""
    is_grey = (levels > margin) & (levels < 255 - margin)
    is_flat = ndimage.morphological_gradient(levels, size=_WINDOW) <= margin // 4
    return bool((is_grey & is_flat).any())


def is_smoothed(levels: np.ndarray, values: set[float]) -> bool:
    """Tell whether a mask, whose distinct levels are ``values``, is black and white with smoothed edges."""
    is_black_to_white = min(values) >= 0 and 223 < max(values) <= 255
    if not is_black_to_white or has_grey_region(levels, margin=0):
        return False
    light_greys = sum(127 < value < 255 for value in values)
    if max(values) == 255 and light_greys >= 3:
        return True
    # A small mask has too few greys to go by. Each must then be rare, and lie at the edge of the white.
    is_grey = (levels > 0) & (levels < 255)
    greys, counts = np.unique(levels[is_grey], return_counts=True)
    most_pixels = 4
    if len(greys) >= 3:
        most_pixels = max(most_pixels, counts.sum() / 2)
    if counts.max() > most_pixels or greys.max() <= 8:
        return False
    brightest_nearby = ndimage.maximum_filter(levels, size=_WINDOW)
    return bool((brightest_nearby[is_grey] > 127).all())
