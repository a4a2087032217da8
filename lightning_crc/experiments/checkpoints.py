"""Load a model from a checkpoint, running none of the file's code unless the user trusts it.

``training`` loads the user's checkpoint here, and the tasks that follow a finished run load its model.
"""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule
from omegaconf import DictConfig, OmegaConf

from lightning_crc import CheckpointError
from lightning_crc.calibration.fingerprint import has_fingerprint
from lightning_crc.experiments import models, settings
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.finished_run import CHECKPOINT, FinishedRun
from lightning_crc.experiments.importing import import_class
from lightning_crc.storage.files import read_checkpoint

_BUILT_IN_MODELS = ("MLP", "Classifier", "Segmenter")
_SAFE_INSTANTIATORS = (None, "lightning.pytorch.cli.instantiate_module")


def is_trusted(cfg: DictConfig) -> bool:
    """Tell whether the user lets a checkpoint run code. Only ``true`` does, and not any other value."""
    return cfg.trust_checkpoint is True


def read_safely(path: Path, *, trusted: bool) -> dict[str, Any]:
    """Read a checkpoint, and refuse an untrusted one that would run code. Call this before ``load_model``."""
    try:
        checkpoint = read_checkpoint(path, not trusted)
    except CheckpointError as error:
        raise InputError(str(error).replace("pass `weights_only=False`", "set trust_checkpoint=true")) from error
    hyperparameters = checkpoint.get("hyper_parameters")
    if not trusted and isinstance(hyperparameters, dict):
        # Lightning calls whatever function this entry names, even in a file that holds no pickled object.
        instantiator = hyperparameters.get("_instantiator")
        if instantiator not in _SAFE_INSTANTIATORS:
            raise InputError(f"{path} asks to run {instantiator!r}. If you trust the file, set trust_checkpoint=true.")
    return checkpoint


def load_model(model_cfg: DictConfig, path: Path, *, trusted: bool) -> LightningModule:
    """Load the class that the settings under ``model`` name, on the CPU."""
    if "class_path" in model_cfg:
        model_class = import_class(model_cfg.class_path, "model.class_path")
        arguments = settings.plain(model_cfg.init_args)
    else:
        model_class = settings.target_of(model_cfg)
        arguments = {}
    name = model_class.__name__
    if not hasattr(model_class, "load_from_checkpoint"):
        raise InputError(f"{name} is not a LightningModule. For other modules, use calibrate_model in Python.")
    try:
        return model_class.load_from_checkpoint(path, map_location="cpu", weights_only=not trusted, **arguments)
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"{path} does not load as {name}: {str(error)[:400]}\nName its class with model=own "
            "model.class_path=<module.Class>, and give arguments it did not save as +model.init_args.<name>=<value>."
        ) from error


def model_of_run(cfg: DictConfig, run: FinishedRun) -> LightningModule | None:
    """Load a finished run's model, in eval mode on the device of ``cfg``. A run on saved predictions has none."""
    path = run.folder / CHECKPOINT
    if not path.is_file():
        if str(run.data.get("_target_")).endswith(".predictions"):
            return None
        raise InputError(f"{run.folder} has no {CHECKPOINT}. Put back the one that the run wrote.")
    trusted = is_trusted(cfg)
    model_cfg = run.config.model
    # A run's folder may come from elsewhere, and names in its settings would be imported.
    if not trusted and not _is_built_in(model_cfg):
        class_path = model_cfg.get("class_path", model_cfg.get("_target_"))
        raise InputError(f"This run's model is of the class {class_path}. To import it, set trust_checkpoint=true.")
    read_safely(path, trusted=trusted)
    if "class_path" not in model_cfg:
        # The checkpoint holds the other settings, in which Hydra would call any nested `_target_`.
        model_cfg = OmegaConf.create({"_target_": model_cfg._target_})
    model = load_model(model_cfg, path, trusted=trusted)
    if not has_fingerprint(model, run.calibration.fingerprint):
        raise InputError(f"{path} has other weights than the run's rule was measured on. Put back the run's own file.")
    return model.to(device_of(cfg)).eval()


def _is_built_in(model_cfg: DictConfig) -> bool:
    class_name = str(model_cfg.get("_target_")).removeprefix(f"{models.__name__}.")
    return class_name in _BUILT_IN_MODELS and "class_path" not in model_cfg


def device_of(cfg: DictConfig) -> torch.device:
    """Give the device that the settings under ``trainer`` choose."""
    trainer = settings.factory(cfg.trainer)(logger=False, enable_checkpointing=False, enable_progress_bar=False)
    return trainer.strategy.root_device
