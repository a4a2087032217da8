"""List the files of a folder, and check them all before any work starts."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from tqdm.auto import tqdm

from lightning_crc.calibration.checks import Check
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.images import SUFFIXES
from lightning_crc.experiments.imaging.volumes import VOLUME_SUFFIXES
from lightning_crc.experiments.inputs.names import Folders, name_key
from lightning_crc.experiments.inputs.paths import existing, suffix

Item = TypeVar("Item")
Result = TypeVar("Result")

STRAY = {"thumbs.db", "desktop.ini", "__macosx", "@eadir"}
MOST_PROBLEMS = 10


@dataclass(frozen=True)
class Example:
    """A file with its class number or its mask.

    Attributes:
        key: Its path without the extension, as ``name_key`` spells it. A table of splits goes by this.
        name: Its path from the folder that the user gave.
        split: The split whose folder it is in.
        folders: The folders that hold it, apart from those of its split, its class and ``images``.
    """

    path: Path
    target: int | Path
    key: str
    name: str
    split: str | None
    folders: Folders


@dataclass(frozen=True)
class Findings:
    """What reading has to tell the user. The fields are those of ``DataInfo``."""

    notes: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)


def walk(root: Path) -> Iterator[Path]:
    """Give the visible files below a folder, following each link once."""
    visited = set()
    for parent, folders, files in os.walk(root, followlinks=True, onerror=_refuse):
        visited.add(Path(parent).resolve())
        folders[:] = sorted(one for one in folders if is_visible(one) and Path(parent, one).resolve() not in visited)
        yield from (Path(parent, name) for name in sorted(files) if is_visible(name))


def list_files(folder: str | Path, notes: list[str], suffixes: frozenset[str] = SUFFIXES) -> list[Path]:
    """List the data files below a folder in a fixed order. Other visible files are named in ``notes``."""
    root = existing(folder)
    if not root.is_dir():
        raise InputError(f"{root} is a file, where a folder is needed.")
    found = sorted(walk(root), key=lambda path: name_key(str(path)))
    others = [path.name for path in found if suffix(path) not in suffixes]
    if len(others) == len(found):
        seen = f" It holds {some(others)}." if others else ""
        raise InputError(f"{root} holds no file ending in {', '.join(sorted(suffixes))}.{seen}")
    if others:
        notes.append(f"Files of other types in {root} were passed over: {some(others)}.")
    return [path for path in found if suffix(path) in suffixes]


def main_kind(folder: Path, flat: frozenset[str]) -> frozenset[str]:
    """Give the extensions of volumes if a folder holds more of those, and otherwise ``flat``."""
    found = [suffix(path) for path in walk(folder)]
    return VOLUME_SUFFIXES if sum(one in VOLUME_SUFFIXES for one in found) > sum(one in flat for one in found) else flat


def subfolders(folder: Path) -> list[Path]:
    return sorted(child for child in folder.iterdir() if child.is_dir() and is_visible(child.name))


def check_all(items: Sequence[Item], check: Callable[[Item], Result]) -> list[Result]:
    """Run a check on every item, and name several bad files in one error."""
    results, problems = [], []
    for item in tqdm(items, desc="Checking files", delay=1, leave=False, disable=None):
        try:
            results.append(check(item))
        except InputError as error:
            problems.append(str(error))
            if len(problems) == MOST_PROBLEMS:
                problems.append("The remaining files were not checked.")
                break
    if problems:
        raise InputError("\n".join(problems))
    return results


def check_same_size(path: Path, shape: Sequence[int], mask_path: Path, mask_shape: Sequence[int]) -> None:
    if tuple(shape[-2:]) != tuple(mask_shape[-2:]):
        sizes = [" x ".join(map(str, reversed(each[-2:]))) for each in (shape, mask_shape)]
        raise InputError(
            f"{path} is {sizes[0]} when upright, but its mask {mask_path} is {sizes[1]}. "
            "Save both at one size and the same way up."
        )


def is_visible(name: str) -> bool:
    return not name.startswith((".", "~$")) and name.casefold() not in STRAY


def _refuse(error: OSError) -> None:
    raise InputError(f"{error.filename} cannot be listed: {error.strerror}.")
