"""One run: from a configuration to a folder of results."""

import json
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import seed_everything
from lightning.pytorch.utilities import disable_possible_user_warnings
from omegaconf import DictConfig, OmegaConf

from lightning_crc import CalibrationWarning, debias
from lightning_crc.calibration.record import with_checks
from lightning_crc.experiments import settings, training
from lightning_crc.experiments.advice import in_settings, with_class_names, with_unit_name
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.finished_run import APPLIED, CLASSES, CONFIG, READING, RECORD, FinishedRun
from lightning_crc.experiments.inputs.module import SplitData
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.reports.groups import groups_report
from lightning_crc.experiments.reports.report import REPORT, Report, facts_as_text
from lightning_crc.experiments.studies.compas import compas_study
from lightning_crc.experiments.studies.thresholds import threshold_study
from lightning_crc.experiments.tabular.groups import GroupTable
from lightning_crc.experiments.tasks.calibrate import calibrate_and_report


def run(cfg: DictConfig, folder: Path) -> Report | None:
    """Do what the configuration asks and fill ``folder``. Under DDP, only the first process gets the report."""
    config, debiasing = _start(cfg, folder), cfg.method.name == "debias"
    with _gathered_warnings() as gathered, _advising_settings(debiasing):
        seed_everything(cfg.seed, workers=True, verbose=False)
        if "run" in cfg:
            _apply(cfg, folder, gathered)
            return None
        data = settings.factory(cfg.data)()
        if cfg.checkpoint is not None and not isinstance(data, SplitData):
            raise InputError("Saved predictions need no model, so leave checkpoint= out.")
        if debiasing != isinstance(data, GroupTable):
            raise InputError("method=debias and a table of groups go only with each other. Use experiment=debias.")
        facts = _say_what_was_read(data)
        if "study" in cfg:
            report: Report | None = (compas_study if isinstance(data, GroupTable) else threshold_study)(cfg, data)
        else:
            report = (_debias if debiasing else calibrate_and_report)(cfg, data, folder)
    if report is not None:
        lines = (line for text in gathered for line in text.splitlines())
        report.warnings += [line for line in lines if not any(known in line for known in report.warnings)]
        names = tuple(map(str, data.info.class_names))
        report.warnings = [with_class_names(in_settings(one, debiasing=debiasing), names) for one in report.warnings]
        report.warnings = [with_unit_name(one, data.info.unit_name) for one in report.warnings]
        report.facts = facts
        report.write(folder, config)
        for name, content in ((CLASSES, names), (READING, data.info.reading | {"unit_name": data.info.unit_name})):
            if content:
                (folder / name).write_text(json.dumps(content), encoding="utf-8")
    return report


def _say_what_was_read(data: Any) -> dict[str, str]:
    info, sizes = data.info, []
    for part, indices in data.splits.items():
        units = f" in {len({info.units[index] for index in indices}):,} {info.unit_name}s" if len(info.units) else ""
        sizes += [f"{part} {len(indices):,}{units}"] * bool(indices)
    facts = {**({} if "File" in info.facts else {"Data": info.description}), **info.facts, "Split": ", ".join(sizes)}
    if os.environ.get("LOCAL_RANK", "0") == "0":
        print(f"What was read\n{facts_as_text(facts)}", flush=True)
    return facts


def _apply(cfg: DictConfig, folder: Path, gathered: dict[str, None]) -> None:
    from lightning_crc.experiments.tasks.apply_images import apply_to_images
    from lightning_crc.experiments.tasks.apply_tables import apply_to_table

    finished, source = FinishedRun.open(cfg.run), existing(cfg.data.path)
    model = training.model_of_run(cfg, finished)
    if model is None and finished.data.get("masks") is None:
        facts = apply_to_table(
            finished, source, folder, **{key: one for key, one in settings.plain(cfg.data).items() if key != "path"}
        )
    else:
        facts = apply_to_images(finished, model, source, folder)
    statement = with_unit_name(finished.rule.statement, str(finished.reading.get("unit_name", "unit")))
    warned = (f"Warning: {in_settings(text)}" for text in gathered)
    text = "\n\n".join([facts_as_text({"Rule": f"That of {finished.folder}", **facts}), statement, *warned])
    (folder / APPLIED).write_text(f"{text}\n", encoding="utf-8", errors="replace")
    print(f"{text}\n\nResults: {folder}")


def _start(cfg: DictConfig, folder: Path) -> str:
    settings.refuse_unknown_keys(cfg)
    if missing := sorted(OmegaConf.missing_keys(cfg)):
        raise InputError(f"This run needs {' '.join(f'{key}=<value>' for key in missing)}.")
    if not isinstance(cfg.seed, int) or not 0 <= cfg.seed < 2**32:
        raise InputError(f"seed must be a whole number from 0 to {2**32 - 1}, but it is {cfg.seed!r}.")
    if any((folder / name).exists() for name in (REPORT, RECORD, APPLIED, training.CHECKPOINT)):
        raise InputError(f"{folder} already holds a run, which is left as it is. Choose another hydra.run.dir.")
    config = OmegaConf.to_yaml(cfg, resolve=True)
    folder.mkdir(parents=True, exist_ok=True)
    if os.environ.get("LOCAL_RANK", "0") == "0":
        (folder / CONFIG).write_text(config, encoding="utf-8", errors="replace")
    return config


def _debias(cfg: DictConfig, data: Any, folder: Path) -> Report:
    options = settings.method_options(cfg)
    del options["method"]
    debiasing = with_checks(
        debias(*data.rows(data.splits["calibration"]), progress=sys.stderr.isatty(), **options), data.info.checks
    )
    (folder / RECORD).write_text(debiasing.to_json(), encoding="utf-8")
    return groups_report(debiasing, data)


@contextmanager
def _advising_settings(debiasing: bool) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if (reworded := in_settings(str(error), debiasing=debiasing)) == str(error):
            raise
        raise InputError(reworded) from error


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
