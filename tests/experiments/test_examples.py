import re
import runpy
import sys

import nibabel
import numpy as np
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


def test_triage(example, tmp_path):
    random = np.random.default_rng(0)
    labels = random.random((8000, 2)) < 0.5
    probabilities = 1 / (1 + np.exp(1 - 2 * labels - random.normal(size=labels.shape)))
    np.savez(tmp_path / "outputs.npz", probs=probabilities, labels=labels, class_names=["NORM", "IMI"])
    text, figures = example("triage.py", tmp_path / "outputs.npz")
    assert "sensitivity is at least 95%" in text
    tolerance = 4 * (2 * 0.05 * 0.95 / 2000) ** 0.5
    assert (figures["misses"], figures["false alarms"]) == pytest.approx((0.05, 0.05), abs=tolerance)
    # The logits are normal around ±1, so the cuts are at ±0.645, with 31% of either class between them.
    assert figures["share unsure"] == pytest.approx(0.311, abs=0.07)


def test_prevalence(example, tmp_path):
    random = np.random.default_rng(0)
    labels = random.random((40_000, 1)) < 0.1
    probabilities = 1 / (1 + np.exp(1.5 - 3 * labels - random.normal(size=labels.shape)))
    np.savez(tmp_path / "outputs.npz", probs=probabilities, labels=labels, class_names=["AFIB"])
    text, figures = example("prevalence.py", tmp_path / "outputs.npz")
    assert "precision is at least 80% at a prevalence of" in text
    assert figures["precision with `prevalence=`"] == pytest.approx(0.8, abs=0.1)
    # 80% on balanced classes flags negatives a quarter as often as positives, and in use there are nine for each.
    assert figures["precision without `prevalence=`"] == pytest.approx(1 / (1 + 9 / 4), abs=0.04)


def test_monitor_rings_soon_after_the_update_and_not_before(example, data_dir, tmp_path):
    text, _ = example("monitor.py", data_dir / "mammography", "--plot", tmp_path / "monitor.png")
    delays = [int(cases) for cases in re.findall(r"no alarm before the update, and one (\d+) cases after", text)]
    assert len(delays) == 10
    assert np.median(delays) <= 120
    assert "SHIFT ALARM" in text
    assert (tmp_path / "monitor.png").stat().st_size > 0


def test_monitor_stays_silent_on_all_held_out_cases_of_the_same_scanner(example, data_dir):
    text, _ = example("monitor.py", data_dir / "mammography", "--before", 1610)
    assert re.findall(r"Split \d+: (.*)", text) == ["no alarm"] * 10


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


def make_volume_folder(root, count):
    """Write noisy volumes of differing sizes, each with a brighter box, in the Decathlon's layout."""
    random = np.random.default_rng(0)
    for index in range(count):
        label = np.zeros((random.integers(28, 33), random.integers(34, 44), 32), dtype=np.uint8)
        x, y, z = random.integers(0, 14, 3)
        label[x : x + 14, y : y + 20, z : z + 7] = 1
        label[x : x + 14, y : y + 20, z + 7 : z + 14] = 2
        image = (2.0 * (label > 0) + random.normal(size=label.shape)).astype(np.float32)
        for part, voxels in (("imagesTr", image), ("labelsTr", label)):
            (root / part).mkdir(parents=True, exist_ok=True)
            nibabel.save(nibabel.Nifti1Image(voxels, np.eye(4)), root / part / f"{index:02}.nii")
    (root / "labelsTr" / "._00.nii").write_bytes(b"macOS leaves these in archives")
    return root


def test_monai_volumes(example, tmp_path):
    folder = make_volume_folder(tmp_path / "data", 61)
    text, figures = example("monai_volumes.py", folder, "--split", 16, 1, 29, 15, "--epochs", 4, "--alpha", 0.2)
    assert re.search(r"n=29, method='monotone', guarantee='proved', status='ok'", text)
    # The risk is near the level that the method uses, (α (n + 1) − 1) / n.
    stderr = float(re.search(r"standard error (\S+)\)", text)[1]) * (1 + 15 / 29) ** 0.5
    assert figures["FNR"] == pytest.approx(5 / 29, abs=4 * stderr)
    assert figures["precision"] > 0.5  # Flagging everything gives about 0.1.


def test_transformers_classifier(example):
    text, figures = example("transformers_classifier.py", "--epochs", 4)
    assert re.search(r"n=700, method='monotone', guarantee='proved', status='ok'", text)
    assert figures["miscoverage"] == pytest.approx(0.05, abs=0.048)
    assert figures["set size"] < 4  # Chance needs 9.5 labels.


def test_detector(example):
    text, figures = example("detector.py", "--split", 480, 150, 150, "--epochs", 3, "--alpha", 0.2)
    assert re.search(r"n=150, .*status='ok'", text)
    stderr = float(re.search(r"standard error (\S+)\)", text)[1]) * 2**0.5
    assert figures["FDR"] == pytest.approx(0.2, abs=4 * stderr)
    assert figures["FNR"] < 0.9  # Keeping no box gives 1.
