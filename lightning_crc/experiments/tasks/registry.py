"""The list of the command's tasks, from which ``run`` picks one."""

from omegaconf import DictConfig

from lightning_crc.experiments.tasks.apply import Apply
from lightning_crc.experiments.tasks.base import Task
from lightning_crc.experiments.tasks.calibrate import Calibrate
from lightning_crc.experiments.tasks.debias import Debias
from lightning_crc.experiments.tasks.monitor import Monitor
from lightning_crc.experiments.tasks.study import DebiasStudy, ThresholdStudy

# The first that is asked for runs, so a task stands before those that would also take its settings.
TASKS: list[Task] = [
    Monitor(),
    Apply(),
    ThresholdStudy(),
    DebiasStudy(),
    Debias(),
    Calibrate(),
]


def task_for(cfg: DictConfig) -> Task:
    """Give the task that the settings ask for. The last one takes any settings."""
    return next(task for task in TASKS if task.is_asked_for(cfg))


def task_keys() -> list[str]:
    """Give the top-level settings that the tasks add."""
    return [key for task in TASKS for key in task.keys]
