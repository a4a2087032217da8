"""Editing the zip archive that ``torch.save`` writes, without unpickling it."""

import io
import itertools
import pickle
import pickletools
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import _weights_only_unpickler

_PICKLE = "data.pkl"


def is_plain(file: Any) -> bool:
    """Tell whether an archive names only what ``weights_only=True`` allows by default."""
    pickled = torch.PyTorchFileReader(file).get_record(_PICKLE)
    try:
        names = _weights_only_unpickler.get_globals_in_pkl(io.BytesIO(pickled))
    except pickle.UnpicklingError:  # It uses instructions that torch's unpickler lacks.
        return False
    return names <= _weights_only_unpickler._get_allowed_globals().keys()


def records_with_entry(file: Any, key: str, value: Any) -> Iterator[tuple[str, bytes]]:
    """Give the records of an archive that holds a dict, one at a time, with ``key`` set to ``value``."""
    reader = torch.PyTorchFileReader(file)
    for name in reader.get_all_records():
        if name == _PICKLE:
            yield name, _splice(reader.get_record(name), key, value)
        elif name != ".storage_alignment":  # The copy has the default alignment.
            yield name, reader.get_record(name)


def write_records(records: Iterable[tuple[str, bytes]], file: Any) -> None:
    """Write an archive with torch's own writer, which aligns the tensors as ``mmap=True`` needs."""
    writer = torch.PyTorchFileWriter(file)
    try:
        for name, data in records:
            writer.write_record(name, data, len(data))
    finally:
        writer.write_end_of_file()


def _splice(pickled: bytes, key: str, value: Any) -> bytes:
    """Add ``MARK PROTO key value SETITEMS`` before the final ``STOP``, where the dict is on top of the stack.

    No pickler writes a second ``PROTO``, so it shows where an earlier addition starts, and one for the same key is
    dropped. ``MARK`` is one byte like the ``STOP`` that it replaces, so the frames of later protocols stay whole.
    """
    starts = [at - 1 for opcode, _, at in pickletools.genops(pickled) if opcode.name == "PROTO" and at]
    parts = [pickled[start:end] for start, end in itertools.pairwise([0, *starts, -1])]
    opening = pickle.MARK + pickle.dumps(key, protocol=2)[:-1]
    addition = opening + pickle.dumps(value, protocol=2)[2:-1] + pickle.SETITEMS
    return b"".join([*(part for part in parts if not part.startswith(opening)), addition, pickle.STOP])
