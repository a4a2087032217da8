"""Looking the calibration examples up in the history of a model, on all ranks. ``ExampleEvidence`` holds the result."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from torch import nn

from lightning_crc.measure.batches import BatchKey
from lightning_crc.measure.digests import Digests, DigestSet
from lightning_crc.measure.examples import PassExamples
from lightning_crc.measure.history import History, unit_name
from lightning_crc.measure.sharded import Gather


@dataclass(frozen=True)
class Matches:
    """Which of some digests were met elsewhere.

    Attributes:
        is_met: For each digest.
        is_known: For each, whether it would be remembered if it had been met. A huge set keeps only a sample.
        among: How many distinct digests were met in all.
    """

    is_met: NDArray[np.bool_]
    is_known: NDArray[np.bool_]
    among: int

    @classmethod
    def in_set(cls, digests: Digests, seen: DigestSet) -> "Matches":
        return cls(seen.contains(digests), digests <= seen.ceiling, seen.estimated_size())

    def union(self, other: "Matches") -> "Matches":
        return Matches(self.is_met | other.is_met, self.is_known & other.is_known, self.among + other.among)


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The calibration examples beside all that is remembered of a model.

    Attributes:
        trained: The sample's digests among those of training.
        validated: The same among those of a validation that something monitored.
        units: The calibration units among those of training.
        has_history: Whether the model's training was seen at all.
        training_shows_copies: Whether training's inputs had the same form and no random changes, so that a copy
            would have had the same digest. ``validation_shows_copies`` is the like for validation.
        was_steered: Whether anything monitored a metric.
    """

    trained: Matches
    validated: Matches
    units: Matches
    has_history: bool
    training_shows_copies: bool
    validation_shows_copies: bool
    was_steered: bool

    def union(self, other: "Comparison") -> "Comparison":
        return Comparison(
            trained=self.trained.union(other.trained),
            validated=self.validated.union(other.validated),
            units=self.units.union(other.units),
            has_history=self.has_history or other.has_history,
            training_shows_copies=self.training_shows_copies or other.training_shows_copies,
            validation_shows_copies=self.validation_shows_copies or other.validation_shows_copies,
            was_steered=self.was_steered or other.was_steered,
        )


def compare(examples: PassExamples, history: History | None, unit: BatchKey | None, gather: Gather) -> Comparison:
    """Each rank looks the examples up in its own part of training, and all get the union."""
    has_history = history is not None
    history = history or History(nn.Identity())  # One that has seen nothing.
    trained_units = DigestSet() if unit is None else history.units[unit_name(unit)]
    own = Comparison(
        trained=Matches.in_set(examples.sample.digests, history.trained.digests),
        validated=Matches.in_set(examples.sample.digests, history.validated.digests),
        units=Matches.in_set(examples.units, trained_units),
        has_history=has_history,
        training_shows_copies=_shows_copies(history, examples),
        validation_shows_copies=bool(history.validated.forms & examples.forms),
        was_steered=history.was_steered,
    )
    return reduce(Comparison.union, gather(own))


def _shows_copies(history: History, examples: PassExamples) -> bool:
    is_unchanged = history.is_unaugmented or history.trained.digests.saw_repeats
    return is_unchanged and bool(history.trained.forms & examples.forms)
