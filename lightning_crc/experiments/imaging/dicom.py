"""DICOM is not read. Where the search for images fails among DICOM files, the error says how to convert them."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from lightning_crc.experiments.errors import InputError

_SUFFIXES = (".dcm", ".dicom", ".ima")
_PREAMBLE_BYTES = 128
_MARK = b"DICM"
_ADVICE = (
    "is a DICOM file, and DICOM is not read. Convert each series to NIfTI with dcm2niix, as in "
    "`dcm2niix -z y -o images FOLDER`, or single pictures to PNG with DCMTK's `dcmj2pnm +on2 FILE image.png`."
)


@contextmanager
def advising_on_dicom(files: Iterable[Path]) -> Iterator[None]:
    """Add the advice to an error if one of ``files`` is DICOM. They are looked at only then."""
    try:
        yield
    except InputError as error:
        if _ADVICE in str(error):
            raise
        path = next(filter(_is_dicom, files), None)
        if path is None:
            raise
        raise InputError(f"{error}\n{path} {_ADVICE}") from error


def _is_dicom(path: Path) -> bool:
    """Scanners name their files by number, without an extension, so the content is asked too."""
    if path.suffix.lower() in _SUFFIXES:
        return True
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            file.seek(_PREAMBLE_BYTES)
            return file.read(len(_MARK)) == _MARK
    except OSError:
        return False
