"""A guarantee in words: one plain sentence, how far it can be trusted, and then the conditions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

Guarantee = Literal["proved", "high-probability", "estimated", "approximate", "none"]

_BASES = {"proved": "Proved", "high-probability": "Proved", "estimated": "Estimated, not proved"}


@dataclass(frozen=True)
class Statement:
    """The parts of a statement. A record keeps them, so that a check that fails later can take back the basis.

    Attributes:
        claim: The promise, without its full stop.
        basis: How far it can be trusted, such as "Proved".
        sample: What it rests on, such as "120 examples".
        conditions: When it holds and what it means, in whole sentences.
    """

    claim: str
    basis: str
    sample: str
    conditions: str

    def __str__(self) -> str:
        return f"{self.claim}. ({self.basis}, from {self.sample}.)\n{self.conditions}"

    def as_approximate(self, reason: str) -> "Statement":
        """Take back the claim to be proved or estimated."""
        return replace(self, basis="Approximate only", sample=f"{self.sample}, because {reason}")


def no_promise(reason: str, sample: str, consequence: str) -> Statement:
    """Make the statement of a result that promises nothing."""
    return Statement(f"Nothing is promised: {reason}", "No guarantee", sample, consequence)


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def state(
    guarantee: Guarantee,
    sentence: str,
    sample: str,
    conditions: Sequence[str],
    remarks: Sequence[str] = (),
    basis: str | None = None,
) -> Statement:
    """Put the parts together. Empty remarks are left out.

    >>> print(state("proved", "at most 10% is missed", "120 examples", ["new ones are like them"]))
    At most 10% is missed. (Proved, from 120 examples.)
    This holds if new ones are like them.
    """
    sentences = [f"This holds if {_listed(conditions)}."]
    sentences += [remark for remark in remarks if remark]
    claim = sentence[0].upper() + sentence[1:]
    return Statement(claim, basis or _BASES[guarantee], sample, " ".join(sentences))


def _listed(clauses: Sequence[str]) -> str:
    *first, last = clauses
    if not first:
        return last
    return f"{', '.join(first)}, and {last}"
