"""What the command's readers find in files, as ``Check`` values. The fixes name the command's settings.

The two findings about masks are in ``scores.py``.
"""

from lightning_crc.calibration.checks import Check

# Whether the calibration examples were in training


def in_train_folder() -> Check:
    reason = "the examples are in a train folder, so the model may have learnt them"
    fix = "Give examples that played no part in training. If these played none, set data.path to that folder."
    return Check("unseen", "failed", reason, fix)


def units_on_both_sides(unit_name: str, some_units: str) -> Check:
    reason = f"the given splits put one {unit_name} on both sides: {some_units}"
    return Check("unseen", "failed", reason, f"Keep the files of each {unit_name} in one split, or correct data.unit.")


def copied_files(count: int, copy: str, original: str) -> Check:
    reason = f"{count:,} held-out files are copies or mirror images of others, as {copy} is of {original}"
    fix = (
        "Remove the copies, or set data.unit to a regular expression for the part of the name that a copy "
        "shares with its original."
    )
    return Check("unseen", "failed", reason, fix)


# Whether each counts once


def files_share_a_source(first: str, second: str, unit_setting: str) -> Check:
    reason = f"files such as {first} and {second} seem to be of one patient or source"
    fix = f"Add {unit_setting} to split and count by it. If every file is independent, add data.unit='.+' instead."
    return Check("distinct", "failed", reason, fix)


def rows_share_an_id(rows: int, ids: int, column: str, unit_setting: str) -> Check:
    reason = f"the {rows:,} rows have only {ids:,} values of {column!r}, and may not be independent"
    return Check("distinct", "failed", reason, f"Set {unit_setting}.")


def copied_rows(copies: int, rows: int) -> Check:
    reason = f"{copies:,} of the {rows:,} examples are copies of others"
    return Check("distinct", "failed", reason, "Remove the copies, or set data.unit=<column> to an id that they share.")


# Whether they chose the model


def in_validation_folder() -> Check:
    reason = "the examples of the val folder may have picked the model"
    fix = (
        "Add a test folder of examples that played no part in training. If these played none, set data.path "
        "to the val folder."
    )
    return Check("selection", "failed", reason, fix)


def in_validation_rows(parts_setting: str) -> Check:
    reason = "validation rows calibrate, and they may have helped to choose the model"
    return Check("selection", "failed", reason, f"If they did not, say so with {parts_setting}.")
