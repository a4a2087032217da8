"""Calibrating a trained model with one pass over a data loader."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from torch import nn
from typing_extensions import Unpack

from lightning_crc.calibration.record import made_approximate
from lightning_crc.calibration.result import Calibration
from lightning_crc.exceptions import warn
from lightning_crc.losses.base import Loss, build_outcome, check_size, describe, table_of
from lightning_crc.losses.custom import LossFunction, fresh_loss
from lightning_crc.measure.batches import BatchReader, Extract
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.loaders import Shard, check_loader, examples_in
from lightning_crc.measure.model_pass import ModelPass
from lightning_crc.methods.calibrate import calibrate_quietly
from lightning_crc.methods.options import OptionKeywords, Options
from lightning_crc.methods.registry import method_for


def calibrate_model(
    model: nn.Module,
    dataloader: Iterable[Any],
    loss: Loss | LossFunction,
    alpha: float | None = None,
    *,
    extract: Extract | None = None,
    progress: bool = True,
    **options: Unpack[OptionKeywords],
) -> Calibration:
    """Calibrate any module after training, in this process and on the module's own device. It is left as it was.

    Args:
        model: Called on the inputs of each batch, after its own batch transfer hooks if it has any.
        dataloader: Gives ``(x, y)`` batches or dicts with the usual keys, from data that played no part in fitting.
        loss: A loss of this package, which is not changed, or a function of ``(preds, target, thresholds)``.
        alpha: The risk to allow.
        extract: For other batches, a function of ``(model, batch, None)`` that gives ``(preds, target)``.
        progress: Whether to show progress bars.
        options: The other options of ``calibrate``.

    >>> import torch
    >>> from lightning_crc import MiscoverageLoss
    >>> batches = [(torch.linspace(-1, 4, 100)[:, None] * torch.arange(2), torch.arange(100) > 9)]
    >>> calibrate_model(nn.Identity(), batches, MiscoverageLoss(), 0.3, progress=False).n
    100
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"`model` must be an `nn.Module`, but it is {model!r}. For saved outputs, use `calibrate`.")
    check_loader(dataloader)
    metric, checked = fresh_loss(loss), Options(alpha=alpha, **options)
    method_for(describe(metric), checked)
    check_size(metric, examples_in(dataloader) or 0)
    collector = Collector(metric, BatchReader(("preds", "target"), extract), Shard(dataloader))
    ModelPass(model, progress=progress).run(collector)
    if collector.error is not None:
        raise collector.error
    calibration = calibrate_quietly(build_outcome(metric, table_of(metric)), checked, progress)
    if reason := collector.dependence():
        calibration = made_approximate(calibration, reason)
        warn(f"The guarantee is only approximate, because {reason}.")
    for message in calibration.warnings:
        warn(message)
    return dataclasses.replace(calibration, fingerprint=collector.fingerprint)
