"""A new task of the command is one class, and one line that lists it."""

import sys
import warnings

import pytest

from lightning_crc import Calibration, CalibrationWarning
from lightning_crc.experiments import cli
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.finished_run import FinishedRun
from lightning_crc.experiments.reports.report import Report
from lightning_crc.experiments.tasks import registry
from lightning_crc.experiments.tasks.base import Task
from tests.experiments.conftest import classifier_outputs

TOO_FEW = 3


class CheckSize(Task):
    """Read a finished run, and fail if it was calibrated on fewer examples than ``fewest``."""

    keys = ("run", "fewest")

    def is_asked_for(self, cfg):
        return "fewest" in cfg

    def run(self, request):
        n = FinishedRun.open(request.cfg.run).calibration.n
        report = Report("Size", "A finished run", f"It used {n} examples.", [{"n": n}])
        if n < request.cfg.fewest:
            warnings.warn("Too few for `n_bootstrap`.", CalibrationWarning, stacklevel=1)
            report.exit_code = TOO_FEW
        request.write_report(report)
        return report


@pytest.fixture
def listed(monkeypatch):
    monkeypatch.setattr(registry, "TASKS", [CheckSize(), *registry.TASKS])


@pytest.fixture
def finished(command, tmp_path):
    logits, labels = classifier_outputs(n=200, classes=2)
    rows = [f"{label},{first},{second}" for label, (first, second) in zip(labels, logits, strict=True)]
    (tmp_path / "outputs.csv").write_text("\n".join(["label,logit_0,logit_1", *rows]))
    return command("experiment=predictions", f"data.path={tmp_path / 'outputs.csv'}", "data.split.test=0")[1]


@pytest.fixture
def check_size(listed, finished, tmp_path, monkeypatch):
    """Run the toy task as a user would, and give its folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def call(fewest):
        arguments = [f"+run={finished}", f"+fewest={fewest}", "hydra.run.dir=checked"]
        monkeypatch.setattr(sys, "argv", ["lightning-crc", *arguments])
        cli.main()
        return tmp_path / "checked"

    return call


def test_a_listed_task_writes_and_prints_its_report(check_size, finished, capsys):
    folder = check_size(fewest=1)
    n = Calibration.from_json((finished / "calibration.json").read_text("utf-8")).n
    assert f"It used {n} examples." in capsys.readouterr().out
    assert f"It used {n} examples." in (folder / "report.html").read_text("utf-8")
    assert (folder / "results.csv").read_text("utf-8-sig").split() == ["n", str(n)]


def test_a_task_sets_the_exit_code(check_size):
    with pytest.raises(SystemExit) as stop:
        check_size(fewest=1000)
    assert stop.value.code == TOO_FEW


def test_a_tasks_warnings_reach_its_report_in_the_words_of_the_command(listed, finished, command):
    report, _ = command(f"+run={finished}", "+fewest=1000")
    assert report.warnings == ["Too few for method.n_bootstrap."]


def test_the_setting_of_a_task_that_is_not_listed_is_refused(command):
    with pytest.raises(InputError, match="There is no setting 'fewest'"):
        command("+fewest=1")
