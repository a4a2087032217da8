"""The usual task: from data to a saved threshold and its report, with a model or from saved predictions."""

import sys
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from lightning.pytorch import LightningModule
from omegaconf import DictConfig

from lightning_crc import Calibration, Triage, save_calibration
from lightning_crc.assumptions.files import for_record
from lightning_crc.calibration.record import with_checks
from lightning_crc.calibration.triage import rule_out_as_applied
from lightning_crc.experiments import checkpoints, loss_settings, settings, training
from lightning_crc.experiments.datasets.saved import Predictions
from lightning_crc.experiments.datasets.saved_boxes import SavedBoxes
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.finished_run import CHECKPOINT, RECORD, RULE_IN
from lightning_crc.experiments.inputs.module import DataInfo, SplitData
from lightning_crc.experiments.measuring import SplitMeasurement, measure_rows, measure_split
from lightning_crc.experiments.reports.other_targets import add_other_targets
from lightning_crc.experiments.reports.report import Report
from lightning_crc.experiments.reports.subgroups import HeldOutRule, add_subgroups
from lightning_crc.experiments.reports.threshold import threshold_report
from lightning_crc.experiments.reports.triage import add_triage
from lightning_crc.experiments.tasks.base import Request, Task
from lightning_crc.experiments.tasks.labelled_data import read_examples, say_what_was_read, write_results
from lightning_crc.losses.base import describe
from lightning_crc.losses.outcomes import Outcome
from lightning_crc.methods.calibrate import calibrate_quietly
from lightning_crc.methods.options import Options
from lightning_crc.methods.registry import method_for

_USUAL_TARGETS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5)
_EXPLORATORY_BOOTSTRAP_SETS = 200


class Calibrate(Task):
    def is_asked_for(self, cfg: DictConfig) -> bool:
        return True

    def run(self, request: Request) -> Report | None:
        cfg = request.cfg
        data = read_examples(cfg)
        say_what_was_read(data)
        if data.info.groups and not data.splits["test"]:
            raise InputError(
                "data.groups divides the held-out rows, but there are none. Leave it out, or keep some rows for the "
                "test, as with data.split.calibration=0.7 data.split.test=0.3."
            )
        rule_in_cfg = loss_settings.rule_in_config(cfg, data.info)
        _check_method(cfg, data.info)
        if rule_in_cfg is not None:
            _check_method(rule_in_cfg, data.info)

        if not isinstance(data, SplitData):
            report = _Calibrator(cfg, rule_in_cfg, data, request.folder).calibrate_and_report()
        else:
            trained = training.calibrated_model(cfg, data, request.folder)
            if trained is None:
                return None  # Under DDP the first process alone goes on.
            calibrator = _Calibrator(cfg, rule_in_cfg, data, request.folder, trained.model)
            report = calibrator.calibrate_and_report(trained.calibration)
        write_results(request, report, data)
        return report


