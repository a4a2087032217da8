"""From data to a saved rule and its report, with or without a model."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from lightning_crc import Calibration, Triage, save_calibration
from lightning_crc.calibration.record import with_checks
from lightning_crc.experiments import settings, training
from lightning_crc.experiments.finished_run import RECORD, RULE_IN
from lightning_crc.experiments.inputs.module import DataInfo, SplitData
from lightning_crc.experiments.measuring import measure_part
from lightning_crc.experiments.reports.report import Report
from lightning_crc.experiments.reports.threshold import add_other_targets, add_triage, threshold_report
from lightning_crc.losses.base import describe
from lightning_crc.methods.calibrate import calibrate_quietly
from lightning_crc.methods.options import Options
from lightning_crc.methods.registry import method_for

_TARGETS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5)


def calibrate_and_report(cfg: DictConfig, data: Any, folder: Path) -> Report | None:
    info, second = data.info, settings.rule_in_config(cfg)
    for one in filter(None, (cfg, second)):  # Before any long work.
        loss = describe(settings.make_loss(one, info))
        if loss.rule != "selective" or info.task is not None:
            method_for(loss.by_unit() if len(info.units) else loss, _options(one))
    model, calibration, bar = None, None, sys.stderr.isatty()
    if isinstance(data, SplitData):
        trained = (training.train if cfg.checkpoint is None else training.calibrate_checkpoint)(cfg, data, folder)
        if trained is None:
            return None
        model, calibration = trained
        (folder / RECORD).write_text(with_checks(calibration, info.checks).to_json(), encoding="utf-8")
    outcome = measure_part(cfg, data, model, "calibration").outcome
    calibration = _save(calibration or calibrate_quietly(outcome, _options(cfg), bar), cfg, info, folder / RECORD)
    rules, others = [calibration], _other_targets(cfg, outcome, calibration)
    if second is not None:
        rule_in = calibrate_quietly(measure_part(second, data, model, "calibration").outcome, _options(second), bar)
        origin = {name: getattr(calibration, name) for name in ("fingerprint", "scores_from", "scores_at", "precision")}
        rules.append(_save(replace(rule_in, **origin), cfg, info, folder / RULE_IN))
    held_out = measure_part(cfg, data, model, "test", rules + others) if data.splits["test"] else None
    report = threshold_report(calibration, info, held_out)
    if second is not None:
        triage = Triage(rule_out=calibration, rule_in=rules[1])
        met = None
        if held_out is not None:
            met = triage.evaluate(held_out.outcome, measure_part(second, data, model, "test", rules).outcome)
        add_triage(report, triage, met, info)
    add_other_targets(report, [calibration, *others], held_out)
    return report


def _options(cfg: DictConfig, **changes: Any) -> Options:
    return Options(**{"alpha": cfg.alpha, **settings.method_options(cfg), **changes})


def _save(calibration: Calibration, cfg: DictConfig, info: DataInfo, path: Path) -> Calibration:
    record: Calibration = with_checks(calibration, info.checks)
    path.write_text(record.to_json(), encoding="utf-8")
    if calibration.fingerprint is not None and (info.doubts or path.name == RULE_IN):
        save_calibration(record, path.with_name(training.CHECKPOINT), weights_only=cfg.trust_checkpoint is not True)
    return record


def _other_targets(cfg: DictConfig, outcome: Any, calibration: Calibration) -> list[Calibration]:
    """Calibrate for the two usual targets on either side of α."""
    if calibration.risk_bound is None or calibration.alpha is None:
        return []
    below, above = ([one for one in _TARGETS if sign * (one - calibration.alpha) > 1e-9] for sign in (-1, 1))
    found = []
    for alpha in below[-2:] + above[:2]:
        try:
            found.append(
                calibrate_quietly(
                    outcome, _options(cfg, alpha=alpha, n_bootstrap=min(calibration.n_bootstrap, 200)), False
                )
            )
        except ValueError:
            continue  # One of the paper's bounds may leave no room at this α.
    return found
