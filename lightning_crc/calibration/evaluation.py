"""The risk that a fixed rule meets on held-out examples, for ``Calibration.evaluate``, testing and the reports."""

from dataclasses import dataclass, field

from lightning_crc.losses.base import Loss, outcome_of
from lightning_crc.losses.class_values import PerClass, join_classes
from lightning_crc.losses.cost import Cost, join_figures
from lightning_crc.losses.outcomes import Outcome, count_rows, describe_outcome, is_by_class, risks_at
from lightning_crc.losses.result import FixedRule

CLEARLY = 2.5
"""Standard errors by which a held-out value must pass its bound to be warned about."""


@dataclass(frozen=True)
class Evaluation:
    """How a rule did on other examples than it was calibrated on. ``Calibration.evaluate`` gives one.

    Numbers are tuples where each class has its own threshold.

    Attributes:
        risk: The mean loss. For a selective rule it is the error among the accepted, and NaN where none is. It is
            weighted where the loss was given weights, and at the loss's ``prevalence`` where it has one.
        stderr: Its standard error, from these examples alone.
        n: The number of examples, or of units where those were given. For sensitivity with one threshold and no
            weights it counts only the positives, and for specificity the negatives. FNR with ``empty="skip"`` and one
            threshold counts the examples with something to find. FDR counts all, since each could have had flags.
        acceptance: The share that a selective rule accepts, and otherwise None.
        cost: What the rule gives up, or None where only losses were given.

    Examples:
        >>> from lightning_crc import LossCurves, calibrate
        >>> grid = [0.25, 0.5, 1.0]
        >>> calibration = calibrate(LossCurves(grid, [[0.5, 0.05, 0.0]] * 99), 0.1, method="proved")
        >>> calibration.evaluate(LossCurves(grid, [[0.5, 0.0, 0.0], [0.5, 0.25, 0.0]])).risk
        0.125
    """

    risk: PerClass
    stderr: PerClass
    n: int
    acceptance: float | None = None
    cost: Cost | None = None
    # The units that each risk is a mean over. With weights or a prevalence, the number they are worth.
    counted: PerClass = field(default=0.0, repr=False)


def evaluate(rule: FixedRule, source: Loss | Outcome) -> Evaluation:
    """Measure a rule on an updated loss, or on what one computes."""
    outcome = outcome_of(source)
    n = count_rows(outcome).units
    by_class = is_by_class(outcome)
    classes = risks_at(outcome, rule)
    loss = describe_outcome(outcome)
    if loss.point and not loss.ranked and not by_class and not loss.weighted:
        n = round(classes[0].counted)  # Sensitivity is over the positives alone, and specificity over the negatives.
    risk = join_classes([result.risk for result in classes], by_class)
    stderr = join_classes([result.stderr for result in classes], by_class)
    counted = join_classes([result.counted for result in classes], by_class)
    cost = join_figures([result.costs for result in classes], by_class)
    acceptance = classes[0].costs["acceptance"] if rule.abstains else None
    return Evaluation(risk=risk, stderr=stderr, n=n, acceptance=acceptance, cost=cost, counted=counted)
