"""What each method promises, in numbers and in words."""

import math

from lightning_crc.calibration.choice import Choice
from lightning_crc.calibration.options import Options
from lightning_crc.calibration.record import Guarantee, show, state
from lightning_crc.losses.outcomes import Origin

_LARGE_SHARE = 0.2

_RISKS = {
    "fdr": "false discovery rate per example (0 where nothing is flagged)",
    "fnr": "false negative rate per example (0 where there is nothing to find)",
    "iou": "IoU loss per example",
    "dice": "Dice loss per example",
    "miscoverage": "chance that the set misses the true label",
    "selective": "error among accepted predictions",
}
_BETAS = {
    "bootstrap": "the bootstrap's β",
    "lipschitz": "the Lipschitz bound β, whose conditions were checked on this sample only,",
    "selective": "the bound β from the bootstrap's E K",
    "user": "the β you gave",
}


def risk_bound(choice: Choice, options: Options) -> float:
    """Give the risk promised by any method but ``erm``, on the scale of ``choice.risk``."""
    if choice.acceptance == 0 and math.isfinite(choice.cut):
        return 1.0  # It accepts inputs more confident than any seen, about which the sample says nothing.
    if options.method != "crc" or choice.beta.value == 0:
        return float(options.alpha)
    share = 1.0 if choice.acceptance is None else choice.acceptance
    return min(1.0, float(options.alpha) + choice.beta.value / share) if share else 1.0


def guarantee_of(options: Options) -> Guarantee:
    if options.method == "ltt":
        return "high-probability"
    return "proved" if options.beta_source in (None, "discretisation") else "estimated"


def statement_of(choices: list[Choice], origin: Origin, options: Options, n: int, by_class: bool) -> str:
    """Say in one sentence what is promised, under what assumption, and whether it is proved."""
    risk = _RISKS.get(origin.name, f"{origin.name} loss")
    subject = f"for each class taken alone, the {risk}" if by_class else f"the {risk}"
    subject += ", as a mean over classes of which some may be higher," if origin.class_mean else ""
    independent = options.method in ("certified", "ltt") or options.beta_source == "discretisation"
    relation = "independent draws from one distribution" if independent else "exchangeable"
    conditions = [f"the {n:,} calibration examples did not shape the model", f"they and new ones are {relation}"]
    if origin.binary_valued is None and options.method != "erm":
        conditions.append("every possible example has zero loss at the safe end")
        if options.method == "monotone":
            conditions.append("no example's loss rises toward it")
        if options.p_value == "binomial":
            conditions.append("every possible loss is 0 or 1")
    if options.algorithm is not None:
        conditions.append("your algorithm ignores the order of the examples")
    if options.beta_source in _BETAS:
        where = " at the lowered level α − β" if options.method == "crc-c" else ""
        conditions.append(f"{_BETAS[options.beta_source]} bounds the rule's instability{where}")
    if options.method == "erm":
        claim = f"is at most {show(max(choice.beta.value for choice in choices))} above the best threshold's"
    else:
        claim = f"is at most {show(max(risk_bound(choice, options) for choice in choices))}"
    over = f"{'pooled' if origin.rule == 'selective' else 'on average'} over calibration sets"
    if options.method == "ltt":
        over = f"for at least {100 * (1 - options.delta):.6g}% of calibration sets"
    assumed = f"{', '.join(conditions[:-1])} and {conditions[-1]}"
    return state(guarantee_of(options), f"{subject} on new data {claim}, {over}, if {assumed}")


def doubts(choice: Choice, origin: Origin, options: Options) -> list[str]:
    """Warn where an estimate of β deserves little trust."""
    if guarantee_of(options) != "estimated" or choice.vacuous:
        return []
    proofs = " or ".join(repr(method) for method in ("certified", "ltt") if method in origin.methods)
    fix = f"For a proof, use the method {proofs}." if proofs else "Use more examples."
    # Without a target, take the size that a usual one of 0.1 needs.
    needed = 1 / (0.1 if options.method == "erm" else options.alpha) - 1
    if choice.n < needed - 1e-9:
        return [
            f"{choice.n:,} calibration examples are too few to support this threshold. Use many more than {needed:.0f}."
        ]
    beta = choice.beta.value / (choice.acceptance or 1)
    if options.method != "erm" and options.beta_source == "bootstrap" and beta > _LARGE_SHARE * options.alpha:
        return [
            f"The bootstrap's β = {beta:.3g}{'' if choice.acceptance is None else ' among the accepted'} is "
            f"{beta / options.alpha:.0%} of α. The rule is unstable on this data, and its true risk may be above the "
            f"bound. {fix}"
        ]
    return []
