"""One digest of a whole calibration set. A checkpoint holds it, so that a resumed ``fit`` sees another split."""

import hashlib
from dataclasses import asdict, dataclass, replace

import numpy as np

from lightning_crc.measure import splits
from lightning_crc.measure.examples import PassExamples
from lightning_crc.measure.loaders import length


@dataclass(frozen=True)
class SplitDigest:
    """The digest of a calibration set's indices where it is a subset, and otherwise that of its content.

    Attributes:
        size: What must be equal for two sets to be draws of the same split.
        value: The hash of all the indices, or of all the inputs.
        labels: That of all the classes, which random augmentation leaves alone.
        is_stable: Whether ``value`` is known to be the same in every pass.
    """

    size: str
    value: str
    labels: str
    is_stable: bool

    @classmethod
    def of_indices(cls, loader: object) -> "SplitDigest | None":
        parts = list(splits.listed_indices([loader]))
        sizes = [(len(indices), length(dataset) or 0) for dataset, indices in parts]
        read = sum(count for count, _ in sizes)
        held = sum(total for _, total in sizes)
        if read >= held:
            return None
        ordered = np.concatenate([np.sort(indices) for _, indices in parts]).astype("<i8")
        return cls(f"{read} of {held}", _hashed(ordered.tobytes()), labels="", is_stable=True)

    @classmethod
    def of_examples(cls, examples: PassExamples) -> "SplitDigest | None":
        if examples.count < 2:
            return None
        value = _hashed(examples.input_sum.to_bytes(8, "little"))
        labels = _hashed(examples.label_sum.to_bytes(8, "little"))
        return cls(f"{examples.count} examples", value, labels, is_stable=False)

    @classmethod
    def from_plain(cls, stored: object) -> "SplitDigest | None":
        if not isinstance(stored, dict) or set(stored) != set(cls.__dataclass_fields__):
            return None
        return cls(**stored)

    def to_plain(self) -> dict[str, object]:
        return asdict(self)

    def after(self, previous: "SplitDigest | None") -> "SplitDigest":
        """Give this digest as stable if the previous pass of the same run had the same."""
        if previous is not None and previous.value == self.value:
            return replace(self, is_stable=True)
        return self

    def is_another_draw_than(self, stored: "SplitDigest") -> bool:
        if self.size != stored.size or self.value == stored.value:
            return False
        return self.labels != stored.labels or self.is_stable or stored.is_stable


def _hashed(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
