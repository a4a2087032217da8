"""A run's checks in its logs and warnings."""

import pytest

from lightning_crc import CalibrationWarning
from lightning_crc.assumptions import registry
from lightning_crc.assumptions.base import Assumption
from lightning_crc.calibration.checks import Check
from tests.callbacks.helpers import loader, trainer


class Finds(Assumption):
    def __init__(self, *checks):
        self.checks = checks

    def of_pass(self, collector):
        return self.checks


def test_a_pass_is_logged_as_1_and_a_failure_as_0(job, tmp_path, monkeypatch):
    findings = Finds(Check("scores", "passed", "a"), Check("unseen", "failed", "b"), Check("state", "not checked", "c"))
    monkeypatch.setattr(registry, "ASSUMPTIONS", [findings])
    run = trainer(tmp_path, [job.callback()])
    with pytest.warns(CalibrationWarning, match="because b"):
        run.validate(job.model(), loader(200, 1, 100), verbose=False)
    logged = {key: float(value) for key, value in run.callback_metrics.items() if "/checks/" in key}
    assert logged == {f"crc/{job.name}/checks/scores": 1, f"crc/{job.name}/checks/unseen": 0}


def test_several_failures_give_one_warning(job, tmp_path, monkeypatch):
    findings = Finds(Check("scores", "failed", "a"), Check("unseen", "failed", "b"))
    monkeypatch.setattr(registry, "ASSUMPTIONS", [findings])
    run = trainer(tmp_path, [job.callback(dataloader=loader(200, 1, 100))])
    with pytest.warns(CalibrationWarning) as caught:
        run.fit(job.model(), loader(16), loader(4))
    [message] = [str(warning.message) for warning in caught if "only approximate" in str(warning.message)]
    assert "because a." in message
    assert "because b." in message
