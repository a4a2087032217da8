"""What is known about the assumptions behind a guarantee.

The files of ``assumptions/`` make ``Check`` values. A record's guarantee, its warnings and the report all follow from
the list of them that it holds.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Verdict = Literal["passed", "failed", "not checked"]

CHECK_NAMES = ("unseen", "distinct", "selection", "scores", "state")
"""The assumptions that every result answers for, if only with "not checked"."""

_WEAKEST_FIRST: tuple[Verdict, ...] = ("not checked", "passed", "failed")


@dataclass(frozen=True)
class Check:
    """One finding about one assumption.

    Attributes:
        name: The assumption's.
        outcome: Whether the evidence was for it, against it, or missing.
        reason: The evidence, as a clause that can follow "because".
        fix: For a failure, what to do about it, in whole sentences.
    """

    name: str
    outcome: Verdict
    reason: str
    fix: str = ""

    def warning(self, where: str | None = None) -> str:
        """Word a failure for the user. ``where`` says which copies it marks, if that is not all of them."""
        guarantee = "guarantee" if where is None else f"guarantee {where}"
        return f"The {guarantee} is only approximate, because {self.reason}. {self.fix}".strip()


def failures(checks: Iterable[Check]) -> list[Check]:
    """Give the failed checks in their order, each once."""
    return [check for check in dict.fromkeys(checks) if check.outcome == "failed"]


def verdicts(checks: Iterable[Check]) -> dict[str, Verdict]:
    """Give one outcome for each assumption. Any failure settles it, and otherwise any pass."""
    by_name: dict[str, Verdict] = dict.fromkeys(CHECK_NAMES, "not checked")
    for check in checks:
        so_far = by_name.get(check.name, "not checked")
        by_name[check.name] = max(so_far, check.outcome, key=_WEAKEST_FIRST.index)
    return by_name
