"""The formats that Pillow decodes, such as PNG, JPEG and TIFF. ``formats.py`` lists them as one."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps, TiffImagePlugin, UnidentifiedImageError

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.format_base import ImageFormat
from lightning_crc.experiments.imaging.mask_edges import has_grey_region

MAX_PIXELS = 80_000_000
_DECODERS = ("PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF", "PPM")
TURNING_ORIENTATIONS = range(2, 9)
_JPEG_COLOUR_NOISE = 16  # How far JPEG may move the channels of a grey pixel apart.
# Values of a TIFF's photometric interpretation.
_TIFF_GREY = 1
_TIFF_RGB = 2


class InColourError(InputError):
    """A file is in colour where grey levels are needed."""


class PillowPictures(ImageFormat):
    """Photographs, masks and score maps, turned as their EXIF tag says."""

    suffixes = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".gif", ".pgm", ".ppm")

    def read(self, path: Path) -> np.ndarray:
        return _grey_levels(_decode(path), path)

    def read_mask_levels(self, path: Path, num_classes: int | None, ignore_index: int | None) -> np.ndarray:
        picture = _decode(path)
        if picture.is_jpeg:
            if num_classes is not None or ignore_index is not None:
                raise InputError(f"{path} is a JPEG, which alters class numbers. Save the original mask as PNG.")
            return _binary_jpeg_levels(_grey_levels(picture, path), path)
        if picture.image.mode == "P":
            return _palette_levels(picture.image, num_classes, ignore_index)
        return _grey_levels(picture, path)

    def read_brightness(self, path: Path) -> np.ndarray:
        image = _decode(path).image
        if _is_deep(image) or image.mode.startswith("P"):
            return np.asarray(image)
        return np.asarray(image.convert("L"))

    def read_image(self, path: Path, channels: int) -> np.ndarray:
        """Give the pixels without their transparency."""
        image = _decode(path).image
        if _is_deep(image):
            return np.repeat(_deep_pixels(image, path)[None], channels, axis=0)
        if image.mode == "P":
            image = image.convert("RGBA")
        mode = "RGB" if channels == 3 else "L"
        pixels = np.asarray(image.convert(mode), dtype=np.float32) / 255
        return np.atleast_3d(pixels).transpose(2, 0, 1)

    def is_turned(self, path: Path) -> bool:
        with _open(path) as file:
            return file.getexif().get(ExifTags.Base.Orientation) in TURNING_ORIENTATIONS


def painted_colours(path: Path) -> np.ndarray:
    """Give a mask's colours as 0xRRGGBB, shape ``(H, W)``. What is transparent is black."""
    picture = _decode(path)
    if picture.is_jpeg:
        raise InputError(f"{path} is a JPEG, which alters colours. Save the original mask as PNG.")
    return _packed_colours(picture.image)


@dataclass(frozen=True)
class Palette:
    """What a palette mask says of itself.

    Attributes:
        colours: For each index, as 0xRRGGBB.
        labels: For each index in use, the label that the file alone gives it.
    """

    colours: tuple[int, ...]
    labels: dict[int, int]


