"""Deal the files of a folder into splits, and doubt splits that are not independent."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from lightning_crc.assumptions import unseen
from lightning_crc.experiments.errors import some
from lightning_crc.experiments.imaging.copies import find_copies, is_near_copy
from lightning_crc.experiments.imaging.facts import Summary
from lightning_crc.experiments.imaging.file_units import file_units
from lightning_crc.experiments.imaging.folders import Example, Findings
from lightning_crc.experiments.inputs.splits import Sizes, Splits, folder_splits, listed_splits, random_splits

FEW = 0.02  # The share of near copies, such as a frozen frame saved twice, that is listed and not doubted.


@dataclass(frozen=True)
class Dealt:
    """Files in their splits. ``units`` is empty where each file stands alone."""

    examples: Sequence[Example]
    splits: Splits
    units: list[str]
    unit_name: str
    found: Findings

    def doubt_copies(self, summaries: Sequence[Summary], read: Callable[[int], np.ndarray]) -> None:
        """Look for copies. ``read`` gives again what a summary was made of."""
        copies = find_copies([one.signature for one in summaries], read, self.splits, self.units)
        if not copies:
            return
        first, second = (self.examples[index].name for index in copies[0])
        held_out = len(self.splits["calibration"]) + len(self.splits["test"])
        if len(copies) <= FEW * held_out and all(is_near_copy(*map(read, pair)) for pair in copies):
            text = f"{len(copies)} of {held_out:,} held-out files nearly equal another, as {first} does {second}"
            self.found.facts["Near copies"] = text
            return
        self.found.checks.append(unseen.copied_files(len(copies), first, second))


def deal(
    examples: Sequence[Example], found: Findings, *, unit: object, split: Sizes, split_file: str | None, seed: int
) -> Dealt:
    """Follow the table of splits, or else the folders of splits, or else deal at random."""
    units, unit_name = file_units(examples, unit, found)
    folders = [example.split for example in examples]
    if split_file is not None:
        splits = listed_splits([example.key for example in examples], split_file, seed, found.notes, units)
    elif len(set(folders) - {None}) > 1:
        splits = folder_splits(folders, split, seed, found, units)
    else:
        splits = random_splits(len(examples), split, seed, found.notes, units)
        if "train" in folders and not split.get("train"):
            found.checks.append(unseen.in_train_folder())
    if units:
        _doubt_crossing(splits, units, unit_name, found)
    return Dealt(examples, splits, units, unit_name, found)


def _doubt_crossing(splits: Splits, units: Sequence[str], unit_name: str, found: Findings) -> None:
    train, val, calibration, test = ({units[index] for index in part} for part in splits.values())
    if crossing := sorted((train | val) & (calibration | test) | calibration & test):
        found.checks.append(unseen.units_on_both_sides(unit_name, some(crossing)))
