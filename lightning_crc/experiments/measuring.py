"""One pass over a split: its losses, its misses, and what the report shows of it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning.pytorch.utilities import move_data_to_device
from omegaconf import DictConfig
from torch import Tensor
from tqdm.auto import tqdm

from lightning_crc import Calibration, LossCurves, SelectiveOutcomes
from lightning_crc.experiments import settings
from lightning_crc.experiments.data.module import DataInfo
from lightning_crc.measure.batches import BatchReader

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


def model_batches(model: Any, loader: Iterable[Any]) -> Iterator[tuple[Any, ...]]:
    """Yield the outputs, the target and, where a batch plainly has them, the images."""
    reader = BatchReader(("preds", "target"))
    for batch in tqdm(loader, desc="Testing", delay=1, leave=False):
        with torch.no_grad():
            preds, target = reader.read(model, move_data_to_device(batch, model.device), None)
        images = batch[0] if isinstance(batch, list | tuple) and isinstance(batch[0], Tensor) else None
        yield preds, target, images


def measure(
    cfg: DictConfig, info: DataInfo, batches: Iterable[tuple[Any, ...]], calibration: Calibration | None = None
) -> Measured:
    """Gather the configured loss over batches of (outputs, target) or (outputs, target, images)."""
    loss, misses = settings.make_loss(cfg, info), settings.make_misses(cfg, info)
    if info.task == "confidence":
        return Measured(SelectiveOutcomes(*(torch.cat(parts) for parts in zip(*batches, strict=True))))
    samples: list[tuple[Tensor, Tensor, Tensor | None]] = []
    sizes = []
    for preds, target, *rest in batches:
        loss.update(preds, target)
        if misses is not None:
            misses.update(preds, target)
            for row in range(min(len(preds), SAMPLES - len(samples))):
                image = rest[0][row] if rest and rest[0] is not None else None
                samples.append((preds[row].cpu(), target[row].cpu(), image))
        elif calibration is not None and calibration.rule == "multiclass":
            sizes.append(calibration.predict(preds).sum(1).cpu())
    set_size = float(torch.cat(sizes).float().mean()) if sizes else None
    return Measured(loss.compute(), None if misses is None else misses.compute(), samples, set_size)
