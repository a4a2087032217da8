"""Which rows of a file are used, what each is called, and which of them belong together.

``datasets.saved`` and ``groups`` call ``select_rows`` before they read any score, since a guarantee needs rows that
played no part in training.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lightning_crc.assumptions import files as findings
from lightning_crc.calibration.checks import Check, failures
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.advice import data_setting, one_of
from lightning_crc.experiments.inputs.splits import Sizes, Splits, random_splits
from lightning_crc.experiments.tabular import cells, repeats
from lightning_crc.experiments.tabular.id_columns import ROW_IDS, UNIT_IDS, columns_named, unit_noun
from lightning_crc.experiments.tabular.prediction_file import PredictionFile
from lightning_crc.experiments.tabular.split_column import PART_SPELLINGS, SplitColumn, find_split_column
from lightning_crc.experiments.tabular.weights import WeightColumn


@dataclass
class SelectedRows:
    """The rows in use, with the matching fields of ``DataInfo``.

    Attributes:
        file: The file without the rows that are left out. Every index counts the rows that remain.
        listed_splits: The calibration and test rows, where the file says which they are.
        weights: None until ``take_weights`` is called.
    """

    file: PredictionFile
    notes: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    units: Sequence[str] = ()
    unit_name: str = "unit"
    listed_splits: Splits | None = None
    weights: WeightColumn | None = None

    def take_weights(self, title: str) -> None:
        """Read a column as weights, and take it out of the file, so that it is never taken for scores or labels."""
        self.weights = WeightColumn(self.file, title)
        self.weights.check_units(self.units, self.unit_name)
        self.file = self.file.without(title)
        values = self.weights.values
        self.facts["Weights"] = f"{title!r}, from {values.min():.3g} to {values.max():.3g}"

    def split(self, sizes: Sizes, seed: int) -> Splits:
        """Give the calibration and test rows as the file lists them, or else at random."""
        if self.listed_splits is not None:
            return self.listed_splits
        return random_splits(len(self.file), sizes, seed, self.notes, self.units)

    def names(self) -> list[str]:
        """Name each row by its id, and by its place in the file where the id does not tell it from others."""
        table = self.file.table
        places = [f"{table.row_word} {line}" for line in table.lines]
        id_titles = columns_named(self.file, *ROW_IDS, *UNIT_IDS.values())
        if not id_titles:
            return places
        ids = self.file.texts(id_titles[0])
        counts = Counter(ids)
        names = []
        for row_id, place in zip(ids, places, strict=True):
            is_unique = row_id and counts[row_id] == 1
            names.append(row_id if is_unique else f"{row_id} ({place})".strip())
        return names

    def check_for_copies(self, scores: np.ndarray, target: np.ndarray) -> None:
        """Check whether rows are there twice, unless units are set or a check has failed already."""
        if failures(self.checks) or self.units:
            return
        copies = repeats.find_copies(scores, target)
        if copies is None:
            return
        if copies.outcome == "failed" or not repeats.unreadable_patient_ids(self.file):
            self.checks.append(copies)


def select_rows(file: PredictionFile, unit: str | None, parts: Sequence[str]) -> SelectedRows:
    """Leave out the rows that shaped the model, and find the units.

    Args:
        file: All the rows.
        unit: The setting ``data.unit``: the column of ids of rows that belong together.
        parts: The setting ``data.parts``: the values of the split column whose rows to use.
    """
    rows = SelectedRows(file, notes=list(file.notes), facts=dict(file.facts))
    unit_titles = file.named(unit, "unit")
    if len(unit_titles) > 1:
        raise InputError("data.unit is one column: the id of the largest group of rows that belong together.")
    if unit_titles:
        rows.units = file.labels(unit_titles[0])
        rows.unit_name = unit_noun(unit_titles[0])

    split_column = find_split_column(file)
    if split_column is not None:
        _follow_split(rows, split_column, parts)
    elif parts:
        raise InputError(f"data.parts needs a column named 'split' in {file.where}. {file.contents}")

    if unit_titles:
        rows.facts["Units"] = f"{len(set(rows.units)):,} {rows.unit_name}s, from {unit_titles[0]!r}"
    _check_ids(rows)
    return rows


def _follow_split(rows: SelectedRows, column: SplitColumn, parts: Sequence[str]) -> None:
    used = _chosen_values(column, parts) if parts else _held_out_values(rows, column)
    kept = [index for index, value in enumerate(column.values) if value in used]
    if rows.units:
        kept = _without_trained_units(rows, column, kept)
        rows.units = [rows.units[index] for index in kept]
    _check_against_training_rows(rows, column, kept)
    if len(kept) < len(column.values):
        rows.file = rows.file.only(kept)
    rows.facts["Split column"] = column.describe(used)
    if not parts:
        _follow_calibration_rows(rows, column, kept)


def _chosen_values(column: SplitColumn, parts: Sequence[str]) -> set[str]:
    """Give the values in ``data.parts``, which the column must hold and which must not stand for training."""
    chosen = {cells.label_key(value) for value in parts}
    allowed = set(column.counts) - column.values_of("train")
    if not chosen <= allowed:
        raise InputError(
            f"data.parts has {some(sorted(chosen - allowed))}, and must list held-out values of {column.title!r}: "
            f"{some(column.counts)}."
        )
    return chosen


def _held_out_values(rows: SelectedRows, column: SplitColumn) -> set[str]:
    """Choose the calibration and test rows, or failing them the validation rows."""
    split_by_value = column.parts
    names_a_split = any(split_by_value.values())
    if not names_a_split:
        if len(split_by_value) > 1:
            rows.notes.append(
                f"All rows are used, whatever their {column.title!r} ({some(split_by_value)}). If some trained the "
                "model, list the others in data.parts=[...]."
            )
        return set(split_by_value)
    if None in split_by_value.values():
        candidates = [value for value, split in split_by_value.items() if value and split != "train"]
        options = [data_setting("parts", value) for value in candidates]
        raise InputError(
            f"In {rows.file.where}, {column.title!r} holds {some(map(repr, split_by_value))}, and it is not plain "
            f"which rows played no part in training. {one_of(options)}"
        )

    held_out = column.values_of("calibration", "test")
    if held_out:
        return held_out
    validation = column.values_of("val")
    if validation:
        rows.checks.append(findings.in_validation_rows(data_setting("parts", min(validation))))
        return validation
    raise InputError(f"By {column.title!r}, {rows.file.where} has only training rows. Calibrate on held-out ones.")


def _without_trained_units(rows: SelectedRows, column: SplitColumn, held_out: list[int]) -> list[int]:
    """Give those of the rows ``held_out`` whose unit has no training row."""
    training_values = column.values_of("train")
    trained = {unit for unit, value in zip(rows.units, column.values, strict=True) if value in training_values}
    kept = [index for index in held_out if rows.units[index] not in trained]
    if not kept:
        raise InputError(f"Every {rows.unit_name} in {rows.file.where} has training rows. Use new ones.")
    left_out = len(held_out) - len(kept)
    if left_out:
        rows.notes.append(f"{left_out:,} held-out rows are left out, as their {rows.unit_name} has training rows too.")
    return kept


def _check_against_training_rows(rows: SelectedRows, column: SplitColumn, kept: list[int]) -> None:
    """Without ids, the column is only the user's word that the rows ``kept`` are new to the model."""
    training_values = column.values_of("train")
    training = [index for index, value in enumerate(column.values) if value in training_values]
    if not training:
        return
    patients = repeats.find_trained_patients(rows.file, training, kept)
    if patients is not None:
        rows.checks.append(patients)
    elif rows.units:
        rows.checks.append(findings.units_kept_apart(rows.unit_name))


