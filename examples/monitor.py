"""Notice a scanner's software update from a breast cancer model's outputs, without any label.

A threshold is calibrated on half of scanner A's cases. A monitor then sees the other half: the first of them as the
scanner gave them, and the rest as it gives them after the update. A case is four images, and counts once.
The folder holds the outputs of Roschewitz et al., 2023, as docs/studies.md describes.
"""

import argparse
import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_crc import RiskMonitor, SensitivityLoss, calibrate

IMAGES_PER_CASE = 4


class Images(NamedTuple):
    scores: np.ndarray
    malignant: np.ndarray
    case: np.ndarray

    def of_cases(self, cases):
        """Give these cases' images, in that order. A case has the same rows in both files."""
        rows = np.arange(len(self.case)).reshape(-1, IMAGES_PER_CASE)[cases].ravel()
        return Images(self.scores[rows], self.malignant[rows], self.case[rows])


def read(path):
    with open(path, newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return Images(
        scores=np.array([float(row["pred1"]) for row in rows]),
        malignant=np.array([row["malignant"] in ("1", "True") for row in rows]),
        case=np.array([row["id"] for row in rows]),
    )


def deploy(original, updated, cases_before, seed):
    """Calibrate on a random half of the cases, and give a monitor that has seen the others."""
    # The files are sorted by label, and a monitor needs an order that does not depend on the outcome.
    shuffled = np.random.default_rng(seed).permutation(len(original.case) // IMAGES_PER_CASE)
    seen, held_out = np.array_split(shuffled, 2)
    study = original.of_cases(seen)
    loss = SensitivityLoss(from_logits=False)
    loss.update(study.scores, study.malignant, unit=study.case)

    monitor = RiskMonitor(calibrate(loss, alpha=0.1))
    for images in (original.of_cases(held_out[:cases_before]), updated.of_cases(held_out[cases_before:])):
        monitor.update(images.scores, unit=images.case)
    return monitor


def outcome(monitor, cases_before):
    if monitor.shift_alarm is None:
        return "no alarm"
    case = monitor.shift_alarm // IMAGES_PER_CASE
    if case <= cases_before:
        return f"a false alarm at case {case}"
    return f"no alarm before the update, and one {case - cases_before} cases after it"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with A.csv and A_after_update.csv")
    parser.add_argument("--before", type=int, default=800, help="held-out cases that come before the update")
    parser.add_argument("--splits", type=int, default=10, help="how many random splits to try")
    parser.add_argument("--plot", type=Path, help="an image file for the plot of the first split")
    arguments = parser.parse_args()

    original = read(arguments.folder / "A.csv")
    updated = read(arguments.folder / "A_after_update.csv")
    monitors = [deploy(original, updated, arguments.before, seed) for seed in range(arguments.splits)]
    print(f"{monitors[0].calibration.statement}\n\n{monitors[0]}\n")
    for split, monitor in enumerate(monitors):
        print(f"Split {split}: {outcome(monitor, arguments.before)}")
    if arguments.plot:
        figure, _ = monitors[0].plot()
        figure.savefig(arguments.plot, dpi=120)
