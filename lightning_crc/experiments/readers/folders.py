"""Find the files of a folder, pair them with their masks, and check them all before any work starts."""

import os
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from tqdm.auto import tqdm

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.readers.images import SUFFIXES
from lightning_crc.experiments.readers.paths import existing

Item = TypeVar("Item")
Result = TypeVar("Result")

STRAY = {"thumbs.db", "desktop.ini", "__macosx", "@eadir"}
MASK_ENDINGS = ("", "_mask", "-mask", "_segmentation", "_seg", "_label", "_gt")
MOST_PROBLEMS = 10


def name_key(name: str) -> str:
    """Spell a file's name alike on every system: macOS stores accents apart from their letters."""
    return unicodedata.normalize("NFC", name).casefold().replace("\\", "/")


def list_files(folder: str | Path, notes: list[str], suffixes: frozenset[str] = SUFFIXES) -> list[Path]:
    """List the data files below a folder in a fixed order. Other visible files are named in ``notes``."""
    root = existing(folder)
    if not root.is_dir():
        raise InputError(f"{root} is a file, where a folder is needed.")
    found: list[Path] = []
    visited = set()
    for parent, folders, files in os.walk(root, followlinks=True, onerror=_refuse):
        visited.add(Path(parent).resolve())
        folders[:] = [name for name in folders if is_visible(name) and Path(parent, name).resolve() not in visited]
        found += [Path(parent, name) for name in files if is_visible(name)]
    found.sort(key=lambda path: name_key(str(path)))
    others = [path.name for path in found if path.suffix.lower() not in suffixes]
    if len(others) == len(found):
        seen = f" It holds {some(others)}." if others else ""
        raise InputError(f"{root} holds no file ending in {', '.join(sorted(suffixes))}.{seen}")
    if others:
        notes.append(f"Files of other types in {root} were passed over: {some(others)}.")
    return [path for path in found if path.suffix.lower() in suffixes]


def pair_with_masks(
    folder: str | Path, mask_folder: str | Path, notes: list[str], suffixes: frozenset[str] = SUFFIXES
) -> dict[str, tuple[Path, Path]]:
    """Match each file with the mask of the same name, whatever their extensions."""
    root, mask_root = existing(folder), existing(mask_folder)
    if root.resolve() == mask_root.resolve():
        raise InputError(f"{root} is given for the masks too. Keep the masks in a folder of their own.")
    files = _by_name(root, [path for path in list_files(root, notes, suffixes) if mask_root not in path.parents])
    candidates = list_files(mask_root, notes, suffixes)
    # Collections such as PraNet's test sets keep <set>/images beside <set>/masks.
    nested = [path for path in candidates if "masks" in path.relative_to(mask_root).parts]
    masks = _by_name(mask_root, nested or candidates)
    pairs, missing = {}, []
    for name, path in files.items():
        match = next((name + end for end in MASK_ENDINGS if name + end in masks), None)
        if match is None:
            missing.append(path.relative_to(root))
        else:
            pairs[name] = (path, masks.pop(match))
    if missing:
        raise InputError(f"{mask_root} has no mask for {some(missing, MOST_PROBLEMS)}. Add them, or remove the files.")
    if masks:
        notes.append(f"Masks that match no file in {root} were passed over: {some(p.name for p in masks.values())}.")
    return pairs


def check_all(items: Sequence[Item], check: Callable[[Item], Result]) -> list[Result]:
    """Run a check on every item, and name several bad files in one error."""
    results, problems = [], []
    for item in tqdm(items, desc="Checking files", delay=1, leave=False):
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


def _by_name(root: Path, paths: list[Path]) -> dict[str, Path]:
    named: dict[str, Path] = {}
    for path in paths:
        *folders, stem = path.relative_to(root).with_suffix("").parts
        name = name_key("/".join([*(part for part in folders if part not in ("images", "masks")), stem]))
        if name in named:
            raise InputError(f"{named[name]} and {path} share a name, so their pairing is unclear. Rename one.")
        named[name] = path
    return dict(sorted(named.items()))


def _refuse(error: OSError) -> None:
    raise InputError(f"{error.filename} cannot be listed: {error.strerror}.")
