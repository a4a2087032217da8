"""The base of the losses that are measured on a grid of thresholds."""

from typing import Any

import torch
from torch import Tensor

from lightning_crc.functional.grid import SafeEnd, grid_of_cuts, make_grid
from lightning_crc.functional.limits import check_table_size
from lightning_crc.losses.base import Loss
from lightning_crc.losses.outcomes import LossCurves, Origin


class GridLoss(Loss):
    """A loss that is measured at every threshold of a grid fixed in advance."""

    _safe_end: SafeEnd

    def __init__(
        self,
        thresholds: Any,
        safe_end: SafeEnd,
        columns: int,
        settings: dict[str, Any],
        from_logits: bool,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        grid = make_grid(thresholds, "log-odds" if from_logits else "probability", safe_end)
        shown = {"log-odds": None, "probability": len(grid.lattice), "irregular": grid.thresholds.tolist()}[
            grid.spacing
        ]
        super().__init__({**settings, "thresholds": shown}, from_logits, *args, **kwargs)
        self._grid, self._safe_end, self._columns = grid, safe_end, columns

    def _check_size(self, examples: int) -> None:
        check_table_size(examples, self._columns, len(self._grid.cuts))

    def _keep_only(self, cuts: Any) -> None:
        """Measure at these cuts alone, to evaluate a stored rule whatever grid it came from."""
        self._grid, self._safe_end = grid_of_cuts(cuts, self._scale), None

    def _build(self, values: Tensor, origin: Origin, **fields: Any) -> LossCurves:
        grid = self._grid
        return LossCurves(
            torch.tensor(grid.thresholds),
            values,
            safe_end=self._safe_end,
            scale=grid.scale,
            rule=origin.rule,
            cuts=torch.tensor(grid.cuts),
            _origin=origin,
            **fields,
        )
