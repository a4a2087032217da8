"""The list of assumptions, and asking all of them. The callbacks and ``calibrate_model`` call only these functions."""

from lightning_crc.assumptions.base import Assumption, FileEvidence, SplitEvidence
from lightning_crc.assumptions.distinct import Distinct
from lightning_crc.assumptions.scores import Scores
from lightning_crc.assumptions.selection import Selection
from lightning_crc.assumptions.state import State
from lightning_crc.assumptions.unseen import Unseen
from lightning_crc.calibration.checks import Check
from lightning_crc.measure.collector import Collector

ASSUMPTIONS: list[Assumption] = [
    Scores(),
    Unseen(),
    Distinct(),
    Selection(),
    State(),
]


def check_split(split: SplitEvidence) -> list[Check]:
    return [check for assumption in ASSUMPTIONS for check in assumption.of_split(split)]


def check_pass(collector: Collector) -> list[Check]:
    return [check for assumption in ASSUMPTIONS for check in assumption.of_pass(collector)]


def check_file(file: FileEvidence) -> list[Check]:
    return [check for assumption in ASSUMPTIONS for check in assumption.of_file(file)]
