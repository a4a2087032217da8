"""The validity study: every method's true risk and usefulness over many calibration sets.

A real calibration set is drawn with replacement from a file, so the whole file is the population and its risk is the
true one.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from tqdm.auto import tqdm

from benchmarks import data
from benchmarks.pages import Findings, run_study
from lightning_crc import CalibrationWarning, FDRLoss, FNRLoss, IoULoss, SelectiveOutcomes, calibrate

SIZES = (50, 200, 1000)
GRID_METHODS = ("proved", "crc", "crc-c", "certified", "ltt", "gaffke")
OPTIONS = {"gaffke": {"method": "ltt", "p_value": "gaffke"}}
TESTS = ("ltt", "gaffke")
DELTA = 0.1


@dataclass(frozen=True)
class Task:
    """A population: how to draw from it, and a rule's (wrong share, share judged, usefulness) on it."""

    name: str
    alpha: float | None
    methods: tuple[str, ...]
    draw: Callable
    judge: Callable
    best: float | None = None


@dataclass(frozen=True)
class Result:
    risk: float
    stderr: float
    usefulness: float
    misses: float  # The share of calibration sets whose rule has a true risk above α.
    beta: float
    draws: int


def selective_task(name, outcomes, alpha=0.1):
    confidence, wrong = outcomes.confidence.float().numpy(), ~outcomes.correct.numpy()

    def judge(rule):
        accepted = confidence > np.float32(rule.cut)
        return (accepted & wrong).mean(), accepted.mean(), accepted.mean()

    return Task(name, alpha, ("proved", "crc", "crc-c", "ltt"), resampler(outcomes, len(wrong)), judge)


def uninformative_task():
    """A classifier that errs at a rate of 0.12 whatever its confidence, so that no rule which accepts meets α."""

    def draw(n, rng):
        return SelectiveOutcomes(rng.random(n), rng.random(n) >= 0.12)

    def judge(rule):
        accepted = 1 - np.clip(rule.cut, 0, 1)
        return 0.12 * accepted, accepted, accepted

    return Task("uninformative", 0.1, ("proved", "crc", "crc-c", "ltt"), draw, judge)


def resampler(outcomes, size):
    return lambda n, rng: outcomes.select(torch.from_numpy(rng.integers(size, size=n)))


def curve_task(name, curves, useful, alpha, methods):
    """Judge by the mean of `curves`, with the usefulness at each of its thresholds looked up in `useful`."""
    risks = dict(zip(curves.cuts.tolist(), curves.losses.mean(0).tolist(), strict=True))

    def judge(rule):
        return risks[rule.cut], 1, useful[rule.cut]

    return Task(name, alpha, methods, resampler(curves, len(curves.losses)), judge, min(risks.values()))


def mask_tasks(name, outputs, fdr_alpha, **settings):
    fdr, fnr, iou = (kind(**settings)(*outputs) for kind in (FDRLoss, FNRLoss, IoULoss))
    recall = dict(zip(fnr.cuts.tolist(), (1 - fnr.losses.mean(0)).tolist(), strict=True))
    precision = dict(zip(fdr.cuts.tolist(), (1 - fdr.losses.mean(0)).tolist(), strict=True))
    # Each of the two grids may lack the other's safe end.
    recall[np.inf], precision[-np.inf] = 0.0, float(outputs[1].float().mean())
    return [
        curve_task(f"{name} FDR", fdr, recall, fdr_alpha, GRID_METHODS),
        curve_task(f"{name} FNR", fnr, precision, 0.1, ("monotone", *GRID_METHODS[1:])),
        curve_task(f"{name} IoU", iou, recall, None, ("erm",)),
    ]


def hard_task(name):
    risks = data.HARD_RISKS[name]

    def judge(rule):
        return risks[round(rule.threshold * (len(risks) - 1))], 1, 1 - rule.threshold

    return Task(name, 0.1, GRID_METHODS, lambda n, rng: data.hard_curves(risks, n, rng), judge)


def study(task, method, n, draws, n_bootstrap=200):
    """Calibrate on `draws` samples, the same ones for every method."""
    rng, rows = np.random.default_rng(n), []
    options = OPTIONS.get(method, {"method": method})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        for seed in range(draws):
            sets = 1 if method in ("crc", "erm") else n_bootstrap  # β does not move their thresholds.
            rule = calibrate(task.draw(n, rng), task.alpha, n_bootstrap=sets, seed=seed, progress=False, **options)
            rows.append((*task.judge(rule), rule.beta))
    wrong, judged, useful, beta = np.array(rows, dtype=float).T
    if method == "proved":  # It promises the mean of each rule's own rate, and the others a pooled one.
        wrong, judged = np.divide(wrong, judged, out=np.zeros(draws), where=judged > 0), np.ones(draws)
    scale = judged.mean() or 1.0
    risk = wrong.mean() / scale
    stderr = (wrong - risk * judged).std(ddof=1) / scale / np.sqrt(draws)
    misses = np.mean(wrong > (task.alpha or 1) * judged + 1e-12)
    return Result(risk, stderr, useful.mean(), misses, beta.mean(), draws)


def holds(result, method, alpha):
    """Tell whether the method's promise about α is met, to within three standard errors."""
    if method in TESTS:
        return result.misses <= DELTA + 3 * np.sqrt(DELTA * (1 - DELTA) / result.draws)
    return result.risk <= alpha + 3 * result.stderr


def cell(result, method, alpha):
    risk = f"{result.risk:.4f} ± {result.stderr:.4f}"
    risk = risk if alpha is None or holds(result, method, alpha) else f"**{risk}**"
    return f"{risk} / {result.usefulness:.2f}" + (f" / {result.misses:.0%}" if method in TESTS else "")


def run(draws):
    tasks = [selective_task("ImageNet", data.imagenet()), uninformative_task()]
    tasks += mask_tasks("PraNet", data.pranet(), 0.2, thresholds=1001, from_logits=False)
    tasks += mask_tasks("U-Net", data.unet(), 0.1)
    tasks += map(hard_task, data.HARD_RISKS)
    rows = [["Data", "Target", "Method", *(f"n = {n}" for n in SIZES)]]
    broken = []
    for task, method in tqdm([(one, method) for one in tasks for method in one.methods], leave=False):
        results = [study(task, method, n, draws) for n in SIZES]
        target = f"best {task.best:.4f}" if task.alpha is None else f"α = {task.alpha:g}"
        rows.append([task.name, target, f"`{method}`", *(cell(result, method, task.alpha) for result in results)])
        has_proof = method in ("proved", "monotone", "certified", *TESTS)
        if has_proof and not all(holds(result, method, task.alpha) for result in results):
            broken.append(f"{method} on {task.name}")
    return Findings({"methods": rows}, broken)


if __name__ == "__main__":
    run_study(run, __doc__, draws=500)
