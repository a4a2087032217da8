"""Splits that the user has already made, in a table or by folders. ``splitting.py`` chooses which to follow."""

from collections.abc import Sequence
from pathlib import Path, PurePosixPath

import numpy as np

from lightning_crc.assumptions import files as findings
from lightning_crc.experiments.errors import some
from lightning_crc.experiments.imaging.examples import ReadingLog
from lightning_crc.experiments.imaging.formats import stem
from lightning_crc.experiments.inputs.names import SPLIT_WORDS, name_key
from lightning_crc.experiments.inputs.splits import (
    PARTS,
    Sizes,
    Splits,
    nearest_count,
    require_calibration,
    wanted_sizes,
)
from lightning_crc.experiments.tabular.tables import read_table


def listed_splits(
    names: Sequence[str], path: str | Path, seed: int, notes: list[str], units: Sequence[str] = ()
) -> Splits:
    """Follow a table with the columns ``name`` and ``split``. Without calibration rows, take half of the test rows."""
    table = read_table(path, _has_name_and_split, "the columns 'name' and 'split'")
    indices = {name: index for index, name in enumerate(names)}
    part_of: dict[int, str] = {}
    for row, (name, text) in enumerate(zip(table.column("name"), table.column("split"), strict=True)):
        part = SPLIT_WORDS.get(text.casefold(), text.casefold())
        if part not in PARTS:
            raise table.error(row, "split", f"is {text!r}. Use one of {', '.join(PARTS)}")
        index = _index_of(name, indices)
        if index is None:
            raise table.error(row, "name", f"is {name!r}, which is no image. Names look like {names[0]!r}")
        if part_of.get(index, part) != part:
            raise table.error(row, "name", f"puts {name!r} in a second split. Keep one row for it")
        part_of[index] = part
    unlisted = [name for index, name in enumerate(names) if index not in part_of]
    if unlisted:
        notes.append(f"Images that {table.path} does not list are unused: {some(unlisted)}.")
    splits = _group_by_part([part_of.get(index) for index in range(len(names))])
    if not splits["calibration"] and splits["test"]:
        splits["test"], splits["calibration"] = _set_aside(splits["test"], 0.5, seed, units)
        notes.append(f"{table.path} has no calibration rows, so a random half of its test rows calibrates.")
    else:
        notes.append(f"The guarantee needs the calibration rows of {table.path} to be a random sample of future data.")
    require_calibration(splits, len(names))
    return splits


def folder_splits(
    folders: Sequence[str | None], sizes: Sizes, seed: int, log: ReadingLog, units: Sequence[str] = ()
) -> Splits:
    """Follow each example's folder. A split that has none is taken from another, in the ratio of ``sizes``."""
    splits = _group_by_part(folders)
    wanted = wanted_sizes(sizes, len(set(units)) or len(folders))
    steps = [f"The folders {', '.join(part for part in PARTS if splits[part])} are followed"]
    if not splits["calibration"]:
        source = "test" if splits["test"] else "val"
        wanted_held_out = wanted["calibration"] + wanted["test"]
        share = wanted["calibration"] / (wanted_held_out or 1)
        held_out = splits[source]
        splits[source] = []
        splits["test"], splits["calibration"] = _set_aside(held_out, share, seed, units)
        steps.append(f"a random {share:.0%} of {source} calibrates, and the rest of it tests")
        if source == "val" and not wanted["train"]:
            log.checks.append(findings.in_validation_folder())
    lacks_validation = wanted["train"] and wanted["val"] and not splits["val"]
    if lacks_validation and len(splits["train"]) > 1:
        share = wanted["val"] / (wanted["train"] + wanted["val"])
        splits["train"], splits["val"] = _set_aside(splits["train"], min(share, 0.5), seed, units)
        steps.append("a part of train picks the epoch")
    outside = folders.count(None)
    if outside:
        log.notes.append(f"{outside:,} examples are outside the folders of the splits, and are unused.")
    log.facts["Split folders"] = "; ".join(steps)
    require_calibration(splits, len(folders))
    return splits


def _has_name_and_split(header: Sequence[str]) -> bool:
    return {"name", "split"} <= set(header)


def _index_of(name: str, indices: dict[str, int]) -> int | None:
    """Find the example that a table names, with its extension or without."""
    key = name_key(name)
    if key in indices:
        return indices[key]
    path = PurePosixPath(key)
    return indices.get(str(path.parent / stem(path)))


def _group_by_part(parts: Sequence[str | None]) -> Splits:
    """Turn each example's part, or None for one that is unused, into each part's examples."""
    splits: Splits = {part: [] for part in PARTS}
    for index, part in enumerate(parts):
        if part is not None:
            splits[part].append(index)
    return splits


def _set_aside(indices: list[int], share: float, seed: int, units: Sequence[str]) -> tuple[list[int], list[int]]:
    """Give what is left of some examples, and a random share of them that holds one unit at least."""
    owners = [units[index] for index in indices] if len(units) else indices
    _, unit_numbers = np.unique(owners, return_inverse=True)
    count = int(unit_numbers.max()) + 1
    taken = nearest_count(share * count)
    if share > 0:
        taken = max(taken, 1)
    is_taken = np.isin(unit_numbers, np.random.default_rng(seed).permutation(count)[:taken])
    return np.asarray(indices)[~is_taken].tolist(), np.asarray(indices)[is_taken].tolist()
