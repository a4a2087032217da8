"""Put the files of a folder into splits, and check that those are independent. Each data set of files calls this."""

from collections.abc import Sequence
from dataclasses import dataclass

from lightning_crc.assumptions import files as findings
from lightning_crc.experiments.errors import some
from lightning_crc.experiments.imaging.copies import ReadGrey, find_copies, is_near_copy
from lightning_crc.experiments.imaging.examples import Examples, ReadingLog
from lightning_crc.experiments.imaging.facts import ExampleStatistics
from lightning_crc.experiments.imaging.file_units import file_units
from lightning_crc.experiments.imaging.given_splits import folder_splits, listed_splits
from lightning_crc.experiments.inputs.splits import Sizes, Splits, random_splits

# The share of near copies, such as a frozen frame saved twice, that is listed and fails no check.
_TOLERATED_NEAR_COPIES = 0.02


@dataclass(frozen=True)
class SplitFiles:
    """Files in their splits.

    Attributes:
        units: Each example's unit, or nothing where each file stands alone.
        unit_name: What a unit is, as one noun.
        has_given_training: Whether the user's table or folders say which files are for training.
    """

    examples: Examples
    splits: Splits
    units: list[str]
    unit_name: str
    has_given_training: bool

    @property
    def are_grouped(self) -> bool:
        """Whether some unit has several files. ``data.unit='.+'`` only asserts that the files are independent."""
        return len(set(self.units)) < len(self.units)


def split_files(
    examples: Examples, log: ReadingLog, *, unit: object, split: Sizes, split_file: str | None, seed: int
) -> SplitFiles:
    """Follow the table of splits, or else the folders of splits, or else split at random."""
    units, unit_name = file_units(examples, unit, log)
    folders = [example.split for example in examples]
    are_given = True
    if split_file is not None:
        splits = listed_splits([example.key for example in examples], split_file, seed, log.notes, units)
    elif len(set(folders) - {None}) > 1:
        splits = folder_splits(folders, split, seed, log, units)
    else:
        are_given = False
        splits = random_splits(len(examples), split, seed, log.notes, units)
        if "train" in folders and not split.get("train"):
            log.checks.append(findings.in_train_folder())
    files = SplitFiles(examples, splits, units, unit_name, has_given_training=are_given and bool(splits["train"]))
    if files.are_grouped:
        _check_units(files, log)
    return files


def _check_units(files: SplitFiles, log: ReadingLog) -> None:
    log.checks.append(findings.counted_by_unit(files.unit_name))
    shared = _units_on_both_sides(files.splits, files.units)
    if shared:
        log.checks.append(findings.units_on_both_sides(files.unit_name, some(shared)))
    elif files.has_given_training:
        log.checks.append(findings.units_kept_apart(files.unit_name))


def check_for_copies(
    files: SplitFiles, statistics: Sequence[ExampleStatistics], read: ReadGrey, log: ReadingLog
) -> None:
    """Log whether held-out files are copies of others. A few near copies are only a fact."""
    copies = find_copies([example.signature for example in statistics], read, files.splits, files.units)
    if not copies:
        _log_no_copies(files, statistics, log)
        return
    copy = files.examples[copies[0].held_out].name
    original = files.examples[copies[0].original].name
    held_out = len(files.splits["calibration"]) + len(files.splits["test"])
    are_few = len(copies) <= _TOLERATED_NEAR_COPIES * held_out
    if are_few and all(is_near_copy(read(pair.held_out), read(pair.original)) for pair in copies):
        log.facts["Near copies"] = (
            f"{len(copies)} of {held_out:,} held-out files nearly equal another, as {copy} does {original}"
        )
    else:
        log.checks.append(findings.copied_files(len(copies), copy, original))


def _log_no_copies(files: SplitFiles, statistics: Sequence[ExampleStatistics], log: ReadingLog) -> None:
    """Pass the checks, unless most files are blank, whose copies could not have been found."""
    calibrating = files.splits["calibration"]
    examined = sum(bool(statistics[index].signature.any()) for index in calibrating)
    if 2 * examined <= len(calibrating):
        return
    if not files.are_grouped:
        log.checks.append(findings.no_copies(examined))
    if files.has_given_training:
        log.checks.append(findings.no_copies_of_training_files())


def _units_on_both_sides(splits: Splits, units: Sequence[str]) -> list[str]:
    """Give the units that both shape the model and are held out, or both calibrate and test."""
    fitting = {units[index] for index in splits["train"] + splits["val"]}
    calibrating = {units[index] for index in splits["calibration"]}
    testing = {units[index] for index in splits["test"]}
    return sorted((fitting & (calibrating | testing)) | (calibrating & testing))
