"""The first and last steps of each task on labelled data: reading it, saying what was read, and saving that."""

import json

from omegaconf import DictConfig

from lightning_crc.assumptions.files import for_report
from lightning_crc.experiments import settings
from lightning_crc.experiments.datasets.saved import Predictions
from lightning_crc.experiments.datasets.saved_boxes import SavedBoxes
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.finished_run import CLASSES, READING
from lightning_crc.experiments.inputs.module import DataInfo, SplitData
from lightning_crc.experiments.reports.counts import example_noun, with_noun
from lightning_crc.experiments.reports.report import Report, facts_as_text
from lightning_crc.experiments.tabular.groups import GroupTable
from lightning_crc.experiments.tasks.base import Request, is_first_process
from lightning_crc.experiments.terminal import say

_GROUPS_GO_WITH_DEBIAS = "method=debias and a table of groups go only with each other. Use experiment=debias."

LabelledData = SplitData | Predictions | SavedBoxes | GroupTable


def read_examples(cfg: DictConfig) -> SplitData | Predictions | SavedBoxes:
    """Read the data for a threshold: a model's inputs, or its saved predictions."""
    data = _read(cfg)
    if isinstance(data, GroupTable):
        raise InputError(_GROUPS_GO_WITH_DEBIAS)
    return data


def read_groups(cfg: DictConfig) -> GroupTable:
    """Read the data for debiasing."""
    data = _read(cfg)
    if not isinstance(data, GroupTable):
        raise InputError(_GROUPS_GO_WITH_DEBIAS)
    return data


def _read(cfg: DictConfig) -> LabelledData:
    """Call the function that ``data._target_`` names, with the other settings under ``data``."""
    data = settings.factory(cfg.data)()
    if cfg.checkpoint is not None and not isinstance(data, SplitData):
        raise InputError("Saved predictions need no model, so leave checkpoint= out.")
    return data


def say_what_was_read(data: LabelledData) -> None:
    """Print how the data was understood, before any long work."""
    if is_first_process():
        say(f"What was read\n{facts_as_text(_facts(data))}")


def write_results(request: Request, report: Report, data: LabelledData) -> None:
    """Write the report, and what ``experiment=apply`` needs to read new data in the same way."""
    info = data.info
    class_names = [str(name) for name in info.class_names]
    report.facts = _facts(data)
    report.checks = for_report(report.checks or (), info.checks)
    request.write_report(report, class_names, info.unit_name)
    if class_names:
        (request.folder / CLASSES).write_text(json.dumps(class_names), encoding="utf-8")
    reading = info.reading | {"unit_name": info.unit_name}
    (request.folder / READING).write_text(json.dumps(reading), encoding="utf-8")


def _facts(data: LabelledData) -> dict[str, str]:
    facts = {}
    if "File" not in data.info.facts:
        facts["Data"] = data.info.description
    facts.update(data.info.facts)
    sizes = [f"{part} {_size_in_words(indices, data.info)}" for part, indices in data.splits.items() if indices]
    facts["Split"] = ", ".join(sizes)
    return facts


def _size_in_words(indices: list[int], info: DataInfo) -> str:
    examples = with_noun(len(indices), example_noun(info))
    if not info.has_units:
        return examples
    units = {info.units[index] for index in indices}
    return f"{examples} of {with_noun(len(units), info.unit_name)}"
