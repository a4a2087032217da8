"""The study of multigroup debiasing. ``tasks/study.py`` runs it."""

import numpy as np
from omegaconf import DictConfig

from lightning_crc import Debiasing, debias
from lightning_crc.experiments import settings
from lightning_crc.experiments.reports.report import Report, Row
from lightning_crc.experiments.studies import figures, resampling
from lightning_crc.experiments.studies.paper import PAPER
from lightning_crc.experiments.tabular.groups import GroupTable

IS_CONSERVATIVE = {"least squares": False, "conservative": True}


def compas_study(cfg: DictConfig, data: GroupTable) -> Report:
    """Fit offsets on many sets drawn from the table, and measure each group's bias on all of it."""
    members = np.stack(list(data.groups.values()), axis=1).astype(float)

    def group_biases(preds: np.ndarray) -> np.ndarray:
        """Give each group's mean of prediction minus outcome."""
        return (preds - data.target) @ members / members.sum(0)

    fits_by_method = _fit_on_draws(cfg, data)
    raw_biases = group_biases(data.uncorrected(cfg.method.get("from_logits", False)))
    report = Report("Study: bias by group", data.info.description, resampling.description(cfg, len(members)), [])
    report.rows.append(_row("raw score", data, raw_biases))
    biases_by_method = {}
    for method, fits in fits_by_method.items():
        biases = np.array([group_biases(fit.predict(data.preds, data.groups).numpy()) for fit in fits])
        biases_by_method[method] = biases
        report.rows.append(_method_row(method, data, biases, fits))
        report.warnings += resampling.warning_summary(method, [fit.warnings for fit in fits])
    report.explanations += [PAPER["compas"].setting, "Each group's column is its mean of prediction minus outcome."]
    figures.add_bias_figure(report, list(data.groups), raw_biases, biases_by_method)
    return report


def _fit_on_draws(cfg: DictConfig, data: GroupTable) -> dict[str, list[Debiasing]]:
    options = settings.debias_options(cfg)
    fits: dict[str, list[Debiasing]] = {method: [] for method in IS_CONSERVATIVE}
    with resampling.without_warnings():
        for seed, rows in resampling.draws(cfg, len(data.target)):
            for method, conservative in IS_CONSERVATIVE.items():
                options.update(conservative=conservative, seed=seed)
                fits[method].append(debias(*data.rows(rows), progress=False, **options))
    return fits


def _method_row(method: str, data: GroupTable, biases: np.ndarray, fits: list[Debiasing]) -> Row:
    """Sum up biases of shape ``(sets, groups)``."""
    largest_deviation = float(biases.std(0, ddof=1).max())
    return _row(
        method,
        data,
        biases.mean(0),
        stderr=largest_deviation / len(biases) ** 0.5,
        beta=float(np.mean(np.array([fit.beta for fit in fits]))),
        papers_beta=PAPER["compas"].beta,
    )


def _row(
    method: str,
    data: GroupTable,
    biases: np.ndarray,
    *,
    stderr: float | None = None,
    beta: float | None = None,
    papers_beta: float | None = None,
) -> Row:
    return {
        "method": method,
        **dict(zip(data.groups, biases.tolist(), strict=True)),
        "largest standard error": stderr,
        "beta": beta,
        "paper's beta": papers_beta,
    }
