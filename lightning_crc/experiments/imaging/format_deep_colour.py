"""Colour TIFF, PNG and PPM with 16 bits a sample, of which Pillow keeps only 8. ``formats.py`` lists this first."""

import re
import struct
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.format_base import ImageFormat
from lightning_crc.experiments.imaging.format_pictures import (
    TURNING_ORIENTATIONS,
    check_pixel_count,
    grey_of_colours,
    several_frames_error,
    unreadable_error,
)

_WHITE = 65535
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)  # The weights with which Pillow makes 8-bit colour grey.
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
# A PNG's bytes for its bit depth and colour type: RGB, grey with alpha, and RGBA.
_PNG_DEPTH_AND_TYPE = slice(24, 26)
_DEEP_PNG_KINDS = (b"\x10\x02", b"\x10\x04", b"\x10\x06")
_PPM_GAP = rb"(?:\s|#[^\n]*\n)+"
_PPM_HEADER = re.compile(rb"P6%b(?P<width>\d+)%b(?P<height>\d+)%b(?P<white>\d+)\s" % ((_PPM_GAP,) * 3))
_PPM_HEADER_BYTES = 4096
_TIFF_COLOURS = (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.MINISBLACK)


class DeepColourPictures(ImageFormat):
    """Pictures on the scale of 16-bit grey, turned as their orientation tag says."""

    suffixes = (".png", ".tif", ".tiff", ".ppm")

    def recognises(self, path: Path) -> bool:
        try:
            if _is_ppm(path):
                return _deep_ppm_header(path) is not None
            return _is_deep_png(path) or _is_deep_tiff(path)
        except (OSError, ValueError, IndexError, struct.error):  # Pillow's format words the error.
            return False

    def read(self, path: Path) -> np.ndarray:
        pixels = _decode(path)
        if pixels.shape[-1] == 3:
            pixels = np.dstack([pixels, np.full_like(pixels[..., 0], _WHITE)])
        return grey_of_colours(pixels, path, tolerance=0)

    def read_brightness(self, path: Path) -> np.ndarray:
        return _decode(path)[..., :3].max(axis=-1)

    def read_image(self, path: Path, channels: int) -> np.ndarray:
        colours = _decode(path)[..., :3].astype(np.float32) / _WHITE
        if channels == 1:
            return (colours @ _LUMA).clip(0, 1)[None]
        return colours.transpose(2, 0, 1)

    def is_turned(self, path: Path) -> bool:
        return _orientation(path) in TURNING_ORIENTATIONS


def _png_header(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_PNG_DEPTH_AND_TYPE.stop)


def _is_deep_png(path: Path) -> bool:
    header = _png_header(path)
    return header.startswith(_PNG_SIGNATURE) and header[_PNG_DEPTH_AND_TYPE] in _DEEP_PNG_KINDS


def _is_deep_tiff(path: Path) -> bool:
    if path.suffix.lower() == ".png":
        return False
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        if page.dtype != np.uint16 or page.bitspersample != 16 or page.photometric not in _TIFF_COLOURS:
            return False
        has_alpha = page.samplesperpixel == 4 and page.photometric == tifffile.PHOTOMETRIC.RGB
        return page.samplesperpixel == 3 or has_alpha


def _is_ppm(path: Path) -> bool:
    return path.suffix.lower() == ".ppm"


def _deep_ppm_header(path: Path) -> re.Match[bytes] | None:
    with path.open("rb") as file:
        header = _PPM_HEADER.match(file.read(_PPM_HEADER_BYTES))
    if header is None or not 255 < int(header["white"]) <= _WHITE:
        return None
    return header


def _decode(path: Path) -> np.ndarray:
    """Give upright uint16 pixels, shape ``(H, W, 3)`` or with alpha ``(H, W, 4)``."""
    try:
        if _is_ppm(path):
            return _decode_ppm(path)
        pixels = _decode_png(path) if _is_deep_png(path) else _decode_tiff(path)
        return _upright(pixels, _orientation(path))
    except InputError:
        raise
    except (OSError, RuntimeError, SyntaxError, ValueError, struct.error) as error:
        raise unreadable_error(path, error) from error


def _decode_png(path: Path) -> np.ndarray:
    header = _png_header(path)
    width = int.from_bytes(header[16:20], "big")
    height = int.from_bytes(header[20:24], "big")
    check_pixel_count(path, width * height)
    pixels = imagecodecs.png_decode(path.read_bytes())
    is_grey_with_alpha = pixels.shape[-1] == 2
    if is_grey_with_alpha:
        return pixels[..., [0, 0, 0, 1]]
    return pixels


def _decode_ppm(path: Path) -> np.ndarray:
    header = _deep_ppm_header(path)
    assert header is not None
    width = int(header["width"])
    height = int(header["height"])
    check_pixel_count(path, width * height)
    samples = np.fromfile(path, ">u2", count=3 * width * height, offset=header.end()).reshape(height, width, 3)
    shares_of_white = (samples / int(header["white"])).clip(max=1)
    return (_WHITE * shares_of_white).round().astype(np.uint16)


def _decode_tiff(path: Path) -> np.ndarray:
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        check_pixel_count(path, page.imagewidth * page.imagelength)
        if len(file.pages) > 1 or page.imagedepth > 1:
            raise several_frames_error(path)
        return np.moveaxis(page.asarray(), page.axes.index("S"), -1)


def _orientation(path: Path) -> int:
    if _is_ppm(path):
        return 1
    if _is_deep_png(path):
        with Image.open(path) as picture:
            return picture.getexif().get(ExifTags.Base.Orientation, 1)
    with tifffile.TiffFile(path) as file:
        return int(file.pages.first.tags.valueof(ExifTags.Base.Orientation, 1))


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return np.ascontiguousarray(pixels)
