"""Telling which values in a detector's dicts belong to its boxes, so that ``BoxRule`` keeps them in step.

Such a value has an entry for each box, in every image. Where the images differ in their number of boxes, that settles
it. Where they do not, the length may be chance, as that of a height and a width beside two boxes, and the name decides.
"""

import re
from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np
from torch import Tensor

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_BOX_WORDS = {"box", "boxes", "bbox", "bboxes"}
_IMAGE_WORDS = {"image", "img", "imgsz"}
# Anything can have a size or a file, as in `lesion_size` and `mask_path`, so these must be the whole name.
_NAME_OF_THE_IMAGE = re.compile(
    r"((batch|canvas|frame|im|image|img|input|letterbox|ori|orig|original|pad|padded|resized|spatial|target|volume)_?)+"
    r"(size|shape)|scale_?factor|file|(file|im)_?(name|path|file)|path"
)


def per_box_keys(detections: Sequence[Mapping[str, object]]) -> set[str]:
    """Name the values that follow the boxes."""
    keys = {key for image in detections for key in image}
    return {key for key in keys if _is_per_box(key, [image for image in detections if key in image])}


def _is_per_box(key: str, images: Sequence[Mapping[str, object]]) -> bool:
    if any(_length(image[key]) != _length(image["boxes"]) for image in images):
        return False
    if len({_length(image["boxes"]) for image in images}) > 1:
        return True
    return not _names_the_image(key, images[0][key])


def _names_the_image(key: object, value: object) -> bool:
    words = [word.lower() for word in _WORD.findall(str(key))]
    if _BOX_WORDS.intersection(words):
        return False
    if words in (["size"], ["shape"]):
        return _could_be_sides(value)
    return bool(_IMAGE_WORDS.intersection(words) or _NAME_OF_THE_IMAGE.fullmatch("_".join(words)))


def _could_be_sides(value: object) -> bool:
    """Tell whether a value is two or three integers, as an image's sides are."""
    if isinstance(value, Tensor):
        return value.shape in ((2,), (3,)) and not value.is_floating_point()
    if isinstance(value, np.ndarray | list | tuple):
        return len(value) in (2, 3) and all(isinstance(side, Integral) for side in value)
    return False


def _length(value: object) -> int | None:
    if isinstance(value, Tensor | np.ndarray) and value.ndim > 0:
        return value.shape[0]
    if isinstance(value, list | tuple):
        return len(value)
    return None
