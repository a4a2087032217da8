"""What a pass finds out about its scores. These values hold no data, and ``assumptions/`` judges them."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Literal

from lightning_crc.calibration.outputs import Place
from lightning_crc.calibration.result import Calibration

RETURN_THEM = (
    'End the step with `return {"preds": scores, "target": labels}`, or pass `extract=lambda module, batch, outputs: '
    "(scores, labels)`, giving the scores that you deploy. Deploy them with `calibration.wrap(model, scores=...)`."
)


@dataclass(frozen=True)
class ScoreOrigin:
    """How the scores were come by, as ``Calibration`` records it in the fields of the same names."""

    scores_from: Literal["forward", "step"] = "forward"
    scores_at: Place | None = None
    precision: str | None = None
    score_sizes: tuple[tuple[int, ...], ...] | None = None

    @staticmethod
    def of_all_ranks(origins: Sequence["ScoreOrigin"]) -> "ScoreOrigin":
        sizes: list[tuple[int, ...]] = []
        for origin in origins:
            sizes += origin.score_sizes or ()
        joined = replace(origins[0], score_sizes=extreme_sizes(sizes))
        if any(origin.scores_from == "step" for origin in origins):
            return replace(joined, scores_from="step")
        return joined

    def stamp(self, calibration: Calibration) -> Calibration:
        return replace(calibration, **vars(self))


def extreme_sizes(sizes: Collection[tuple[int, ...]]) -> tuple[tuple[int, ...], ...] | None:
    """Give the shapes with the fewest and the most values."""
    if not sizes:
        return None
    ordered = sorted(sorted(sizes), key=math.prod)
    return ordered[0], ordered[-1]


class Mismatch(Enum):
    """A way in which the measured scores or labels may not be those of the user's own pipeline."""

    STEP_FAILED = auto()
    OTHER_INPUTS = auto()
    OTHER_NETWORK = auto()
    MORE_CALLS = auto()
    OTHER_VALUES = auto()
    RIVAL_LABELS = auto()
    NOT_REPEATABLE = auto()
    OWN_VALIDATION_MODE = auto()
    PASS_DIFFERS = auto()
    HOOKS_NOT_RUN = auto()
    RIVAL_HEAD = auto()
    FORWARD_CHANGES_SCORES = auto()
    SELECTED_ROWS = auto()


class Replay(Enum):
    """What came of scoring one example of the first batch again, alone."""

    AGREED = auto()
    DEPENDS_ON_BATCH = auto()
    NOT_RUN = auto()
    NEEDS_OTHER_RANKS = auto()
    NO_CALL = auto()
    NO_SINGLE_EXAMPLE = auto()
    BOXES_NOT_COMPARED = auto()
    NOT_REPEATED = auto()


@dataclass
class Observations:
    """What was noticed in one pass.

    Attributes:
        mismatches: Each one that was seen, with the names that its message needs.
        notes: Warnings that leave the guarantee as it is.
        replay: The outcome of the replay of one example, which follows the pass.
    """

    mismatches: list[tuple[Mismatch, dict[str, str]]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    replay: Replay = Replay.NOT_RUN

    def mismatch(self, kind: Mismatch, **names: str) -> None:
        if (kind, names) not in self.mismatches:
            self.mismatches.append((kind, names))

    def has(self, kind: Mismatch) -> bool:
        return any(seen is kind for seen, _ in self.mismatches)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)
