"""Carrying a result from a spawned process back to its parent, to which Lightning returns no callback state."""

import contextlib
import json
import multiprocessing
import os
import tempfile
import uuid
import weakref
from dataclasses import asdict, dataclass
from multiprocessing.context import get_spawning_popen
from multiprocessing.process import BaseProcess


@dataclass(frozen=True)
class Message:
    """A callback's name, the plain form of its latest record, and the units that it calibrated on."""

    name: str
    record: dict[str, object] | None
    units: list[int]


def _remove(stem: str) -> None:
    with contextlib.suppress(OSError):
        os.remove(f"{stem}-{os.getpid()}.json")


class Mailbox:
    """A private temporary file for each parent process, named before any child starts and created only by children."""

    def __init__(self, stem: str | None = None) -> None:
        self._stem = stem or os.path.join(tempfile.gettempdir(), f"lightning-crc-{uuid.uuid4().hex}")
        weakref.finalize(self, _remove, self._stem)

    def __reduce__(self) -> tuple[type["Mailbox"], tuple[str | None]]:
        # Only the copy that goes to a child shares the file. Any other copy of a callback has results of its own.
        return Mailbox, (self._stem if get_spawning_popen() else None,)

    def send(self, message: Message) -> None:
        """In a child, leave a message for the parent."""
        descriptor, beside = tempfile.mkstemp(dir=os.path.dirname(self._stem))
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            json.dump(asdict(message), file)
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
                return Message(**json.load(file))
        except FileNotFoundError:
            return None
