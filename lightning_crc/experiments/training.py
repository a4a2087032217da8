"""Train a model with the callback, or calibrate an existing checkpoint."""

import shutil
import sys
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from omegaconf import DictConfig, OmegaConf

from lightning_crc import Calibration, CheckpointError, ConformalRiskControl, calibrate_model
from lightning_crc.calibration.fingerprint import has_fingerprint
from lightning_crc.experiments import models, settings
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.finished_run import FinishedRun
from lightning_crc.experiments.importing import import_class
from lightning_crc.experiments.inputs.module import SplitData
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.measuring import unit_key
from lightning_crc.storage.checkpoint import load_calibration, save_calibration
from lightning_crc.storage.files import read_checkpoint

CHECKPOINT = "model.ckpt"
_MODELS = ("MLP", "Classifier", "Segmenter")


def train(cfg: DictConfig, data: SplitData, folder: Path) -> tuple[Any, Calibration] | None:
    """Fit, then read the best checkpoint back as a user would. Processes other than the first get None."""
    if "class_path" in cfg.model or data.info.task is None:
        raise InputError("model=own and data=own are for calibrating a trained model. Set checkpoint=<file>.")
    if not data.splits["train"]:
        raise InputError("No example is left for training. Raise data.split.train, or set checkpoint=<file>.")
    if (settings.factory(cfg.model).func is models.Segmenter) == (data.info.task == "classification"):
        fix = "model=resnet18 or model=mlp" if data.info.task == "classification" else "model=unet"
        raise InputError(f"This model does not fit this data. Use {fix}, or one of the experiment= presets.")
    loss, options = settings.make_loss(cfg, data.info), settings.method_options(cfg)
    control = ConformalRiskControl(
        loss, cfg.alpha, dataloader=data.loader("calibration"), unit=unit_key(data), **options
    )
    validating = bool(data.splits["val"])
    saving = ModelCheckpoint(folder, Path(CHECKPOINT).stem, monitor="val_loss" if validating else None)
    logger = settings.factory(cfg.logger)(save_dir=folder) if "_target_" in cfg.logger else False
    extras: dict[str, Any] = {} if validating else {"limit_val_batches": 0}
    if cfg.trainer.get("enable_progress_bar") is None:
        extras["enable_progress_bar"] = sys.stdout.isatty()
    trainer: Trainer = settings.factory(cfg.trainer)(
        callbacks=[control, saving], logger=logger, default_root_dir=folder, **extras
    )
    model = settings.build(cfg.model, data.info)
    trainer.fit(model, datamodule=data)
    first = trainer.is_global_zero
    # One process tests and reports, and its metrics must not wait for the others.
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
    if not first:
        return None
    if not saving.best_model_path:
        raise InputError("Training saved no checkpoint. Let it run for one whole epoch and one validation at least.")
    model = type(model).load_from_checkpoint(saving.best_model_path, map_location="cpu", weights_only=True)
    return model.to(trainer.strategy.root_device).eval(), cast(Calibration, load_calibration(saving.best_model_path))


def calibrate_checkpoint(cfg: DictConfig, data: SplitData, folder: Path) -> tuple[Any, Calibration]:
    """Calibrate a copy of the user's checkpoint. Their own file is never written."""
    path, weights_only = existing(cfg.checkpoint), cfg.trust_checkpoint is not True
    loss = settings.make_loss(cfg, data.info)
    data.refuse_seen(_read(path, weights_only))
    model = _load_model(cfg.model, path, weights_only).to(_device(cfg)).eval()
    options: dict[str, Any] = settings.method_options(cfg) | {"progress": sys.stderr.isatty()}
    calibration = calibrate_model(
        model, data.loader("calibration"), loss, cfg.alpha, datamodule=data.hooks, unit=unit_key(data), **options
    )
    shutil.copyfile(path, folder / CHECKPOINT)
    save_calibration(calibration, folder / CHECKPOINT, weights_only=weights_only)
    data.info.notes.append(
        f"The guarantee holds only if no calibration example was used to train or choose {path}, and if the model "
        "will get its inputs prepared as they were here."
    )
    return model, calibration


def model_of_run(cfg: DictConfig, run: FinishedRun) -> Any:
    """Load a finished run's model, or give None for a run on saved predictions."""
    path, weights_only, node = run.folder / CHECKPOINT, cfg.trust_checkpoint is not True, run.config.model
    if not path.is_file():
        if str(run.data.get("_target_")).endswith(".predictions"):
            return None
        raise InputError(f"{run.folder} has no {CHECKPOINT}. Put back the one that the run wrote.")
    # A run's folder may come from elsewhere, and names in its settings would be imported.
    if weights_only and not (
        str(node.get("_target_")).removeprefix(f"{models.__name__}.") in _MODELS and "class_path" not in node
    ):
        named = node.get("class_path", node.get("_target_"))
        raise InputError(f"This run's model is of the class {named}. To import it, set trust_checkpoint=true.")
    _read(path, weights_only)
    model = _load_model(
        node if "class_path" in node else OmegaConf.create({"_target_": node._target_}), path, weights_only
    )
    if not has_fingerprint(model, run.calibration.fingerprint):
        raise InputError(f"{path} has other weights than the run's rule was measured on. Put back the run's own file.")
    return model.to(_device(cfg)).eval()


def _device(cfg: DictConfig) -> torch.device:
    return settings.factory(cfg.trainer)(
        logger=False, enable_checkpointing=False, enable_progress_bar=False
    ).strategy.root_device


def _read(path: Path, weights_only: bool) -> dict[str, Any]:
    try:
        checkpoint = read_checkpoint(path, weights_only)
    except CheckpointError as error:
        raise InputError(str(error).replace("pass `weights_only=False`", "set trust_checkpoint=true")) from error
    # Lightning calls whatever function this entry names, even in a file that holds no pickled object.
    stored = checkpoint.get("hyper_parameters")
    named = stored.get("_instantiator") if isinstance(stored, dict) else None
    if weights_only and named not in (None, "lightning.pytorch.cli.instantiate_module"):
        raise InputError(f"{path} asks to run {named!r}. If you trust the file, set trust_checkpoint=true.")
    return checkpoint


def _load_model(node: DictConfig, path: Path, weights_only: bool) -> Any:
    own = "class_path" in node
    kind = import_class(node.class_path, "model.class_path") if own else settings.factory(node).func
    if not hasattr(kind, "load_from_checkpoint"):
        raise InputError(f"{kind.__name__} is not a LightningModule. For other modules, use calibrate_model in Python.")
    arguments = settings.plain(node.init_args) if own else {}
    try:
        return kind.load_from_checkpoint(path, map_location="cpu", weights_only=weights_only, **arguments)
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} does not load as {kind.__name__}: {str(error)[:400]}\nName its class with model=own "
            "model.class_path=<module.Class>, and give arguments it did not save as +model.init_args.<name>=<value>."
        ) from error
