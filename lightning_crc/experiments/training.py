"""Get a model with its calibration, for the task ``calibrate``: by training one, or from the user's checkpoint."""

import shutil
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import cast

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from omegaconf import DictConfig

from lightning_crc import Calibration, ConformalRiskControl, calibrate_model
from lightning_crc.experiments import checkpoints, models, settings
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.finished_run import CHECKPOINT
from lightning_crc.experiments.inputs.module import SplitData
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.loss_settings import make_loss
from lightning_crc.storage.checkpoint import load_calibration, save_calibration


@dataclass(frozen=True)
class TrainedModel:
    """A model in eval mode on its device, and the calibration that the run's checkpoint holds beside its weights."""

    model: LightningModule
    calibration: Calibration


def calibrated_model(cfg: DictConfig, data: SplitData, folder: Path) -> TrainedModel | None:
    """Write the run's checkpoint to ``folder``. Under DDP, processes other than the first get None."""
    if cfg.checkpoint is None:
        return _train(cfg, data, folder)
    return _calibrate_checkpoint(cfg, data, folder)


def _train(cfg: DictConfig, data: SplitData, folder: Path) -> TrainedModel | None:
    """Fit with the callback, then read the best checkpoint back as a user would."""
    _check_trainable(cfg, data)
    loss = make_loss(cfg, data.info)
    options = settings.method_options(cfg)
    control = ConformalRiskControl(
        loss, cfg.alpha, dataloader=data.loader("calibration"), unit=data.unit_key, **options
    )
    monitor = "val_loss" if data.splits["val"] else None
    saving = ModelCheckpoint(folder, Path(CHECKPOINT).stem, monitor=monitor)
    trainer = _make_trainer(cfg, data, folder, [control, saving])
    model = settings.make_model(cfg, data.info)
    trainer.fit(model, datamodule=data)

    is_first_process = trainer.is_global_zero
    # One process tests and reports, and its metrics must not wait for the others.
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
    if not is_first_process:
        return None
    if not saving.best_model_path:
        raise InputError("Training saved no checkpoint. Let it run for one whole epoch and one validation at least.")
    model = type(model).load_from_checkpoint(saving.best_model_path, map_location="cpu", weights_only=True)
    model = model.to(trainer.strategy.root_device).eval()
    return TrainedModel(model, cast(Calibration, load_calibration(saving.best_model_path)))


def _check_trainable(cfg: DictConfig, data: SplitData) -> None:
    if "class_path" in cfg.model or data.info.task is None:
        raise InputError("model=own and data=own are for calibrating a trained model. Set checkpoint=<file>.")
    if not data.splits["train"]:
        raise InputError("No example is left for training. Raise data.split.train, or set checkpoint=<file>.")
    gives_masks = settings.target_of(cfg.model) is models.Segmenter
    needs_masks = data.info.task != "classification"
    if gives_masks != needs_masks:
        fix = "model=unet" if needs_masks else "model=resnet18 or model=mlp"
        raise InputError(f"This model does not fit this data. Use {fix}, or one of the experiment= presets.")


def _make_trainer(cfg: DictConfig, data: SplitData, folder: Path, callbacks: list[Callback]) -> Trainer:
    arguments: dict[str, object] = {"callbacks": callbacks, "default_root_dir": folder, "logger": False}
    if "_target_" in cfg.logger:
        arguments["logger"] = settings.factory(cfg.logger)(save_dir=folder)
    if not data.splits["val"]:
        arguments["limit_val_batches"] = 0
    if cfg.trainer.get("enable_progress_bar") is None:
        arguments["enable_progress_bar"] = sys.stdout.isatty()
    return settings.factory(cfg.trainer)(**arguments)


def _calibrate_checkpoint(cfg: DictConfig, data: SplitData, folder: Path) -> TrainedModel:
    """Calibrate a copy of the user's checkpoint. Their own file is never written."""
    path = existing(cfg.checkpoint)
    trusted = checkpoints.is_trusted(cfg)
    loss = make_loss(cfg, data.info)
    data.refuse_seen(checkpoints.read_safely(path, trusted=trusted))
    model = checkpoints.load_model(cfg.model, path, trusted=trusted)
    model = model.to(checkpoints.device_of(cfg)).eval()
    options = settings.method_options(cfg)
    options["progress"] = sys.stderr.isatty()
    calibration = calibrate_model(
        model, data.loader("calibration"), loss, cfg.alpha, datamodule=data.hooks, unit=data.unit_key, **options
    )
    shutil.copyfile(path, folder / CHECKPOINT)
    save_calibration(calibration, folder / CHECKPOINT, weights_only=not trusted)
    data.info.notes.append(
        f"The guarantee holds only if no calibration example was used to train or choose {path}, and if the model "
        "will get its inputs prepared as they were here."
    )
    return TrainedModel(model, calibration)
