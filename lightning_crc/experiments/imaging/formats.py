"""The list of file formats. Which files a folder offers, and which suffixes a message names, follow from it."""

from collections.abc import Iterable, Sequence
from pathlib import Path, PurePath
from typing import TypeVar

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.imaging.format_arrays import NumpyArrays
from lightning_crc.experiments.imaging.format_base import FileFormat, ImageFormat, MapFormat, VolumeFormat
from lightning_crc.experiments.imaging.format_deep_colour import DeepColourPictures
from lightning_crc.experiments.imaging.format_metaimage import MetaImage
from lightning_crc.experiments.imaging.format_nifti import Nifti
from lightning_crc.experiments.imaging.format_nrrd import Nrrd
from lightning_crc.experiments.imaging.format_pictures import PillowPictures

Format = TypeVar("Format", bound=FileFormat)

# Of formats that share a suffix, the first that recognises a file reads it.
FORMATS: list[FileFormat] = [DeepColourPictures(), PillowPictures(), NumpyArrays(), Nifti(), Nrrd(), MetaImage()]


def all_suffixes() -> frozenset[str]:
    return _suffixes(FORMATS)


def image_suffixes() -> frozenset[str]:
    """Give the suffixes of photographs, and of the masks that go with them."""
    return _suffixes(_image_formats())


def map_suffixes() -> frozenset[str]:
    """Give the suffixes of flat score maps and their masks, which include those of images."""
    return _suffixes(listed for listed in FORMATS if isinstance(listed, MapFormat))


def volume_suffixes() -> frozenset[str]:
    return _suffixes(_volume_formats())


def data_suffixes() -> frozenset[str]:
    """Give the suffixes of files that are read through a header beside them."""
    return frozenset(ending for listed in FORMATS for ending in listed.data_suffixes)


def content_of(paths: Iterable[Path]) -> bytes:
    """Give what an exact copy of an example shares with its files."""
    return b"".join(format_of(path).content(path) for path in paths)


def format_of(path: Path) -> FileFormat:
    return _choose(path, FORMATS)


def image_format_of(path: Path) -> ImageFormat:
    return _choose(path, _image_formats())


def volume_format_of(path: Path) -> VolumeFormat:
    return _choose(path, _volume_formats())


def is_volume(path: Path) -> bool:
    return suffix(path) in volume_suffixes()


def suffix(path: PurePath) -> str:
    """Give the extension in lower case. A listed one of several parts, such as ``.nii.gz``, counts as one."""
    name = path.name.lower()
    if name.count(".") < 2:
        return path.suffix.lower()
    return max(filter(name.endswith, all_suffixes()), key=len, default=path.suffix.lower())


def stem(path: PurePath) -> str:
    """Give the name without its extension.

    >>> stem(Path("a/scan.1.NII.gz")), stem(Path("b.png"))
    ('scan.1', 'b')
    """
    return path.name[: len(path.name) - len(suffix(path))]


def _image_formats() -> list[ImageFormat]:
    return [listed for listed in FORMATS if isinstance(listed, ImageFormat)]


def _volume_formats() -> list[VolumeFormat]:
    return [listed for listed in FORMATS if isinstance(listed, VolumeFormat)]


def _suffixes(formats: Iterable[FileFormat]) -> frozenset[str]:
    return frozenset(ending for listed in formats for ending in listed.suffixes)


def _choose(path: Path, formats: Sequence[Format]) -> Format:
    ending = suffix(path)
    for listed in formats:
        if ending in listed.suffixes and listed.recognises(path):
            return listed
    raise InputError(f"{path} is in no format that can be read. Save it as {', '.join(sorted(_suffixes(formats)))}.")
