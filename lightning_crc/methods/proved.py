"""``proved``: a theorem in expectation that gives up about 1/n, by one fixed rule for each kind of loss."""

from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.limits import TOLERANCE
from lightning_crc.functional.prevalence import last_within
from lightning_crc.functional.selective import accepted_groups
from lightning_crc.functional.staircase import staircase
from lightning_crc.losses.description import Description
from lightning_crc.methods.base import Method
from lightning_crc.methods.choice import Beta, Choice
from lightning_crc.methods.grid_sample import GridSample
from lightning_crc.methods.options import Options
from lightning_crc.methods.point_samples import TailSample
from lightning_crc.methods.ranked_sample import RankedSample


class Proved(Method):
    """The staircase on a grid, the plus-one rule on a ranking, and an order statistic on a tail.

    docs/guarantees.md has the proofs. Only those on a ranking need independent examples.
    """

    name = "proved"
    guarantee = "proved"
    offered_as_proof = True

    def __init__(self, loss: Description, options: Options) -> None:
        super().__init__(loss, options)
        self.needs_independence = loss.ranked

    @classmethod
    def misfit(cls, loss: Description) -> str | None:
        if loss.skips_by_threshold:
            return "with `empty='skip'`, it could only ever flag nothing"
        return super().misfit(loss)

    def on_grid(self, sample: GridSample, bootstrap: Bootstrap) -> Choice:
        return sample.choice(staircase(sample.columns, self._budget(sample.n)))

    def on_ranking(self, sample: RankedSample, bootstrap: Bootstrap) -> Choice:
        if sample.right_share is not None:
            return sample.choice(last_within(sample.taken_counts(), self.alpha, sample.right_share))
        # The plus-one rule, (wrong + 1)/(accepted + 1) ≤ α, is the selective rule with this margin.
        margin = (1 - self.alpha) / sample.n
        return sample.choice(accepted_groups(sample.ranking, self.alpha, margin), Beta(margin))

    def on_tail(self, sample: TailSample) -> Choice:
        # The sums only rise, so those within the budget come first.
        within_budget = sample.sums <= self._budget(sample.n) + TOLERANCE
        return sample.choice(int(within_budget.sum()) - 1)

    def _budget(self, n: int) -> float:
        """Give the most that n losses may sum to, so that with one more loss of 1 their mean is at most α."""
        return (n + 1) * self.alpha - 1

    def meaning(self) -> str:
        if not self.loss.ranked:
            return super().meaning()
        return (
            f'The average is over calibration sets, and one that ends with "{self.loss.verb} nothing" counts as no '
            "error. So a rule that does more can be above the bound, and most of all where such sets are common."
        )
