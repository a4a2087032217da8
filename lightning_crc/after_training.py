"""Calibrating a trained model with one pass over a data loader, which no Trainer runs."""

import dataclasses
from collections.abc import Iterable

from lightning.pytorch import LightningDataModule
from torch import nn
from typing_extensions import Unpack

from lightning_crc.assumptions.base import ExampleEvidence, SplitEvidence
from lightning_crc.assumptions.comparison import compare
from lightning_crc.assumptions.registry import check_examples, check_pass, check_split
from lightning_crc.calibration.checks import Check
from lightning_crc.calibration.conditions import Precision
from lightning_crc.calibration.fingerprint import refuse_sharded
from lightning_crc.calibration.modules import add_missing_modes, fabric_precision, users_module
from lightning_crc.calibration.record import with_checks
from lightning_crc.calibration.result import Calibration
from lightning_crc.exceptions import warn
from lightning_crc.losses.base import Loss, build_outcome, describe
from lightning_crc.losses.custom import LossFunction, fresh_loss
from lightning_crc.losses.metric import ExampleMetric, check_size, table_of
from lightning_crc.measure import datamodules, fabric
from lightning_crc.measure.batches import BatchKey, BatchReader, Extract, overrides
from lightning_crc.measure.collector import Collector, Observer
from lightning_crc.measure.findings import Mismatch
from lightning_crc.measure.history import history_of, index_overlap
from lightning_crc.measure.isolation import device_of
from lightning_crc.measure.loaders import LoaderPart, check_loader, examples_in
from lightning_crc.measure.model_pass import TRANSFER_HOOKS, ModelPass, batch_preparers
from lightning_crc.measure.sharded import gather_alone
from lightning_crc.methods.calibrate import calibrate_quietly
from lightning_crc.methods.options import OptionKeywords, Options
from lightning_crc.methods.registry import method_for

_VALIDATION_LOADER = "val_dataloader"


def calibrate_model(
    model: nn.Module,
    dataloader: Iterable[object] | LightningDataModule | str,
    loss: Loss | LossFunction,
    alpha: float | None = None,
    *,
    extract: Extract | None = None,
    target: BatchKey | None = None,
    unit: BatchKey | None = None,
    weight: BatchKey | None = None,
    output: str | int | None = None,
    datamodule: LightningDataModule | None = None,
    progress: bool = True,
    **options: Unpack[OptionKeywords],
) -> Calibration:
    """Choose a threshold for a model that is already trained.

    It runs the model once over the data, in this process and on the model's own device, and leaves it as it was. The
    threshold t is then chosen as by ``calibrate``, so that E loss(t) ≤ α for a new example. A sharded model is refused.

    It gives at most one ``CalibrationWarning``, at the end, with all the result's ``warnings``. A calibration that
    fails is an error.

    Args:
        model: Its ``validation_step`` is run and watched, if it has one. Otherwise it is called on each batch. The
            scores and labels must have the shapes that ``loss`` takes, with a row for each example. It may be
            scripted, traced or exported. One that Fabric set up runs in Fabric's precision.
        dataloader: Batches from data that played no part in fitting, or the name of the method that gives them, of
            ``datamodule`` or else the model. Or a data module: its ``calibration_dataloader()``, or else, as
            "approximate", ``val_dataloader()``. Its ``setup`` is called only if the loader needs it.
        loss: A loss of this package, which is not changed, or a function of ``(preds, target, thresholds)``.
        alpha: The risk to allow.
        extract: A function of ``(model, batch, None)`` that gives ``(preds, target)``, in place of the step.
        target: The labels' key or index in a batch, or a function of the batch, where that is not plain.
        unit: The same for the id of each example's unit, such as its patient.
        weight: The same for each example's weight in [0, 1], in proportion to how much more common such an example is
            in use than in these data. The promise is then about the weighted mean, and takes the weights on trust.
        output: The key, attribute or index of the scores in the model's output, where it has several heads.
            ``predict`` and ``wrap`` follow it.
        datamodule: The data module whose batch transfer hooks to apply. If it is left out and the model's Trainer has
            one with such hooks, the guarantee is only ``"approximate"``.
        progress: Whether to show progress bars.
        options: ``method``, ``n_bootstrap``, ``delta``, ``seed``, ``beta``, ``procedure``, ``p_value``, ``algorithm``
            and ``reference``, as for ``calibrate``.

    Returns:
        The calibration, with the fingerprint of the model's weights, so that ``save_calibration`` can store it.

    Examples:
        >>> import torch
        >>> from lightning_crc import SensitivityLoss, calibrate_model
        >>> logits = torch.linspace(-4, 4, 200)
        >>> batches = [(logits, logits > -1)]
        >>> calibration = calibrate_model(torch.nn.Identity(), batches, SensitivityLoss(), 0.1, progress=False)
        >>> calibration.n, calibration.guarantee, round(calibration.threshold, 2)
        (125, 'proved', 0.37)
    """
    if not isinstance(model, nn.Module):
        raise ValueError(f"`model` must be an `nn.Module`, but it is {model!r}. For saved outputs, use `calibrate`.")
    metric = fresh_loss(loss)
    checked_options = Options(alpha=alpha, **options)
    description = describe(metric).given(units=unit is not None, weights=weight is not None)
    method_for(description, checked_options)  # A method that does not fit is refused before the long pass.
    reader = BatchReader(("preds", "target"), extract, target, unit, output, weight)

    is_validation_data = False
    source: object = dataloader
    owner: object = datamodule
    if datamodules.is_datamodule(dataloader):
        owner = dataloader
        is_validation_data = not hasattr(owner, datamodules.CALIBRATION_LOADER)
        source = _VALIDATION_LOADER if is_validation_data else datamodules.CALIBRATION_LOADER
    collector = measure_model(model, source, metric, reader, datamodule=owner, progress=progress)
    checks = _checks_of(users_module(model), collector, is_validation_data)

    calibration = calibrate_quietly(build_outcome(metric, table_of(metric)), checked_options, progress)
    calibration = with_checks(collector.origin.stamp(calibration), checks)
    warnings = (*collector.notes(), *calibration.warnings)
    if warnings:
        warn("\n".join(warnings))
    return dataclasses.replace(calibration, fingerprint=collector.fingerprint, warnings=warnings)


