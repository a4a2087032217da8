"""``selection``: the calibration data did not choose the model."""

from lightning_crc.calibration.checks import Check

NAME = "selection"


def in_validation_folder() -> Check:
    reason = "the examples of the val folder may have picked the model"
    fix = (
        "Add a test folder of examples that played no part in training. If these played none, set data.path "
        "to the val folder."
    )
    return Check(NAME, "failed", reason, fix)


def in_validation_rows(parts_setting: str) -> Check:
    reason = "validation rows calibrate, and they may have helped to choose the model"
    return Check(NAME, "failed", reason, f"If they did not, say so with {parts_setting}.")
