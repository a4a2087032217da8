"""``experiment=apply``: use a finished run's rule on new data. The ``apply_`` modules beside it do the work."""

from pathlib import Path

from omegaconf import DictConfig

from lightning_crc import Calibration, Triage
from lightning_crc.calibration.checks import checks_in_words
from lightning_crc.calibration.printed_rule import rule_in_words
from lightning_crc.experiments import checkpoints, settings
from lightning_crc.experiments.advice import in_settings, with_category_names, with_unit_name
from lightning_crc.experiments.coco.files import is_coco
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.finished_run import APPLIED, FinishedRun
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.reports.report import facts_as_text
from lightning_crc.experiments.tasks.apply_boxes import apply_to_boxes
from lightning_crc.experiments.tasks.apply_images import apply_to_images
from lightning_crc.experiments.tasks.apply_tables import apply_to_table
from lightning_crc.experiments.tasks.base import Request, Task
from lightning_crc.experiments.terminal import say


class Apply(Task):
    keys = ("run",)

    def is_asked_for(self, cfg: DictConfig) -> bool:
        return "run" in cfg

    def run(self, request: Request) -> None:
        finished = FinishedRun.open(request.cfg.run)
        facts = _write_decisions(request.cfg, finished, request.folder)
        checks = [request.check_in_users_words(check, finished.unit_name) for check in finished.checks]
        statement = finished.rule.statement
        if finished.calibration.rule == "detection":
            statement = with_category_names(statement, finished.class_names)
        paragraphs = [
            facts_as_text({"Rule": f"That of {finished.folder}", **_comparisons(finished.rule), **facts}),
            with_unit_name(in_settings(statement), finished.unit_name),
            "\n".join(checks_in_words(checks)),
            *(f"Warning: {in_settings(message)}" for message in request.warnings),
        ]
        summary = "\n\n".join(paragraphs)
        (request.folder / APPLIED).write_text(f"{summary}\n", encoding="utf-8", errors="replace")
        say(f"{summary}\n\nResults: {request.folder}")


def _comparisons(rule: Calibration | Triage) -> dict[str, str]:
    """Give the rule as facts to print, with the digits that a reader needs to decide as it does."""
    if isinstance(rule, Triage):
        return {
            "Rule-out": rule_in_words(rule.rule_out),
            "Rule-in": rule_in_words(rule.rule_in),
            "Answer": '"yes" where the rule-in flags, "no" where neither does, and else "unsure"',
        }
    comparison = rule_in_words(rule)
    return {"Comparison": comparison} if comparison else {}


def refuse_coco(cfg: DictConfig, finished: FinishedRun, source: Path) -> None:
    """Refuse a detector's results, for a rule that is not for boxes."""
    if is_coco(source) and cfg.data.score is None:
        raise InputError(f"{source} is a COCO file, but the rule of {finished.folder} is not for boxes. Correct run=.")


def _write_decisions(cfg: DictConfig, finished: FinishedRun, folder: Path) -> dict[str, str]:
    """Decide on the new data, which is of the kind that the run read, and give the facts to print."""
    source = existing(cfg.data.path)
    if finished.calibration.rule == "detection":
        return apply_to_boxes(finished, source, folder)
    refuse_coco(cfg, finished, source)
    model = checkpoints.model_of_run(cfg, finished)
    read_score_maps = finished.data.get("masks") is not None
    if model is not None or read_score_maps:
        return apply_to_images(finished, model, source, folder)
    table_settings = settings.plain(cfg.data)
    del table_settings["path"]
    return apply_to_table(finished, source, folder, **table_settings)