@dataclass(frozen=True)
class _Calibrator:
    """The steps from scores to a report.

    Attributes:
        rule_in_cfg: The settings of triage's second rule, or None without triage.
        model: What gives the scores, or None where ``data`` holds them.
    """

    cfg: DictConfig
    rule_in_cfg: DictConfig | None
    data: SplitData | Predictions | SavedBoxes
    folder: Path
    model: LightningModule | None = None

    def calibrate_and_report(self, calibration: Calibration | None = None) -> Report:
        """Choose the threshold, unless the model came with its ``calibration``, save it, and test it."""
        info = self.data.info
        if calibration is not None:
            # Saved at once, so that a failure in what follows does not lose it.
            calibration = self._save_with_file_checks(calibration)
        outcome = measure_split(self.cfg, self.data, self.model, "calibration").outcome
        if calibration is None:
            calibration = self._save_with_file_checks(_calibrate(self.cfg, outcome))
        other_targets = _other_targets(self.cfg, outcome, calibration)

        if self.rule_in_cfg is None:
            held_out = self._measure_held_out([calibration, *other_targets])
            report = threshold_report(calibration, info, held_out)
            if held_out is not None and info.groups:
                rule = self._held_out_rule("", calibration, self.cfg, held_out)
                add_subgroups(report, [rule], self.data.splits, info)
        else:
            rule_in = self._calibrate_rule_in(self.rule_in_cfg, calibration)
            held_out = self._measure_held_out([calibration, rule_in, *other_targets])
            report = threshold_report(calibration, info, held_out)
            self._add_triage(report, Triage(rule_out=calibration, rule_in=rule_in), self.rule_in_cfg, held_out)
        add_other_targets(report, calibration, other_targets, held_out, info)
        return report

    def _save_with_file_checks(self, calibration: Calibration) -> Calibration:
        checks = self.data.info.checks
        calibration = with_checks(calibration, map(for_record, checks))
        _write_record(calibration, self.folder / RECORD)
        if checks:
            self._store_in_checkpoint(calibration)
        return calibration

    def _calibrate_rule_in(self, rule_in_cfg: DictConfig, rule_out: Calibration) -> Calibration:
        outcome = measure_split(rule_in_cfg, self.data, self.model, "calibration").outcome
        # Both rules were measured on the same scores.
        rule_in = replace(
            _calibrate(rule_in_cfg, outcome),
            fingerprint=rule_out.fingerprint,
            scores_from=rule_out.scores_from,
            scores_at=rule_out.scores_at,
            precision=rule_out.precision,
            score_sizes=rule_out.score_sizes,
        )
        rule_in = with_checks(rule_in, rule_out.check_results)
        _write_record(rule_in, self.folder / RULE_IN)
        self._store_in_checkpoint(rule_in)
        return rule_in

    def _add_triage(
        self, report: Report, triage: Triage, rule_in_cfg: DictConfig, held_out: SplitMeasurement | None
    ) -> None:
        info = self.data.info
        if held_out is None:
            add_triage(report, triage, None, None, info)
            return
        for_rule_in = measure_split(rule_in_cfg, self.data, self.model, "test", [triage.rule_out, triage.rule_in])
        add_triage(report, triage, held_out, for_rule_in, info)
        if info.groups:
            rule_out = self._held_out_rule("rule-out", rule_out_as_applied(triage), self.cfg, held_out)
            rule_in = self._held_out_rule("rule-in", triage.rule_in, rule_in_cfg, for_rule_in)
            add_subgroups(report, [rule_out, rule_in], self.data.splits, info)

    def _held_out_rule(self, name: str, rule: Calibration, cfg: DictConfig, held_out: SplitMeasurement) -> HeldOutRule:
        assert isinstance(self.data, Predictions)  # No other data has groups.
        return HeldOutRule(name, rule, held_out.outcome, partial(measure_rows, cfg, self.data, [rule]))

    def _measure_held_out(self, rules: list[Calibration]) -> SplitMeasurement | None:
        if not self.data.splits["test"]:
            return None
        return measure_split(self.cfg, self.data, self.model, "test", rules)

    def _store_in_checkpoint(self, calibration: Calibration) -> None:
        """Put a record that training did not store, or stored without the checks of the files, beside its weights."""
        if calibration.fingerprint is not None:
            save_calibration(calibration, self.folder / CHECKPOINT, weights_only=not checkpoints.is_trusted(self.cfg))


def _check_method(cfg: DictConfig, info: DataInfo) -> None:
    """Refuse a method that does not fit the loss, before any long work."""
    loss = describe(loss_settings.make_loss(cfg, info))
    if loss.rule == "selective" and info.task is None:
        return
    if info.has_units:
        loss = loss.by_unit()
    if info.has_weights:
        loss = loss.with_weights()
    method_for(loss, _options(cfg))


def _options(cfg: DictConfig) -> Options:
    return Options(**{"alpha": cfg.alpha, **settings.method_options(cfg)})


def _calibrate(cfg: DictConfig, outcome: Outcome) -> Calibration:
    return calibrate_quietly(outcome, _options(cfg), sys.stderr.isatty())


def _write_record(calibration: Calibration, path: Path) -> None:
    path.write_text(calibration.to_json(), encoding="utf-8")


def _other_targets(cfg: DictConfig, outcome: Outcome, calibration: Calibration) -> list[Calibration]:
    """Calibrate for the two usual targets on either side of α."""
    if calibration.risk_bound is None or calibration.alpha is None:
        return []
    below = [target for target in _USUAL_TARGETS if calibration.alpha - target > 1e-9]
    above = [target for target in _USUAL_TARGETS if target - calibration.alpha > 1e-9]
    n_bootstrap = min(calibration.n_bootstrap, _EXPLORATORY_BOOTSTRAP_SETS)
    calibrations = []
    for alpha in below[-2:] + above[:2]:
        options = replace(_options(cfg), alpha=alpha, n_bootstrap=n_bootstrap)
        try:
            calibrations.append(calibrate_quietly(outcome, options, False))
        except ValueError:
            continue  # One of the paper's bounds may leave no room at this α.
    return calibrations
