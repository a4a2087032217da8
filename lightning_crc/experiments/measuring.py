"""One pass over a split: its losses, its misses, and what the report shows of it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor

from lightning_crc import Calibration, LossCurves, SelectiveOutcomes
from lightning_crc.experiments import settings
from lightning_crc.experiments.data.module import DataInfo, SplitData
from lightning_crc.measure.batches import BatchReader
from lightning_crc.measure.calibrate_model import measure_model

SAMPLES = 8


@dataclass
class Measured:
    """What the loss computed, with what else the report needs.

    Attributes:
        misses: The false negative rate at the same thresholds, for masks.
        samples: The outputs, target and image of the first few examples.
        set_size: The mean size of the label sets, for miscoverage.
    """

    outcome: Any
    misses: LossCurves | None = None
    samples: list[tuple[Tensor, Tensor, Tensor | None]] = field(default_factory=list)
    set_size: float | None = None


class Gatherer:
    """Gather the configured loss, and what the report shows beside it."""

    def __init__(self, cfg: DictConfig, info: DataInfo, calibration: Calibration | None) -> None:
        self.loss, self._misses = settings.make_loss(cfg, info), settings.make_misses(cfg, info)
        self._calibration = calibration
        self._samples: list[tuple[Tensor, Tensor, Tensor | None]] = []
        self._sizes: list[Tensor] = []

    def observe(self, batch: Any, values: tuple[Any, ...]) -> None:
        """Take what goes with a batch that the loss has been given."""
        preds, target = values[:2]
        images = batch[0] if isinstance(batch, list | tuple) and isinstance(batch[0], Tensor) else None
        if self._misses is not None:
            self._misses.update(preds, target)
            for row in range(min(len(preds), SAMPLES - len(self._samples))):
                self._samples.append((preds[row].cpu(), target[row].cpu(), None if images is None else images[row]))
        elif self._calibration is not None and self._calibration.rule == "multiclass":
            self._sizes.append(self._calibration.predict(preds).sum(1).cpu())

    def result(self) -> Measured:
        set_size = float(torch.cat(self._sizes).float().mean()) if self._sizes else None
        return Measured(
            self.loss.compute(), None if self._misses is None else self._misses.compute(), self._samples, set_size
        )


def measure_held_out(cfg: DictConfig, data: SplitData, model: Any, calibration: Calibration) -> Measured:
    """Run a model on the test split, in the way that it was calibrated."""
    gatherer, reader = Gatherer(cfg, data.info, calibration), BatchReader(("preds", "target"))
    measure_model(model, data.loader("test"), gatherer.loss, reader, datamodule=data.hooks, observer=gatherer.observe)
    return gatherer.result()


def measure(
    cfg: DictConfig, info: DataInfo, batches: Iterable[tuple[Any, ...]], calibration: Calibration | None = None
) -> Measured:
    """Gather the configured loss over batches of (outputs, target)."""
    gatherer = Gatherer(cfg, info, calibration)
    if info.task == "confidence":
        return Measured(SelectiveOutcomes(*(torch.cat(parts) for parts in zip(*batches, strict=True))))
    for values in batches:
        gatherer.loss.update(*values)
        gatherer.observe(None, values)
    return gatherer.result()
