"""``ltt``: Learn-then-Test, the most useful threshold whose test rejects "the risk is above α"."""

import bisect
import math

import numpy as np
import torch
from numpy.typing import NDArray

from lightning_crc.arguments import check_choice
from lightning_crc.calibration.promise import is_one_rate
from lightning_crc.calibration.statement import percent
from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.gaffke import gaffke_p_value, gaffke_p_values
from lightning_crc.functional.ltt import P_VALUES, PROCEDURES, ladder_sizes
from lightning_crc.functional.prevalence import prevalence_p_values
from lightning_crc.losses.description import Description
from lightning_crc.methods.base import Method
from lightning_crc.methods.choice import Choice
from lightning_crc.methods.grid_sample import GridSample, UnfitLossError
from lightning_crc.methods.options import Options
from lightning_crc.methods.point_samples import TailSample, tested_point_cuts
from lightning_crc.methods.ranked_sample import RankedSample


class LearnThenTest(Method):
    """For independent examples, P(risk > α) ≤ δ over calibration sets.

    Each threshold gets a p-value, and a multiple-testing procedure keeps the chance of any false rejection within δ.
    """

    name = "ltt"
    guarantee = "high-probability"
    takes = ("procedure", "p_value")
    offered_as_proof = True
    needs_independence = True
    procedure: str
    p_value: str

    def __init__(self, loss: Description, options: Options) -> None:
        super().__init__(loss, options)
        self.procedure = _checked_procedure(loss, options.procedure)
        if loss.ranked and loss.scale == "raw" and loss.tested_cuts is None and self.procedure != "ladder":
            raise ValueError("With `scale='raw'`, `method='ltt'` needs `thresholds` to test, on the scores' own scale.")
        self.p_value = _checked_p_value(loss, options.p_value)
        # The ladder shares δ equally with the default test of the fixed cuts.
        self._fixed_procedure = "fallback" if self.procedure == "ladder" else self.procedure
        self._fixed_delta = options.delta / 2 if self.procedure == "ladder" else options.delta

    @property
    def _needs_each_loss(self) -> bool:
        """Whether sums are not enough for the test. On losses of 0 and 1, Gaffke's is the binomial one."""
        return self.p_value == "gaffke" and not self.loss.is_binomial

    def on_grid(self, sample: GridSample, bootstrap: Bootstrap) -> Choice:
        if self.p_value == "binomial":
            _check_zero_one(sample)
        # The safe end meets the target by definition, so it takes no share of δ. The tests start beside it.
        if self._needs_each_loss:
            in_sequence = self.procedure == "fixed-sequence"
            p_values = gaffke_p_values(sample.columns[:-1], self.alpha, self.options.delta, in_sequence=in_sequence)
        else:
            p_values = self._p_values(sample.sums.numpy()[:-1][::-1], sample.n)
        first_tested = sample.m - 2
        return sample.choice(first_tested - self._last_passed(p_values))

    def on_ranking(self, sample: RankedSample, bootstrap: Bootstrap) -> Choice:
        cuts = _strict_to_lenient(sample.tested_cuts())
        groups_above = np.searchsorted(-sample.scores, -cuts, side="left")
        groups = np.where(cuts == -np.inf, len(sample.scores), groups_above)
        last = self._last_passed(self._ranked_p_values(sample, groups))
        rung = self._most_groups_on_ladder(sample) if self.procedure == "ladder" else 0
        if rung and (last < 0 or sample.cuts()[rung] < cuts[last]):
            return sample.choice(rung)
        if last < 0:
            return sample.choice(0, cut=math.inf)
        return sample.choice(int(groups[last]), cut=float(cuts[last]))

    def _ranked_p_values(self, sample: RankedSample, groups: NDArray) -> NDArray:
        if sample.right_share is None:
            return self._p_values(sample.errors[groups], sample.accepted[groups])
        levels = (self._fixed_delta / len(groups), self._fixed_delta)
        return prevalence_p_values(sample.taken_counts().at(groups), self.alpha, sample.right_share, levels)

    def _most_groups_on_ladder(self, sample: RankedSample) -> int:
        """Test the cuts at the (k + 1)-th highest score for a few sizes k. Give the most groups that pass, or 0."""
        delta = self.options.delta - self._fixed_delta
        sizes = ladder_sizes(sample.n, self.alpha, delta)
        if not sizes:
            return 0
        # What lies strictly above the (k + 1)-th highest score is the most whole groups of at most k examples.
        groups = np.searchsorted(sample.accepted, sizes, side="right") - 1
        passed = self._p_values(sample.errors[groups], sample.accepted[groups]) <= delta / len(sizes)
        return int(groups[passed].max(initial=0))

    def on_tail(self, sample: TailSample) -> Choice:
        if not self._needs_each_loss:
            return sample.choice(self._last_passed(self._p_values(sample.sums, sample.n)))

        def fails(groups: int) -> bool:
            return gaffke_p_value(sample.losses(groups), self.alpha) > self.options.delta

        # The losses only rise along the sequence, and with them the p-value.
        first_failure = bisect.bisect_left(range(len(sample.sums)), True, key=fails)
        return sample.choice(first_failure - 1)

    def _p_values(self, sums: NDArray, n: NDArray | int) -> NDArray:
        return P_VALUES[self.p_value](sums, n, self.alpha)

    def _last_passed(self, p_values: NDArray) -> int:
        """Test thresholds in order from strict to lenient, and give the last that passes, or −1."""
        passed = PROCEDURES[self._fixed_procedure](p_values, self._fixed_delta)
        return int(np.flatnonzero(passed).max(initial=-1))

    def fewest(self) -> int:
        if self.loss.prevalence is not None:
            return 0
        shares = 1
        if self.procedure == "ladder":
            shares = 2
        elif self.loss.ranked:
            # The first cut to pass has only its own share of δ.
            shares = len(_strict_to_lenient(tested_point_cuts(self.loss)))
        return math.ceil(math.log(self.options.delta / shares) / math.log1p(-self.alpha) - 1e-9)

    def sentence(self, claim: str) -> str:
        sentence = f"With {percent(1 - self.options.delta)} confidence, {claim}"
        if is_one_rate(self.loss):
            return sentence
        return f"{sentence}, on average"

    def basis(self) -> str | None:
        if self.p_value == "gaffke":
            return "Proved in a preprint"
        return None

    def meaning(self) -> str:
        meaning = f"The rule meets it for at least {percent(1 - self.options.delta)} of calibration sets."
        if self.p_value == "gaffke":
            meaning += " The test is Gaffke's, whose proof is a preprint's (arXiv:2607.08415)."
        return meaning

    def conditions(self) -> list[str]:
        conditions = super().conditions()
        if self.p_value == "binomial" and not self.loss.is_binomial:
            conditions.append("every possible loss is 0 or 1")
        return conditions


