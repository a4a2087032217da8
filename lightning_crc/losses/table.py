"""Per-example values, as named columns.

A loss measures a batch into a ``Table`` and builds its outcome from one, and the callbacks send its rows between ranks.
"""

from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_crc.functional.limits import widest_float


class Table:
    """Tensors that each have a row for every example, and a type and further axes of their own.

    >>> Table(score=torch.tensor([0.5, 2.0]), unit=torch.tensor([7, 9])).select([1])["unit"].tolist()
    [9]
    """

    def __init__(self, **columns: Tensor) -> None:
        if len({column.shape[0] for column in columns.values()}) > 1:
            raise ValueError("The batches were not all measured alike. Call `reset()` before changing what is passed.")
        self.columns = columns

    def __len__(self) -> int:
        for column in self.columns.values():
            return len(column)
        return 0

    def __getitem__(self, name: str) -> Tensor:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    @property
    def layout(self) -> tuple[tuple[str, torch.Size], ...]:
        """The name of each column and the shape of one of its rows, which tables must share to be joined."""
        return tuple((name, column.shape[1:]) for name, column in self.columns.items())

    def select(self, index: Any) -> "Table":
        """Give the rows at a slice, a mask or positions."""
        return Table(**{name: column[index] for name, column in self.columns.items()})

    def only(self, names: Container[str]) -> "Table":
        return Table(**{name: column for name, column in self.columns.items() if name in names})

    def without(self, names: Container[str]) -> "Table":
        return Table(**{name: column for name, column in self.columns.items() if name not in names})

    def plus(self, **columns: Tensor) -> "Table":
        """Give a table with these columns added, or in place of those of the same name."""
        return Table(**self.columns | columns)

    def transform(self, work: Callable[["Table"], "Table"], rows: int, unchanged: Container[str] = ()) -> "Table":
        """Apply ``work`` to a few rows at a time, holding the result only once. Columns it leaves alone are shared."""
        columns = self.only(unchanged).columns
        start = 0
        for part in self.split(rows):
            for name, column in work(part).without(unchanged).columns.items():
                if name not in columns:
                    columns[name] = column.new_empty(len(self), *column.shape[1:])
                columns[name][start : start + len(part)] = column
            start += len(part)
        return Table(**columns)

    def split(self, rows: int) -> Iterator["Table"]:
        """Yield views of at most so many rows. An empty table gives one empty view, which still has its columns."""
        for start in range(0, max(1, len(self)), rows):
            yield self.select(slice(start, start + rows))

    def matrix(self) -> Tensor:
        """Put all values side by side, as floats of shape ``(n, k)``."""
        flat = [column.reshape(len(column), -1) for column in self.columns.values()]
        return torch.cat([column.to(widest_float(column.device)) for column in flat], 1)

    @staticmethod
    def join(tables: Sequence["Table"]) -> "Table":
        """Put the rows of tables with one layout after each other."""
        if len(tables) == 1:
            return tables[0]
        return Table(**{name: torch.cat([table[name] for table in tables]) for name in tables[0].columns})
