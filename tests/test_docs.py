"""Each page's Python blocks run, top to bottom, and its links lead somewhere."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import lightning.pytorch as pl
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import lightning_crc

ROOT = Path(__file__).parents[1]
PAGES = {page.name: page for page in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
LIBRARIES = "libraries.md"  # Each of its blocks needs another model, so `tests/libraries` runs them.
GPUS = "gpus.md"  # Its block starts processes, so it runs as a script.


def blocks(name, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[name].read_text(encoding="utf-8"), re.S | re.M)


def was_printed(output, printed):
    """Three dots in an output stand for the rest of a number or of a line."""
    parts = [re.escape(part) for part in output.split("...")]
    return re.search(".*".join(parts), printed) is not None


class Segmenter(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Conv2d(1, 1, 1)
        torch.nn.init.constant_(self.net.weight, 2.0)

    def forward(self, images):
        return self.net(images)

    def training_step(self, batch, batch_idx):
        return torch.nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        return self.training_step(batch, batch_idx)

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def scenes(n=100):
    target = (torch.rand(n, 1, 8, 8) < 0.3).float()
    return 2 * target - 1 + torch.randn_like(target), target


@pytest.mark.parametrize("name", [name for name in PAGES if blocks(name) and name not in (LIBRARIES, GPUS)])
def test_python_blocks_run_and_print_the_output_shown(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    images, target = scenes()
    namespace = {"Segmenter": Segmenter, "model": Segmenter(), "images": images, "target": target}
    for split in ("train", "val", "calibration", "test"):
        namespace[f"{split}_loader"] = DataLoader(TensorDataset(*scenes()), 25)
    given = set(namespace)
    for block in blocks(name):
        exec(compile(block, name, "exec"), namespace)
    assert set(namespace) - given - {"__builtins__"}
    printed = capsys.readouterr().out
    assert [output for output in blocks(name, "output") if not was_printed(output, printed)] == []


def test_the_script_for_two_processes_prints_the_output_shown(tmp_path):
    [script] = blocks(GPUS)
    [output] = blocks(GPUS, "output")
    (tmp_path / "train.py").write_text(script, encoding="utf-8")

    run = subprocess.run([sys.executable, "train.py"], cwd=tmp_path, capture_output=True, text=True, timeout=600)

    assert run.returncode == 0, run.stderr
    assert output in run.stdout


def test_the_recipe_strips_every_record_of_an_older_checkpoint(tmp_path):
    path = shutil.copy(ROOT / "tests/fixtures/release_2/triage.ckpt", tmp_path)

    def records():
        names = torch.load(path, weights_only=True)["conformal_risk_control"]["calibrations"]
        return [lightning_crc.load_calibration(path, name=name) for name in names]

    before = records()
    assert min(len(record.profiles[0].thresholds) for record in before) > 10
    [recipe] = [block for block in blocks("checkpoints.md") if "without_scores" in block]

    exec(recipe, vars(lightning_crc) | {"path": path, "calibration": before[0]})

    assert [record.profiles[0].thresholds for record in records()] == [(record.threshold,) for record in before]


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    page = PAGES[name]
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / path if path else page
        assert linked.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: lightning_crc\.(\w+)$", PAGES["reference.md"].read_text(encoding="utf-8"), re.M)
    assert sorted(listed) == sorted(lightning_crc.__all__)
