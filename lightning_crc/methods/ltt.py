"""``ltt``: Learn-then-Test, the most useful threshold whose test rejects "the risk is above α"."""

import bisect
import math

import numpy as np
import torch
from numpy.typing import NDArray

from lightning_crc.arguments import check_choice
from lightning_crc.calibration.statement import percent
from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.gaffke import gaffke_p_value, gaffke_p_values
from lightning_crc.functional.ltt import P_VALUES, PROCEDURES
from lightning_crc.losses.description import Description
from lightning_crc.methods.base import Method
from lightning_crc.methods.choice import Choice
from lightning_crc.methods.grid_sample import GridSample, UnfitLossError
from lightning_crc.methods.options import Options
from lightning_crc.methods.point_samples import TailSample, tested_point_cuts
from lightning_crc.methods.ranked_sample import RankedSample


def _strict_to_lenient(cuts: NDArray) -> NDArray:
    return np.unique(np.append(cuts, -np.inf).astype(np.float32))[::-1]


class LearnThenTest(Method):
    name = "ltt"
    guarantee = "high-probability"
    takes = ("procedure", "p_value")
    offered_as_proof = True
    needs_independence = True
    procedure: str
    p_value: str

    def __init__(self, loss: Description, options: Options) -> None:
        super().__init__(loss, options)
        self.procedure = options.procedure or ("fallback" if loss.ranked else "fixed-sequence")
        self.p_value = options.p_value or ("binomial" if loss.zero_one else "hoeffding-bentkus")
        # A fixed sequence would start where a ranked rule accepts nothing, and so never leave it.
        unranked = ("fixed-sequence",) if loss.point else PROCEDURES  # Only a sequence can test every score.
        check_choice("procedure", self.procedure, ("fallback", "holm") if loss.ranked else unranked)
        if loss.ranked and loss.scale == "raw" and loss.tested_cuts is None:
            raise ValueError("With `scale='raw'`, `method='ltt'` needs `thresholds` to test, on the scores' own scale.")
        check_choice(
            "p_value", self.p_value, [name for name in P_VALUES if name != "binomial" or loss.zero_one is not False]
        )

    def on_grid(self, sample: GridSample, bootstrap: Bootstrap) -> Choice:
        between = (torch.count_nonzero(part * (1 - part)) for part in sample.in_parts())
        if self.p_value == "binomial" and (count := int(sum(between))):
            raise UnfitLossError(
                f"`p_value='binomial'` needs losses of 0 or 1, but {count:,} lie in between. Use 'hoeffding-bentkus'."
            )
        # The safe end has no risk by definition, so it takes no share of δ.
        if self.p_value == "gaffke" and not self.loss.zero_one:
            in_sequence = self.procedure == "fixed-sequence"
            p_values = gaffke_p_values(sample.columns[:-1], self.alpha, self.options.delta, in_sequence=in_sequence)
        else:
            p_values = P_VALUES[self.p_value](sample.sums.numpy()[:-1][::-1], sample.n, self.alpha)
        return sample.choice(sample.m - 2 - self._last_passed(p_values))

    def on_ranking(self, sample: RankedSample, bootstrap: Bootstrap) -> Choice:
        cuts = _strict_to_lenient(sample.tested_cuts())
        groups = np.where(cuts == -np.inf, len(sample.scores), np.searchsorted(-sample.scores, -cuts, side="left"))
        last = self._last_passed(P_VALUES[self.p_value](sample.errors[groups], sample.accepted[groups], self.alpha))
        return sample.choice(0, cut=math.inf) if last < 0 else sample.choice(int(groups[last]), cut=float(cuts[last]))

    def on_tail(self, sample: TailSample) -> Choice:
        if self.p_value != "gaffke" or self.loss.zero_one:
            return sample.choice(self._last_passed(P_VALUES[self.p_value](sample.sums, sample.n, self.alpha)))

        def fails(groups: int) -> bool:  # The losses only rise along the sequence, and with them the p-value.
            return gaffke_p_value(sample.losses(groups), self.alpha) > self.options.delta

        return sample.choice(bisect.bisect_left(range(len(sample.sums)), True, key=fails) - 1)

    def _last_passed(self, p_values: NDArray) -> int:
        """Test thresholds in order from strict to lenient, and give the last that passes, or −1."""
        passed = PROCEDURES[self.procedure](p_values, self.options.delta)
        return int(np.flatnonzero(passed).max(initial=-1))

    def fewest(self) -> int:
        # The first cut to pass has only its own share of δ.
        shares = len(_strict_to_lenient(tested_point_cuts(self.loss))) if self.loss.point and self.loss.ranked else 1
        return math.ceil(math.log(self.options.delta / shares) / math.log1p(-self.alpha) - 1e-9)

    def sentence(self, claim: str) -> str:
        of_examples = "" if self.loss.ranked or self.loss.point else ", on average"
        return f"With {percent(1 - self.options.delta)} confidence, {claim}{of_examples}"

    def basis(self) -> str | None:
        return "Proved in a preprint" if self.p_value == "gaffke" else None

    def meaning(self) -> str:
        source = " The test is Gaffke's, whose proof is a preprint's (arXiv:2607.08415)." * (self.p_value == "gaffke")
        return f"The rule meets it for at least {percent(1 - self.options.delta)} of calibration sets.{source}"

    def conditions(self) -> list[str]:
        assumed = self.p_value == "binomial" and not self.loss.zero_one
        return super().conditions() + (["every possible loss is 0 or 1"] if assumed else [])
