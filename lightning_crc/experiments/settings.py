"""From a run's configuration to the objects it names."""

import difflib
import inspect
import math
from collections.abc import Callable
from typing import Any

from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.losses.base import LOSSES, describe
from lightning_crc.losses.operating_point import OperatingPointLoss
from lightning_crc.losses.segmentation import FNRLoss, SegmentationLoss

_ONLY_CONFIDENCE = "This file has only the top label's confidence, so it needs loss=selective."
_MAPS = ("binary", "multiclass", "multilabel")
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
    "study",
    "triage",
    "run",
)


def refuse_unknown_keys(cfg: DictConfig) -> None:
    """Hydra advises adding a misspelt key with ``+``, after which nothing would read it."""
    if unknown := [str(key) for key in cfg if key not in KEYS]:
        near = difflib.get_close_matches(unknown[0], KEYS, 1)
        raise InputError(f"There is no setting {unknown[0]!r}. {f'Did you mean {near[0]}?' if near else 'See --help.'}")
    if "path" in cfg.data and cfg.data.get("_target_", "").endswith((".digits", ".scenes")):
        raise InputError("data.path needs an experiment that reads files, such as experiment=predictions. See --help.")


def plain(node: DictConfig) -> Any:
    return OmegaConf.to_container(node, resolve=True, throw_on_missing=True)


def factory(node: DictConfig) -> Any:
    """Give a group's ``_target_`` with its settings bound as plain values. Its errors then reach the user unwrapped."""
    return instantiate(node, _partial_=True, _convert_="all")


def build(node: DictConfig, info: DataInfo, target: Callable | None = None, **changes: Any) -> Any:
    """Build a model or a loss. What the configuration leaves out or null, the data supplies."""
    bound = factory(node)
    target = target or bound.func
    is_mask_loss = isinstance(target, type) and issubclass(target, SegmentationLoss)
    accepted = inspect.signature(SegmentationLoss if is_mask_loss else target).parameters
    known = {name: getattr(info, name) for name in ("task", "num_classes", "ignore_index", "from_logits", "shape")}
    options = {name: value for name, value in known.items() if name in accepted and value is not None}
    given = {name: value for name, value in bound.keywords.items() if value is not None}
    if target is not bound.func:
        given = {name: value for name, value in given.items() if name in accepted}
    return target(**options | given | changes)


def make_loss(cfg: DictConfig, info: DataInfo) -> Any:
    kind = factory(cfg.loss).func
    name = getattr(kind, "name", None)
    for_maps, is_point = (
        isinstance(kind, type) and issubclass(kind, one) for one in (SegmentationLoss, OperatingPointLoss)
    )
    if info.task == "confidence" and (for_maps or is_point):
        raise InputError(_ONLY_CONFIDENCE)
    if info.task == "classification" and for_maps:
        instead = {"fnr": "sensitivity", "lesion": "sensitivity", "fdr": "precision"}.get(str(name))
        first = f"For the same promise about a classifier, set loss={instead}. " if instead else ""
        raise InputError(f"loss={name} is for masks, and this data has labels. {first}Use loss=selective to abstain.")
    if is_point:
        return build(cfg.loss, info, **_point_settings(cfg, info, str(name)))
    loss = build(cfg.loss, info)
    if info.task == "confidence" and not describe(loss).ranked:
        raise InputError(_ONLY_CONFIDENCE)
    if info.task == "classification" and info.columns == 1 and describe(loss).rule == "multiclass":
        raise InputError(f"loss={name} needs a score for each class, and this data has one. Use loss=sensitivity.")
    if info.task in _MAPS and not for_maps and not describe(loss).is_users:
        if info.columns is not None:
            raise InputError(
                f"loss={name} is for one label an example, and this data has {info.columns}. Use loss=sensitivity, "
                "specificity, precision or npv for each label, or loss=fdr or fnr for all of an example's together."
            )
        raise InputError(f"loss={name} is for labels, and this data has masks. Use loss=fdr, fnr, lesion, iou or dice.")
    return loss


def _point_settings(cfg: DictConfig, info: DataInfo, name: str) -> dict[str, Any]:
    if info.task in _MAPS and info.columns is None:
        instead = "fnr" if name in ("sensitivity", "npv") else "fdr"
        raise InputError(f"loss={name} is for a classifier, and this data has masks. Use loss={instead}.")
    width = info.columns or info.num_classes
    # Where it is not plain which of two named classes is the positive one, each gets a threshold.
    has_positive = info.reading.get("positive") is not None or tuple(map(str, info.class_names)) in ((), ("0", "1"))
    task = "binary" if width == 1 or ((width or 2) == 2 and has_positive) else "multiclass"
    task = "multilabel" if info.task in _MAPS else task
    task = cfg.loss.get("task") or task
    return {"task": task, "num_classes": cfg.loss.get("num_classes") or (None if task == "binary" else width)}


def make_misses(cfg: DictConfig, info: DataInfo) -> FNRLoss | None:
    """Give the false negative rate on the loss's own grid, from which recall follows."""
    if not isinstance(loss := make_loss(cfg, info), SegmentationLoss):
        return None
    grid = plain(cfg.loss).get("thresholds")
    # Flag-none shows which examples have anything to find.
    grid = sorted({*grid, math.inf if loss.scale else 1.0}) if isinstance(grid, list) else grid
    return build(cfg.loss, info, FNRLoss, thresholds=grid, empty="zero")


def rule_in_config(cfg: DictConfig) -> DictConfig | None:
    """Give the settings of triage's second calibration, which shares all that it can with the first."""
    if (name := OmegaConf.select(cfg, "triage.loss")) is None:
        return None
    first = factory(cfg.loss).func
    for_maps = isinstance(first, type) and issubclass(first, SegmentationLoss)
    if getattr(first, "name", None) not in ("sensitivity", "fnr", "lesion"):
        raise InputError("Triage rules out with loss=sensitivity, or for masks with loss=fnr or loss=lesion. Set one.")
    if name not in (allowed := ("fdr",) if for_maps else ("specificity", "precision")):
        raise InputError(f"With loss={first.name}, triage.loss must be {' or '.join(allowed)}, but it is {name!r}.")
    other = plain(cfg)
    other["loss"] = {key: value for key, value in other["loss"].items() if key not in ("empty", "overlap")}
    other["loss"]["_target_"], other["alpha"] = f"lightning_crc.{LOSSES[name].__name__}", cfg.triage.alpha
    if cfg.method.name in (None, "monotone"):
        other["method"] = {"name": "proved"}
    return OmegaConf.create(other)


def method_options(cfg: DictConfig) -> dict[str, Any]:
    """Give the keyword arguments of ``calibrate``."""
    options = plain(cfg.method)
    return {"method": options.pop("name"), "seed": cfg.seed, **options}
