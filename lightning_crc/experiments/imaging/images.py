"""Photographs and score maps, upright and on the scale 0 to 1."""

import warnings
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps, TiffImagePlugin

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.volumes import is_volume, read_volume
from lightning_crc.experiments.inputs.arrays import read_array

MAX_PIXELS = 80_000_000
SUFFIXES = frozenset({".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".gif", ".pgm", ".ppm"})
FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF", "PPM")

# Some programs tag a TIFF's three samples as grey. Pillow has no mode for that, so it gets the one for RGB.
for (_order, _tag, _format, _fill, _bits, _extra), _mode in list(TiffImagePlugin.OPEN_INFO.items()):
    if _tag == 2 and len(_bits) == 3:
        for _extra in ((), (0, 0)):
            TiffImagePlugin.OPEN_INFO.setdefault((_order, 1, _format, _fill, _bits, _extra), _mode)


def open_image(path: Path) -> Image.Image:
    """Decode a file and turn it as its EXIF tag says. ``info["lossy"]`` tells whether it was a JPEG."""
    too_large = f"{path} has more than the {MAX_PIXELS:,} pixels that an image may have. Shrink it or cut it up."
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            with Image.open(path, formats=FORMATS) as file:
                if file.width * file.height > MAX_PIXELS:
                    raise InputError(too_large)
                # Phones store a preview as a JPEG's second frame. In other formats frames are data.
                if file.format != "MPO" and getattr(file, "is_animated", False):
                    raise InputError(f"{path} holds several frames. Save each as a file of its own.")
                image = ImageOps.exif_transpose(file)
                image.info["lossy"] = file.format in ("JPEG", "MPO")
                return image
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except (OSError, SyntaxError, ValueError) as error:
        raise InputError(f"{path} cannot be read as an image ({error}). Replace or remove it.") from error


def is_turned(path: Path) -> bool:
    """Tell whether a readable image has an EXIF tag that turns or mirrors it."""
    with Image.open(path, formats=FORMATS) as file:
        return file.getexif().get(ExifTags.Base.Orientation) in range(2, 9)


def read_image(path: Path, channels: int = 3) -> np.ndarray:
    """Give float32 pixels in [0, 1], shape ``(channels, H, W)``. Transparency is dropped."""
    image = open_image(path)
    if image.mode.startswith(("I", "F")):
        # Pillow's own conversion clips these at 255.
        pixels = np.asarray(image, dtype=np.float32) / (1 if image.mode == "F" else 65535)
        if not ((pixels >= 0) & (pixels <= 1)).all():
            raise InputError(f"{path} has no fixed range. Save it with 8 or 16 bits, or as floats in [0, 1].")
        return np.repeat(pixels[None], channels, axis=0)
    image = image.convert("RGBA") if image.mode == "P" else image
    pixels = np.asarray(image.convert("RGB" if channels == 3 else "L"), dtype=np.float32) / 255
    return np.atleast_3d(pixels).transpose(2, 0, 1)


def grey_levels(image: Image.Image, path: Path) -> np.ndarray:
    """Give the stored values of an image that should be grey, shape ``(H, W)``."""
    if image.mode in ("1", "L") or image.mode.startswith(("I", "F")):
        levels = np.asarray(image)
        return levels.astype(np.uint8 if image.mode == "1" else levels.dtype.newbyteorder("="))
    pixels = np.asarray(image.convert("RGBA"))
    colours, opacity = pixels[..., :3], pixels[..., 3]
    if opacity.min() != opacity.max():
        if (colours == colours[0, 0]).all():
            return opacity
        if colours[opacity == 0].any():
            raise InputError(f"{path} has colour under its transparent part. Save it without transparency.")
    if np.ptp(colours, axis=-1).max() > (16 if image.info["lossy"] else 0):
        raise InputError(f"{path} is in colour. Save it as a grey image, or a mask as a palette of class numbers.")
    return colours[..., 1]


def read_scores(path: Path) -> np.ndarray:
    """Read a score map: a grey image, an ``.npy`` file of shape ``(H, W)`` or ``(C, H, W)``, or a volume."""
    if is_volume(path):
        return as_scores(read_volume(path), str(path))
    is_array = path.suffix.lower() == ".npy"
    return as_scores(read_array(path) if is_array else grey_levels(open_image(path), path), str(path))


def as_scores(values: np.ndarray, where: str) -> np.ndarray:
    """Scale 8-bit and 16-bit scores to [0, 1], and leave floats as they are."""
    if values.dtype.kind == "f":
        return values
    if values.dtype not in (np.uint8, np.uint16):
        raise InputError(f"{where} holds {values.dtype} values. Scores must be floats, or unsigned 8-bit or 16-bit.")
    return values.astype(np.float32) / np.iinfo(values.dtype).max
