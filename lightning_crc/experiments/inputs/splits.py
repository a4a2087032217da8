"""Which example goes to training, validation, calibration or test."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePosixPath

import numpy as np

from lightning_crc.assumptions import selection
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.imaging.folders import Findings
from lightning_crc.experiments.inputs.names import SPLIT_WORDS, name_key
from lightning_crc.experiments.inputs.paths import stem
from lightning_crc.experiments.tabular.tables import read_table

PARTS = ("train", "val", "calibration", "test")
Sizes = Mapping[str, float]
Splits = dict[str, list[int]]


def random_splits(n: int, sizes: Sizes, seed: int, notes: list[str], units: Sequence[str] = ()) -> Splits:
    """Shuffle ``n`` examples and deal them out. A whole number is a count, and a fraction a share of ``n``.

    Where each example has a unit, it is the units that are counted and dealt.

    >>> splits = random_splits(10, {"train": 3, "calibration": 0.5, "test": 0.2}, 0, [])
    >>> {part: len(indices) for part, indices in splits.items()}
    {'train': 3, 'val': 0, 'calibration': 5, 'test': 2}
    """
    if len(units):
        names, places = np.unique(np.asarray(units, dtype=str), return_inverse=True)
        dealt = _deal(len(names), sizes, seed, notes, "units")
        return {part: np.flatnonzero(np.isin(places, chosen)).tolist() for part, chosen in dealt.items()}
    return _deal(n, sizes, seed, notes, "examples")


def _deal(n: int, sizes: Sizes, seed: int, notes: list[str], what: str) -> Splits:
    wanted = _all_wanted(sizes, n)
    if sum(wanted) > n + 1e-6:
        asked = ", ".join(f"{part} {size:g}" for part, size in zip(PARTS, wanted, strict=True) if size)
        raise InputError(f"data.split asks for {sum(wanted):g} {what} ({asked}), but there are {n}. Lower a size.")
    ends = [math.floor(end + 0.5 + 1e-9) for end in np.cumsum(wanted)]
    if ends[-1] < n:
        notes.append(f"data.split leaves {n - ends[-1]} of the {n} {what} unused.")
    pieces = np.split(np.random.default_rng(seed).permutation(n), ends)
    return _checked({part: sorted(piece.tolist()) for part, piece in zip(PARTS, pieces, strict=False)}, n)


def listed_splits(
    names: Sequence[str], path: str | Path, seed: int, notes: list[str], units: Sequence[str] = ()
) -> Splits:
    """Follow a table with the columns ``name`` and ``split``. Without calibration rows, take half of the test rows."""
    table = read_table(path, lambda header: {"name", "split"} <= set(header), "the columns 'name' and 'split'")
    places = {name: index for index, name in enumerate(names)}
    chosen: dict[int, str] = {}
    for row, (name, text) in enumerate(zip(table.column("name"), table.column("split"), strict=True)):
        part, key = SPLIT_WORDS.get(text.casefold(), text.casefold()), name_key(name)
        index = places.get(key, places.get(str(PurePosixPath(key).parent / stem(PurePosixPath(key)))))
        if part not in PARTS:
            raise table.error(row, "split", f"is {text!r}. Use one of {', '.join(PARTS)}")
        if index is None:
            raise table.error(row, "name", f"is {name!r}, which is no image. Names look like {names[0]!r}")
        if chosen.setdefault(index, part) != part:
            raise table.error(row, "name", f"puts {name!r} in a second split. Keep one row for it")
    if unlisted := [name for index, name in enumerate(names) if index not in chosen]:
        notes.append(f"Images that {table.path} does not list are unused: {some(unlisted)}.")
    splits = {part: sorted(index for index in chosen if chosen[index] == part) for part in PARTS}
    if not splits["calibration"] and splits["test"]:
        splits["test"], splits["calibration"] = _carve(splits["test"], 0.5, seed, units)
        notes.append(f"{table.path} has no calibration rows, so a random half of its test rows calibrates.")
    else:
        notes.append(f"The guarantee needs the calibration rows of {table.path} to be a random sample of future data.")
    return _checked(splits, len(names))


def folder_splits(
    folders: Sequence[str | None], sizes: Sizes, seed: int, found: Findings, units: Sequence[str] = ()
) -> Splits:
    """Follow each example's folder. A split that has none is carved from another, in the ratio of ``sizes``."""
    splits = {part: [index for index, folder in enumerate(folders) if folder == part] for part in PARTS}
    wanted = dict(zip(PARTS, _all_wanted(sizes, len(set(units)) or len(folders)), strict=True))
    steps = [f"The folders {', '.join(part for part in PARTS if splits[part])} are followed"]
    if not splits["calibration"]:
        source = "test" if splits["test"] else "val"
        share = wanted["calibration"] / (wanted["calibration"] + wanted["test"] or 1)
        held_out, splits[source] = splits[source], []
        splits["test"], splits["calibration"] = _carve(held_out, share, seed, units)
        steps.append(f"a random {share:.0%} of {source} calibrates, and the rest of it tests")
        if source == "val" and not wanted["train"]:
            found.checks.append(selection.in_validation_folder())
    if wanted["train"] and wanted["val"] and len(splits["train"]) > 1 and not splits["val"]:
        share = wanted["val"] / (wanted["train"] + wanted["val"])
        splits["train"], splits["val"] = _carve(splits["train"], min(share, 0.5), seed, units)
        steps.append("a part of train picks the epoch")
    if outside := folders.count(None):
        found.notes.append(f"{outside:,} examples are outside the folders of the splits, and are unused.")
    found.facts["Split folders"] = "; ".join(steps)
    return _checked(splits, len(folders))


def _carve(indices: list[int], share: float, seed: int, units: Sequence[str]) -> tuple[list[int], list[int]]:
    """Give what is left of some examples, and a random share of them that holds one unit at least."""
    places = np.unique([units[index] for index in indices] if len(units) else indices, return_inverse=True)[1]
    count = int(places.max()) + 1
    taken = max(math.floor(share * count + 0.5 + 1e-9), share > 0)
    chosen = np.isin(places, np.random.default_rng(seed).permutation(count)[:taken])
    return np.asarray(indices)[~chosen].tolist(), np.asarray(indices)[chosen].tolist()


def _all_wanted(sizes: Sizes, n: int) -> list[float]:
    if not isinstance(sizes, Mapping) or not set(sizes) <= set(PARTS):
        raise InputError(f"data.split must give sizes for {', '.join(PARTS)}, but it is {sizes!r}.")
    return [_wanted(part, sizes.get(part, 0), n) for part in PARTS]


def _wanted(part: str, size: object, n: int) -> float:
    if isinstance(size, int) and not isinstance(size, bool) and size >= 0:
        return size
    if isinstance(size, float) and 0 <= size <= 1:
        return size * n
    raise InputError(f"data.split.{part} must be a count, or a share from 0.0 to 1.0, but it is {size!r}.")


def _checked(splits: Splits, n: int) -> Splits:
    if not splits["calibration"]:
        raise InputError(f"None of the {n} examples is left for calibration. Raise data.split.calibration.")
    return splits
