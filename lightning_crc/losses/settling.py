"""What the outcomes share when they are made: checking their values on any device, and opening an old pickle.

It also teaches ``to_host`` to move an outcome and a table.
"""

import copy
from collections.abc import Callable

from torch import Tensor

from lightning_crc.functional.fallback import attempt, run_on_host, to_host
from lightning_crc.losses import legacy
from lightning_crc.losses.description import BUILT_IN
from lightning_crc.losses.result import Result
from lightning_crc.losses.table import Table


@to_host.register
def _table_to_host(table: Table) -> Table:
    return Table(**to_host(table.columns))


@to_host.register
def _outcome_to_host(outcome: Result) -> Result:
    moved = copy.copy(outcome)
    vars(moved).update(to_host(vars(outcome)))
    return moved


def settle_anywhere(outcome: Result, settle: Callable[..., None], *args: object) -> None:
    """Check and convert a new outcome's fields, which all go to the host if their device refuses."""
    given = dict(vars(outcome))

    def on_host() -> None:
        vars(outcome).update(to_host(given))
        run_on_host(settle, *args)

    attempt(lambda: settle(*args), on_host)


class Format1Result(Result):
    """An outcome that also opens from a pickle of format 1."""

    def __setstate__(self, state: dict[str, object]) -> None:
        if "_origin" in state:
            state = legacy.outcome_fields(state, BUILT_IN)
        vars(self).update(state)


def check_unit_interval(name: str, values: Tensor, fix: str) -> None:
    """Refuse NaN and values outside [0, 1], saying how many there are."""
    if not values.numel() or bool((values.amin() >= 0) & (values.amax() <= 1)):
        return
    missing = int(values.isnan().sum())
    outside = int(((values < 0) | (values > 1)).sum())
    raise ValueError(
        f"{name} must lie in [0, 1], but of {values.numel():,} values {outside:,} are outside it and "
        f"{missing:,} are NaN. {fix}"
    )
