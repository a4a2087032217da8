"""From a run's configuration to the objects it names."""

import difflib
import inspect
from collections.abc import Callable
from typing import Any

from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from lightning_crc.experiments.data.module import DataInfo
from lightning_crc.experiments.errors import InputError
from lightning_crc.losses.base import describe
from lightning_crc.losses.segmentation import FNRLoss, SegmentationLoss

_ONLY_CONFIDENCE = "This file has only the top label's confidence, so it needs loss=selective."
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
)


def refuse_unknown_keys(cfg: DictConfig) -> None:
    """Hydra advises adding a misspelt key with ``+``, after which nothing would read it."""
    if unknown := [str(key) for key in cfg if key not in KEYS]:
        near = difflib.get_close_matches(unknown[0], KEYS, 1)
        raise InputError(f"There is no setting {unknown[0]!r}. {f'Did you mean {near[0]}?' if near else 'See --help.'}")
    if "path" in cfg.data and cfg.data._target_.endswith((".digits", ".scenes")):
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
    accepted = inspect.signature(target).parameters
    known = {name: getattr(info, name) for name in ("task", "num_classes", "ignore_index", "from_logits", "shape")}
    options = {name: value for name, value in known.items() if name in accepted and value is not None}
    return target(**options | {name: value for name, value in bound.keywords.items() if value is not None} | changes)


def make_loss(cfg: DictConfig, info: DataInfo) -> Any:
    kind = factory(cfg.loss).func
    name, for_maps = getattr(kind, "name", None), isinstance(kind, type) and issubclass(kind, SegmentationLoss)
    if info.task == "classification" and for_maps:
        raise InputError(f"loss={name} is for masks, and this data has labels. Use loss=selective or loss=miscoverage.")
    if info.task == "confidence" and for_maps:
        raise InputError(_ONLY_CONFIDENCE)
    loss = build(cfg.loss, info)
    if info.task == "confidence" and not describe(loss).ranked:
        raise InputError(_ONLY_CONFIDENCE)
    if info.task in ("binary", "multiclass", "multilabel") and not for_maps and not describe(loss).is_users:
        raise InputError(f"loss={name} is for labels, and this data has masks. Use loss=fdr, fnr, iou or dice.")
    return loss


def make_misses(cfg: DictConfig, info: DataInfo) -> FNRLoss | None:
    """Give the false negative rate on the loss's own grid, from which recall follows."""
    if not isinstance(make_loss(cfg, info), SegmentationLoss):
        return None
    grid = plain(cfg.loss).get("thresholds")
    # Flag-none shows which examples have anything to find.
    return build(cfg.loss, info, FNRLoss, thresholds=sorted({*grid, 1.0}) if isinstance(grid, list) else grid)


def method_options(cfg: DictConfig) -> dict[str, Any]:
    """Give the keyword arguments of ``calibrate``."""
    options = plain(cfg.method)
    return {"method": options.pop("name"), "seed": cfg.seed, **options}
