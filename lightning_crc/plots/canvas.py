"""What the command's reports and studies take from ``drawing``, for figures of their own."""

from lightning_crc.drawing.canvas import (
    BLUE,
    GREEN,
    GREY,
    METHOD_COLOURS,
    METHOD_MARKS,
    RED,
    add_legend,
    canvas,
    literal,
    pyplot,
)

__all__ = [
    "BLUE",
    "GREEN",
    "GREY",
    "METHOD_COLOURS",
    "METHOD_MARKS",
    "RED",
    "add_legend",
    "canvas",
    "literal",
    "pyplot",
]
