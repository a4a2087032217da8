"""Remake the pictures of the README and the tutorial: ``python -m benchmarks.pictures``."""

import os
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy.stats import norm

from lightning_crc import SensitivityLoss, calibrate
from lightning_crc.drawing.canvas import BLUE, GREEN, ORANGE

DOCS = Path(__file__).resolve().parents[1] / "docs"
ALPHA = 0.05
POSITIVES = 300
DRAWS = 1000
ILL = norm(0.8, 1)
HEALTHY = norm(-2.4, 1)


def draw_cuts(method: str) -> np.ndarray:
    """Calibrate on many simulated samples, and give each one's threshold as a logit."""
    rng = np.random.default_rng(0)
    labels = np.arange(2 * POSITIVES) < POSITIVES
    cuts = []
    for _ in range(DRAWS):
        logits = np.concatenate([ILL.rvs(POSITIVES, rng), HEALTHY.rvs(POSITIVES, rng)])
        cuts.append(calibrate(SensitivityLoss()(logits, labels), ALPHA, method=method).cut)
    return np.array(cuts)


def draw_scores(ax: Axes, cut: float) -> None:
    logits = np.linspace(-5.5, 4, 400)
    ax.fill_between(logits, HEALTHY.pdf(logits), color="0.85", label="healthy")
    ax.fill_between(logits, ILL.pdf(logits), color=ORANGE, alpha=0.45, label="ill")
    ax.axvline(0, color="black", linestyle="--", label=f"probability 0.5: misses {ILL.cdf(0):.0%}")
    ax.axvline(cut, color=BLUE, label=f"calibrated: misses {ILL.cdf(cut):.0%}")
    ax.set(title="Ask for at most 5% missed, and get a threshold", xlabel="The model's logit", ylim=(0, 0.62))
    ax.legend(loc="upper left", ncols=2, fontsize="small", framealpha=1)


def draw_risks(ax: Axes, proved: np.ndarray, ltt: np.ndarray) -> None:
    bins = np.linspace(0, 10, 41)
    mean = ILL.cdf(proved).mean()
    within = (ILL.cdf(ltt) <= ALPHA).mean()
    ax.hist(100 * ILL.cdf(proved), bins, color=BLUE, alpha=0.6, label=f"proved: {mean:.1%} on average")
    ax.hist(100 * ILL.cdf(ltt), bins, color=GREEN, alpha=0.6, label=f"ltt: {within:.0%} meet the target")
    ax.axvline(100 * ALPHA, color="black", linestyle=":", label="target")
    ax.set(title=f"{DRAWS:,} calibrations, each on {POSITIVES} ill cases", xlabel="New ill cases missed (%)")
    ax.legend(loc="upper right", fontsize="small", framealpha=1)


def draw_idea() -> None:
    proved = draw_cuts("proved")
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.1), layout="constrained")
    draw_scores(axes[0], float(np.median(proved)))
    draw_risks(axes[1], proved, draw_cuts("ltt"))
    for ax in axes:
        ax.set_yticks([])
        ax.spines[["left", "top", "right"]].set_visible(False)
    figure.savefig(DOCS / "images/idea.png", dpi=110)


def run_tutorial() -> None:
    """Run the tutorial's code in an empty folder, and keep the pictures that it saves."""
    page = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", page, re.S | re.M))
    start = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            exec(code, {})
        finally:
            os.chdir(start)
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS / "images" / f"tutorial-{picture.name}")


if __name__ == "__main__":
    run_tutorial()
    draw_idea()
