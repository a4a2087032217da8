"""The part of the validity study on ``RiskMonitor``: how often it rings for nothing, and how soon for a reason.

An alarm stays on once it rings, so reading it after a whole stream is the same as reading it after every example.
"""

import warnings
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from mapie.exchangeability_testing import RiskMonitoring

from benchmarks import data
from benchmarks.pages import Findings, run_study
from benchmarks.populations import LIGHT, Mean
from lightning_crc import CalibrationWarning, CustomLoss, PrecisionLoss, RiskMonitor, SensitivityLoss, calibrate

DELTA = 0.05
ALPHA = 0.1
LIMIT = 0.15
RAISED_RISK = 0.3
LOSSES_IN_A_STREAM = 20_000
EXAMPLES_IN_USE = 5000
LOSSES_AFTER_THE_RISE = {0: 800, 2000: 2400}  # For each number of losses before it.
FAR = 20.0  # A logit beyond any threshold.


@cache
def sensitivity_rule():
    return calibrate(SensitivityLoss()(torch.linspace(-4, 4, 1000), torch.ones(1000)), ALPHA)


def after_misses(is_missed, delta=DELTA):
    """Give a monitor of sensitivity that has seen positives, of which these were missed."""
    monitor = RiskMonitor(sensitivity_rule(), limit=LIMIT, delta=delta)
    monitor.update(np.where(is_missed, -FAR, FAR), np.ones(len(is_missed), dtype=bool))
    return monitor


def cost_if_missed(preds, target, thresholds):
    return target[:, None] * (preds[:, None] <= thresholds)


def cost_loss():
    return CustomLoss(cost_if_missed, thresholds=[0.05, 0.9], safe_end="first")


@cache
def cost_rule():
    return calibrate(cost_loss()(torch.linspace(-4, 40, 1000), torch.ones(1000)), ALPHA, method="proved")


def after_costs(costs, delta=DELTA):
    """Give a monitor of a custom loss that has seen exactly these losses."""
    monitor = RiskMonitor(cost_rule(), limit=LIMIT, delta=delta, loss=cost_loss())
    monitor.update(np.full(len(costs), -FAR), costs)
    return monitor


class LossKind(NamedTuple):
    """Losses whose mean is exactly the limit, and the function that shows them to a monitor."""

    name: str
    draw: Callable
    watch: Callable


MISSES = LossKind("0 or 1", lambda rng, size: rng.random(size) < LIMIT, after_misses)
COSTS = LossKind("Continuous: Beta(0.3, 1.7)", lambda rng, size: rng.beta(2 * LIMIT, 2 - 2 * LIMIT, size), after_costs)


def false_risk_alarms(kind, streams, length, delta=DELTA):
    rng = np.random.default_rng(0)
    return Mean.of([kind.watch(kind.draw(rng, length), delta).risk_alarm is not None for _ in range(streams)])


def risk_study(draws):
    rows = [["Losses", "Streams with a false alarm"]]
    broken = []
    for kind in (MISSES, COSTS):
        alarms = false_risk_alarms(kind, draws, LOSSES_IN_A_STREAM)
        rows.append([kind.name, str(alarms)])
        if alarms.is_clearly_above(DELTA):
            broken.append(f"the risk alarm for losses that are {kind.name}")
    return Findings({"risk-alarm": rows}, broken)


class Population(NamedTuple):
    """The examples in use, all equally common, and how many times as likely each is to be in a calibration set."""

    scores: np.ndarray
    positive: np.ndarray
    enrichment: np.ndarray

    @classmethod
    def plain(cls, scores, positive):
        return cls(scores, positive, np.ones(len(scores)))

    @classmethod
    def balanced(cls, scores, positive):
        return cls(scores, positive, np.where(positive, 1 / positive.mean(), 1 / (1 - positive.mean())))

    def sample(self, rng, n):
        rows = rng.choice(len(self.scores), n, p=self.enrichment / self.enrichment.sum())
        return Population(self.scores[rows], self.positive[rows], self.enrichment[rows])


def for_sensitivity(sample):
    return calibrate(SensitivityLoss(from_logits=False)(sample.scores, sample.positive), ALPHA)


