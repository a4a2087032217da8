"""The part of the validity study on weights, a stated prevalence and the ladder of tests.

Calibration sets are drawn with replacement from a file. A rule is judged by plain arithmetic on the whole file, which
is reweighted where the population in use is another.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

from benchmarks import data
from benchmarks.clinical import POINTS, metrics
from benchmarks.pages import Findings, run_study
from benchmarks.validity import DELTA
from lightning_crc import CalibrationWarning, FDRLoss, PrecisionLoss, SensitivityLoss, calibrate

LIGHT = 0.1  # The weight of the examples that do not become more common.
SMALL_POLYP = 0.05  # As a share of the image.
CASES_OF_EACH_KIND = 500
PRECISION_TARGETS = {"NORM": 0.2, "AFIB": 0.2, "IMI": 0.3}
LADDER_ECGS = 1000
LADDER_TARGETS = (("NORM", "NPV"), ("IMI", "NPV"), ("AFIB", "precision"), ("NORM", "precision"))


class Mean(NamedTuple):
    """A mean over calibration sets, with its standard error."""

    value: float
    stderr: float

    @classmethod
    def of(cls, values):
        return cls(np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values)))

    def is_clearly_above(self, limit):
        return self.value > limit + 3 * self.stderr

    def __str__(self):
        return f"{self.value:.4f} ± {self.stderr:.4f}"


class Shift(NamedTuple):
    """A file whose examples are each as common in use as their weights say.

    Attributes:
        measure: Gives the outcome of the whole file, for weights or None.
        losses_at: Gives each example's loss at a cut, without this package.
    """

    name: str
    n: int
    alpha: float
    weights: np.ndarray
    measure: Callable
    losses_at: Callable


def cuts_on(outcome, samples, alpha, **options):
    """Calibrate on each sample of the outcome's rows, and give the cuts."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        rules = [calibrate(outcome.select(torch.from_numpy(rows)), alpha, **options) for rows in samples]
    return np.array([rule.cut for rule in rules], dtype=np.float32)


def draw_rows(size, n, draws):
    return np.random.default_rng(n).integers(size, size=(draws, n))


def older_workers():
    scores, employed, is_older = data.employment()
    scores = scores[employed]

    def measure(weight):
        return SensitivityLoss(from_logits=False)(scores, np.ones(len(scores), dtype=bool), weight=weight)

    weights = np.where(is_older[employed], 1, LIGHT)
    return Shift("People aged 65 and over; 1 − sensitivity", 1000, 0.1, weights, measure, lambda cut: scores <= cut)


def small_polyps():
    logits, masks = (part.flatten(1).numpy() for part in data.unet())
    is_background = masks == 0

    def losses_at(cut):
        flagged = logits > cut
        return np.count_nonzero(flagged & is_background, axis=1) / np.count_nonzero(flagged, axis=1).clip(min=1)

    def measure(weight):
        return FDRLoss()(logits, masks, weight=weight)

    weights = np.where(masks.mean(1) < SMALL_POLYP, 1, LIGHT)
    return Shift(f"Polyps under {SMALL_POLYP:.0%} of the image; FDR", 500, 0.2, weights, measure, losses_at)


def risk_in_use(shift, weight, draws):
    samples = draw_rows(len(shift.weights), shift.n, draws)
    cuts = cuts_on(shift.measure(weight), samples, shift.alpha, method="proved")
    risks = {cut: np.average(shift.losses_at(cut), weights=shift.weights) for cut in np.unique(cuts)}
    return Mean.of([risks[cut] for cut in cuts])


def weights_study(draws):
    rows = [["Ten times the odds in use; risk", "n", "α", "True risk without weights", "With"]]
    broken = []
    for shift in (older_workers(), small_polyps()):
        unweighted = risk_in_use(shift, None, draws)
        weighted = risk_in_use(shift, shift.weights, draws)
        rows.append([shift.name, f"{shift.n:,}", f"{shift.alpha:g}", str(unweighted), str(weighted)])
        if weighted.is_clearly_above(shift.alpha):
            broken.append(f"weights for {shift.name}")
    return Findings({"weights": rows}, broken)


def true_rates(scores, positive, cuts, metric):
    """Give one of ``metrics`` on the whole file, for each cut."""
    return np.array([metrics(scores > cut, positive)[metric] for cut in cuts])


def draw_balanced(positive, draws):
    rng = np.random.default_rng(CASES_OF_EACH_KIND)
    kinds = (np.flatnonzero(positive), np.flatnonzero(~positive))
    return np.hstack([rng.choice(rows, size=(draws, CASES_OF_EACH_KIND)) for rows in kinds])


def prevalence_study(draws):
    rows = [["Diagnosis", "α", "Prevalence", "True 1 − precision without `prevalence=`", "With", "Recall with"]]
    broken = []
    for diagnosis, alpha in PRECISION_TARGETS.items():
        scores, positive = data.ptbxl(diagnosis)
        samples = draw_balanced(positive, draws)
        prevalence = positive.mean()
        plain_cuts = cuts_on(PrecisionLoss(from_logits=False)(scores, positive), samples, alpha)
        cuts = cuts_on(PrecisionLoss(from_logits=False, prevalence=prevalence)(scores, positive), samples, alpha)
        plain_risk = Mean.of(1 - true_rates(scores, positive, plain_cuts, "precision"))
        risk = Mean.of(1 - true_rates(scores, positive, cuts, "precision"))
        recall = Mean.of(true_rates(scores, positive, cuts, "sensitivity"))
        rows.append([diagnosis, f"{alpha:g}", f"{prevalence:.3f}", str(plain_risk), str(risk), str(recall)])
        if risk.is_clearly_above(alpha):
            broken.append(f"the prevalence of {diagnosis}")
    return Findings({"prevalence": rows}, broken)


def tested_rules(diagnosis, metric, procedure, draws):
    """Give how useful the rules of ``ltt`` are, and the share of them whose true risk is above α."""
    scores, positive = data.ptbxl(diagnosis)
    kind, alpha, useful = POINTS[metric]
    samples = draw_rows(len(scores), LADDER_ECGS, draws)
    outcome = kind(from_logits=False)(scores, positive)
    cuts = cuts_on(outcome, samples, alpha, method="ltt", delta=DELTA, procedure=procedure)
    risks = 1 - true_rates(scores, positive, cuts, metric)
    return Mean.of(true_rates(scores, positive, cuts, useful)), Mean.of(risks > alpha + 1e-12)


def ladder_study(draws):
    rows = [["Diagnosis", "Target", "Usefulness", "With `fallback`", "With `ladder`", "Ladder's rules above α"]]
    broken = []
    for diagnosis, metric in LADDER_TARGETS:
        _, alpha, useful = POINTS[metric]
        fallback, _ = tested_rules(diagnosis, metric, "fallback", draws)
        ladder, misses = tested_rules(diagnosis, metric, "ladder", draws)
        rows.append([diagnosis, f"{metric} ≥ {1 - alpha:g}", useful, str(fallback), str(ladder), str(misses)])
        if misses.is_clearly_above(DELTA):
            broken.append(f"the ladder for the {metric} of {diagnosis}")
    return Findings({"ladder": rows}, broken)


def run(draws):
    return Findings.of_all([weights_study(draws), prevalence_study(draws), ladder_study(draws)])


if __name__ == "__main__":
    run_study(run, __doc__, draws=1000)
