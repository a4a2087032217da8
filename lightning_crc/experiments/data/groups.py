"""A table of predictions, outcomes and the groups that each row is in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lightning_crc.experiments.data.module import DataInfo
from lightning_crc.experiments.data.splits import Sizes, Splits, random_splits
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.readers import cells
from lightning_crc.experiments.readers.tables import Table, column_key, read_table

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
    *, path: str, prediction: str, target: str, groups: Sequence[str], split: Sizes, seed: int
) -> GroupTable:
    """Read a table. Each distinct value in a column of ``groups`` is one group."""
    columns = [groups] if isinstance(groups, str) else [str(name) for name in groups]
    if not columns:
        raise InputError("data.groups must name one or more columns, such as data.groups=[site,sex].")
    table = table_with(path, [str(prediction), str(target), *columns])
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
    info = DataInfo(f"Predictions in {table.path}", None)
    splits = random_splits(len(table.rows), split, seed, info.notes)
    return GroupTable(info, splits, cells.numbers(table, str(prediction)), cells.numbers(table, str(target)), members)


def table_with(path: str, columns: list[str]) -> Table:
    wanted = {column_key(name) for name in columns}
    # Half of the names mark the header, so that a misspelt one gets an error that lists the real ones.
    return read_table(path, lambda header: len(wanted & set(header)) > len(wanted) / 2, f"the columns {columns}")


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
    info = DataInfo(f"COMPAS scores in {table.path}", None)
    return GroupTable(info, splits, scores[kept] / 10, outcomes[kept], {k: v[kept] for k, v in groups.items()})