def _checked_procedure(loss: Description, procedure: str | None) -> str:
    """Give the procedure that the user named, or the loss's default, and refuse one that does not fit."""
    if procedure == "ladder":
        _check_ladder(loss)
        return procedure
    if loss.ranked or loss.skips_by_threshold:
        # A fixed sequence would start where no example counts, and so never leave it.
        procedure = procedure or "fallback"
        allowed = ["fallback", "holm"]
    else:
        procedure = procedure or "fixed-sequence"
        allowed = ["fixed-sequence"] if loss.point else list(PROCEDURES)  # Only a sequence can test every score.
    if loss.ranked and loss.prevalence is None:
        allowed.append("ladder")
    check_choice("procedure", procedure, allowed)
    return procedure


def _check_ladder(loss: Description) -> None:
    if loss.prevalence is not None:
        raise UnfitLossError(
            "`procedure='ladder'` is not valid with `prevalence`, since it tests the errors at the data's own. Leave "
            "`procedure` out."
        )
    if not loss.ranked:
        raise UnfitLossError(
            "`procedure='ladder'` is for precision, NPV and selective loss with one label for each example, and is not "
            f"valid for the {loss.name} loss here, nor for any pixels or tokens. Leave `procedure` out."
        )


def _checked_p_value(loss: Description, p_value: str | None) -> str:
    """Give the test that the user named, or the loss's default, and refuse one that does not fit."""
    if not p_value:
        p_value = "binomial" if loss.is_binomial else "hoeffding-bentkus"
    allowed = list(P_VALUES) if loss.prevalence is None else ["binomial"]
    if loss.is_binomial is False:  # A user's loss, of which this is not known, is checked on the sample.
        allowed.remove("binomial")
    check_choice("p_value", p_value, allowed)
    return p_value


def _check_zero_one(sample: GridSample) -> None:
    between = int(sum(torch.count_nonzero(part * (1 - part)) for part in sample.in_parts()))
    if between:
        raise UnfitLossError(
            f"`p_value='binomial'` needs losses of 0 or 1, but {between:,} lie in between. Use 'hoeffding-bentkus'."
        )


def _strict_to_lenient(cuts: NDArray) -> NDArray:
    """Give the distinct cuts in descending order, ending with the one that accepts everything."""
    return np.unique(np.append(cuts, -np.inf).astype(np.float32))[::-1]
