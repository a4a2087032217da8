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
from lightning_crc.methods.options import Algorithm, Options
from lightning_crc.methods.own_algorithm import own_algorithm_gaps, run_algorithm
from lightning_crc.methods.ranked_sample import RankedSample
from lightning_crc.methods.with_beta import BetaMethod

_LARGE_SHARE = 0.2  # Of α. A larger β gets a warning.


class CRC(BetaMethod):
    """Conformal risk control for a loss that need not be monotone. β bounds what leaving one example out costs."""

    name = "crc"
    takes = ("beta", "algorithm", "reference")

    def __init__(self, loss: Description, options: Options) -> None:
        bounds = ("selective",) if loss.ranked else ("discretisation", "lipschitz")
        super().__init__(loss, options, bounds)
        if options.algorithm is not None or options.reference is not None:
            self._check_own_algorithm()
        self.settings = _settings_in_words(options)

    def _check_own_algorithm(self) -> None:
        reference_is_valid = self.options.reference is None or callable(self.options.reference)
        if not callable(self.options.algorithm) or not reference_is_valid:
            raise ValueError("`algorithm`, and `reference` if given, must be functions of (losses, level).")
        if self.loss.ranked or self.beta_source != "bootstrap":
            raise ValueError("`algorithm` needs a loss with thresholds, and the bootstrap.")

    def on_grid(self, sample: GridSample, bootstrap: Bootstrap) -> Choice:
        beta = self.users_beta or self._grid_beta(sample, bootstrap)
        level = self.alpha - self._margin(beta)
        if level < 0:
            position = sample.m - 1
        elif self.options.algorithm is not None:
            position = run_algorithm(self.options.algorithm, sample.columns.T, sample.direction, level)
        else:
            position = int(first_feasible(sample.sums, sample.n * level))
        return sample.choice(position, beta)

    def on_ranking(self, sample: RankedSample, bootstrap: Bootstrap) -> Choice:
        beta = self.users_beta or self._ranked_beta(sample, bootstrap)
        return sample.choice(accepted_groups(sample.ranking, self.alpha, self._margin(beta)), beta)

    def _margin(self, beta: Beta) -> float:
        """Give how far below α the rule works."""
        return beta.value if self.lowers_level else 0.0

    def _grid_beta(self, sample: GridSample, bootstrap: Bootstrap) -> Beta:
        if self.beta_source == "discretisation":
            beta = Beta(discretisation_slack(sample.n, sample.m))
            return self._usable(beta, sample.n, other_fix=" or fewer `thresholds`")
        if self.beta_source == "lipschitz":
            beta = Beta(lipschitz_beta(sample, self.alpha, self._lipschitz_constants(), self.lowers_level))
            return self._usable(beta, sample.n)
        algorithm = self.options.algorithm
        if algorithm is not None:
            reference = self.options.reference or algorithm
            return Beta.from_gaps(own_algorithm_gaps(sample, algorithm, reference, self.alpha, bootstrap))
        weights = bootstrap.weights(sample.n, sample.columns.device, sample.m)
        return Beta.from_gaps(root_gaps(sample.columns, weights, self.alpha))

    def _lipschitz_constants(self) -> Lipschitz:
        """Give those that the user stated. ``beta="lipschitz"`` states none."""
        if isinstance(self.options.beta, Lipschitz):
            return self.options.beta
        return Lipschitz()

    def _ranked_beta(self, sample: RankedSample, bootstrap: Bootstrap) -> Beta:
        draws = bootstrap.draws(sample.n, sample.ranking.order.device)
        gaps, shifts = selective_gaps(sample.ranking, draws, self.alpha)
        if self.beta_source == "bootstrap":
            return Beta.from_gaps(gaps)
        # The bound is linear in E K, so the mean of each set's own bound is the bound for the mean shift K.
        bound_for_one_place = selective_bound(sample.n, alpha=self.alpha, expected_k=1.0)
        return self._usable(Beta.from_gaps(shifts * bound_for_one_place), sample.n)

    def _usable(self, beta: Beta, n: int, other_fix: str = "") -> Beta:
        """Refuse a bound that leaves no level to work at, or promises nothing."""
        room = self.alpha if self.lowers_level else 1 - self.alpha
        if beta.value >= room:
            raise ValueError(
                f"The sample is too small for the {self.beta_source} bound: with n = {n:,} it gives beta = "
                f"{beta.value:.4g}, and `method={self.name!r}` needs less than {room:.4g}. Use more "
                f"examples{other_fix}, or another `beta` or `method`."
            )
        return beta

    def risk_bound(self, choice: Choice) -> float:
        excess = choice.beta.value - self._margin(choice.beta)
        if not excess:
            return super().risk_bound(choice)
        if choice.counts_none:
            return 1.0
        return min(1.0, self.alpha + _on_scale_of_risk(excess, choice))

    def warnings_about(self, choice: Choice, proofs: str) -> list[str]:
        too_few = super().warnings_about(choice, proofs)
        if too_few:
            return too_few
        beta = _on_scale_of_risk(choice.beta.value, choice)
        if choice.vacuous or self.beta_source != "bootstrap" or beta <= _LARGE_SHARE * self.alpha:
            return []
        among = "" if choice.acceptance is None else " among the accepted"
        return [
            f"The bootstrap's beta = {beta:.3g}{among} is {beta / self.alpha:.0%} of alpha. The rule is unstable on "
            f"this data, and its true risk may be above the bound. For a proof, use the method {proofs}."
        ]


def _on_scale_of_risk(beta: float, choice: Choice) -> float:
    """β is a mean over all examples, but a selective rule's risk is a mean over those that it accepts."""
    if choice.acceptance:
        return beta / choice.acceptance
    return beta


def _settings_in_words(options: Options) -> str:
    """Describe the options that the record has no field for."""
    if isinstance(options.beta, Lipschitz):
        return repr(options.beta)
    functions = {"algorithm": options.algorithm, "reference": options.reference}
    return ", ".join(f"{option}={_name_of(function)}" for option, function in functions.items() if function)


def _name_of(function: Algorithm) -> str:
    return getattr(function, "__name__", type(function).__name__)
