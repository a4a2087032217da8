"""The column that ``data.weight`` names, for ``rows`` and ``datasets.saved``.

The losses refuse bad weights too, but only here can an error say which rows of the file hold them.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.splits import Splits
from lightning_crc.experiments.tabular import cells
from lightning_crc.experiments.tabular.prediction_file import PredictionFile
from lightning_crc.experiments.tabular.roles import ColumnRoles


def weight_title(file: PredictionFile, weight: str | None, given: ColumnRoles, unit: str | None) -> str | None:
    """Give the file's spelling of ``data.weight``, which no other setting may name."""
    titles = file.named(weight, "weight")
    if not titles:
        return None
    if len(titles) > 1:
        raise InputError(f"data.weight is one column, but it names {some(titles)}. Give one weight for each row.")
    [title] = titles
    if title in (*given.titles, *file.named(unit, "unit")):
        raise InputError(
            f"data.weight names {title!r}, as another setting does. Give the weights a column of their own."
        )
    return title


class WeightColumn:
    """The column ``title`` of a file, as ``values``: a number in [0, 1] for each row."""

    def __init__(self, file: PredictionFile, title: str) -> None:
        self.file = file
        self.title = title
        self._check_one_for_each_row()
        self._check_numbers()
        self.values = cells.numbers(file.table, title)
        self._check_range()

    def check_units(self, units: Sequence[str], unit_name: str) -> None:
        """Refuse a unit whose rows differ in weight."""
        first_row_by_weight: dict[str, dict[float, int]] = defaultdict(dict)
        for index, unit in enumerate(units):
            first_row_by_weight[unit].setdefault(self.values[index], index)
        differing = [
            f"{unit_name} {unit!r} has {self._cells(rows.values())}"
            for unit, rows in first_row_by_weight.items()
            if len(rows) > 1
        ]
        if differing:
            raise self._error(
                f"must be the same in all rows of a {unit_name}, but {some(differing, 3)}. Each {unit_name} is one "
                f"observation, so let the weight depend on the {unit_name} alone."
            )

    def check_splits(self, splits: Splits) -> None:
        """Refuse a split in which no row counts."""
        for part, indices in splits.items():
            if indices and not self.values[indices].any():
                raise self._error(
                    f"is zero in every {part} row, so none counts: {self._cells(indices)}. Give a weight above 0 to "
                    "the examples that occur in use."
                )

    def _check_one_for_each_row(self) -> None:
        if self.file.arrays and not self.file.texts(self.title):
            raise self._error(
                f"must have one number for each of the {len(self.file):,} examples, but its shape is "
                f"{self.file.values(self.title).shape}. Pixels and classes have no weights of their own."
            )

    def _check_numbers(self) -> None:
        texts = self.file.texts(self.title)
        unusable = [index for index, text in enumerate(texts) if not cells.is_number(text)]
        if unusable:
            raise self._error(
                f"must have one number in each row, but holds {self._cells(unusable)}. Give each of these rows its "
                "weight, or remove it."
            )

    def _check_range(self) -> None:
        outside = np.flatnonzero((self.values < 0) | (self.values > 1))
        if len(outside):
            raise self._error(
                f"must lie in [0, 1], but holds {self._cells(outside)}. No weight may be negative. Divide all by the "
                "most that any new example could have, and not by the largest in this file."
            )

    def _cells(self, indices: Iterable[int]) -> str:
        """Quote the first few of some cells, with their places in the file."""
        table = self.file.table
        texts = self.file.texts(self.title)
        return some((f"{texts[index][:30]!r} ({table.row_word} {table.lines[index]})" for index in indices), 3)

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self.file.where}: {self.title!r}, which data.weight names, {problem}")
