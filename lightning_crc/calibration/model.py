"""Calibrating a trained model with one pass over a data loader."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import nn
from tqdm.auto import tqdm

from lightning_crc.calibration.batches import BatchReader, Extract, overrides
from lightning_crc.calibration.calibrate import calibrate_quietly
from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.calibration.isolation import evaluating, keep_generators
from lightning_crc.calibration.options import Options
from lightning_crc.calibration.result import Calibration
from lightning_crc.calibration.sampling import check_loader, dependence, examples_in
from lightning_crc.calibration.sources import outcome_of
from lightning_crc.exceptions import warn
from lightning_crc.losses.custom import fresh_loss


def calibrate_model(
    model: nn.Module,
    dataloader: Iterable[Any],
    loss: Any,
    alpha: float | None = None,
    *,
    extract: Extract | None = None,
    progress: bool = True,
    **options: Any,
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

    >>> from lightning_crc import MiscoverageLoss
    >>> batches = [(torch.linspace(-1, 4, 100)[:, None] * torch.arange(2), torch.arange(100) > 9)]
    >>> calibrate_model(nn.Identity(), batches, MiscoverageLoss(), 0.3, progress=False).n
    100
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"`model` must be an `nn.Module`, but it is {model!r}. For saved outputs, use `calibrate`.")
    check_loader(dataloader)
    metric, reader = fresh_loss(loss), BatchReader(("preds", "target"), extract)
    resolved = Options(alpha=alpha, **options).resolve(metric._origin())
    metric._check_size(examples_in(dataloader) or 0)
    metric.sync_on_compute = False
    first = next(itertools.chain(model.parameters(), model.buffers()), None)
    weights, batches = fingerprint(model.state_dict()), 0
    with keep_generators(dataloader), evaluating(model):
        for batch in tqdm(dataloader, desc="Calibrating", unit="batch", leave=False, disable=not progress):
            metric.update(*reader.read(model, _transfer(model, batch, None if first is None else first.device), None))
            batches += 1
    calibration = calibrate_quietly(outcome_of(metric), resolved, progress)
    if reason := dependence(dataloader, metric._seen, batches):
        calibration = calibration._made_approximate(reason)
        warn(f"The guarantee is only approximate, because {reason}.")
    for message in calibration.warnings:
        warn(message)
    return dataclasses.replace(calibration, fingerprint=weights)


def _transfer(model: Any, batch: Any, device: torch.device | None) -> Any:
    try:
        if overrides(model, "on_before_batch_transfer"):
            batch = model.on_before_batch_transfer(batch, 0)
        if device is not None and overrides(model, "transfer_batch_to_device"):
            batch = model.transfer_batch_to_device(batch, device, 0)
        elif device is not None:
            batch = move_data_to_device(batch, device)
        return model.on_after_batch_transfer(batch, 0) if overrides(model, "on_after_batch_transfer") else batch
    except (RuntimeError, AttributeError) as error:
        raise ValueError(
            f"Preparing a batch failed ({error}). If the model's batch transfer hooks need a Trainer, calibrate with "
            "`trainer.validate` and the callback."
        ) from error
