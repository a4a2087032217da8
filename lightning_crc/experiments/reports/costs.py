"""The figures of a rule's ``Cost`` with their standard errors, from which the held-out tables give intervals."""

import math

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lightning_crc import Calibration, LossCurves, SelectiveOutcomes
from lightning_crc.calibration.per_class import of_class
from lightning_crc.functional.ratio import NO_RATE, Rate, weighted_mean
from lightning_crc.losses.base import describe
from lightning_crc.losses.class_values import PerClass
from lightning_crc.losses.cost import fractions_at
from lightning_crc.losses.loss_curves import classes_of
from lightning_crc.losses.outcomes import Outcome, answers_at
from lightning_crc.losses.result import units_on_host
from lightning_crc.losses.scored import ClassScores, scores_by_class
from lightning_crc.losses.units import rate

CostRates = dict[str, Rate]
"""One class's costs, by their names in ``Cost``."""


def cost_rates(calibration: Calibration, outcome: Outcome) -> list[CostRates]:
    """Give the costs that ``calibration.evaluate(outcome)`` does, for each threshold."""
    if isinstance(outcome, SelectiveOutcomes):
        return [_of_answers(outcome, of_class(calibration.cut, 0))]
    if isinstance(outcome, LossCurves):
        return _of_curves(outcome, calibration.cut)
    classes = scores_by_class(outcome, describe(outcome))
    return [_of_scores(scored, of_class(calibration.cut, index)) for index, scored in enumerate(classes)]


def _of_answers(outcome: SelectiveOutcomes, cut: float) -> CostRates:
    answers = answers_at(outcome, cut)
    assert answers is not None
    everyone = np.ones_like(answers.accepted)
    return {"acceptance": rate(answers.accepted, everyone, everyone, units_on_host(outcome.unit))}


def _of_scores(scored: ClassScores, cut: float) -> CostRates:
    flagged = scored.flagged(cut)
    positive = scored.positive
    return {
        "flagged": _mixture(scored.rates_flagged(cut)),
        "missed": scored.rate(positive & ~flagged, positive, among=positive),
        "false_alarms": scored.rate(flagged & ~positive, ~positive, among=~positive),
        "false_discoveries": scored.rate(flagged & ~positive, flagged),
    }


def _mixture(kinds: list[tuple[Rate, float]]) -> Rate:
    """Join the rates of some kinds of example by how common each is. The heaviest example is worth one."""
    share = 0.0
    stderr = 0.0
    weight = math.inf
    for kind, frequency in kinds:
        if not kind.weight:
            return NO_RATE
        share += kind.share * frequency
        stderr = math.hypot(stderr, kind.stderr * frequency)
        weight = min(weight, kind.weight / frequency)
    return Rate(share, stderr, weight)


def _of_curves(outcome: LossCurves, cuts: PerClass) -> list[CostRates]:
    assert outcome.cuts is not None
    grid = outcome.cuts.tolist()
    names = describe(outcome).costs
    rates = []
    for index, curves in enumerate(classes_of(outcome)):
        weights = curves.counting.weights_on_host()
        fractions = fractions_at(curves.marks, grid.index(of_class(cuts, index)), names)
        rates.append({name: _mean_rate(*fraction, weights) for name, fraction in fractions.items()})
    return rates


def _mean_rate(part: Tensor, whole: Tensor, weights: NDArray | None) -> Rate:
    """Give the mean of part / whole over the rows whose whole is not 0."""
    parts = part.cpu().numpy().astype(float)
    wholes = whole.cpu().numpy().astype(float)
    if weights is None:
        weights = np.ones(len(wholes))
    counts = wholes > 0
    return weighted_mean(parts[counts] / wholes[counts], weights[counts])
