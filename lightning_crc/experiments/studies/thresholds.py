"""The three studies that choose a threshold: selective classification, FDR and IoU."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig

from lightning_crc import Calibration, calibrate
from lightning_crc.experiments import settings
from lightning_crc.experiments.datasets.saved import Predictions
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.measuring import Measured, measure_part
from lightning_crc.experiments.reports.report import Report, show
from lightning_crc.experiments.studies import figures, resampling
from lightning_crc.experiments.studies.paper import PAPER
from lightning_crc.losses.base import describe
from lightning_crc.losses.outcomes import count_rows
from lightning_crc.plots.series import mean_losses, recall_at

METHODS = {"selective": ("crc", "crc-c", "ltt"), "fdr": ("crc", "crc-c", "certified", "ltt"), "iou": ("erm",)}


@dataclass
class Trials:
    """One method's rule on each calibration set, with its risk and its acceptance or recall on the population."""

    calibrations: list[Calibration] = field(default_factory=list)
    risks: list[float] = field(default_factory=list)
    gains: list[float] = field(default_factory=list)

    def add(self, calibration: Calibration, population: Measured) -> None:
        met: Any = calibration.evaluate(population.outcome)
        self.calibrations.append(calibration)
        self.risks.append(met.risk)
        if population.misses is None:
            self.gains.append(met.acceptance)
        else:
            self.gains.append(recall_at(population.misses, np.atleast_1d(calibration.threshold)).item())

    def row(self) -> dict[str, Any]:
        first, gains, risks = self.calibrations[0], np.array(self.gains), np.nan_to_num(self.risks)
        ranked = first.acceptance is not None
        # The selective target is E[wrong and accepted] / E[accepted], so a set counts by how much it accepts.
        weights = gains if ranked else np.ones_like(gains)
        risk = float(np.average(risks, weights=weights)) if weights.any() else math.nan
        spread = (weights * (risks - risk)).std(ddof=1) / (weights.mean() or math.nan)
        row: dict[str, Any] = {
            "method": first.method,
            "risk": risk,
            "standard error": float(spread) / math.sqrt(len(risks)),
        }
        if first.risk_bound is not None:
            row["share above α"] = float(np.mean(risks > first.alpha))
        row["acceptance" if ranked else "recall"] = float(gains.mean())
        estimated, paper = first.beta_source is not None, PAPER[first.loss]
        row["beta"] = float(np.mean([each.beta for each in self.calibrations])) if estimated else None
        return row | {"paper's beta": paper.beta if estimated else None, "paper's finding": paper.finding(first.method)}


def threshold_study(cfg: DictConfig, data: Any) -> Report:
    name = getattr(settings.factory(cfg.loss).func, "name", None)
    if not isinstance(data, Predictions) or name not in METHODS or data.info.task in ("multiclass", "multilabel"):
        raise InputError("A study needs saved predictions with one threshold, and loss=selective, fdr or iou.")
    if cfg.method.name is not None or cfg.method.beta != "bootstrap":
        raise InputError("A study compares all the methods that apply, with the bootstrap's β. Leave method= out.")
    if len(data.info.units):
        raise InputError("A study resamples single examples, so leave data.unit out.")
    population = measure_part(cfg, data, None, "calibration")
    outcome = population.outcome
    size, loss = count_rows(outcome)[0], describe(outcome)
    trials = {method: Trials() for method in METHODS[name]}
    with resampling.without_warnings():
        for seed, rows in resampling.draws(cfg, size):
            sample = outcome.select(torch.from_numpy(rows))
            options: dict[str, Any] = {"n_bootstrap": cfg.method.n_bootstrap, "seed": seed, "progress": False}
            for method, trial in trials.items():
                trial.add(calibrate(sample, cfg.alpha, method=method, **options), population)
    title = f"Study: {loss.label}" + ("" if loss.safe_end is None else f" at α = {cfg.alpha:g}")
    report = Report(title, data.info.description, resampling.description(cfg, size), [t.row() for t in trials.values()])
    report.warnings += data.info.notes
    for method, trial in trials.items():
        report.warnings += resampling.warning_summary(method, [each.warnings for each in trial.calibrations])
    report.explanations.append(PAPER[name].setting)
    if loss.safe_end is None:
        least = float(mean_losses(outcome).min())
        report.rows[0] = {"method": "erm", "least possible risk": least} | report.rows[0]
        report.explanations.append(f"The best threshold for the whole data gives an IoU of {show(1 - least)}.")
    else:
        report.explanations.append("Only ltt limits the share of sets above α, to δ = 0.1. The others limit the mean.")
    figures.add_threshold_figures(report, trials, population)
    return report