def _follow_calibration_rows(rows: SelectedRows, column: SplitColumn, kept: list[int]) -> None:
    """Take the file's own split into calibration and test rows, if it has one that keeps each unit on one side."""
    listed: Splits = {part: [] for part in PART_SPELLINGS}
    for new_index, index in enumerate(kept):
        part = column.parts[column.values[index]]
        if part is not None:
            listed[part].append(new_index)
    if not listed["calibration"]:
        return

    if rows.units:
        calibration_units = {rows.units[index] for index in listed["calibration"]}
        shared = calibration_units.intersection(rows.units[index] for index in listed["test"])
        if shared:
            rows.notes.append(
                f"{len(shared):,} {rows.unit_name}s have calibration and test rows, so all are dealt anew."
            )
            return
    rows.listed_splits = listed
    rows.notes.append(
        f"The guarantee needs the calibration rows of {column.title!r} to be a random sample of new data."
    )


def _check_ids(rows: SelectedRows) -> None:
    shared_id = repeats.find_shared_id(rows.file, rows.units)
    if shared_id is not None:
        rows.checks.append(shared_id)
        return
    unreadable = repeats.unreadable_patient_ids(rows.file)
    if unreadable:
        rows.notes.append(
            f"{unreadable[0]!r} could not be checked for repeats. Save it as text, and set data.unit to it."
        )
    elif rows.units:
        rows.checks.append(findings.counted_by_unit(rows.unit_name))
    else:
        unique_id = repeats.find_unique_id(rows.file)
        if unique_id is not None:
            rows.checks.append(unique_id)
