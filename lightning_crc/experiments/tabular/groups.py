"""A table of predictions, outcomes and the groups that each row is in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.inputs.splits import Sizes, Splits
from lightning_crc.experiments.tabular import cells
from lightning_crc.experiments.tabular.predictions import outside
from lightning_crc.experiments.tabular.rows import doubt_copies, select_rows
from lightning_crc.experiments.tabular.sources import Names, Source, as_names
from lightning_crc.experiments.tabular.tables import Table, column_key, read_table

MAX_GROUPS = 500


@dataclass(frozen=True)
class GroupTable:
    info: DataInfo
    splits: Splits
    preds: np.ndarray
    target: np.ndarray
    groups: dict[str, np.ndarray]

    def rows(self, index: Sequence[int] | np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Give the arguments of ``debias`` for some rows."""
        return self.preds[index], self.target[index], {name: column[index] for name, column in self.groups.items()}


def group_table(
    *,
    path: str,
    prediction: str,
    target: str,
    groups: Names,
    split: Sizes,
    seed: int,
    sheet: str | None = None,
    parts: Names = None,
    unit: str | None = None,
    from_logits: bool = False,
) -> GroupTable:
    """Read a table. Each distinct value in a column of ``groups`` is one group."""
    if not (columns := as_names(groups)):
        raise InputError("data.groups must name one or more columns, such as data.groups=[site,sex].")
    prediction, target = str(prediction), str(target)
    rows = select_rows(Source(table_with(path, [prediction, target, *columns], sheet)), unit, as_names(parts))
    table = rows.source.table
    members: dict[str, np.ndarray] = {}
    for name in columns:
        keys = cells.labels(table, name)
        if len(members) + len(set(keys)) > MAX_GROUPS:
            raise InputError(
                f"The column {name!r} has {len(set(keys)):,} distinct values, and there may be {MAX_GROUPS} groups "
                "at most. Put its values into bands."
            )
        values, codes = np.unique(keys, return_inverse=True)
        members |= {f"{name}: {value}": codes == code for code, value in enumerate(values)}
    preds, outcomes = cells.numbers(table, prediction), cells.numbers(table, target)
    if not from_logits and np.isin(outcomes, (0, 1)).all() and outside(preds).any():
        rows.notes.append(
            f"{target!r} is 0 or 1, but {prediction!r} runs from {preds.min():g} to {preds.max():g}. If it holds "
            "logits, set method.from_logits=true. Rescale any other score to [0, 1], as by dividing deciles by 10."
        )
    doubt_copies(rows, preds, outcomes)
    splits = rows.split(split, seed)
    if rows.units:
        splits = {part: _one_for_each_unit(indices, rows.units, seed) for part, indices in splits.items()}
        rows.facts["Units"] += ", each with one row chosen at random"
    facts = {"File": table.where, "Prediction": repr(prediction), "Outcome": repr(target)} | rows.facts
    info = DataInfo(
        f"Predictions in {table.path}", None, notes=rows.notes, facts=facts | _sizes(members), checks=rows.checks
    )
    return GroupTable(info, splits, preds, outcomes, members)


def _one_for_each_unit(indices: list[int], units: Sequence[str], seed: int) -> list[int]:
    """Thin rows to independent ones, which the bound on the bias needs."""
    shuffled = np.random.default_rng(seed).permutation(indices).tolist()
    return sorted({units[index]: index for index in shuffled}.values())


def _sizes(groups: dict[str, np.ndarray]) -> dict[str, str]:
    sizes = (f"{name} ({members.sum():,})" for name, members in groups.items())
    return {"Rows": f"{len(next(iter(groups.values()))):,}", "Groups": some(sizes, 20)}


def table_with(path: str, columns: list[str], sheet: str | None = None) -> Table:
    wanted = {column_key(name) for name in columns}
    # Half of the names mark the header, so that a misspelt one gets an error that lists the real ones.
    return read_table(
        path,
        lambda header: len(wanted & set(header)) > len(wanted) / 2,
        f"the columns {columns}",
        sheet=sheet,
        any_header=True,
    )


def compas(*, path: str) -> GroupTable:
    """ProPublica's ``compas-scores-two-years.csv``, prepared as in the paper: three races and two sexes."""
    table = table_with(path, ["v_decile_score", "is_recid", "race", "sex"])
    race, sex = (np.array(cells.labels(table, name)) for name in ("race", "sex"))
    groups = {name: race == name.casefold() for name in ("African-American", "Caucasian", "Hispanic")}
    kept = np.any(list(groups.values()), axis=0)
    groups |= {name: sex == name.casefold() for name in ("Male", "Female")}
    scores, outcomes = cells.numbers(table, "v_decile_score"), cells.numbers(table, "is_recid")
    if len(bad := np.flatnonzero(kept & ((scores < 1) | (scores > 10) | ~np.isin(outcomes, (0, 1))))):
        raise table.error(int(bad[0]), "v_decile_score", "or 'is_recid' is out of range. Use the two-year file")
    splits = {"calibration": list(range(int(kept.sum()))), "test": []}
    groups = {name: members[kept] for name, members in groups.items()}
    facts = {"File": table.where, "Prediction": "'v_decile_score' divided by 10", "Outcome": "'is_recid'"}
    info = DataInfo(f"COMPAS scores in {table.path}", None, facts=facts | _sizes(groups))
    return GroupTable(info, splits, scores[kept] / 10, outcomes[kept], groups)
