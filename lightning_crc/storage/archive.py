"""Copying a file that ``torch.save`` wrote, with one more entry in its pickle.

``files.py`` rewrites checkpoints through this. Loading one and saving it again would run its objects' code, and lose
the devices of its tensors. The copy is made in pieces, so it holds no tensor in memory.
"""

import functools
import itertools
import pickletools
import struct
import zipfile
from collections.abc import Generator, Iterable, Iterator
from typing import IO, BinaryIO, NamedTuple

from lightning_crc.storage.pickles import with_entry

_PICKLE_RECORD = "data.pkl"
# These let torch compute where its own writer put each tensor. Without them it looks the places up.
_LAYOUT_RECORDS = (".format_version", ".storage_alignment")
_PIECE_BYTES = 2**22
_ALIGNMENT = 64  # Torch's own, which `mmap=True` needs.
_HEADER_BYTES = 30 + 20 + 4  # A record's fixed header, its zip64 field, and the start of the padding field.
_PICKLES_BEFORE_CONTENT = 3  # The old format starts with a magic number, a version and facts about the system.


class Piece(NamedTuple):
    """Some consecutive bytes of one record of a zip archive."""

    record: str
    data: bytes


def zip_with_entry(file: BinaryIO, key: str, value: object) -> Generator[Piece, None, None]:
    """Give the pieces of an archive that holds a dict, with ``key`` set to ``value``."""
    with zipfile.ZipFile(file) as archive:
        for info in archive.infolist():
            name = info.filename.partition("/")[2]
            if info.is_dir() or name in _LAYOUT_RECORDS:
                continue
            if info.CRC == 0:  # Torch can be told to write no checksums, and `zipfile` checks any that it finds.
                del info.CRC
            with archive.open(info) as record:
                if name == _PICKLE_RECORD:
                    yield Piece(name, with_entry(record.read(), key, value))
                else:
                    yield Piece(name, b"")  # An empty record is kept too.
                    yield from (Piece(name, data) for data in _rest_of(record))


def write_zip(pieces: Iterable[Piece], file: BinaryIO) -> None:
    """Write an archive as torch does: in one folder, uncompressed, and with each record aligned."""
    with zipfile.ZipFile(file, "w") as archive:
        for name, pieces_of_record in itertools.groupby(pieces, key=lambda piece: piece.record):
            info = zipfile.ZipInfo(f"archive/{name}")
            padding = -(file.tell() + _HEADER_BYTES + len(info.filename.encode())) % _ALIGNMENT
            info.extra = b"FB" + struct.pack("<H", padding) + bytes(padding)
            with archive.open(info, "w", force_zip64=True) as record:
                for piece in pieces_of_record:
                    record.write(piece.data)


def old_format_with_entry(file: BinaryIO, key: str, value: object) -> Generator[bytes, None, None]:
    """Give the bytes of a file in torch's non-zip format that holds a dict, with ``key`` set to ``value``."""
    for _ in range(_PICKLES_BEFORE_CONTENT):
        yield _next_pickle(file)
    yield with_entry(_next_pickle(file), key, value)
    yield from _rest_of(file)


def write_old_format(pieces: Iterable[bytes], file: BinaryIO) -> None:
    for data in pieces:
        file.write(data)


def _next_pickle(file: BinaryIO) -> bytes:
    start = file.tell()
    for _ in pickletools.genops(file):
        pass
    length = file.tell() - start
    file.seek(start)
    return file.read(length)


def _rest_of(file: IO[bytes]) -> Iterator[bytes]:
    return iter(functools.partial(file.read, _PIECE_BYTES), b"")
