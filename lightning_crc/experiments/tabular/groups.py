"""A table of predictions, outcomes and the groups that each row is in, for ``method=debias``.

``group_table`` and ``compas`` are the ``_target_`` of the settings ``data=groups`` and ``data=compas``.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.inputs.splits import Sizes, Splits
from lightning_crc.experiments.tabular import cells
from lightning_crc.experiments.tabular.column_names import column_key
from lightning_crc.experiments.tabular.joining import labels_file
from lightning_crc.experiments.tabular.opening import open_predictions, sheets
from lightning_crc.experiments.tabular.prediction_file import Names, PredictionFile, as_names
from lightning_crc.experiments.tabular.predictions import not_probabilities
from lightning_crc.experiments.tabular.rows import select_rows
from lightning_crc.experiments.tabular.tables import read_table
from lightning_crc.experiments.tabular.text_table import TextTable

MAX_GROUPS = 500


@dataclass(frozen=True)
class GroupTable:
    """Predictions and outcomes of shape ``(N,)``, and for each group which of the N rows are in it."""

    info: DataInfo
    splits: Splits
    preds: np.ndarray
    target: np.ndarray
    groups: dict[str, np.ndarray]

    def rows(self, index: Sequence[int] | np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Give the arguments of ``debias`` for some rows."""
        return self.preds[index], self.target[index], {name: column[index] for name, column in self.groups.items()}

    def uncorrected(self, from_logits: bool) -> np.ndarray:
        """Give the predictions on the scale of the outcome, which is that of a bias."""
        return expit(self.preds) if from_logits else self.preds


def group_table(
    *,
    path: str,
    prediction: str,
    target: str,
    groups: Names,
    split: Sizes,
    seed: int,
    labels: str | None = None,
    id: Names = None,
    sheet: Names = None,
    parts: Names = None,
    unit: str | None = None,
    from_logits: bool = False,
) -> GroupTable:
    """Read a table. Each distinct value in a column of ``groups`` is one group.

    Args:
        path: The table, in any format.
        prediction: The column of the model's predictions.
        target: The column of outcomes.
        groups: The columns whose values are the groups.
        split: The sizes of the calibration and test parts, where the table does not list them.
        seed: Seeds the split, and the choice of one row for each unit.
        labels: A second table with the outcomes.
        id: The column on which that is joined, or one for each table.
        sheet: The sheet of a workbook, or one for each table.
        parts: The values of the split column whose rows to use.
        unit: The column of ids of rows that belong together.
        from_logits: Whether the predictions are logits.
    """
    group_columns = as_names(groups)
    if not group_columns:
        raise InputError("data.groups must name one or more columns, such as data.groups=[site,sex].")
    # Hydra has made a number of a name such as 1.
    prediction = str(prediction)
    target = str(target)
    columns = [prediction, target, *group_columns]
    second_file = labels_file(labels, id, target=target, unit=unit, groups=group_columns)
    if second_file is None:
        own_sheet, _ = sheets(existing(path), sheet, None)
        file = PredictionFile(_table_with(path, columns, own_sheet))
    else:
        file = open_predictions(path, columns, sheet, second_file)
        [prediction] = file.named(prediction, "prediction")
    rows = select_rows(file, unit, as_names(parts))
    table = rows.file.table

    members = _group_members(table, group_columns)
    preds = cells.numbers(table, prediction)
    outcomes = cells.numbers(table, target)
    if not from_logits and np.isin(outcomes, (0, 1)).all() and not_probabilities(preds).any():
        rows.notes.append(
            f"{target!r} is 0 or 1, but {prediction!r} runs from {preds.min():g} to {preds.max():g}. If it holds "
            "logits, set method.from_logits=true. Rescale any other score to [0, 1], as by dividing deciles by 10."
        )
    rows.check_for_copies(preds, outcomes)

    splits = rows.split(split, seed)
    if rows.units:
        splits = {part: _one_for_each_unit(indices, rows.units, seed) for part, indices in splits.items()}
        rows.facts["Units"] += ", each with one row chosen at random"
    facts = {
        "File": file.where_with_labels,
        "Prediction": repr(prediction),
        "Outcome": repr(target),
        **rows.facts,
        **_size_facts(len(preds), members),
    }
    info = DataInfo(f"Predictions in {table.path}", task=None, notes=rows.notes, facts=facts, checks=rows.checks)
    return GroupTable(info, splits, preds, outcomes, members)