def read_palette(path: Path, num_classes: int | None, ignore_index: int | None) -> Palette | None:
    """Give a mask's palette, or None for a grey mask.

    Raises:
        InColourError: For a mask in colour that has no palette.
    """
    picture = _decode(path)
    image = picture.image
    if picture.is_jpeg:
        return None
    if image.mode != "P":
        _grey_levels(picture, path)
        return None
    indices, first_pixels = np.unique(np.asarray(image), return_index=True)
    labels = _palette_levels(image, num_classes, ignore_index).ravel()[first_pixels]
    if num_classes is None and ignore_index != 255:
        labels[labels == 255] = 1
    swatches = image.resize((256, 1))
    swatches.frombytes(bytes(range(256)))
    colours = _packed_colours(swatches)[0, : max(len(image.getpalette() or ()) // 3, int(indices[-1]) + 1)]
    return Palette(tuple(colours.tolist()), dict(zip(indices.tolist(), labels.tolist(), strict=True)))


def check_pixel_count(path: Path, count: int) -> None:
    if count > MAX_PIXELS:
        raise _too_large_error(path)


def several_frames_error(path: Path) -> InputError:
    return InputError(f"{path} holds several frames. Save each as a file of its own.")


def unreadable_error(path: Path, cause: Exception) -> InputError:
    return InputError(f"{path} cannot be read as an image ({cause}). Replace or remove it.")


def _too_large_error(path: Path) -> InputError:
    return InputError(f"{path} has more than the {MAX_PIXELS:,} pixels that an image may have. Shrink it or cut it up.")


def _packed_colours(image: Image.Image) -> np.ndarray:
    red, green, blue, opacity = np.moveaxis(np.asarray(image.convert("RGBA"), np.int32), -1, 0)
    return np.where(opacity > 0, red << 16 | green << 8 | blue, 0)


@dataclass(frozen=True)
class _Picture:
    """Upright pixels, and whether JPEG has altered their values."""

    image: Image.Image
    is_jpeg: bool


class _GreyTaggedTiff(TiffImagePlugin.TiffImageFile):
    """Reads three samples as RGB where a program has tagged them as grey. Pillow has no mode for such a file.

    Only this object's copy of the tags is corrected, since Pillow's table of modes belongs to the whole process.
    """

    def _setup(self) -> None:
        tags = self.tag_v2
        is_tagged_grey = tags.get(TiffImagePlugin.PHOTOMETRIC_INTERPRETATION) == _TIFF_GREY
        has_three_samples = tags.get(TiffImagePlugin.SAMPLESPERPIXEL) == 3
        has_no_alpha = tags.get(TiffImagePlugin.EXTRASAMPLES, ()) in ((), (0, 0))
        if is_tagged_grey and has_three_samples and has_no_alpha:
            tags[TiffImagePlugin.PHOTOMETRIC_INTERPRETATION] = _TIFF_RGB
            tags.pop(TiffImagePlugin.EXTRASAMPLES, None)
        super()._setup()


def _open(path: Path) -> Image.Image:
    """Read a file's header."""
    try:
        return Image.open(path, formats=_DECODERS)
    except UnidentifiedImageError as unidentified:
        try:
            return _GreyTaggedTiff(path)
        except SyntaxError:  # Pillow's error for a file that is not of a decoder's format.
            raise unidentified from None


def _decode(path: Path) -> _Picture:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            with _open(path) as file:
                check_pixel_count(path, file.width * file.height)
                # Phones store a preview as a JPEG's second frame. In other formats frames are data.
                if file.format != "MPO" and getattr(file, "is_animated", False):
                    raise several_frames_error(path)
                return _Picture(ImageOps.exif_transpose(file), is_jpeg=file.format in ("JPEG", "MPO"))
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise _too_large_error(path) from error
    except (OSError, SyntaxError, ValueError) as error:
        raise unreadable_error(path, error) from error


def _is_deep(image: Image.Image) -> bool:
    """Tell whether an image is grey with more than 8 bits."""
    return image.mode.startswith(("I", "F"))


def _deep_pixels(image: Image.Image, path: Path) -> np.ndarray:
    """Scale a deep image to [0, 1]. Pillow's own conversion would clip it at 255."""
    white = 1 if image.mode == "F" else 65535
    pixels = np.asarray(image, dtype=np.float32) / white
    if not ((pixels >= 0) & (pixels <= 1)).all():
        raise InputError(f"{path} has no fixed range. Save it with 8 or 16 bits, or as floats in [0, 1].")
    return pixels


def _grey_levels(picture: _Picture, path: Path) -> np.ndarray:
    """Give the stored values of an image that should be grey, shape ``(H, W)``."""
    image = picture.image
    if image.mode == "1":
        return np.asarray(image).astype(np.uint8)
    if image.mode == "L" or _is_deep(image):
        levels = np.asarray(image)
        return levels.astype(levels.dtype.newbyteorder("="))
    tolerance = _JPEG_COLOUR_NOISE if picture.is_jpeg else 0
    return grey_of_colours(np.asarray(image.convert("RGBA")), path, tolerance)


def grey_of_colours(pixels: np.ndarray, path: Path, tolerance: int) -> np.ndarray:
    """Give the levels of RGBA pixels, shape ``(H, W, 4)``, whose channels differ by ``tolerance`` at most."""
    colours = pixels[..., :3]
    opacity = pixels[..., 3]
    if opacity.min() != opacity.max():
        if (colours == colours[0, 0]).all():
            return opacity
        if colours[opacity == 0].any():
            raise InputError(f"{path} has colour under its transparent part. Save it without transparency.")
    if np.ptp(colours, axis=-1).max() > tolerance:
        raise InColourError(f"{path} is in colour. Save it as a grey image, or a mask as a palette of class numbers.")
    return colours[..., 1]


def _binary_jpeg_levels(levels: np.ndarray, path: Path) -> np.ndarray:
    if 0 < levels.max() <= 127 or has_grey_region(levels, margin=32):
        raise InputError(f"{path} is a JPEG that is not black and white, so its labels are lost. Save masks as PNG.")
    return (levels > 127).astype(np.int64)


def _palette_levels(image: Image.Image, num_classes: int | None, ignore_index: int | None) -> np.ndarray:
    """Take the indices as labels, unless an encoder has renumbered them and only the colours tell."""
    indices = np.asarray(image)
    colours = np.asarray(image.convert("RGBA"))[..., :3]
    brightness = colours.max(axis=-1)
    is_grey = (colours == brightness[..., None]).all()
    # A mask that holds only the grey ones among coloured classes, such as a white background, is no grey image.
    class_colours = np.reshape(image.getpalette() or (), (-1, 3))[: num_classes or 2]
    has_coloured_classes = indices.max() < len(class_colours) and (class_colours != class_colours[:, :1]).any()
    if is_grey and not has_coloured_classes:
        greys = set(np.unique(brightness).tolist()) - {ignore_index}
        are_class_numbers = greys <= set(range(num_classes or 2))
        has_binary_white = num_classes is None and 255 in greys
        if are_class_numbers or has_binary_white:
            return brightness
    is_binary = num_classes is None and ignore_index is None and indices.max() == 1
    if is_binary and class_colours[:1].any() and not brightness[indices == 1].any():
        # Black is the background, though it has the index 1.
        return 1 - indices
    return indices
