"""Calibrating a trained model with one pass over a data loader."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import nn
from typing_extensions import Unpack

from lightning_crc.calibration.fingerprint import refuse_sharded
from lightning_crc.calibration.record import made_approximate
from lightning_crc.calibration.result import Calibration
from lightning_crc.calibration.rule import autocast_precision
from lightning_crc.exceptions import warn
from lightning_crc.losses.base import Loss, build_outcome, describe
from lightning_crc.losses.custom import LossFunction, fresh_loss
from lightning_crc.losses.metric import ExampleMetric, check_size, table_of
from lightning_crc.measure import datamodules
from lightning_crc.measure.batches import BatchKey, BatchReader, Extract, overrides
from lightning_crc.measure.collector import Collector, Observer
from lightning_crc.measure.loaders import LoaderPart, check_loader, examples_in
from lightning_crc.measure.model_pass import TRANSFER_HOOKS, ModelPass, batch_preparers
from lightning_crc.methods.calibrate import calibrate_quietly
from lightning_crc.methods.options import OptionKeywords, Options
from lightning_crc.methods.registry import method_for

_PRECISIONS = {torch.float16: "16-true", torch.bfloat16: "bf16-true", torch.float64: "64-true"}


def calibrate_model(
    model: nn.Module,
    dataloader: Iterable[Any] | LightningDataModule | str,
    loss: Loss | LossFunction,
    alpha: float | None = None,
    *,
    extract: Extract | None = None,
    target: BatchKey | None = None,
    unit: BatchKey | None = None,
    datamodule: LightningDataModule | None = None,
    progress: bool = True,
    **options: Unpack[OptionKeywords],
) -> Calibration:
    """Calibrate any module after training, in this process and on the module's own device. It is left as it was.

    Args:
        model: Its ``validation_step`` is run and watched, if it has one. Otherwise it is called on each batch.
        dataloader: Batches from data that played no part in fitting, or the name of ``datamodule``'s method that gives
            them. Or a data module: its ``calibration_dataloader()``, or else, as "approximate", ``val_dataloader()``.
        loss: A loss of this package, which is not changed, or a function of ``(preds, target, thresholds)``.
        alpha: The risk to allow.
        extract: A function of ``(model, batch, None)`` that gives ``(preds, target)``, in place of the step.
        target: The labels' key or index in a batch, or a function of the batch, where that is not plain.
        unit: The same for the id of each example's unit, such as its patient.
        datamodule: The data module whose batch transfer hooks to apply.
        progress: Whether to show progress bars.
        options: The other options of ``calibrate``.

    >>> from lightning_crc import MiscoverageLoss
    >>> batches = [(torch.linspace(-1, 4, 100)[:, None] * torch.arange(2), torch.arange(100) > 9)]
    >>> calibrate_model(nn.Identity(), batches, MiscoverageLoss(), 0.3, progress=False).n
    100
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"`model` must be an `nn.Module`, but it is {model!r}. For saved outputs, use `calibrate`.")
    metric, checked = fresh_loss(loss), Options(alpha=alpha, **options)
    method_for(describe(metric) if unit is None else describe(metric).by_unit(), checked)
    reader = BatchReader(("preds", "target"), extract, target, unit)
    collector = measure_model(model, dataloader, metric, reader, datamodule=datamodule, progress=progress)
    findings = collector.findings()
    calibration = findings.stamp(calibrate_quietly(build_outcome(metric, table_of(metric)), checked, progress))
    warnings = (*findings.warnings(), *calibration.warnings)
    calibration = dataclasses.replace(calibration, fingerprint=collector.fingerprint, warnings=warnings)
    if warnings:
        warn("\n".join(warnings))
    return made_approximate(calibration, next(iter(findings.doubts))) if findings.doubts else calibration


def measure_model(
    model: nn.Module,
    dataloader: Any,
    metric: ExampleMetric,
    reader: BatchReader,
    *,
    datamodule: Any = None,
    progress: bool = False,
    observer: Observer | None = None,
) -> Collector:
    """Fill ``metric`` in one pass that no Trainer runs."""
    refuse_sharded(model)
    doubts, attached = {}, datamodules.attached_trainer(model)
    if datamodules.is_datamodule(dataloader):
        datamodule, dataloader = dataloader, datamodules.CALIBRATION_LOADER
        if not hasattr(datamodule, dataloader):
            dataloader = "val_dataloader"
            doubts["the validation set may also have steered the training of these weights"] = (
                f"Give the data module a `{datamodules.CALIBRATION_LOADER}()` of examples kept for calibration alone."
            )
    if datamodule is None and any(overrides(getattr(attached, "datamodule", None), hook) for hook in TRANSFER_HOOKS):
        doubts["the data module of the model's Trainer prepares its batches in hooks that were not run"] = (
            "Pass it as `datamodule=`."
        )
    first = next(itertools.chain(model.parameters(), model.buffers()), None)
    device = None if first is None else first.device
    with datamodules.lent_trainer(model, datamodule) as trainer:
        if isinstance(dataloader, str):
            dataloader = datamodules.set_up_loader(datamodules.owner_of(dataloader, datamodule, model), dataloader)
        check_loader(dataloader)
        check_size(metric, 0 if reader.unit is not None else examples_in(dataloader) or 0)
        collector = Collector(metric, reader, LoaderPart(dataloader), forward_first=True, observer=observer)
        own = getattr(model, "configure_callbacks", list)() if attached is None else attached.callbacks
        model_pass = ModelPass(
            model=model,
            device=device,
            trainer=trainer,
            datamodule=datamodule,
            preparers=batch_preparers(model, own if isinstance(own, list | tuple) else [own]),
            runs_step=reader.extract is None,
            step_only_logs=True,
            progress=progress,
        )
        model_pass.run(collector)
        if collector.error is not None:
            raise collector.error
        model_pass.check_repeatable(collector.finder)
        model_pass.check_validation_mode(collector.finder)
    precision = autocast_precision(device) or _PRECISIONS.get(getattr(first, "dtype", torch.float32), "32-true")
    collector.finder.findings.doubts |= doubts
    collector.finder.findings.precision = precision
    return collector
