"""The files of a run, and reading them back."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from lightning_crc import Calibration, Triage
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs.paths import existing

RECORD, RULE_IN, CLASSES, READING, CONFIG = (
    "calibration.json",
    "rule_in.json",
    "classes.json",
    "reading.json",
    "config.yaml",
)
APPLIED = "applied.txt"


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

    @classmethod
    def open(cls, path: str) -> "FinishedRun":
        folder = existing(path)
        if not ((folder / RECORD).is_file() and (folder / CONFIG).is_file()):
            raise InputError(
                f"{folder} has no {RECORD} and {CONFIG}. Set run= to the folder that a finished run wrote."
            )
        config: Any = OmegaConf.load(folder / CONFIG)
        if config.method.name == "debias":
            raise InputError(f"{folder} holds group offsets, and not a threshold. Apply them with Debiasing.from_json.")
        calibration = Calibration.from_json((folder / RECORD).read_bytes())
        rule: Calibration | Triage = calibration
        if (folder / RULE_IN).is_file():
            rule = Triage(rule_out=calibration, rule_in=Calibration.from_json((folder / RULE_IN).read_bytes()))
        reading, names = (
            json.loads(file.read_bytes()) if file.is_file() else () for file in (folder / READING, folder / CLASSES)
        )
        data: Any = OmegaConf.to_container(config.data, resolve=False)
        return cls(folder, config, rule, calibration, data, dict(reading), tuple(names))
