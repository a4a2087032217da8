"""Paths that the user gave, and the settings that name them, for every reader of files and folders."""

import re
import shlex
from pathlib import Path

from lightning_crc.experiments.errors import InputError

NEEDS_NO_QUOTES = re.compile(r"[-A-Za-z0-9_./:{}]+")


def existing(path: str | Path) -> Path:
    """Expand ``~`` and refuse a path that is not there."""
    expanded = Path(str(path)).expanduser()
    if not expanded.exists():
        raise InputError(f"{expanded} does not exist. Relative paths start from {Path.cwd()}.")
    return expanded


def setting(key: str, value: object) -> str:
    """Write a setting that holds a path or a pattern, so that it can be pasted into a shell.

    >>> print(setting("masks", "Ground Truth"), setting("mask_pattern", "{name}_1"))
    data.masks='Ground Truth' data.mask_pattern={name}_1
    """
    text = str(value)
    if not NEEDS_NO_QUOTES.fullmatch(text):
        text = shlex.quote(text)
    return f"data.{key}={text}"
