"""``erm``: the threshold of least mean loss. Its risk is within β of the grid's best."""

from lightning_crc.calibration.record import show
from lightning_crc.functional.bootstrap import Bootstrap
from lightning_crc.functional.least_risk import least_risk, least_risk_gaps
from lightning_crc.losses.description import Description
from lightning_crc.methods.choice import Beta, Choice
from lightning_crc.methods.grid_sample import GridSample
from lightning_crc.methods.with_beta import BetaMethod


class LeastRisk(BetaMethod):
    """For a loss without a safe end, such as 1 − IoU. It has no target: α only sets when to warn."""

    name = "erm"
    has_target = False

    @classmethod
    def misfit(cls, loss: Description) -> str | None:
        if loss.safe_end is not None and not loss.is_users:
            return "the least loss would be that of a rule that does nothing useful"
        return super().misfit(loss)

    def on_grid(self, sample: GridSample, bootstrap: Bootstrap) -> Choice:
        weights = bootstrap.weights(sample.n, sample.columns.device, sample.m)
        beta = self.users_beta or Beta.from_gaps(least_risk_gaps(sample.columns, weights))
        choice = sample.choice(int(least_risk(sample.sums)), beta)
        if choice.risk + choice.beta.value > self.alpha:
            choice.warnings.append(
                f"The best threshold has a mean loss of {choice.risk:.4g}, which with beta is above "
                f"`alpha={self.alpha:g}`. No threshold of this model reaches that target."
            )
        return choice

    def claim(self, choices: list[Choice]) -> str:
        beta = show(max(choice.beta.value for choice in choices))
        return f"the {self.loss.risk} on a new {self.loss.unit} is at most {beta} above the best threshold's"
