"""One pass over a split, which gives its losses and what a report shows of it. The tasks and the studies call it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor, nn

from lightning_crc import Calibration, LossCurves, MiscoverageLoss, SelectiveLoss, SelectiveOutcomes
from lightning_crc.after_training import measure_model
from lightning_crc.calibration.per_class import class_views
from lightning_crc.experiments.datasets.saved import Predictions
from lightning_crc.experiments.datasets.saved_boxes import ImageBoxes, SavedBoxes
from lightning_crc.experiments.inputs.module import DataInfo, SplitData
from lightning_crc.experiments.loss_settings import make_loss, make_misses
from lightning_crc.functional.grid import to_cuts
from lightning_crc.losses.base import Loss, build_outcome, describe
from lightning_crc.losses.custom import CustomLoss, fresh_loss
from lightning_crc.losses.detection import MaskOrBoxLoss
from lightning_crc.losses.gridded import measure_also_at, measure_only_at
from lightning_crc.losses.masks import SegmentationLoss
from lightning_crc.losses.metric import table_of
from lightning_crc.losses.outcomes import Outcome
from lightning_crc.losses.table import Table
from lightning_crc.measure.batches import BatchReader

MOST_SAMPLES = 8
USUAL_THRESHOLD = 0.5

_Batch = Tensor | ImageBoxes


@dataclass(frozen=True)
class MaskSample:
    """One example to draw, on the CPU and without the batch axis. Saved predictions have no image."""

    preds: Tensor
    target: Tensor
    image: Tensor | None


@dataclass(frozen=True)
class BoxSplit:
    """The images of one split of a detector's saved boxes, and the IoU at which they are judged."""

    data: SavedBoxes
    indices: Sequence[int]
    iou_threshold: float


@dataclass(frozen=True)
class SplitMeasurement:
    """What the loss computed on one split, with what else the report needs. A case is a unit, or else an example.

    Attributes:
        outcome: The loss's own result.
        misses: For masks and boxes, the false negative rate at the same thresholds.
        samples: For masks, the example with the most foreground of each of the first few cases, by the case's name.
        case_losses: For masks and boxes, each case's loss under the first rule. Its ids are places in ``names``.
        example_rows: For a classifier, the loss's rows for the labelled examples. Where the first rule gives a label
            or a set of them, that is the column "decision".
        names: Of the cases; for a classifier, of the labelled examples.
        true_classes: Each example's, where the scores are only confidences.
        boxes: For a detector, the boxes themselves.
    """

    outcome: Outcome
    misses: LossCurves | None = None
    samples: dict[str, MaskSample] = field(default_factory=dict)
    case_losses: LossCurves | None = None
    example_rows: Table | None = None
    names: Sequence[str] = ()
    true_classes: Sequence[str] = ()
    boxes: BoxSplit | None = None


def measure_split(
    cfg: DictConfig,
    data: SplitData | Predictions | SavedBoxes,
    model: nn.Module | None,
    part: str,
    rules: Sequence[Calibration] = (),
) -> SplitMeasurement:
    """Measure a split of saved predictions, or run a model on it in the way that it was calibrated.

    Args:
        model: None for saved predictions.
        rules: Those that will be evaluated on the result, whose thresholds are added to the loss's grid.
    """
    if isinstance(data, SplitData):
        assert model is not None
        measurer = _SplitMeasurer(cfg, data.info, data.splits[part], rules)
        reader = BatchReader(("preds", "target"), unit=data.unit_key)
        measure_model(model, data.loader(part), measurer.loss, reader, datamodule=data.hooks, observer=measurer.observe)
        return measurer.result()
    if isinstance(data, SavedBoxes):
        return _measure_boxes(cfg, data, part, rules)
    if data.info.task == "confidence":
        make_loss(cfg, data.info)  # It refuses a loss that needs more than confidences.
        return _measure_confidences(data, part)
    measurer = _SplitMeasurer(cfg, data.info, data.splits[part], rules)
    for preds, target in data.batches(part):
        measurer.update(measurer.loss, preds, target)
        measurer.observe(None, (preds, target))
    return measurer.result()


def measure_rows(
    cfg: DictConfig, data: Predictions, rules: Sequence[Calibration], indices: Sequence[int]
) -> Outcome | None:
    """Measure some saved predictions, such as one group's. Give None if the loss can count none of them."""
    rows = replace(data, splits={"test": list(indices)})
    try:
        outcome = measure_split(cfg, rows, None, "test", rules).outcome
        rules[0].evaluate(outcome)
    except ValueError:  # The same rows passed as a part of their split, so all are ignored, empty or of weight 0.
        return None
    return outcome


def _measure_boxes(cfg: DictConfig, data: SavedBoxes, part: str, rules: Sequence[Calibration]) -> SplitMeasurement:
    measurer = _SplitMeasurer(cfg, data.info, data.splits[part], rules)
    for found, true in data.batches(part):
        measurer.update(measurer.loss, found, true)
        measurer.observe(None, (found, true))
    iou_threshold = cast(MaskOrBoxLoss, measurer.loss).iou_threshold
    return replace(measurer.result(), boxes=BoxSplit(data, data.splits[part], iou_threshold))


def _measure_confidences(data: Predictions, part: str) -> SplitMeasurement:
    """A file of confidences, and of whether each label is right, already is what the selective loss computes."""
    indices = data.splits[part]
    confidences, verdicts = zip(*data.batches(part), strict=True)
    units = _at(data.info.units, indices)
    return SplitMeasurement(
        SelectiveOutcomes(torch.cat(confidences), torch.cat(verdicts), unit=units or None),
        names=_example_names(data.info, indices),
        true_classes=_at(data.info.labels, indices),
    )


