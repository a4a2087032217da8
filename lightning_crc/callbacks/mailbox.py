"""Carrying a result from a spawned process back to its parent, to which Lightning returns no callback state."""

import contextlib
import ctypes
import json
import multiprocessing
import os
import tempfile
import uuid
import weakref
from dataclasses import dataclass
from multiprocessing.context import get_spawning_popen
from multiprocessing.process import BaseProcess
from typing import NamedTuple

import numpy as np

from lightning_crc.measure.digests import Digests

_ROOM = 4096  # For units, and again for examples. Of more, the smallest digests are a random sample.


class CalibrationData(NamedTuple):
    """The ascending digests of the units and examples that were calibrated on, by which a test knows them again."""

    units: Digests = np.empty(0, np.uint64)
    examples: Digests = np.empty(0, np.uint64)


@dataclass(frozen=True)
class Message:
    """A callback's name, the plain form of its latest record, and what it calibrated on."""

    name: str
    record: dict[str, object] | None
    data: CalibrationData


def _remove(stem: str) -> None:
    with contextlib.suppress(OSError):
        os.remove(f"{stem}-{os.getpid()}.json")


class Mailbox:
    """A private temporary file for each parent process, named before any child starts and created only by children.

    Digests and ids must not go into a file, so they cross in memory that the parent shares with its children.
    """

    def __init__(self, stem: str | None = None, memory: ctypes.Array | None = None) -> None:
        self._stem = stem or os.path.join(tempfile.gettempdir(), f"lightning-crc-{uuid.uuid4().hex}")
        self._memory = memory or multiprocessing.RawArray(ctypes.c_uint64, 2 * _ROOM)
        weakref.finalize(self, _remove, self._stem)

    def __reduce__(self) -> tuple[type["Mailbox"], tuple[object, ...]]:
        # Only the copy that goes to a child shares the file. Any other copy of a callback has results of its own.
        if get_spawning_popen():
            return Mailbox, (self._stem, self._memory)
        return Mailbox, ()

    @property
    def _rooms(self) -> Digests:
        return np.ctypeslib.as_array(self._memory).reshape(2, _ROOM)

    def send(self, message: Message) -> None:
        """In a child, leave a message for the parent."""
        counts = [min(len(digests), _ROOM) for digests in message.data]
        for room, digests, count in zip(self._rooms, message.data, counts, strict=True):
            room[:count] = digests[:count]
        descriptor, beside = tempfile.mkstemp(dir=os.path.dirname(self._stem))
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            json.dump({"name": message.name, "record": message.record, "counts": counts}, file)
        os.replace(beside, self._path(multiprocessing.parent_process()))

    def peek(self) -> Message | None:
        """In a child, give the message of an earlier run that the parent has not taken, or None."""
        return self._read(multiprocessing.parent_process())

    def receive(self) -> Message | None:
        """Take the message that a child left, or give None."""
        message = self._read(multiprocessing.current_process())
        _remove(self._stem)
        return message

    def _path(self, process: BaseProcess | None) -> str:
        assert process is not None
        return f"{self._stem}-{process.pid}.json"

    def _read(self, process: BaseProcess | None) -> Message | None:
        try:
            with open(self._path(process), encoding="utf-8") as file:
                stored = json.load(file)
        except FileNotFoundError:
            return None
        digests = [room[:count].copy() for room, count in zip(self._rooms, stored["counts"], strict=True)]
        return Message(stored["name"], stored["record"], CalibrationData(*digests))
