"""``make gpu-check``, run on the simulated device and the CPU."""

import pytest
import torch

from benchmarks import gpu_check


def test_without_a_gpu_it_says_so(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="No GPU found"):
        gpu_check.main([])


def test_the_report_has_the_counts_and_the_figures_and_needs_no_data(monkeypatch, capfd):
    monkeypatch.delenv("LIGHTNING_CRC_DATA", raising=False)
    monkeypatch.setattr(gpu_check, "SUITES", {"Debiasing": ["tests/devices/test_cuda.py"]})
    status = gpu_check.main(["--device", "second", "-k", "debiasing and plain", "--only", "selective"])
    report = capfd.readouterr().out
    assert status == 0
    assert "| Debiasing | 2 passed, 0 failed, 0 skipped |" in report
    assert "| β, ImageNet selective, n = 1000 |" in report
    assert "Every input is synthetic" in report


def test_errors_count_as_failures_and_are_named(tmp_path):
    outcomes = {"a": "", "b": "<failure/>", "c": "<error/>", "d": "<skipped/>"}
    cases = [f'<testcase classname="m" name="{name}">{outcome}</testcase>' for name, outcome in outcomes.items()]
    (tmp_path / "results.xml").write_text(f"<testsuite>{''.join(cases)}</testsuite>")
    assert gpu_check.count_tests(tmp_path / "results.xml") == ("1 passed, 2 failed, 1 skipped", ["m::b", "m::c"])
