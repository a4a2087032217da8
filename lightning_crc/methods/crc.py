"""``crc``: the first threshold whose mean loss is at most α. Its risk is at most α + β."""

from lightning_crc.bounds import discretisation_slack, selective_bound
from lightning_crc.calibration.options import Lipschitz
from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.root import first_feasible, root_gaps
from lightning_crc.functional.selective import accepted_groups, selective_gaps
from lightning_crc.losses.description import Description
from lightning_crc.methods.choice import Beta, Choice
from lightning_crc.methods.grid_sample import GridSample
from lightning_crc.methods.lipschitz_beta import lipschitz_beta
from lightning_crc.methods.options import Options
from lightning_crc.methods.own_algorithm import own_algorithm_gaps, run_algorithm
from lightning_crc.methods.ranked_sample import RankedSample
from lightning_crc.methods.with_beta import BetaMethod

_LARGE_SHARE = 0.2


class CRC(BetaMethod):
    name = "crc"
    takes = ("beta", "algorithm", "reference")

    def __init__(self, loss: Description, options: Options) -> None:
        super().__init__(loss, options, ("selective",) if loss.ranked else ("discretisation", "lipschitz"))
        if options.algorithm is not None or options.reference is not None:
            if not callable(options.algorithm) or not (options.reference is None or callable(options.reference)):
                raise ValueError("`algorithm`, and `reference` if given, must be functions of (losses, level).")
            if loss.ranked or self.beta_source != "bootstrap":
                raise ValueError("`algorithm` needs a loss with thresholds, and the bootstrap.")
        functions = {"algorithm": options.algorithm, "reference": options.reference}
        named = [f"{key}={getattr(one, '__name__', type(one).__name__)}" for key, one in functions.items() if one]
        self.settings = repr(options.beta) if isinstance(options.beta, Lipschitz) else ", ".join(named)

    def on_grid(self, sample: GridSample, bootstrap: Bootstrap) -> Choice:
        beta = self.given or self._grid_beta(sample, bootstrap)
        level = self.alpha - self._margin(beta)
        if level < 0:
            return sample.choice(sample.m - 1, beta)
        if self.options.algorithm is not None:
            return sample.choice(run_algorithm(self.options.algorithm, sample.columns.T, sample.direction, level), beta)
        return sample.choice(int(first_feasible(sample.sums, sample.n * level)), beta)

    def on_ranking(self, sample: RankedSample, bootstrap: Bootstrap) -> Choice:
        beta = self.given or self._ranked_beta(sample, bootstrap)
        return sample.choice(accepted_groups(sample.ranking, self.alpha, self._margin(beta)), beta)

    def _margin(self, beta: Beta) -> float:
        return beta.value if self.lowers_level else 0.0

    def _grid_beta(self, sample: GridSample, bootstrap: Bootstrap) -> Beta:
        algorithm, reference = self.options.algorithm, self.options.reference
        if self.beta_source == "discretisation":
            return self._usable(Beta(discretisation_slack(sample.n, sample.m)), sample.n, " or fewer `thresholds`")
        if self.beta_source == "lipschitz":
            given = self.options.beta if isinstance(self.options.beta, Lipschitz) else Lipschitz()
            return self._usable(Beta(lipschitz_beta(sample, self.alpha, given, self.lowers_level)), sample.n)
        if algorithm is not None:
            return Beta.from_gaps(own_algorithm_gaps(sample, algorithm, reference or algorithm, self.alpha, bootstrap))
        weights = bootstrap.weights(sample.n, sample.columns.device, sample.m)
        return Beta.from_gaps(root_gaps(sample.columns, weights, self.alpha))

    def _ranked_beta(self, sample: RankedSample, bootstrap: Bootstrap) -> Beta:
        n, ranking = sample.n, sample.ranking
        gaps, shifts = selective_gaps(ranking, bootstrap.draws(n, ranking.order.device), self.alpha)
        if self.beta_source == "bootstrap":
            return Beta.from_gaps(gaps)
        return self._usable(Beta.from_gaps(shifts * selective_bound(n, alpha=self.alpha, expected_k=1.0)), n)

    def _usable(self, beta: Beta, n: int, other_fix: str = "") -> Beta:
        """Refuse a bound that leaves no level to work at, or promises nothing."""
        room = self.alpha if self.lowers_level else 1 - self.alpha
        if beta.value >= room:
            raise ValueError(
                f"The sample is too small for the {self.beta_source} bound: with n = {n:,} it gives β = "
                f"{beta.value:.4g}, and `method={self.name!r}` needs less than {room:.4g}. Use more "
                f"examples{other_fix}, or another `beta` or `method`."
            )
        return beta

    def risk_bound(self, choice: Choice) -> float:
        excess = choice.beta.value - self._margin(choice.beta)
        share = 1.0 if choice.acceptance is None else choice.acceptance
        if not excess:
            return super().risk_bound(choice)
        return min(1.0, self.alpha + excess / share) if share else 1.0

    def doubts(self, choice: Choice, proofs: str) -> list[str]:
        too_few, beta = super().doubts(choice, proofs), choice.beta.value / (choice.acceptance or 1)
        if too_few or choice.vacuous or self.beta_source != "bootstrap" or beta <= _LARGE_SHARE * self.alpha:
            return too_few
        return [
            f"The bootstrap's β = {beta:.3g}{'' if choice.acceptance is None else ' among the accepted'} is "
            f"{beta / self.alpha:.0%} of α. The rule is unstable on this data, and its true risk may be above the "
            f"bound. For a proof, use the method {proofs}."
        ]