def compas(*, path: str) -> GroupTable:
    """Read ProPublica's COMPAS table, prepared as in the paper: three races and two sexes.

    Args:
        path: The file ``compas-scores-two-years.csv``.
    """
    table = _table_with(path, ["v_decile_score", "is_recid", "race", "sex"])
    race = np.array(cells.labels(table, "race"))
    sex = np.array(cells.labels(table, "sex"))
    races = {name: race == name.casefold() for name in ("African-American", "Caucasian", "Hispanic")}
    sexes = {name: sex == name.casefold() for name in ("Male", "Female")}
    is_kept = np.any(list(races.values()), axis=0)

    deciles = cells.numbers(table, "v_decile_score")
    outcomes = cells.numbers(table, "is_recid")
    is_out_of_range = (deciles < 1) | (deciles > 10) | ~np.isin(outcomes, (0, 1))
    bad_rows = np.flatnonzero(is_kept & is_out_of_range)
    if len(bad_rows):
        raise table.error(int(bad_rows[0]), "v_decile_score", "or 'is_recid' is out of range. Use the two-year file")

    row_count = int(is_kept.sum())
    splits = {"calibration": list(range(row_count)), "test": []}
    groups = {name: members[is_kept] for name, members in (races | sexes).items()}
    facts = {
        "File": table.where,
        "Prediction": "'v_decile_score' divided by 10",
        "Outcome": "'is_recid'",
        **_size_facts(row_count, groups),
    }
    info = DataInfo(f"COMPAS scores in {table.path}", task=None, facts=facts)
    return GroupTable(info, splits, deciles[is_kept] / 10, outcomes[is_kept], groups)


def _table_with(path: str, columns: list[str], sheet: str | None = None) -> TextTable:
    wanted = {column_key(name) for name in columns}

    def is_header(keys: list[str]) -> bool:
        # Over half of the names are enough, so that a misspelt one gets an error that lists the real ones.
        return len(wanted & set(keys)) > len(wanted) / 2

    return read_table(path, is_header, f"the columns {columns}", sheet=sheet, any_header=True)


def _group_members(table: TextTable, columns: list[str]) -> dict[str, np.ndarray]:
    """Tell which rows are in each group. A group is named like ``sex: f``."""
    members: dict[str, np.ndarray] = {}
    for column in columns:
        labels = cells.labels(table, column)
        value_count = len(set(labels))
        if len(members) + value_count > MAX_GROUPS:
            raise InputError(
                f"The column {column!r} has {value_count:,} distinct values, and there may be {MAX_GROUPS} groups "
                "at most. Put its values into bands."
            )
        values, codes = np.unique(labels, return_inverse=True)
        for code, value in enumerate(values):
            members[f"{column}: {value}"] = codes == code
    return members


def _one_for_each_unit(indices: list[int], units: Sequence[str], seed: int) -> list[int]:
    """Thin rows to independent ones, which the bound on the bias needs."""
    shuffled = np.random.default_rng(seed).permutation(indices).tolist()
    last_row_of_unit = {units[index]: index for index in shuffled}
    return sorted(last_row_of_unit.values())


def _size_facts(row_count: int, groups: dict[str, np.ndarray]) -> dict[str, str]:
    sizes = [f"{name} ({members.sum():,})" for name, members in groups.items()]
    return {"Rows": f"{row_count:,}", "Groups": some(sizes, 20)}
