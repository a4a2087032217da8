"""What the command's readers find in files, as ``Check`` values. The fixes name the command's settings.

The two findings about masks are in ``scores.py``. A record is shared more widely than the data, so no reason or fix
names a file or a patient. Those names are kept apart, for the report.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from lightning_crc.calibration.checks import Check


@dataclass(frozen=True)
class CheckWithCases(Check):
    """A failure with the names of some files or units that show it, and with its fix also in words that name none."""

    cases: str = ""
    plain_fix: str = ""


def with_cases(check: Check, cases: str, advice: str = "") -> CheckWithCases:
    """Add what only the report may say: the cases, and in place of the fix any ``advice`` that names files."""
    return CheckWithCases(check.name, check.outcome, check.reason, advice or check.fix, cases, plain_fix=check.fix)


def for_record(check: Check) -> Check:
    """Drop the names of the cases."""
    if not isinstance(check, CheckWithCases):
        return check
    return Check(check.name, check.outcome, check.reason, check.plain_fix)


def for_report(of_record: Iterable[Check], of_files: Iterable[Check]) -> list[Check]:
    """Give a record's checks, with the names of the cases before each fix."""
    named = {}
    for check in of_files:
        if isinstance(check, CheckWithCases):
            plain = for_record(check)
            named[plain] = replace(plain, fix=f"For example: {check.cases}. {check.fix}")
    return [named.get(check, check) for check in of_record]


# Whether the calibration examples were in training


def in_train_folder() -> Check:
    reason = "the examples are in a train folder, so the model may have learnt them"
    fix = "Give examples that played no part in training. If these played none, set data.path to that folder."
    return Check("unseen", "failed", reason, fix)


def units_on_both_sides(unit_name: str, some_units: str) -> Check:
    reason = f"the given splits put one {unit_name} on both sides"
    fix = f"Keep the files of each {unit_name} in one split, or correct data.unit."
    return with_cases(Check("unseen", "failed", reason, fix), some_units)


def patients_with_training_rows(count: int, column: str, unit_setting: str) -> Check:
    reason = f"{count:,} held-out values of {column!r} have training rows too"
    return Check("unseen", "failed", reason, f"Set {unit_setting}, which leaves those patients out.")


def units_kept_apart(unit_name: str) -> Check:
    return Check("unseen", "passed", f"no held-out {unit_name} is in the given training split")


def no_copies_of_training_files() -> Check:
    return Check("unseen", "passed", "no held-out file is a copy of one in the given training split")


def copied_files(count: int, copy: str, original: str) -> Check:
    reason = f"{count:,} held-out files are copies or mirror images of others"
    fix = (
        "Remove the copies, or set data.unit to a regular expression for the part of the name that a copy "
        "shares with its original."
    )
    return with_cases(Check("unseen", "failed", reason, fix), f"{copy} is of {original}")


# Whether each counts once


def files_share_a_source(first: str, second: str, unit_setting: str) -> Check:
    reason = "several files seem to be of one patient or source"
    fix = f"Add {unit_setting} to split and count by it. If every file is independent, add data.unit='.+' instead."
    return with_cases(Check("distinct", "failed", reason, fix), f"{first} and {second}")


def rows_share_an_id(rows: int, ids: int, column: str, unit_setting: str) -> Check:
    reason = f"the {rows:,} rows have only {ids:,} values of {column!r}, and may not be independent"
    return Check("distinct", "failed", reason, f"Set {unit_setting}.")


def copied_rows(copies: int, rows: int) -> Check:
    reason = f"{copies:,} of the {rows:,} examples are copies of others"
    return Check("distinct", "failed", reason, "Remove the copies, or set data.unit=<column> to an id that they share.")


def counted_by_unit(unit_name: str) -> Check:
    return Check("distinct", "passed", f"each {unit_name} counts once")


def no_id_repeats(column: str) -> Check:
    return Check("distinct", "passed", f"no value of {column!r} repeats")


def no_copies(examined: int) -> Check:
    return Check("distinct", "passed", f"no copies were found among {examined:,} examples")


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