def _checks_of(model: nn.Module, collector: Collector, is_validation_data: bool) -> list[Check]:
    """Ask every assumption, with whatever is remembered of how the model was trained."""
    history = history_of(model)
    trained_earlier = [index_overlap(history, collector.part.batches)]
    split = SplitEvidence(trainer=None, is_validation_data=is_validation_data, trained_earlier=trained_earlier)
    checks = check_pass(collector) + check_split(split)
    examples = collector.examples.result()
    comparison = compare(examples, history, collector.reader.unit, gather_alone)
    return checks + check_examples(ExampleEvidence(examples=examples, comparison=comparison), checks)


def measure_model(
    model: nn.Module,
    dataloader: object,
    metric: ExampleMetric,
    reader: BatchReader,
    *,
    datamodule: object = None,
    progress: bool = False,
    observer: Observer | None = None,
) -> Collector:
    """Fill ``metric`` in one pass over a loader, or over the one that the method of that name gives."""
    refuse_sharded(model)
    module = users_module(model)
    add_missing_modes(module)
    plugin = fabric_precision(model)
    with fabric.outside_fabric(module, plugin, converts_output=reader.extract is not None):
        attached = datamodules.attached_trainer(module)
        with datamodules.lent_trainer(module, datamodule, fabric.trainer_precision(plugin, module)) as trainer:
            loader = _loader_of(dataloader, datamodule, module)
            if reader.unit is None:
                check_size(metric, examples_in(loader) or 0)
            collector = Collector(metric, reader, LoaderPart(loader), forward_first=True, observer=observer)
            model_pass = ModelPass(
                model=module,
                device=device_of(module),
                trainer=trainer,
                datamodule=datamodule,
                preparers=batch_preparers(module, _callbacks_of(module, attached)),
                runs_step=reader.extract is None,
                step_only_logs=True,
                progress=progress,
            )
            _run_and_replay(model_pass, collector)
    trainers_datamodule = getattr(attached, "datamodule", None)
    if datamodule is None and any(overrides(trainers_datamodule, hook) for hook in TRANSFER_HOOKS):
        collector.scores.observations.mismatch(Mismatch.HOOKS_NOT_RUN)
    share_note = fabric.share_note(loader)
    if share_note is not None:
        collector.scores.observations.note(share_note)
    collector.precision = Precision.of(model).name
    return collector


def _loader_of(dataloader: object, datamodule: object, model: nn.Module) -> Iterable[object]:
    if isinstance(dataloader, str):
        dataloader = datamodules.set_up_loader(datamodules.owner_of(dataloader, datamodule, model), dataloader)
    check_loader(dataloader)
    assert isinstance(dataloader, Iterable)
    return fabric.users_loader(dataloader)


def _run_and_replay(model_pass: ModelPass, collector: Collector) -> None:
    model_pass.run(collector)
    if collector.error is not None:
        raise collector.error
    model_pass.replay_outside_step(collector.scores)
    model_pass.replay_in_validation_mode(collector.scores)


def _callbacks_of(model: nn.Module, attached_trainer: object) -> list[object]:
    """List the callbacks of the model's Trainer, or without one those that the model configures."""
    if attached_trainer is not None:
        return list(getattr(attached_trainer, "callbacks", ()))
    configured: object = getattr(model, "configure_callbacks", list)()
    if isinstance(configured, list | tuple):
        return list(configured)
    return [configured]
