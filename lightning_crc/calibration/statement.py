"""A guarantee in words: one plain sentence, how far it can be trusted, and then the conditions."""

import re
from collections.abc import Sequence
from typing import Literal

Guarantee = Literal["proved", "high-probability", "estimated", "approximate"]

_BASES = {"proved": "Proved", "high-probability": "Proved", "estimated": "Estimated, not proved"}
_BASIS = re.compile(r"\. \((?:Proved|Estimated)[^()]*?, (from [^()]*)\.\)\n")


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def state(
    guarantee: Guarantee,
    sentence: str,
    sample: str,
    conditions: Sequence[str],
    remarks: Sequence[str] = (),
    basis: str | None = None,
) -> str:
    """Put the parts together.

    >>> print(state("proved", "at most 10% is missed", "120 examples", ["new ones are like them"]))
    At most 10% is missed. (Proved, from 120 examples.)
    This holds if new ones are like them.
    """
    *first, last = conditions
    holds = f"This holds if {', '.join(first)}{', and ' if first else ''}{last}."
    opening = f"{sentence[0].upper()}{sentence[1:]}. ({basis or _BASES[guarantee]}, from {sample}.)"
    return f"{opening}\n{' '.join(filter(None, [holds, *remarks]))}"


def as_approximate(statement: str, reason: str) -> str:
    """Take back a statement's claim to be proved or estimated."""
    changed, count = _BASIS.subn(lambda found: f". (Approximate only, {found[1]}, because {reason}.)\n", statement, 1)
    return changed if count else f"{statement} It is approximate only, because {reason}."
