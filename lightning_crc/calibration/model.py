"""Calibrating a trained model with one pass over a data loader."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.seed import isolate_rng
from torch import nn
from tqdm.auto import tqdm

from lightning_crc.calibration.batches import BatchReader, Extract
from lightning_crc.calibration.calibrate import calibrate_quietly
from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.calibration.options import Options
from lightning_crc.calibration.result import Calibration
from lightning_crc.calibration.sources import outcome_of
from lightning_crc.exceptions import warn
from lightning_crc.losses.custom import fresh_loss


def keep_random_state() -> Any:
    """Restore the global random states on leaving, without starting CUDA in a process that does not use it."""
    return isolate_rng(include_cuda=torch.cuda.is_initialized())


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    """Put a model in eval mode, and afterwards restore each submodule's mode, its buffers and the random state."""
    modes = [(module, module.training) for module in model.modules()]
    buffers = {name: buffer.clone() for name, buffer in model.named_buffers()}
    try:
        with keep_random_state(), torch.no_grad():
            model.eval()
            yield
    finally:
        for module, training in modes:
            module.training = training
        load_buffers(model, buffers)


def load_buffers(model: nn.Module, buffers: dict[str, torch.Tensor]) -> None:
    with torch.inference_mode():  # A buffer made during validation can be written in no other mode.
        for name, buffer in model.named_buffers():
            wanted = buffers.get(name, buffer).to(buffer.device)
            if wanted.shape == buffer.shape and (buffer.is_sparse or not torch.equal(wanted, buffer)):
                buffer.copy_(wanted)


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
        model: Called on the inputs of each batch.
        dataloader: Gives ``(x, y)`` batches or dicts with the usual keys, from data that played no part in fitting.
        loss: A loss of this package, which is not changed, or a function of ``(preds, target, thresholds)``.
        alpha: The risk to allow.
        extract: For other batches, a function of ``(model, batch, None)`` that gives ``(preds, target)``.
        progress: Whether to show progress bars.
        options: The other options of ``calibrate``.

    >>> from lightning_crc import MiscoverageLoss
    >>> batches = [(torch.linspace(-4, 4, 200).reshape(100, 2) * torch.arange(2), torch.ones(100))]
    >>> calibrate_model(nn.Identity(), batches, MiscoverageLoss(), 0.1, progress=False).n
    100
    """
    metric, reader = fresh_loss(loss), BatchReader(("preds", "target"), extract)
    resolved = Options(alpha=alpha, **options).resolve(metric._origin())
    metric._check_size(dataset_size(dataloader))
    metric.sync_on_compute = False
    first = next(itertools.chain(model.parameters(), model.buffers()), None)
    weights = fingerprint(model.state_dict())
    with evaluating(model):
        for batch in tqdm(dataloader, desc="Calibrating", unit="batch", leave=False, disable=not progress):
            batch = batch if first is None else move_data_to_device(batch, first.device)
            metric.update(*reader.read(model, batch, None))
    calibration = calibrate_quietly(outcome_of(metric), resolved, progress)
    for message in calibration.warnings:
        warn(message)
    return dataclasses.replace(calibration, fingerprint=weights)


def dataset_size(dataloader: Any) -> int:
    """Give the number of examples that a loader will yield, or 0 where that is not known in advance."""
    try:
        return min(len(dataloader.dataset), len(dataloader) * (dataloader.batch_size or len(dataloader.dataset)))
    except (AttributeError, TypeError, NotImplementedError):
        return 0
