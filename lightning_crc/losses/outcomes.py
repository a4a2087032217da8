"""How the rest of the package asks what a loss computed about itself, whatever its kind.

Pickles of earlier releases look for ``LossCurves`` and ``SelectiveOutcomes`` in this module, so it keeps both names.
"""

from types import SimpleNamespace

from lightning_crc.functional.fallback import with_host_fallback
from lightning_crc.losses.description import Description
from lightning_crc.losses.loss_curves import LossCurves
from lightning_crc.losses.result import Answers, ClassRisk, FixedRule, Result, RiskCurves, RowCounts, RowLosses
from lightning_crc.losses.scored import ScoredLabels
from lightning_crc.losses.selective_outcomes import SelectiveOutcomes
from lightning_crc.losses.weights import check_some_weight

Outcome = LossCurves | SelectiveOutcomes | ScoredLabels

# Pickles of format 1 name this class, and their losses by name alone.
Origin = SimpleNamespace


def describe_outcome(outcome: Result) -> Description:
    """Give the description of the loss behind an outcome, or what one that was built by hand shows of itself."""
    return outcome._describe()


@with_host_fallback
def count_rows(outcome: Result) -> RowCounts:
    """Give the numbers of units and of examples, and refuse an outcome in which none is left."""
    counts = outcome._count_rows()
    if not counts.units:
        raise ValueError(" ".join(["There are no examples to work with.", *outcome._describe().warnings]))
    check_some_weight(outcome._weights())
    return counts


def is_by_class(outcome: Result) -> bool:
    """Tell whether each class gets a threshold of its own."""
    return outcome._is_by_class()


@with_host_fallback
def risks_at(outcome: Result, rule: FixedRule) -> list[ClassRisk]:
    """Give the risk and the costs of a rule, for each class."""
    if rule.abstains != outcome._abstains:
        raise ValueError("A selective rule is evaluated on `SelectiveLoss`, and any other on a loss with thresholds.")
    return outcome._risks_at(rule)


@with_host_fallback
def risk_curves(outcome: Result) -> RiskCurves:
    """Give the risk against the threshold, for a plot."""
    return outcome._risk_curves()


@with_host_fallback
def row_losses_at(outcome: Result, class_index: int, cut: float) -> RowLosses:
    """Give each row's loss for one class, and how bad it is, at a cut on the outcome's own scale."""
    return outcome._row_losses_at(class_index, cut)


@with_host_fallback
def answers_at(outcome: Result, cut: float) -> Answers | None:
    """Give the answers at a cut on the outcome's own scale, or None if its rules never abstain."""
    return outcome._answers_at(cut)
