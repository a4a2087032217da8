"""The formats of boxes, and the overlap of two. ``matching.py`` and the checks of a detection loss call these.

The arithmetic is that of pycocotools, in float64, so that an IoU which lies right at its threshold is judged alike.
"""

from typing import Literal, get_args

import torch
from torch import Tensor

BoxFormat = Literal["xyxy", "xywh", "cxcywh"]
BOX_FORMATS: tuple[BoxFormat, ...] = get_args(BoxFormat)


def to_xywh(boxes: Tensor, box_format: BoxFormat) -> Tensor:
    """Give boxes of shape ``(k, 4)`` as left, top, width and height.

    >>> to_xywh(torch.tensor([[4.0, 4.0, 2.0, 6.0]]), "cxcywh").tolist()
    [[3.0, 1.0, 2.0, 6.0]]
    """
    first, second = boxes.chunk(2, 1)
    if box_format == "xyxy":
        return torch.cat([first, second - first], 1)
    if box_format == "cxcywh":
        return torch.cat([first - second / 2, second], 1)
    return boxes


def overlaps(boxes: Tensor, objects: Tensor, is_crowd: Tensor) -> Tensor:
    """Give the IoU of each box with the object in its row, or for a crowd the share of the box that lies in it.

    Args:
        boxes: Shape ``(..., k, 4)``, as left, top, width and height.
        objects: Likewise.
        is_crowd: Shape ``(k,)``.
    """
    box_start, box_size = boxes.chunk(2, -1)
    object_start, object_size = objects.chunk(2, -1)
    end = torch.minimum(box_start + box_size, object_start + object_size)
    shared = _area((end - torch.maximum(box_start, object_start)).clamp_(min=0))
    box_area = _area(box_size)
    whole = torch.where(is_crowd, box_area, box_area + _area(object_size) - shared)
    return torch.where(shared > 0, shared / whole, 0.0)


def _area(sizes: Tensor) -> Tensor:
    return sizes[..., 0] * sizes[..., 1]
