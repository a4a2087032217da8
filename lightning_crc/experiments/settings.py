"""From a run's configuration to the objects that it names. The tasks call it; ``loss_settings`` builds the losses."""

import difflib
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from hydra.utils import instantiate
from lightning.pytorch import LightningModule
from omegaconf import DictConfig, OmegaConf

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs.module import DataInfo

KEYS = (
    "alpha",
    "seed",
    "checkpoint",
    "trust_checkpoint",
    "data",
    "model",
    "loss",
    "method",
    "trainer",
    "logger",
    "triage",
)
"""The top-level settings of ``config.yaml``, which every task accepts."""

_SUPPLIED_BY_DATA = ("task", "num_classes", "ignore_index", "from_logits", "shape")


def check(cfg: DictConfig, task_keys: Sequence[str]) -> None:
    """Refuse settings that nothing would read, those that have no value, and a seed that NumPy would refuse."""
    _refuse_unknown_keys(cfg, [*KEYS, *task_keys])
    if "path" in cfg.data and cfg.data.get("_target_", "").endswith((".digits", ".scenes")):
        raise InputError("data.path needs an experiment that reads files, such as experiment=predictions. See --help.")
    _refuse_unread_weights(cfg.data)
    missing = [f"{key}=<value>" for key in sorted(OmegaConf.missing_keys(cfg))]
    if missing:
        raise InputError(f"This run needs {' '.join(missing)}.")
    if not isinstance(cfg.seed, int) or not 0 <= cfg.seed < 2**32:
        raise InputError(f"seed must be a whole number from 0 to {2**32 - 1}, but it is {cfg.seed!r}.")


def _refuse_unknown_keys(cfg: DictConfig, known: Sequence[str]) -> None:
    """Hydra advises adding a misspelt key with ``+``, after which nothing would read it."""
    for key in map(str, cfg):
        if key in known:
            continue
        similar = difflib.get_close_matches(key, known, 1)
        advice = f"Did you mean {similar[0]}?" if similar else "See --help."
        raise InputError(f"There is no setting {key!r}. {advice}")


def _refuse_unread_weights(data: DictConfig) -> None:
    """Of the package's own sources, only saved predictions have weights. ``experiment=apply`` names no source."""
    source = data.get("_target_", "lightning_crc.")
    if data.get("weight") is not None and source.startswith("lightning_crc.") and not source.endswith(".predictions"):
        raise InputError(
            "This data cannot have weights: data.weight names a column of saved predictions, for calibrating a "
            "threshold. Leave it out, or save the model's outputs with the weights and use experiment=predictions."
        )


def is_debiasing(cfg: DictConfig) -> bool:
    """Tell whether a run fits group offsets, and not a threshold."""
    return cfg.method.name == "debias"


def plain(node: DictConfig) -> Any:
    """Give a group of settings as dicts and lists, with its interpolations resolved."""
    return OmegaConf.to_container(node, resolve=True, throw_on_missing=True)


def factory(node: DictConfig) -> partial:
    """Give a group's ``_target_`` with its settings bound as plain values. Its errors then reach the user unwrapped."""
    return instantiate(node, _partial_=True, _convert_="all")


def target_of(node: DictConfig) -> Callable:
    """Give the class or function that a group's ``_target_`` names."""
    return factory(node).func


def given_arguments(node: DictConfig) -> dict[str, Any]:
    """Give a group's settings, less those that are null."""
    return {name: value for name, value in factory(node).keywords.items() if value is not None}


def arguments_from_data(info: DataInfo, target: Callable) -> dict[str, Any]:
    """Give what the data says about the arguments that ``target`` takes, such as ``num_classes``."""
    accepted = inspect.signature(target).parameters
    known = {name: getattr(info, name) for name in _SUPPLIED_BY_DATA if name in accepted}
    return {name: value for name, value in known.items() if value is not None}


def make_model(cfg: DictConfig, info: DataInfo) -> LightningModule:
    """Build the model to train. What the configuration leaves out or null, the data supplies."""
    model_class = target_of(cfg.model)
    return model_class(**arguments_from_data(info, model_class) | given_arguments(cfg.model))


def method_options(cfg: DictConfig) -> dict[str, Any]:
    """Give the keyword arguments of ``calibrate``."""
    options = plain(cfg.method)
    method = options.pop("name")
    return {"method": method, "seed": cfg.seed, **options}


def debias_options(cfg: DictConfig) -> dict[str, Any]:
    """Give the keyword arguments of ``debias``."""
    options = method_options(cfg)
    del options["method"]
    return options
