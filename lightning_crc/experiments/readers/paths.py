"""Checks on a path that the user gave."""

from pathlib import Path

from lightning_crc.experiments.errors import InputError


def existing(path: str | Path) -> Path:
    """Expand ``~`` and refuse a path that is not there."""
    found = Path(str(path)).expanduser()
    if not found.exists():
        raise InputError(f"{found} does not exist. Relative paths start from {Path.cwd()}.")
    return found
