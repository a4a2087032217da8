"""Settings as they are typed, for errors that say how to settle a file's meaning."""

import re
import shlex
from collections.abc import Sequence
from typing import Any

from lightning_crc.experiments.errors import InputError

BARE = re.compile(r"(?!(null|true|false|inf|nan)$)[a-z][a-z0-9_]*|0|-?[1-9][0-9]*", re.IGNORECASE)


class Unsettled(InputError):
    """A file can be read in several ways. Each option holds the settings under ``data`` that choose one."""

    def __init__(self, problem: str, options: Sequence[dict[str, Any]]) -> None:
        super().__init__(problem)
        self.options = options


def setting(key: str, value: str | Sequence[str]) -> str:
    """Write a setting under ``data``, quoted for Hydra and then for a shell.

    >>> print(setting("score", "xgb"), setting("target", ["Mass", "P(x), %"]))
    data.score=xgb 'data.target=[Mass,"P(x), %"]'
    """
    names = [value] if isinstance(value, str) else value
    texts = [name if BARE.fullmatch(name) else '"{}"'.format(re.sub(r'("|\$\{)', r"\\\1", name)) for name in names]
    return shlex.quote(f"data.{key}={texts[0]}" if len(texts) == 1 else f"data.{key}=[{','.join(texts)}]")


def one_of(lines: Sequence[str]) -> str:
    return "\n  ".join(["Add this to the command:" if len(lines) == 1 else "Add the line that is right:", *lines])
