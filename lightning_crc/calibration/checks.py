"""What is known about the assumptions behind a guarantee.

The files of ``assumptions/`` make ``Check`` values. A record's guarantee, its warnings and the report all follow from
the list of them that it holds.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

Verdict = Literal["passed", "failed", "not checked"]

_CLAIMS = {
    "unseen": "no calibration example was in training",
    "distinct": "no example counts twice",
    "selection": "the calibration data did not choose the model",
    "scores": "the scores in use are those measured",
    "state": "the saved model is the one measured",
}
_BEYOND_ANY_CHECK = "new data is like the calibration data"

CHECK_NAMES = tuple(_CLAIMS)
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


def checks_of_both(first: Sequence[Check], second: Sequence[Check]) -> list[Check]:
    """Give the findings about a rule that is made of two results. What only one of them passed is not checked."""
    passed_by_both = _passed_names(first) & _passed_names(second)
    findings = dict.fromkeys([*first, *second])
    return [check for check in findings if check.outcome != "passed" or check.name in passed_by_both]


def _passed_names(checks: Iterable[Check]) -> set[str]:
    return {check.name for check in checks if check.outcome == "passed"}


def checks_in_words(checks: Sequence[Check]) -> list[str]:
    """Give a line for each failure with its fix, one for what was checked, and one for what was not.

    >>> leak = Check("unseen", "failed", "3 patients were in training", "Split by patient.")
    >>> checks_in_words([leak, Check("distinct", "passed", "no patient repeats")])[:2]
    ['Failed: 3 patients were in training. Split by patient.', 'Checked: no patient repeats.']
    """
    passed = []
    unknown = []
    for name, verdict in verdicts(checks).items():
        claim = _CLAIMS.get(name, f"{name!r} holds")
        reasons = _reasons(checks, name, verdict)
        if verdict == "passed":
            # The evidence may cover only a part of the claim, so it is what the reader is told.
            passed += reasons or [claim]
        elif verdict == "not checked" and reasons:
            unknown.append(f"that {claim} ({reasons[0]})")
        elif verdict == "not checked":
            unknown.append(f"that {claim}")
    unknown.append(f"that {_BEYOND_ANY_CHECK}")

    lines = [f"Failed: {check.reason}. {check.fix}".strip() for check in failures(checks)]
    if passed:
        lines.append(f"Checked: {'; '.join(dict.fromkeys(passed))}.")
    lines.append(f"Not checked: {'; '.join(unknown)}.")
    return lines


def _reasons(checks: Iterable[Check], name: str, outcome: Verdict) -> list[str]:
    matching = [check for check in checks if check.name == name and check.outcome == outcome]
    return [check.reason for check in matching if check.reason]


def other_warnings(warnings: Iterable[str], checks: Iterable[Check]) -> list[str]:
    """Leave out the warnings about failures, for a text in which ``checks_in_words`` gives those."""
    said = [f"is only approximate, because {check.reason}." for check in failures(checks)]
    return [warning for warning in warnings if not any(failure in warning for failure in said)]
