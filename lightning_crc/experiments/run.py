"""One run: from a configuration to a folder of results."""

import json
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import seed_everything
from lightning.pytorch.utilities import disable_possible_user_warnings
from omegaconf import DictConfig, OmegaConf

from lightning_crc import CalibrationWarning, calibrate, debias
from lightning_crc.experiments import settings, training
from lightning_crc.experiments.data.groups import GroupTable
from lightning_crc.experiments.data.module import SplitData
from lightning_crc.experiments.data.saved import Predictions
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.measuring import measure, measure_held_out
from lightning_crc.experiments.reports.groups import groups_report
from lightning_crc.experiments.reports.report import REPORT, Report
from lightning_crc.experiments.reports.threshold import threshold_report
from lightning_crc.experiments.studies.compas import compas_study
from lightning_crc.experiments.studies.thresholds import threshold_study

RECORD = "calibration.json"
CLASSES = "classes.json"


def run(cfg: DictConfig, folder: Path) -> Report | None:
    """Do what the configuration asks and fill ``folder``. Under DDP, only the first process gets the report."""
    config = _start(cfg, folder)
    with _gathered_warnings() as gathered:
        seed_everything(cfg.seed, workers=True, verbose=False)
        data = settings.factory(cfg.data)()
        if cfg.checkpoint is not None and not isinstance(data, SplitData):
            raise InputError("Saved predictions need no model, so leave checkpoint= out.")
        if (cfg.method.name == "debias") != isinstance(data, GroupTable):
            raise InputError("method=debias and a table of groups go only with each other. Use experiment=debias.")
        if "study" in cfg:
            report: Report | None = (compas_study if isinstance(data, GroupTable) else threshold_study)(cfg, data)
        elif isinstance(data, GroupTable):
            report = _debias(cfg, data, folder)
        elif isinstance(data, Predictions):
            report = _calibrate_predictions(cfg, data, folder)
        else:
            report = _calibrate_model(cfg, data, folder)
    if report is not None:
        report.warnings += [text for text in gathered if not any(known in text for known in report.warnings)]
        report.write(folder, config)
        if data.info.class_names:
            (folder / CLASSES).write_text(json.dumps(list(map(str, data.info.class_names))), encoding="utf-8")
    return report


def _start(cfg: DictConfig, folder: Path) -> str:
    settings.refuse_unknown_keys(cfg)
    if missing := sorted(OmegaConf.missing_keys(cfg)):
        raise InputError(f"This run needs {' '.join(f'{key}=<value>' for key in missing)}.")
    if not isinstance(cfg.seed, int) or not 0 <= cfg.seed < 2**32:
        raise InputError(f"seed must be a whole number from 0 to {2**32 - 1}, but it is {cfg.seed!r}.")
    if any((folder / name).exists() for name in (REPORT, RECORD, training.CHECKPOINT)):
        raise InputError(f"{folder} already holds a run, which is left as it is. Choose another hydra.run.dir.")
    config = OmegaConf.to_yaml(cfg, resolve=True)
    folder.mkdir(parents=True, exist_ok=True)
    if os.environ.get("LOCAL_RANK", "0") == "0":
        (folder / "config.yaml").write_text(config, encoding="utf-8", errors="replace")
    return config


def _calibrate_model(cfg: DictConfig, data: SplitData, folder: Path) -> Report | None:
    result = (training.train if cfg.checkpoint is None else training.calibrate_checkpoint)(cfg, data, folder)
    if result is None:
        return None
    model, calibration = result
    _save(calibration, folder)
    held_out = measure_held_out(cfg, data, model, calibration) if data.splits["test"] else None
    return threshold_report(calibration, data.info, held_out)


def _calibrate_predictions(cfg: DictConfig, data: Predictions, folder: Path) -> Report:
    outcome = measure(cfg, data.info, data.batches("calibration")).outcome
    calibration = calibrate(outcome, cfg.alpha, **settings.method_options(cfg))
    _save(calibration, folder)
    held_out = measure(cfg, data.info, data.batches("test"), calibration) if data.splits["test"] else None
    return threshold_report(calibration, data.info, held_out)


def _debias(cfg: DictConfig, data: GroupTable, folder: Path) -> Report:
    options = settings.method_options(cfg)
    del options["method"]
    debiasing = debias(*data.rows(data.splits["calibration"]), **options)
    _save(debiasing, folder)
    return groups_report(debiasing, data)


def _save(record: Any, folder: Path) -> None:
    (folder / RECORD).write_text(record.to_json(), encoding="utf-8")


@contextmanager
def _gathered_warnings() -> Iterator[dict[str, None]]:
    """Keep this package's warnings for the report, each once, and quieten Lightning's advice on speed."""
    gathered: dict[str, None] = {}
    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    level, show = logger.level, warnings.showwarning

    def sort(message: Any, category: type[Warning], *where: Any) -> None:
        if issubclass(category, CalibrationWarning):
            gathered[str(message)] = None
        else:
            show(message, category, *where)

    with warnings.catch_warnings():
        disable_possible_user_warnings()
        warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
        warnings.filterwarnings("ignore", ".*LeafSpec", FutureWarning)  # Lightning's use of torch, not the user's.
        warnings.simplefilter("always", CalibrationWarning)
        warnings.showwarning = sort  # type: ignore[assignment]
        logger.setLevel(logging.WARNING)
        try:
            yield gathered
        finally:
            logger.setLevel(level)