class _SplitMeasurer:
    """Follow the examples at ``indices`` in order, as ``loss`` is given them, and keep what a report shows."""

    def __init__(self, cfg: DictConfig, info: DataInfo, indices: Sequence[int], rules: Sequence[Calibration]) -> None:
        self.loss = make_loss(cfg, info)
        self._misses = make_misses(cfg, info)
        if info.task == "detection" and not rules:
            self._misses = None  # Only a report shows them, and with many classes they double the memory.
        self._units = _at(info.units, indices)
        self._weights: Tensor | None = None
        if info.has_weights:
            self._weights = torch.tensor([info.weights[index] for index in indices], dtype=torch.float64)
        self._names = _example_names(info, indices)
        self._n_seen = 0
        if rules:
            self._add_thresholds_of(rules)
        self._decisions: list[Tensor] = []
        self._deciding_rule: Calibration | None = None
        if rules and isinstance(self.loss, SelectiveLoss | MiscoverageLoss):
            self._deciding_rule = rules[0]
        self._mask_cases: _MaskCases | None = None
        if isinstance(self.loss, SegmentationLoss | CustomLoss):
            self._mask_cases = _MaskCases(self._units or self._names, self.loss, rules)

    def _add_thresholds_of(self, rules: Sequence[Calibration]) -> None:
        cuts = [float(view.cut) for rule in rules for view in class_views(rule)]
        scale = describe(self.loss).scale
        if scale != "raw":
            cuts += to_cuts([USUAL_THRESHOLD], scale).tolist()
        measure_also_at(self.loss, cuts)
        if self._misses is not None:
            measure_also_at(self._misses, cuts)

    def update(self, loss: Loss, preds: _Batch, target: _Batch) -> None:
        """Give a loss the batch that has not been observed yet, with the units and weights of its examples."""
        batch = slice(self._n_seen, self._n_seen + len(preds))
        weights = None if self._weights is None else self._weights[batch]
        loss.update(preds, target, unit=self._units[batch] or None, weight=weights)

    def observe(self, batch: object, loss_inputs: tuple[_Batch, ...]) -> None:
        """Take what goes with a batch that the loss has been given."""
        preds, target = loss_inputs[:2]
        if self._misses is not None:
            self.update(self._misses, preds, target)
        if self._mask_cases is not None:
            self._mask_cases.update(self._n_seen, preds, target, _images_of(batch))
        if self._deciding_rule is not None and isinstance(preds, Tensor) and preds.ndim <= 2:
            self._decisions.append(self._deciding_rule.predict(preds).cpu())
        self._n_seen += len(preds)

    def result(self) -> SplitMeasurement:
        misses = _curves_of(self._misses)
        measurement = SplitMeasurement(build_outcome(self.loss, table_of(self.loss)), misses)
        if self._mask_cases is not None:
            cases = self._mask_cases
            return replace(measurement, samples=cases.samples, case_losses=_curves_of(cases.loss), names=cases.names)
        table = table_of(self.loss)
        if self._decisions:
            table = table.plus(decision=torch.cat(self._decisions).to(table["labelled"].device))
        is_labelled = table["labelled"] > 0
        names = _at(self._names, is_labelled.nonzero()[:, 0].tolist())
        return replace(measurement, example_rows=table.select(is_labelled), names=names)


class _MaskCases:
    """The cases of a split of masks or boxes, with a few masks to draw and each case's loss under a rule, if any."""

    def __init__(self, case_of_example: Sequence[str], loss: Loss, rules: Sequence[Calibration]) -> None:
        names, case_ids = np.unique(case_of_example, return_inverse=True)
        self.names: list[str] = names.tolist()
        self._case_ids: list[int] = case_ids.tolist()
        self.samples: dict[str, MaskSample] = {}
        self.loss: Loss | None = None
        if rules:
            self.loss = fresh_loss(loss)
            measure_only_at(self.loss, rules[0].cut)

    def update(self, start: int, preds: _Batch, target: _Batch, images: Tensor | None) -> None:
        """Take the batch that begins at example ``start`` of the split."""
        case_ids = self._case_ids[start : start + len(preds)]
        if self.loss is not None:
            self.loss.update(preds, target, unit=case_ids)
        if not (isinstance(preds, Tensor) and isinstance(target, Tensor)):
            return
        for row, case_id in enumerate(case_ids):
            name = self.names[case_id]
            if self._is_worth_drawing(name, target[row]):
                image = None if images is None else _kept(images[row])
                self.samples[name] = MaskSample(_kept(preds[row]), _kept(target[row]), image)

    def _is_worth_drawing(self, name: str, target: Tensor) -> bool:
        if name not in self.samples:
            return len(self.samples) < MOST_SAMPLES
        return bool(target.count_nonzero() > self.samples[name].target.count_nonzero())


def _curves_of(mask_loss: Loss | None) -> LossCurves | None:
    if mask_loss is None:
        return None
    return cast(LossCurves, build_outcome(mask_loss, table_of(mask_loss)))


def _kept(tensor: Tensor) -> Tensor:
    """Copy a part of a batch to the CPU, since a model or a loader may write the next batch over it."""
    return tensor.to("cpu", copy=True)


def _images_of(batch: object) -> Tensor | None:
    if isinstance(batch, list | tuple) and isinstance(batch[0], Tensor):
        return batch[0]
    return None


def _example_names(info: DataInfo, indices: Sequence[int]) -> list[str]:
    return _at(info.names, indices) or [f"example {index}" for index in indices]


def _at(column: Sequence[str], indices: Sequence[int]) -> list[str]:
    """Pick from a column that has a value for each example, or none at all."""
    if not len(column):
        return []
    return [str(column[index]) for index in indices]
