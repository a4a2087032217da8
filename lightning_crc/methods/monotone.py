"""``monotone``: conformal risk control for a loss that never rises toward its safe end."""

from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.limits import TOLERANCE
from lightning_crc.functional.root import first_feasible
from lightning_crc.losses.description import Description
from lightning_crc.methods.base import Method
from lightning_crc.methods.choice import Choice
from lightning_crc.methods.grid_sample import GridSample, UnfitLossError


class Monotone(Method):
    name = "monotone"
    guarantee = "proved"

    @classmethod
    def misfit(cls, loss: Description) -> str | None:
        if loss.monotone is False:
            return "its proof needs a loss that never rises toward a threshold with zero loss"
        return super().misfit(loss)

    def on_grid(self, sample: GridSample, bootstrap: Bootstrap) -> Choice:
        n = sample.n
        if rising := int(sum((part[1:] > part[:-1] + TOLERANCE / n).any(0).sum() for part in sample.in_parts())):
            raise UnfitLossError(
                f"`method='monotone'` needs losses that never rise toward the safe end, but those of {rising:,} of "
                f"{n:,} examples do. Use 'proved', 'certified' or 'ltt' for a proof, or 'crc-c'."
            )
        return sample.choice(int(first_feasible(sample.sums, (n + 1) * self.alpha - 1)))

    def conditions(self) -> list[str]:
        return super().conditions() + ([] if self.loss.monotone else ["no example's loss rises toward it"])
