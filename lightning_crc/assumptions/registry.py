"""The list of assumptions, and asking all of them. The callbacks and ``calibrate_model`` call only these functions."""

from collections.abc import Iterable

from lightning_crc.assumptions.base import Assumption, ExampleEvidence, FileEvidence, SplitEvidence
from lightning_crc.assumptions.distinct import Distinct
from lightning_crc.assumptions.scores import Scores
from lightning_crc.assumptions.selection import Selection
from lightning_crc.assumptions.state import State
from lightning_crc.assumptions.unseen import Unseen
from lightning_crc.calibration.checks import Check, failures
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


def check_examples(evidence: ExampleEvidence, so_far: Iterable[Check]) -> list[Check]:
    """Give what the examples add to the checks so far. An assumption that has failed is not asked about again."""
    failed = {check.name for check in failures(so_far)}
    checks = [check for assumption in ASSUMPTIONS for check in assumption.of_examples(evidence)]
    return [check for check in checks if check.name not in failed]


def check_file(file: FileEvidence) -> list[Check]:
    return [check for assumption in ASSUMPTIONS for check in assumption.of_file(file)]
