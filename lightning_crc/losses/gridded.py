"""The base of the losses that are measured on a grid of thresholds."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_crc.functional.grid import SafeEnd, grid_of_cuts, make_grid
from lightning_crc.functional.limits import check_table_size
from lightning_crc.losses.base import Loss, scale_of
from lightning_crc.losses.description import Description
from lightning_crc.losses.outcomes import MARKS, LossCurves
from lightning_crc.losses.table import Table

Thresholds = int | Sequence[float] | Tensor | None


class GridLoss(Loss):
    """A loss that is measured at every threshold of a grid fixed in advance."""

    _curves_per_example = 1
    _shows_default_grid = True  # In its settings, which must stay as they are in saved losses.
    _controlled: tuple[int, ...] | None = None  # The others are never flagged.

    def __init__(
        self,
        thresholds: Thresholds,
        safe_end: SafeEnd,
        settings: dict[str, Any],
        from_logits: bool,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        scale = scale_of(from_logits, settings.get("scale"))
        grid = make_grid(thresholds, scale, safe_end, flag_none=self._controlled is not None)
        shown = {"log-odds": None, "probability": len(grid.lattice), "irregular": grid.thresholds.tolist()}
        if thresholds is not None or self._shows_default_grid:
            settings = {**settings, "thresholds": shown[grid.spacing]}
        super().__init__(settings, from_logits, *args, **kwargs)
        self._grid, self._safe_end = grid, safe_end

    def _describe(self) -> Description:
        return replace(super()._describe(), safe_end=self._safe_end, classes=self._controlled)

    def _check_size(self, examples: int) -> None:
        check_table_size(examples, self._curves_per_example, len(self._grid.cuts))

    def _curves(self, losses: Tensor, description: Description, table: Table, **fields: Any) -> LossCurves:
        """Build the outcome. Where the table still has ids, a unit's loss is the mean over its examples."""
        marks = table.only(MARKS)
        return LossCurves(
            torch.tensor(self._grid.thresholds),
            losses,
            safe_end=self._safe_end,
            scale=self._grid.scale,
            rule=description.rule,
            cuts=torch.tensor(self._grid.cuts),
            unit=table.columns.get("unit"),
            _landmarks=marks if marks.columns else None,
            _description=description,
            **fields,
        )


def measure_only_at(loss: Loss, cuts: float | Sequence[float]) -> None:
    """Make an empty loss measure at these cuts alone, to evaluate a stored rule whatever grid it came from."""
    if isinstance(loss, GridLoss):
        loss._grid, loss._safe_end = grid_of_cuts(cuts, loss._grid.scale), None


def measure_also_at(loss: Loss, cuts: Sequence[float]) -> None:
    """Add cuts to an empty loss's grid."""
    if isinstance(loss, GridLoss) and not np.isin(np.array(cuts, np.float32), loss._grid.cuts).all():
        old, loss._grid = loss._grid, grid_of_cuts([*loss._grid.cuts, *cuts], loss._grid.scale)
        loss._grid.thresholds[np.searchsorted(loss._grid.cuts, old.cuts)] = old.thresholds  # As they were given.
