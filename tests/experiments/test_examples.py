import re
import runpy
import sys

import pytest

from tests.experiments.conftest import ROOT, make_mask_folder


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Run a script, and give its output and the held-out figures in it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        text = capsys.readouterr().out
        return text, {name: float(value) for name, value in re.findall(r"Held-out ([^:]+): (\S+)", text)}

    return run


# The tolerances are about four standard errors of the calibration and test sets together.
def test_classifier(example):
    _, figures = example("classifier.py")
    assert figures["error"] == pytest.approx(0.05, abs=0.045)
    assert 0.3 < figures["acceptance"] < 0.95


def test_after_training(example):
    assert example("after_training.py")[1]["miscoverage"] == pytest.approx(0.05, abs=0.04)


def test_multigroup(example):
    assert list(example("multigroup.py")[1].values()) == pytest.approx([0, 0, 0], abs=0.06)


def test_custom_loss(example):
    assert example("custom_loss.py")[1]["risk"] == pytest.approx(0.09, abs=0.04)


def test_lightning_cli(example):
    text, _ = example("lightning_cli.py", "fit", "--config", ROOT / "examples/lightning_cli.yaml")
    assert re.search(r"Calibration\('selective'.*alpha=0.05.*n=900", text)


def test_segment_folder(example, tmp_path):
    folder = make_mask_folder(tmp_path / "data", 144)
    options = "--size", 32, "--split", 64, 50, 30, "--epochs", 5, "--from-scratch"
    text, figures = example("segment_folder.py", folder, *options)
    assert "n=50" in text
    assert figures["FDR"] == pytest.approx(0.1, abs=0.08)
    assert figures["recall"] > 0.3
