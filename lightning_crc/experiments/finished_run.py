"""The names of a run's files, and reading them back for the tasks that follow a finished run."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from omegaconf import DictConfig, OmegaConf

from lightning_crc import Calibration, Triage
from lightning_crc.calibration.checks import Check, checks_of_both
from lightning_crc.experiments import settings
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs.paths import existing

CONFIG = "config.yaml"
CHECKPOINT = "model.ckpt"
RECORD = "calibration.json"
RULE_IN = "rule_in.json"
CLASSES = "classes.json"
READING = "reading.json"
REPORT = "report.html"
RESULTS = "results.csv"
SUBGROUPS = "subgroups.csv"
APPLIED = "applied.txt"
MONITOR = "monitor.json"


@dataclass(frozen=True)
class FinishedRun:
    """What a run left in its folder.

    Attributes:
        rule: What decides. Its ``predict`` gives bool, or for abstention and triage whole numbers with −1.
        calibration: The rule, or for triage its rule-out.
        data: The run's settings under ``data``.
        reading: Its ``DataInfo.reading``, which is empty for a run of the release with format 1.
        class_names: Empty where the classes have only numbers.
    """

    folder: Path
    config: DictConfig
    rule: Calibration | Triage
    calibration: Calibration
    data: dict[str, Any]
    reading: dict[str, Any]
    class_names: tuple[str, ...]

    @property
    def unit_name(self) -> str:
        """What a unit of the run's data is, as one noun."""
        return str(self.reading.get("unit_name", "unit"))

    @property
    def takes_confidences(self) -> bool:
        """Whether the only score that the run read is the confidence in a predicted label."""
        return self.calibration.rule == "selective" and self.calibration.num_classes is None

    @property
    def is_of_class_folders(self) -> bool:
        """Whether the run was calibrated on images that each have one class."""
        return str(self.data.get("_target_")).endswith("class_folders")

    @property
    def is_of_volumes(self) -> bool:
        """Whether the run was calibrated on volumes or score volumes."""
        return str(self.reading.get("input")).endswith("volumes")

    @property
    def channel_files(self) -> int:
        """The number of files that hold the channels of one image."""
        return int(self.reading.get("channel_files", 1))

    @property
    def ignore_index(self) -> int | None:
        """The value of unlabelled pixels, which the settings or the data's own description gave."""
        return self.reading.get("ignore_index", self.data.get("ignore_index"))

    @property
    def map_classes(self) -> int | None:
        """The number of classes of its masks and score maps, or None for binary ones."""
        if self.calibration.rule == "threshold":
            return None
        return self.calibration.num_classes

    @property
    def checks(self) -> list[Check]:
        """What was found about the rule's assumptions when it was calibrated."""
        if isinstance(self.rule, Triage):
            return checks_of_both(self.rule.rule_out.check_results, self.rule.rule_in.check_results)
        return list(self.rule.check_results)

    @classmethod
    def open(cls, path: str) -> "FinishedRun":
        """Read the folder of a run that chose a threshold. Nothing that its settings name is imported."""
        folder = existing(path)
        if not ((folder / RECORD).is_file() and (folder / CONFIG).is_file()):
            raise InputError(
                f"{folder} has no {RECORD} and {CONFIG}. Set run= to the folder that a finished run wrote."
            )
        config = cast(DictConfig, OmegaConf.load(folder / CONFIG))
        if settings.is_debiasing(config):
            raise InputError(f"{folder} holds group offsets, and not a threshold. Apply them with Debiasing.from_json.")
        calibration = Calibration.from_json((folder / RECORD).read_bytes())
        rule: Calibration | Triage = calibration
        if (folder / RULE_IN).is_file():
            rule = Triage(rule_out=calibration, rule_in=Calibration.from_json((folder / RULE_IN).read_bytes()))
        return cls(
            folder=folder,
            config=config,
            rule=rule,
            calibration=calibration,
            data=cast(dict, OmegaConf.to_container(config.data, resolve=False)),
            reading=dict(_read_json(folder / READING)),
            class_names=tuple(_read_json(folder / CLASSES)),
        )


def _read_json(path: Path) -> dict | list:
    """Read a file that not every run writes. A missing one is empty."""
    if not path.is_file():
        return []
    return json.loads(path.read_bytes())
