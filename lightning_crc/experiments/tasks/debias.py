"""``experiment=debias``: fit an offset for each group of a table, and report the bias that is left."""

import sys

from omegaconf import DictConfig

from lightning_crc import debias
from lightning_crc.assumptions.files import for_record
from lightning_crc.calibration.record import with_checks
from lightning_crc.experiments import settings
from lightning_crc.experiments.finished_run import RECORD
from lightning_crc.experiments.reports.groups import groups_report
from lightning_crc.experiments.reports.report import Report
from lightning_crc.experiments.tasks.base import Request, Task
from lightning_crc.experiments.tasks.labelled_data import read_groups, say_what_was_read, write_results


class Debias(Task):
    def is_asked_for(self, cfg: DictConfig) -> bool:
        return settings.is_debiasing(cfg)

    def run(self, request: Request) -> Report:
        data = read_groups(request.cfg)
        say_what_was_read(data)
        preds, target, groups = data.rows(data.splits["calibration"])
        debiasing = debias(preds, target, groups, progress=sys.stderr.isatty(), **settings.debias_options(request.cfg))
        debiasing = with_checks(debiasing, map(for_record, data.info.checks))
        (request.folder / RECORD).write_text(debiasing.to_json(), encoding="utf-8")
        report = groups_report(debiasing, data)
        write_results(request, report, data)
        return report
