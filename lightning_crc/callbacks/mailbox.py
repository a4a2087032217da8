"""Carrying a result from a spawned process back to its parent, to which Lightning returns no callback state."""

import contextlib
import json
import os
import tempfile
import uuid
import weakref
from typing import Any


def _remove(path: str, owner: int) -> None:
    if os.getpid() == owner:
        with contextlib.suppress(OSError):
            os.remove(path)


class Mailbox:
    """A private temporary file, whose name is settled before any process is started and which only children create."""

    def __init__(self) -> None:
        self._owner = os.getpid()
        self._path = os.path.join(tempfile.gettempdir(), f"lightning-crc-{uuid.uuid4().hex}.json")
        weakref.finalize(self, _remove, self._path, self._owner)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Mailbox":
        return Mailbox()

    def send(self, message: Any) -> None:
        """In a child process, leave a message for the parent."""
        if os.getpid() != self._owner:
            descriptor, beside = tempfile.mkstemp(dir=os.path.dirname(self._path))
            with os.fdopen(descriptor, "w", encoding="utf-8") as file:
                json.dump(message, file)
            os.replace(beside, self._path)

    def receive(self) -> Any:
        """Give the waiting message, or None. The parent removes it, and a forked child only looks."""
        try:
            with open(self._path, encoding="utf-8") as file:
                message = json.load(file)
        except FileNotFoundError:
            return None
        _remove(self._path, self._owner)
        return message
