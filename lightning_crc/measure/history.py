"""What a model was trained and validated on. It is remembered beside the module object, in memory alone.

The callback adds to it during ``fit``. Any later calibration of that module looks it up, under another Trainer or in
``calibrate_model``, unless its weights were reset in between.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from contextlib import suppress
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from lightning_crc.losses.units import read_units
from lightning_crc.measure import splits
from lightning_crc.measure.batches import BatchKey, item_of
from lightning_crc.measure.digests import DigestSet, sampled_input
from lightning_crc.measure.loaders import holds_one_item
from lightning_crc.measure.tensor_values import is_plain

_MOST_FORMS = 256
_MOST_MARKED_TENSORS = 128
_MARK_LENGTH = 8
_MOST_MARKS = 2**14

_Mark = tuple[float, ...]
"""The first few values of one of a model's tensors."""


class SeenExamples:
    """The digests of the examples in some batches, and the forms of their inputs."""

    def __init__(self) -> None:
        self.digests = DigestSet()
        self.forms: set[Hashable] = set()

    def add(self, batch: object) -> None:
        sampled = sampled_input(batch)
        if sampled is None:
            return
        with suppress(RuntimeError, TypeError):  # The device lacks an operation.
            self.digests.add(sampled.digests())
            if len(self.forms) < _MOST_FORMS:
                self.forms.add(sampled.form)


class History:
    """The data that shaped one model.

    Attributes:
        validated: Filled only where something monitors a metric, which ``was_steered`` tells.
        units: Those of the training batches, by the ``unit=`` that names them.
        is_unaugmented: Whether the loaders are known to give each example as it is stored.
    """

    def __init__(self, model: nn.Module) -> None:
        self.trained = SeenExamples()
        self.validated = SeenExamples()
        self.was_steered = False
        self.is_unaugmented = False
        self.units: dict[Hashable, DigestSet] = defaultdict(DigestSet)
        self._indices: WeakKeyDictionary[object, NDArray[np.uint8]] = WeakKeyDictionary()
        self._marks_before = _marks_of(model)
        self._marks: set[_Mark] = set()

    def add_training_batch(self, batch: object, unit: BatchKey | None) -> None:
        self.trained.add(batch)
        if unit is not None:
            with suppress(Exception):  # Training's batches need not have the units.
                ids = item_of(batch, "unit", unit)
                numbers = read_units(ids, len(ids))
                self.units[unit_name(unit)].add(numbers)

    def add_training_loaders(self, loaders: Iterable[object]) -> None:
        """Remember which indices they read, which tells an example that augmentation hides from its digest."""
        for dataset, indices in splits.listed_indices(loaders):
            with suppress(TypeError):  # A list cannot be referred to weakly.
                is_read = self._unpacked(dataset, int(indices.max(initial=0)) + 1)
                is_read[indices] = True
                self._indices[dataset] = np.packbits(is_read)

    def indices_trained_on(self, loader: object) -> "IndexOverlap":
        overlap = IndexOverlap(compared=0, trained=0)
        for dataset, indices in splits.listed_indices([loader]):
            with suppress(TypeError):
                if dataset in self._indices:
                    trained = self._unpacked(dataset, int(indices.max(initial=0)) + 1)[indices]
                    overlap = IndexOverlap(overlap.compared + len(indices), overlap.trained + int(trained.sum()))
        return overlap

    def _unpacked(self, dataset: object, least_length: int) -> NDArray[np.bool_]:
        packed = self._indices.get(dataset, np.zeros(1, np.uint8))
        return np.unpackbits(packed, count=max(8 * len(packed), least_length)).astype(bool)

    def mark_weights(self, model: nn.Module) -> None:
        """Note the weights as training has made them, and take the waiting digests off the device."""
        if len(self._marks) > _MOST_MARKS:
            self._marks.clear()
        self._marks |= _marks_of(model) - self._marks_before
        for digests in (self.trained.digests, self.validated.digests, *self.units.values()):
            digests.bring_to_host()

    def still_shapes(self, model: nn.Module) -> bool:
        """Tell whether any of the module's tensors is as this training left it at some epoch's end or validation."""
        return not self._marks or not self._marks.isdisjoint(_marks_of(model))


class IndexOverlap(NamedTuple):
    """How many of a loader's indices are of a data set that was trained on, and how many were trained on."""

    compared: int
    trained: int


_HISTORIES: WeakKeyDictionary[nn.Module, History] = WeakKeyDictionary()


def unit_name(unit: BatchKey) -> Hashable:
    """Tell apart the kinds of unit, such as patients and sites. Functions cannot be told apart."""
    return "a function" if callable(unit) else unit


def history_of(model: nn.Module) -> History | None:
    """Give what is remembered of the training that shaped a module's present weights."""
    history = _HISTORIES.get(model)
    if history is None or not history.still_shapes(model):
        return None
    return history


def index_overlap(history: History | None, loader: object) -> IndexOverlap:
    if history is None or holds_one_item(loader):
        return IndexOverlap(compared=0, trained=0)
    return history.indices_trained_on(loader)


def start_training(model: nn.Module) -> History:
    """Give the history that a ``fit`` adds to. It is a new one if the module's weights were reset."""
    _HISTORIES[model] = history_of(model) or History(model)
    return _HISTORIES[model]


def _marks_of(model: nn.Module) -> set[_Mark]:
    trainable_first = sorted(model.parameters(), key=lambda weight: not weight.requires_grad)
    tensors = [tensor for tensor in (*trainable_first, *model.buffers()) if _can_be_marked(tensor)]
    starts = [_first_values(tensor) for tensor in tensors[:_MOST_MARKED_TENSORS]]
    if not starts:
        return set()
    values = torch.cat([start.to(starts[0].device) for start in starts]).cpu()
    return {tuple(mark.tolist()) for mark in values.split([len(start) for start in starts])}


def _can_be_marked(tensor: torch.Tensor) -> bool:
    return is_plain(tensor) and tensor.is_floating_point() and not tensor.is_meta and tensor.numel() > 0


def _first_values(tensor: torch.Tensor) -> torch.Tensor:
    first_row = tensor.detach()[(0,) * max(0, tensor.ndim - 2)]
    return first_row.reshape(-1)[:_MARK_LENGTH].float()
