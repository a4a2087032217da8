"""List the files of a folder, and check them all before any work starts. The data sets and ``apply`` begin here."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from tqdm.auto import tqdm

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.dicom import advising_on_dicom
from lightning_crc.experiments.imaging.facts import size_text
from lightning_crc.experiments.imaging.formats import data_suffixes, stem, suffix, volume_suffixes
from lightning_crc.experiments.inputs.names import name_key
from lightning_crc.experiments.inputs.paths import existing

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_PROBLEMS = 10
_SYSTEM_FILES = {"thumbs.db", "desktop.ini", "__macosx", "@eadir"}
_NNUNET_SUFFIXES = (".npz", ".pkl")
_NNUNET_FILES = {"dataset.json", "plans.json", "predict_from_raw_data_args.json"}


def walk(root: Path) -> Iterator[Path]:
    """Give the visible files below a folder, following each link once."""
    visited = set()
    for parent, folders, files in os.walk(root, followlinks=True, onerror=_refuse_unlistable):
        visited.add(Path(parent).resolve())
        visible = sorted(filter(is_visible, folders))
        # os.walk enters only the folders that are left in this list.
        folders[:] = [name for name in visible if Path(parent, name).resolve() not in visited]
        yield from (Path(parent, name) for name in sorted(files) if is_visible(name))


def list_files(folder: str | Path, notes: list[str], suffixes: frozenset[str]) -> list[Path]:
    """List the data files below a folder in a fixed order. Other visible files are named in ``notes``."""
    root = existing(folder)
    if not root.is_dir():
        raise InputError(f"{root} is a file, where a folder is needed.")
    files = sorted(walk(root), key=lambda path: name_key(str(path)))
    listed = [path for path in files if suffix(path) in suffixes]
    others = [path.name for path in files if suffix(path) not in suffixes]
    if not listed:
        problem = f"{root} holds no file ending in {', '.join(sorted(suffixes))}."
        if others:
            problem += f" It holds {some(others)}."
        with advising_on_dicom(files):
            raise InputError(problem)
    companions = _companion_names(listed)
    others = [name for name in others if name not in companions]
    if others:
        notes.append(f"Files of other types in {root} were passed over: {some(others)}.")
    return listed


def prevailing_suffixes(folder: Path, flat_suffixes: frozenset[str]) -> frozenset[str]:
    """Give the suffixes of volumes if a folder holds more of those than of flat files, and otherwise the flat ones."""
    counts = Counter(map(suffix, walk(folder)))
    volumes = sum(counts[ending] for ending in volume_suffixes())
    flat_files = sum(counts[ending] for ending in flat_suffixes)
    if volumes > flat_files:
        return volume_suffixes()
    return flat_suffixes


def subfolders(folder: Path) -> list[Path]:
    return sorted(child for child in folder.iterdir() if child.is_dir() and is_visible(child.name))


def is_visible(name: str) -> bool:
    return not name.startswith((".", "~$")) and name.casefold() not in _SYSTEM_FILES


def shown_from(root: Path, path: Path) -> str:
    """Spell a path for the user: from ``root`` if it lies below it, and otherwise whole."""
    if path.is_relative_to(root):
        return path.relative_to(root).as_posix()
    return path.as_posix()


def check_all(items: Sequence[Item], check: Callable[[Item], Result]) -> list[Result]:
    """Run a check on every item, and name several bad files in one error."""
    results = []
    problems = []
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
    """Refuse a mask whose height or width is not that of its image."""
    size = tuple(shape[-2:])
    mask_size = tuple(mask_shape[-2:])
    if size != mask_size:
        raise InputError(
            f"{path} is {size_text(size)} when upright, but its mask {mask_path} is {size_text(mask_size)}. "
            "Save both at one size and the same way up."
        )


def _companion_names(files: Sequence[Path]) -> set[str]:
    """Name the files that belong to listed ones: the data of a header, and what nnU-Net saves with a segmentation."""
    endings = (*data_suffixes(), *_NNUNET_SUFFIXES)
    return {name + ending for name in map(stem, files) for ending in endings} | _NNUNET_FILES


def _refuse_unlistable(error: OSError) -> None:
    raise InputError(f"{error.filename} cannot be listed: {error.strerror}.")
