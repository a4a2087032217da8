"""``experiment=study_*``: compare methods over many calibration sets, as the paper does. ``studies/`` does the work."""

from omegaconf import DictConfig

from lightning_crc.experiments import settings
from lightning_crc.experiments.reports.report import Report
from lightning_crc.experiments.studies.compas import compas_study
from lightning_crc.experiments.studies.thresholds import threshold_study
from lightning_crc.experiments.tasks.base import Request, Task
from lightning_crc.experiments.tasks.labelled_data import read_examples, read_groups, say_what_was_read, write_results


class ThresholdStudy(Task):
    keys = ("study",)

    def is_asked_for(self, cfg: DictConfig) -> bool:
        return "study" in cfg and not settings.is_debiasing(cfg)

    def run(self, request: Request) -> Report:
        data = read_examples(request.cfg)
        say_what_was_read(data)
        report = threshold_study(request.cfg, data)
        write_results(request, report, data)
        return report


class DebiasStudy(Task):
    keys = ("study",)

    def is_asked_for(self, cfg: DictConfig) -> bool:
        return "study" in cfg and settings.is_debiasing(cfg)

    def run(self, request: Request) -> Report:
        data = read_groups(request.cfg)
        say_what_was_read(data)
        report = compas_study(request.cfg, data)
        write_results(request, report, data)
        return report
