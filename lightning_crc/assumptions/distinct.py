"""``distinct``: no calibration example counts twice, and examples that belong together are counted as one unit."""

from lightning_crc.calibration.checks import Check

NAME = "distinct"


def files_share_a_source(first: str, second: str, unit_setting: str) -> Check:
    reason = f"files such as {first} and {second} seem to be of one patient or source"
    fix = f"Add {unit_setting} to split and count by it. If every file is independent, add data.unit='.+' instead."
    return Check(NAME, "failed", reason, fix)


def rows_share_an_id(rows: int, ids: int, column: str, unit_setting: str) -> Check:
    reason = f"the {rows:,} rows have only {ids:,} values of {column!r}, and may not be independent"
    return Check(NAME, "failed", reason, f"Set {unit_setting}.")


def copied_rows(copies: int, rows: int) -> Check:
    reason = f"{copies:,} of the {rows:,} examples are copies of others"
    return Check(NAME, "failed", reason, "Remove the copies, or set data.unit=<column> to an id that they share.")
