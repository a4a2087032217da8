"""The three studies that choose a threshold: selective classification, FDR and IoU. ``tasks/study.py`` runs them."""

from typing import cast

import torch
from omegaconf import DictConfig

from lightning_crc import LossCurves, calibrate
from lightning_crc.experiments.datasets.saved import Predictions
from lightning_crc.experiments.datasets.saved_boxes import SavedBoxes
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs.module import SplitData
from lightning_crc.experiments.loss_settings import loss_name
from lightning_crc.experiments.measuring import SplitMeasurement, measure_split
from lightning_crc.experiments.reports.report import Report, show
from lightning_crc.experiments.studies import figures, resampling
from lightning_crc.experiments.studies.paper import PAPER
from lightning_crc.experiments.studies.trials import Trials
from lightning_crc.losses.base import describe
from lightning_crc.losses.loss_curves import mean_losses
from lightning_crc.losses.outcomes import count_rows

METHODS = {"selective": ("crc", "crc-c", "ltt"), "fdr": ("crc", "crc-c", "certified", "ltt"), "iou": ("erm",)}


def threshold_study(cfg: DictConfig, data: SplitData | Predictions | SavedBoxes) -> Report:
    """Calibrate each method on many sets drawn from the data, and measure every rule on all of the data."""
    name = loss_name(cfg)
    _check_study(cfg, name, data)
    population = measure_split(cfg, data, None, "calibration")
    size = count_rows(population.outcome).units
    trials = _run_trials(cfg, METHODS[name], population, size)

    loss = describe(population.outcome)
    rows = [method_trials.row() for method_trials in trials.values()]
    report = Report(f"Study: {loss.label}", data.info.description, resampling.description(cfg, size), rows)
    report.warnings += data.info.notes
    for method, method_trials in trials.items():
        warnings = [calibration.warnings for calibration in method_trials.calibrations]
        report.warnings += resampling.warning_summary(method, warnings)
    report.explanations.append(PAPER[name].setting)
    if loss.safe_end is None:  # IoU has no target, and is compared with the best threshold.
        least_risk = float(mean_losses(cast(LossCurves, population.outcome)).min())
        report.rows[0] = {"method": "erm", "least possible risk": least_risk, **report.rows[0]}
        report.explanations.append(f"The best threshold for the whole data gives an IoU of {show(1 - least_risk)}.")
    else:
        report.title += f" at α = {cfg.alpha:g}"
        report.explanations.append("Only ltt limits the share of sets above α, to δ = 0.1. The others limit the mean.")
    figures.add_threshold_figures(report, trials, population)
    return report


def _check_study(cfg: DictConfig, name: str, data: SplitData | Predictions | SavedBoxes) -> None:
    if not isinstance(data, Predictions) or name not in METHODS or data.info.task in ("multiclass", "multilabel"):
        raise InputError("A study needs saved predictions with one threshold, and loss=selective, fdr or iou.")
    if cfg.method.name is not None or cfg.method.beta != "bootstrap":
        raise InputError("A study compares all the methods that apply, with the bootstrap's β. Leave method= out.")
    if data.info.has_units:
        raise InputError("A study resamples single examples, so leave data.unit out.")
    if data.info.has_weights or cfg.loss.get("empty") == "skip":
        raise InputError("In a study all examples count alike, so leave data.weight and loss.empty out.")


def _run_trials(
    cfg: DictConfig, methods: tuple[str, ...], population: SplitMeasurement, size: int
) -> dict[str, Trials]:
    """Give all methods the same calibration sets, so that their differences are not those of the draw."""
    trials = {method: Trials() for method in methods}
    with resampling.without_warnings():
        for seed, rows in resampling.draws(cfg, size):
            sample = population.outcome.select(torch.from_numpy(rows))
            for method in methods:
                calibration = calibrate(
                    sample, cfg.alpha, method=method, n_bootstrap=cfg.method.n_bootstrap, seed=seed, progress=False
                )
                trials[method].add(calibration, population)
    return trials
