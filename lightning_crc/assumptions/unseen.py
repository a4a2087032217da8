"""``unseen``: no calibration example, and no unit, was in training."""

from collections.abc import Iterator

from lightning_crc.assumptions.base import Assumption, SplitEvidence
from lightning_crc.calibration.checks import Check
from lightning_crc.measure import splits

NAME = "unseen"


class Unseen(Assumption):
    """Compare the indices that the calibration and training loaders read."""

    def of_split(self, split: SplitEvidence) -> Iterator[Check]:
        ranks = list(split.beside_training)
        if splits.differs_by_rank(ranks):
            reason = "the ranks have split the data differently"
            yield Check(NAME, "failed", reason, "Seed the split alike on all ranks.")
        elif splits.overlaps(ranks):
            reason = "examples of the calibration data are also in the training data"
            yield Check(NAME, "failed", reason, "Pass a split kept for calibration alone as `dataloader=`.")


# What the command finds in its files


def in_train_folder() -> Check:
    reason = "the examples are in a train folder, so the model may have learnt them"
    fix = "Give examples that played no part in training. If these played none, set data.path to that folder."
    return Check(NAME, "failed", reason, fix)


def units_on_both_sides(unit_name: str, some_units: str) -> Check:
    reason = f"the given splits put one {unit_name} on both sides: {some_units}"
    return Check(NAME, "failed", reason, f"Keep the files of each {unit_name} in one split, or correct data.unit.")


def copied_files(count: int, copy: str, original: str) -> Check:
    reason = f"{count:,} held-out files are copies or mirror images of others, as {copy} is of {original}"
    fix = (
        "Remove the copies, or set data.unit to a regular expression for the part of the name that a copy "
        "shares with its original."
    )
    return Check(NAME, "failed", reason, fix)
