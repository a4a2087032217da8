"""The study of multigroup debiasing."""

from typing import Any

import numpy as np
from omegaconf import DictConfig

from lightning_crc import debias
from lightning_crc.experiments import settings
from lightning_crc.experiments.reports.report import Report
from lightning_crc.experiments.studies import figures, resampling
from lightning_crc.experiments.studies.paper import PAPER
from lightning_crc.experiments.tabular.groups import GroupTable

METHODS = {"least squares": False, "conservative": True}


def compas_study(cfg: DictConfig, data: GroupTable) -> Report:
    options = settings.method_options(cfg)
    del options["method"]
    members = np.stack(list(data.groups.values()), axis=1).astype(float)

    def biases(preds: np.ndarray) -> np.ndarray:
        return (preds - data.target) @ members / members.sum(0)

    fits: dict[str, list[Any]] = {method: [] for method in METHODS}
    with resampling.without_warnings():
        for seed, rows in resampling.draws(cfg, len(members)):
            for method, conservative in METHODS.items():
                own: dict[str, Any] = options | {"conservative": conservative, "seed": seed}
                fits[method].append(debias(*data.rows(rows), progress=False, **own))
    after = {
        method: np.array([biases(fit.predict(data.preds, data.groups).numpy()) for fit in each])
        for method, each in fits.items()
    }
    report = Report("Study: bias by group", data.info.description, resampling.description(cfg, len(members)), [])
    report.rows.append(_row("raw score", data, biases(data.preds)[None], []))
    for method, each in fits.items():
        report.rows.append(_row(method, data, after[method], [fit.beta for fit in each]))
        report.warnings += resampling.warning_summary(method, [fit.warnings for fit in each])
    report.explanations += [PAPER["compas"].setting, "Each group's column is its mean of prediction minus outcome."]
    figures.add_bias_figure(report, list(data.groups), biases(data.preds), after)
    return report


def _row(method: str, data: GroupTable, biases: np.ndarray, betas: list[float]) -> dict[str, Any]:
    return {
        "method": method,
        **dict(zip(data.groups, biases.mean(0).tolist(), strict=True)),
        "largest standard error": float(biases.std(0, ddof=1).max() / len(biases) ** 0.5) if betas else None,
        "beta": float(np.mean(betas)) if betas else None,
        "paper's beta": PAPER["compas"].beta if betas else None,
    }
