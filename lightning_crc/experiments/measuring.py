"""One pass over a split: its losses, and what the report shows of it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

from lightning_crc import Calibration, LossCurves, SelectiveOutcomes
from lightning_crc.experiments import settings
from lightning_crc.experiments.inputs.module import DataInfo, SplitData
from lightning_crc.functional.grid import to_cuts
from lightning_crc.losses.base import build_outcome, describe
from lightning_crc.losses.custom import CustomLoss, fresh_loss
from lightning_crc.losses.gridded import measure_also_at, measure_only_at
from lightning_crc.losses.metric import table_of
from lightning_crc.losses.table import Table
from lightning_crc.measure.batches import BatchReader
from lightning_crc.measure.calibrate_model import measure_model

SAMPLES = 8
USUAL = 0.5


@dataclass
class Measured:
    """What the loss computed, with what else the report needs.

    Attributes:
        misses: The false negative rate at the same thresholds, for masks.
        samples: By case, for the first few, the outputs, target and image of the example with the most foreground.
        cases: For masks, the loss of each case at the rule's thresholds. Its ids are places in ``names``.
        table: For a classifier, the rows of the labelled examples.
        names: Of the cases, which are units or else examples; for a classifier, of the labelled examples.
        labels: Each example's true class, where the scores are only confidences.
    """

    outcome: Any
    misses: LossCurves | None = None
    samples: dict[str, tuple[Tensor, Tensor, Tensor | None]] = field(default_factory=dict)
    cases: LossCurves | None = None
    table: Table | None = None
    names: Sequence[str] = ()
    labels: Sequence[str] = ()


def _picked(values: Sequence[str], indices: Sequence[int]) -> list[str]:
    return [str(values[index]) for index in indices] if len(values) else []


class Gatherer:
    """Gather the configured loss over the examples at ``indices``, and with ``rules`` what a report shows of them."""

    def __init__(self, cfg: DictConfig, info: DataInfo, indices: Sequence[int], rules: Sequence[Calibration]) -> None:
        self.loss, self._misses = settings.make_loss(cfg, info), settings.make_misses(cfg, info)
        self.units, self._done = _picked(info.units, indices), 0
        self.names = _picked(info.names, indices) or [f"example {index}" for index in indices]
        self._samples: dict[str, tuple[Tensor, Tensor, Tensor | None]] = {}
        self._cases: Any = None
        self._has_maps = self._misses is not None or isinstance(self.loss, CustomLoss)
        if self._has_maps:
            distinct, places = np.unique(self.units or self.names, return_inverse=True)
            self.names, self._places = distinct.tolist(), places.tolist()
        if not rules:
            return
        scale = describe(self.loss).scale
        cuts = [float(cut) for rule in rules for cut in np.atleast_1d(rule.cut)]
        for loss in [self.loss] if self._misses is None else [self.loss, self._misses]:
            measure_also_at(loss, [*cuts, *([] if scale == "raw" else to_cuts([USUAL], scale).tolist())])
        if self._has_maps:
            self._cases = fresh_loss(self.loss)
            measure_only_at(self._cases, rules[0].cut)

    def next_units(self, size: int) -> list[str] | None:
        return self.units[self._done : self._done + size] or None

    def observe(self, batch: Any, values: tuple[Any, ...]) -> None:
        """Take what goes with a batch that the loss has been given."""
        preds, target = values[:2]
        if self._misses is not None:
            self._misses.update(preds, target, unit=self.next_units(len(preds)))
        if self._has_maps:
            places = self._places[self._done : self._done + len(preds)]
            if self._cases is not None:
                self._cases.update(preds, target, unit=places)
            images = batch[0] if isinstance(batch, list | tuple) and isinstance(batch[0], Tensor) else None
            for row, place in enumerate(places):
                self._keep(self.names[place], preds[row], target[row], None if images is None else images[row])
        self._done += len(preds)

    def _keep(self, name: str, preds: Tensor, target: Tensor, image: Tensor | None) -> None:
        known = self._samples.get(name)
        if len(self._samples) < SAMPLES if known is None else target.count_nonzero() > known[1].count_nonzero():
            self._samples[name] = preds.cpu(), target.cpu(), None if image is None else image.cpu()

    def result(self) -> Measured:
        misses = None if self._misses is None else build_outcome(self._misses, table_of(self._misses))
        measured: Any = Measured(build_outcome(self.loss, table_of(self.loss)), misses, self._samples)  # type: ignore[arg-type]
        if self._cases is not None:
            measured.cases, measured.names = build_outcome(self._cases, table_of(self._cases)), self.names
        elif not self._has_maps:
            labelled = (table := table_of(self.loss))["labelled"] > 0
            measured.table, measured.names = (
                table.select(labelled),
                _picked(self.names, labelled.nonzero()[:, 0].tolist()),
            )
        return measured


def unit_key(data: SplitData) -> int | None:
    return 2 if len(data.info.units) else None


def measure_part(cfg: DictConfig, data: Any, model: Any, part: str, rules: Sequence[Calibration] = ()) -> Measured:
    """Measure a split of saved predictions, or run a model on it in the way that it was calibrated."""
    indices = data.splits[part]
    gatherer = Gatherer(cfg, data.info, indices, rules)
    if not isinstance(data, SplitData):
        return _measure_saved(gatherer, data.info, indices, data.batches(part))
    reader = BatchReader(("preds", "target"), unit=unit_key(data))
    measure_model(model, data.loader(part), gatherer.loss, reader, datamodule=data.hooks, observer=gatherer.observe)
    return gatherer.result()


def _measure_saved(gatherer: Gatherer, info: DataInfo, indices: list[int], batches: Iterable[Any]) -> Measured:
    if info.task == "confidence":
        confidence, correct = (torch.cat(parts) for parts in zip(*batches, strict=True))
        outcome = SelectiveOutcomes(confidence, correct, unit=gatherer.units or None)
        return Measured(outcome, names=gatherer.names, labels=_picked(info.labels, indices))
    for preds, target in batches:
        gatherer.loss.update(preds, target, unit=gatherer.next_units(len(preds)))
        gatherer.observe(None, (preds, target))
    return gatherer.result()
