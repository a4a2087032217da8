import itertools
import os
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from hydra import compose, initialize_config_module
from PIL import Image

from lightning_crc.experiments.cli import CONFIGS, quoted
from lightning_crc.experiments.run import run

ROOT = Path(__file__).parents[2]
QUIET = ["trainer.enable_progress_bar=false", "trainer.accelerator=cpu"]
matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _leave_nothing_behind():
    environment = dict(os.environ)
    yield
    os.environ.clear()
    os.environ.update(environment)
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def command(tmp_path):
    """Run the command's arguments in this process, and give the report and the run's folder."""
    numbers = itertools.count()

    def call(*arguments, folder=None):
        folder = folder or tmp_path / f"run{next(numbers)}"
        with initialize_config_module(CONFIGS, version_base="1.3"):
            return run(compose("config", [*QUIET, *map(quoted, arguments)]), folder), folder

    return call


def save(path, pixels, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)).save(path, **options)
    return path


def make_mask_folder(root, count=40, classes=None):
    """Write noisy images whose brightness follows their masks."""
    random = np.random.default_rng(0)
    for index in range(count):
        mask = np.zeros((32, 32), dtype=np.uint8)
        for label in range(1, classes or 2):
            row, column = random.integers(0, 20, 2)
            mask[row : row + 12, column : column + 12] = label
        image = (mask[..., None] * 80.0 + random.normal(50, 20, (32, 32, 3))).clip(0, 255).astype(np.uint8)
        if classes:
            mask[0] = 255
        save(root / "images" / f"{index:02}.png", image)
        save(root / "masks" / f"{index:02}.png", mask if classes else mask * 255)
    return root


def classifier_outputs(n=600, classes=3):
    random = np.random.default_rng(0)
    labels = random.integers(classes, size=n)
    logits = (random.normal(size=(n, classes)) + 1.5 * np.eye(classes)[labels]).round(3)
    return logits, labels
