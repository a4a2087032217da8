"""``monotone``: conformal risk control for a loss that never rises toward its safe end."""

from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.limits import TOLERANCE
from lightning_crc.functional.root import first_feasible
from lightning_crc.losses.description import Description
from lightning_crc.methods.base import Method
from lightning_crc.methods.choice import Choice
from lightning_crc.methods.grid_sample import GridSample, UnfitLossError


class Monotone(Method):
    """The first threshold with (Σℓ + 1)/(n + 1) ≤ α. For exchangeable examples and such a loss, E ℓ ≤ α."""

    name = "monotone"
    guarantee = "proved"

    @classmethod
    def misfit(cls, loss: Description) -> str | None:
        if loss.monotone is False:
            return "its proof needs a loss that never rises toward a threshold with zero loss"
        return super().misfit(loss)

    def on_grid(self, sample: GridSample, bootstrap: Bootstrap) -> Choice:
        _check_never_rises(sample)
        budget = (sample.n + 1) * self.alpha - 1
        return sample.choice(int(first_feasible(sample.sums, budget)))

    def conditions(self) -> list[str]:
        conditions = super().conditions()
        if not self.loss.monotone:
            conditions.append("no example's loss rises toward it")
        return conditions


def _check_never_rises(sample: GridSample) -> None:
    slack = TOLERANCE / sample.n
    rising = int(sum((part[1:] > part[:-1] + slack).any(0).sum() for part in sample.in_parts()))
    if rising:
        raise UnfitLossError(
            f"`method='monotone'` needs losses that never rise toward the safe end, but those of {rising:,} of "
            f"{sample.n:,} examples do. Use 'proved', 'certified' or 'ltt' for a proof, or 'crc-c'."
        )
