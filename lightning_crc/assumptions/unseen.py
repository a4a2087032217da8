"""``unseen``: no calibration example, and no unit, was in training."""

from lightning_crc.calibration.checks import Check

NAME = "unseen"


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