def for_weighted_sensitivity(sample):
    weight = sample.enrichment.min() / sample.enrichment
    return calibrate(SensitivityLoss(from_logits=False)(sample.scores, sample.positive, weight=weight), ALPHA)


def for_precision(prevalence):
    def rule_from(sample):
        loss = PrecisionLoss(from_logits=False, prevalence=prevalence)
        return calibrate(loss(sample.scores, sample.positive), 0.2, method="proved")

    return rule_from


def false_shift_alarms(population, n, rule_from, runs, length=EXAMPLES_IN_USE):
    """Give the share of runs that ring. Each has its own calibration set, and its own stream from the population."""
    rng = np.random.default_rng(n)
    rang = []
    for _ in range(runs):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CalibrationWarning)
            monitor = RiskMonitor(rule_from(population.sample(rng, n)), delta=DELTA)
        monitor.update(rng.choice(population.scores, length))
        rang.append(monitor.shift_alarm is not None)
    return Mean.of(rang)


def shift_study(draws):
    normal = Population.plain(*data.ptbxl("NORM"))
    fibrillation = Population.balanced(*data.ptbxl("AFIB"))
    scores, employed, is_older = data.employment()
    workers = Population(scores, employed, np.where(is_older, 1 / LIGHT, 1))
    stated = for_precision(fibrillation.positive.mean())
    cases = [
        ("NORM, sensitivity", normal, 100, for_sensitivity, None),
        ("NORM, sensitivity", normal, 1000, for_sensitivity, None),
        ("Employment, sensitivity, with `weight=`", workers, 1000, for_weighted_sensitivity, for_sensitivity),
        ("AFIB, precision, with `prevalence=`", fibrillation, 1000, stated, for_precision(None)),
    ]
    rows = [["Calibration", "n", "Runs with a false alarm", "With the enrichment not stated"]]
    broken = []
    for name, population, n, rule_from, unstated in cases:
        alarms = false_shift_alarms(population, n, rule_from, draws)
        contrast = ""
        if unstated is not None:
            contrast = str(false_shift_alarms(population, n, unstated, max(2, draws // 5)))
        rows.append([name, f"{n:,}", str(alarms), contrast])
        if alarms.is_clearly_above(DELTA):
            broken.append(f"the shift alarm for {name}")
    return Findings({"shift-alarm": rows}, broken)


def our_alarm(is_missed):
    return after_misses(is_missed).risk_alarm or np.inf


def mapie_alarm(is_missed):
    """MAPIE keeps half of its level for estimating the limit. That is given here, so it gets 2δ."""
    monitor = RiskMonitoring("accuracy", test_level=2 * DELTA, threshold=LIMIT, warn=False)
    monitor.update(np.ones(len(is_missed), dtype=int), np.where(is_missed, 0, 1))
    ringing = np.flatnonzero(monitor.online_risk_lower_bound_sequence_history > LIMIT)
    return ringing[0] + 1 if len(ringing) else np.inf


def quartiles(delays):
    low, median, high = np.quantile(delays, [0.25, 0.5, 0.75], method="nearest")
    return f"{median:,.0f} ({low:,.0f} to {high:,.0f})"


def delay_study(draws):
    rng = np.random.default_rng(0)
    rows = [["Losses before the rise", "`RiskMonitor`", "On MAPIE's streams", "MAPIE's `RiskMonitoring`"]]
    shared = max(2, draws // 20)  # MAPIE solves an equation for every loss, which is slow.
    for before, after in LOSSES_AFTER_THE_RISE.items():
        risks = np.repeat([ALPHA, RAISED_RISK], [before, after])
        streams = rng.random((draws, len(risks))) < risks
        ours = [our_alarm(stream) - before for stream in streams]
        mapies = [mapie_alarm(stream) - before for stream in streams[:shared]]
        rows.append([f"{before:,}", quartiles(ours), quartiles(ours[:shared]), quartiles(mapies)])
    return Findings({"delays": rows}, [])


def run(draws):
    return Findings.of_all([risk_study(draws), shift_study(draws), delay_study(draws)])


if __name__ == "__main__":
    run_study(run, __doc__, draws=1000)
