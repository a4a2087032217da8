"""Editing the zip archive that ``torch.save`` writes, without unpickling it.

A checkpoint that holds pickled objects cannot be loaded and saved again without running their code. So ``files.py``
copies such a file record by record, and adds its entry to the pickle as a few more instructions.
"""

import io
import itertools
import pickle
import pickletools
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import torch
from torch import _weights_only_unpickler

_PICKLE_RECORD = "data.pkl"
_ALIGNMENT_RECORD = ".storage_alignment"
_PROTOCOL = 2  # That of `torch.save`.
_PROTOCOL_HEADER = pickle.PROTO + bytes([_PROTOCOL])


def is_plain(file: BinaryIO) -> bool:
    """Tell whether an archive names only what ``weights_only=True`` allows by default."""
    pickled = torch.PyTorchFileReader(file).get_record(_PICKLE_RECORD)
    try:
        names = _weights_only_unpickler.get_globals_in_pkl(io.BytesIO(pickled))
    except pickle.UnpicklingError:  # It uses instructions that torch's unpickler lacks.
        return False
    return names <= _weights_only_unpickler._get_allowed_globals().keys()


def records_with_entry(file: BinaryIO, key: str, value: object) -> Iterator[tuple[str, bytes]]:
    """Give the name and bytes of each record of an archive that holds a dict, with ``key`` set to ``value``."""
    reader = torch.PyTorchFileReader(file)
    for name in reader.get_all_records():
        if name == _PICKLE_RECORD:
            yield name, _with_entry(reader.get_record(name), key, value)
        elif name != _ALIGNMENT_RECORD:  # The copy has the default alignment.
            yield name, reader.get_record(name)


def write_records(records: Iterable[tuple[str, bytes]], file: BinaryIO) -> None:
    """Write an archive with torch's own writer, which aligns the tensors as ``mmap=True`` needs."""
    writer = torch.PyTorchFileWriter(file)
    try:
        for name, data in records:
            writer.write_record(name, data, len(data))
    finally:
        writer.write_end_of_file()


def _with_entry(pickled: bytes, key: str, value: object) -> bytes:
    """Add ``MARK PROTO key value SETITEMS`` before the final ``STOP``, where the dict is on top of the stack.

    An earlier addition for the same key is dropped. ``MARK`` is one byte like the ``STOP`` that it replaces, so the
    frames of later protocols stay whole.
    """
    opening = pickle.MARK + _PROTOCOL_HEADER + _instructions(key)
    kept = [part for part in _split_at_additions(pickled) if not part.startswith(opening)]
    return b"".join([*kept, opening, _instructions(value), pickle.SETITEMS, pickle.STOP])


def _instructions(value: object) -> bytes:
    """Give the opcodes that put ``value`` on the stack."""
    return pickle.dumps(value, protocol=_PROTOCOL).removeprefix(_PROTOCOL_HEADER).removesuffix(pickle.STOP)


def _split_at_additions(pickled: bytes) -> list[bytes]:
    """Give the original pickle and then each addition, without the final ``STOP``.

    No pickler writes a second ``PROTO``, so each later one follows the ``MARK`` with which an addition starts.
    """
    boundaries = [0]
    for opcode, _, position in pickletools.genops(pickled):
        if opcode.name == "PROTO" and position:
            boundaries.append(position - len(pickle.MARK))
    boundaries.append(len(pickled) - len(pickle.STOP))
    return [pickled[start:end] for start, end in itertools.pairwise(boundaries)]
