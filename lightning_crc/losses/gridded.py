"""The base of the losses that are measured on a grid of thresholds.

These are all but the operating points. Code that evaluates a stored rule changes the grid with the last two functions.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_crc.functional.grid import Grid, SafeEnd, grid_of_cuts, make_grid
from lightning_crc.functional.limits import check_table_size
from lightning_crc.losses.base import Loss, scale_of
from lightning_crc.losses.description import Description
from lightning_crc.losses.loss_curves import MARKS, LossCurves
from lightning_crc.losses.table import Table

Thresholds = int | Sequence[float] | Tensor | None


def _as_argument(grid: Grid) -> Thresholds:
    """Give the value of ``thresholds`` that stands for this grid in a loss's settings."""
    if grid.spacing == "log-odds":
        return None
    if grid.spacing == "probability":
        return len(grid.lattice)
    return grid.thresholds.tolist()


class GridLoss(Loss):
    """A loss that is measured at every threshold of a grid fixed in advance."""

    _curves_per_example = 1
    _shows_default_grid = True  # In its settings, which must stay as they are in saved losses.
    _has_coarse_grid = False  # By default.
    # The classes to control, or None for all. The grid depends on it, so a subclass sets it before `__init__`.
    _controlled: tuple[int, ...] | None = None

    def __init__(
        self,
        thresholds: Thresholds,
        safe_end: SafeEnd,
        settings: dict[str, object],
        from_logits: bool,
        ignore_index: int | None,
        validate_args: bool,
        **kwargs: Any,
    ) -> None:
        scale = scale_of(from_logits, settings.get("scale"))
        # A class that is not controlled needs a threshold at which nothing is flagged.
        grid = make_grid(
            thresholds, scale, safe_end, flag_none=self._controlled is not None, is_coarse=self._has_coarse_grid
        )
        if thresholds is not None or self._shows_default_grid:
            settings = {**settings, "thresholds": _as_argument(grid)}
        super().__init__(settings, from_logits, ignore_index, validate_args, **kwargs)
        self._grid = grid
        self._safe_end = safe_end

    def _describe(self) -> Description:
        return replace(super()._describe(), safe_end=self._safe_end, classes=self._controlled)

    def _check_size(self, examples: int) -> None:
        check_table_size(examples, self._curves_per_example, len(self._grid.cuts))

    def _curves(
        self,
        losses: Tensor,
        description: Description,
        table: Table,
        *,
        labelled: Tensor | None = None,
        unit_sizes: Tensor | None = None,
        unit_ids: Tensor | None = None,
        skipped: Table | None = None,
    ) -> LossCurves:
        """Build the outcome. Where the table still has ids, a unit's loss is the mean over its examples.

        Args:
            losses: Shape ``(n, m)``, or ``(n, C, m)`` for a threshold for each class.
            description: That of the loss, with what the data has added.
            table: The rows behind the losses, of which those in ``MARKS`` are kept.
            labelled: Shape ``(n, C)``: which rows count for which class, if not all do.
            unit_sizes: Where each row already is a unit, how many examples it stands for.
            unit_ids: And which unit it is.
            skipped: The counts of the rows that were left out for having nothing to find.
        """
        marks = table.only(MARKS)
        return LossCurves(
            torch.tensor(self._grid.thresholds),
            losses,
            safe_end=self._safe_end,
            scale=self._grid.scale,
            rule=description.rule,
            cuts=torch.tensor(self._grid.cuts),
            labelled=labelled,
            unit=table.columns.get("unit"),
            weight=table.columns.get("weight"),
            _sizes=unit_sizes,
            _ids=unit_ids,
            _landmarks=marks if marks.columns else None,
            _skipped=skipped,
            _description=description,
        )


def measure_only_at(loss: Loss, cuts: float | Sequence[float]) -> None:
    """Make an empty loss measure at these cuts alone, to evaluate a stored rule whatever grid it came from."""
    if isinstance(loss, GridLoss):
        loss._grid = grid_of_cuts(cuts, loss._grid.scale)
        loss._safe_end = None


def measure_also_at(loss: Loss, cuts: Sequence[float]) -> None:
    """Add cuts to an empty loss's grid."""
    if not isinstance(loss, GridLoss):
        return
    old = loss._grid
    if np.isin(np.array(cuts, np.float32), old.cuts).all():
        return
    new = grid_of_cuts([*old.cuts, *cuts], old.scale)
    # A threshold that is derived from its float32 cut is rounded, so those that the user gave are put back.
    new.thresholds[np.searchsorted(new.cuts, old.cuts)] = old.thresholds
    loss._grid = new
