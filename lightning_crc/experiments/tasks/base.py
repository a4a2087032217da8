"""What a task of the command is, and what ``run`` gives it. ``registry`` lists the tasks."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from omegaconf import DictConfig

from lightning_crc.calibration.checks import Check
from lightning_crc.experiments import advice, settings
from lightning_crc.experiments.reports.report import Report


@dataclass(frozen=True)
class Request:
    """One run's settings, and where its results go.

    Attributes:
        folder: It exists, and holds ``config.yaml`` but no results, unless the task continues in it.
        config_yaml: The settings as they were saved there.
        warnings: The package's warnings since the run began, each once. It grows while the task runs.
    """

    cfg: DictConfig
    folder: Path
    config_yaml: str
    warnings: list[str] = field(default_factory=list)

    def in_settings(self, message: str) -> str:
        """Reword a message of the package so that its advice names settings of this run."""
        return advice.in_settings(message, debiasing=settings.is_debiasing(self.cfg))

    def write_report(self, report: Report, class_names: Sequence[str] = (), unit_name: str = "unit") -> None:
        """Add the run's warnings to a report, put them all in the user's words, and write it to the folder."""
        lines = [line for message in self.warnings for line in message.splitlines()]
        report.warnings += [line for line in lines if not any(known in line for known in report.warnings)]
        report.warnings = [self._in_users_words(message, class_names, unit_name) for message in report.warnings]
        report.statement = self.in_settings(report.statement)
        if report.checks is not None:
            report.checks = [self.check_in_users_words(check, unit_name) for check in report.checks]
        report.write(self.folder, self.config_yaml)

    def check_in_users_words(self, check: Check, unit_name: str) -> Check:
        """Reword a check so that it names settings, and the data's own word for a unit."""
        reason = self._in_users_words(check.reason, (), unit_name)
        return replace(check, reason=reason, fix=self._in_users_words(check.fix, (), unit_name))

    def _in_users_words(self, message: str, class_names: Sequence[str], unit_name: str) -> str:
        message = self.in_settings(message)
        message = advice.with_class_names(message, class_names)
        return advice.with_unit_name(message, unit_name)


class Task(ABC):
    """One thing that the command can be asked to do.

    Attributes:
        keys: The top-level settings that it adds to those of ``config.yaml``. Any key that no task adds is refused.
    """

    keys: tuple[str, ...] = ()

    @abstractmethod
    def is_asked_for(self, cfg: DictConfig) -> bool:
        """Tell from the settings whether this is the task. No key names it, since saved settings have none."""

    def continues_in(self, cfg: DictConfig, folder: Path) -> bool:
        """Tell whether the settings ask to go on with what this task left in ``folder``, which is otherwise refused."""
        return False

    @abstractmethod
    def run(self, request: Request) -> Report | None:
        """Do the task, and write its results to the request's folder.

        Returns:
            The report that it wrote with ``request.write_report``, which the command prints before it exits with the
            report's ``exit_code``. None where there is nothing to print.
        """


def is_first_process() -> bool:
    """Tell whether this is the process that the user started, and not one that DDP started from it."""
    return os.environ.get("LOCAL_RANK", "0") == "0"
