"""One run, whatever its task: check the settings, claim the folder, and hand over to the task. ``cli`` calls it."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from lightning.pytorch import seed_everything
from lightning.pytorch.utilities import disable_possible_user_warnings
from omegaconf import DictConfig, OmegaConf

from lightning_crc import CalibrationWarning
from lightning_crc.experiments import loss_settings, settings
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.finished_run import APPLIED, CHECKPOINT, CONFIG, MONITOR, RECORD, REPORT
from lightning_crc.experiments.reports.report import Report
from lightning_crc.experiments.tasks.base import Request, is_first_process
from lightning_crc.experiments.tasks.registry import task_for, task_keys


def run(cfg: DictConfig, folder: Path) -> Report | None:
    """Do what the configuration asks and fill ``folder``. Give the report, if the task wrote one in this process."""
    settings.check(cfg, task_keys())
    task = task_for(cfg)
    if not task.continues_in(cfg, folder):
        _refuse_used_folder(folder)
    loss_settings.choose_default_loss(cfg)
    request = Request(cfg, folder, config_yaml=OmegaConf.to_yaml(cfg, resolve=True))
    folder.mkdir(parents=True, exist_ok=True)
    if is_first_process():
        (folder / CONFIG).write_text(request.config_yaml, encoding="utf-8", errors="replace")
    with _collecting_warnings(request.warnings), _quiet_lightning(), _errors_in_settings(request):
        seed_everything(cfg.seed, workers=True, verbose=False)
        return task.run(request)


def _refuse_used_folder(folder: Path) -> None:
    if (folder / MONITOR).exists():
        raise InputError(
            f"{folder} already holds a monitor, which is left as it is. To go on with it, set monitor.resume={folder}, "
            "or else choose another hydra.run.dir."
        )
    if any((folder / name).exists() for name in (REPORT, RECORD, APPLIED, CHECKPOINT)):
        raise InputError(f"{folder} already holds a run, which is left as it is. Choose another hydra.run.dir.")


@contextmanager
def _errors_in_settings(request: Request) -> Iterator[None]:
    """Reword an error whose advice names Python arguments."""
    try:
        yield
    except ValueError as error:
        reworded = request.in_settings(str(error))
        if reworded == str(error):
            raise
        raise InputError(reworded) from error


@contextmanager
def _collecting_warnings(collected: list[str]) -> Iterator[None]:
    """Add this package's warnings to ``collected``, each once, and show all others as usual."""
    show_as_usual = warnings.showwarning

    def collect_or_show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        if not issubclass(category, CalibrationWarning):
            show_as_usual(message, category, filename, lineno, file, line)
        elif str(message) not in collected:
            collected.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", CalibrationWarning)
        warnings.showwarning = collect_or_show
        yield


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's advice on speed, and its remarks on things that the command chose."""
    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    level = logger.level
    with warnings.catch_warnings():
        disable_possible_user_warnings()
        warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
        warnings.filterwarnings("ignore", ".*LeafSpec", FutureWarning)  # Lightning's use of torch, not the user's.
        logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            logger.setLevel(level)
