"""What the command remembers in ``monitor.json`` beside the monitor's state, so that no file counts twice.

A *delivery* is the table or folder of one call. It is kept as digests of all its examples together, so it is recognised
under any name, and as the beginning of a longer one.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

from lightning_crc.experiments.arriving.examples import NewExamples
from lightning_crc.experiments.errors import InputError

MOST_DELIVERIES = 1000


@dataclass(frozen=True)
class Prefix:
    """The first ``length`` items of a sequence, as one digest."""

    length: int
    digest: str


@dataclass(frozen=True)
class Delivery:
    """All the examples of one call without their labels, and those that had one with it."""

    examples: Prefix
    labelled: Prefix


@dataclass(frozen=True)
class Uncounted:
    """The indices of the examples that each alarm has not been given yet."""

    for_shift: Sequence[int]
    for_risk: Sequence[int]


@dataclass(frozen=True)
class Memory:
    """The value of the key ``command``.

    Attributes:
        deliveries: The latest ones, oldest first.
        risk_rang_at: Where in the user's data the risk alarm rang, if it has.
        shift_rang_at: Likewise.
    """

    deliveries: tuple[Delivery, ...] = ()
    risk_rang_at: str | None = None
    shift_rang_at: str | None = None

    def uncounted(self, new: NewExamples) -> Uncounted:
        """Leave out the beginning that came before. Refuse it if its labels have changed, other than at its end."""
        labelled = _with_labels(new)
        known_examples = _prefixes(new.contents, [delivery.examples.length for delivery in self.deliveries])
        known_labels = _prefixes(labelled, [delivery.labelled.length for delivery in self.deliveries])
        examples_seen = 0
        labels_seen = 0
        for delivery in self.deliveries:
            if delivery.examples in known_examples:
                examples_seen = max(examples_seen, delivery.examples.length)
            if delivery.labelled in known_labels:
                labels_seen = max(labels_seen, delivery.labelled.length)
        uncounted = Uncounted(for_shift=range(examples_seen, len(new)), for_risk=new.labelled[labels_seen:])

        for delivery in self.deliveries:
            had_other_labels = delivery.examples in known_examples and delivery.labelled not in known_labels
            if had_other_labels and any(index < delivery.examples.length for index in uncounted.for_risk[:1]):
                raise InputError(
                    f"The first {delivery.examples.length:,} examples were given before, with other labels or with "
                    "fewer, so some would count twice. Give only those whose labels are new, with "
                    "monitor.late_labels=true. To correct a label, resume the monitor as it was before that label."
                )
        return uncounted

    def with_delivery(self, new: NewExamples) -> "Memory":
        """Remember these examples, and forget the oldest delivery if there are too many."""
        delivery = Delivery(examples=_whole(new.contents), labelled=_whole(_with_labels(new)))
        others = [earlier for earlier in self.deliveries if earlier != delivery]
        return replace(self, deliveries=(*others, delivery)[-MOST_DELIVERIES:])


def _with_labels(new: NewExamples) -> list[str]:
    return [f"{new.contents[index]} {new.labels[index]}" for index in new.labelled]


def _whole(items: Sequence[str]) -> Prefix:
    [prefix] = _prefixes(items, [len(items)])
    return prefix


def _prefixes(items: Sequence[str], lengths: Sequence[int]) -> set[Prefix]:
    """Give the beginnings of these lengths, as far as there are enough items, in one pass."""
    prefixes = set()
    running = hashlib.sha256()
    start = 0
    for length in sorted({length for length in lengths if 0 <= length <= len(items)}):
        running.update("".join(f"{item}\n" for item in items[start:length]).encode(errors="replace"))
        prefixes.add(Prefix(length, running.hexdigest()[:32]))
        start = length
    return prefixes
