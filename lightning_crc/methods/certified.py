"""``certified``: a scan from the safe end, at a level low enough for a proof."""

from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.certified import certified_level, scan_from_safe_end
from lightning_crc.functional.limits import TOLERANCE
from lightning_crc.losses.description import Description
from lightning_crc.methods.base import Method
from lightning_crc.methods.choice import Beta, Choice
from lightning_crc.methods.grid_sample import GridSample


class Certified(Method):
    """Move from the safe end while the mean loss is at most a level a < α, and report α − a as β.

    The level depends on α and n alone. For independent examples E ℓ ≤ α: see docs/guarantees.md.
    """

    name = "certified"
    guarantee = "proved"
    offered_as_proof = True
    needs_independence = True

    @classmethod
    def misfit(cls, loss: Description) -> str | None:
        if loss.skips_by_threshold:
            return "with `empty='skip'`, it could only ever flag nothing"
        if loss.weighted:
            return "its proof does not allow a `weight`"
        return super().misfit(loss)

    def on_grid(self, sample: GridSample, bootstrap: Bootstrap) -> Choice:
        level = certified_level(self.alpha, sample.n)
        if level is None:
            return sample.choice(sample.m - 1, Beta(self.alpha))
        meets_level = sample.sums <= sample.n * level + TOLERANCE
        return sample.choice(scan_from_safe_end(meets_level), Beta(self.alpha - level))
