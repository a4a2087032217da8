"""From the settings under ``loss`` to a loss that fits the data, or to an error that names one which does.

``training`` and ``measuring`` build their losses here. What the settings leave out or null, the data supplies.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from lightning_crc.experiments import settings
from lightning_crc.experiments.datasets.saved_boxes import are_coco_files
from lightning_crc.experiments.errors import InputError, some
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.tabular.cells import label_key
from lightning_crc.losses.base import LOSSES, Loss, describe
from lightning_crc.losses.description import Description
from lightning_crc.losses.detection import MaskOrBoxLoss
from lightning_crc.losses.operating_point import OperatingPointLoss
from lightning_crc.losses.segmentation import FNRLoss, SegmentationLoss

_ONLY_CONFIDENCE = "This file has only the top label's confidence, so it needs loss=selective."
_CLASSIFIERS_COUNTERPART = {"fnr": "sensitivity", "lesion": "sensitivity", "fdr": "precision"}
_WEIGHTED_COUNTERPART = {"precision": "specificity", "npv": "sensitivity"}
_PREVALENCE_FOR_WEIGHTS = "If the weights only make positives rarer or more common, set loss.prevalence in their place."
_RULE_OUT_LOSSES = ("sensitivity", "fnr", "lesion")
_RULE_OUT_ONLY_SETTINGS = ("empty", "overlap")
_BOX_SETTINGS = ("thresholds", "per_class", "classes", "scale", "empty", "iou_threshold")


def choose_default_loss(cfg: DictConfig) -> None:
    """Put the loss that suits the data in the place of ``loss=default``, so that ``config.yaml`` names it."""
    if cfg.loss.get("_target_") is not None:
        return
    if are_coco_files(cfg.data.get("path"), cfg.data.get("labels"), cfg.data.get("target")):
        cfg.loss._target_ = "lightning_crc.FDRLoss"
        return
    cfg.loss._target_ = "lightning_crc.SelectiveLoss"
    with open_dict(cfg.loss):
        for key in _BOX_SETTINGS:
            if cfg.loss.pop(key, None) is not None:
                raise InputError(f"This data's default, loss=selective, has no loss.{key}. Set loss= to one that has.")


def loss_name(cfg: DictConfig) -> str:
    """Give the loss's name as in ``loss=fdr``."""
    return str(getattr(settings.target_of(cfg.loss), "name", None))


def make_loss(cfg: DictConfig, info: DataInfo) -> Loss:
    """Build an empty loss for this data."""
    target = settings.target_of(cfg.loss)
    name = loss_name(cfg)
    given = settings.given_arguments(cfg.loss)
    if name == "sensitivity" and OmegaConf.select(cfg, "triage.loss") == "precision":
        given.pop("prevalence", None)  # It is the rule-in's.
    if info.task == "detection":
        if not _is_subclass(target, MaskOrBoxLoss):
            raise InputError(f"loss={name} is not for a detector's boxes. Use loss=fdr, fnr or dice.")
        return target(**_box_arguments(given, info))
    if _is_subclass(target, SegmentationLoss):
        _check_mask_loss(name, info)
        # The subclasses pass their keywords on, so it is the base that lists them.
        return target(**settings.arguments_from_data(info, SegmentationLoss) | given)
    arguments = settings.arguments_from_data(info, target) | given
    if _is_subclass(target, OperatingPointLoss):
        _check_operating_point(name, info)
        _check_weights(name, info)
        point = target(**arguments | _operating_point_arguments(cfg, info))
        _check_prevalence(point, info)
        return point
    loss = target(**arguments)
    _check_other_loss(name, describe(loss), info)
    return loss


def _is_subclass(target: Callable, base: type) -> bool:
    """A ``_target_`` may also be a function."""
    return isinstance(target, type) and issubclass(target, base)


def _box_arguments(given: dict[str, Any], info: DataInfo) -> dict[str, Any]:
    """All of a detector's classes are counted together, unless each is to have its own threshold."""
    arguments = given | {"task": "detection", "box_format": "xywh"}
    if "box_format" in given:
        raise InputError("The files' formats are data.box_format and data.labels_box_format. Leave the loss's out.")
    if arguments.pop("per_class", False):
        arguments.update(per_class=given["per_class"], num_classes=len(info.class_names))
    if "classes" in given:
        if "num_classes" not in arguments:
            raise InputError("For boxes, loss.classes chooses those that get a threshold. Add loss.per_class=true.")
        arguments["classes"] = _class_places(given["classes"], info)
    return arguments


def _class_places(classes: object, info: DataInfo) -> list[int]:
    """Only names are taken, since a number could be a category's id as well as its place."""
    names = [str(name) for name in classes] if isinstance(classes, list) else [str(classes)]
    unknown = [name for name in names if name not in info.class_names]
    if unknown:
        raise InputError(
            f"For boxes, loss.classes must list names of categories, but it has {some(unknown)}. Choose from "
            f"{some(info.class_names, 100)}."
        )
    return [place for place, name in enumerate(info.class_names) if name in names]


def _check_mask_loss(name: str, info: DataInfo) -> None:
    if info.task == "confidence":
        raise InputError(_ONLY_CONFIDENCE)
    if info.task == "classification":
        advice = "Use loss=selective to abstain."
        if name in _CLASSIFIERS_COUNTERPART:
            advice = f"For the same promise about a classifier, set loss={_CLASSIFIERS_COUNTERPART[name]}. {advice}"
        raise InputError(f"loss={name} is for masks, and this data has labels. {advice}")


def _check_operating_point(name: str, info: DataInfo) -> None:
    if info.task == "confidence":
        raise InputError(_ONLY_CONFIDENCE)
    if info.has_many_items and info.columns is None:
        instead = "fnr" if name in ("sensitivity", "npv") else "fdr"
        raise InputError(f"loss={name} is for a classifier, and this data has masks. Use loss={instead}.")


def _check_weights(name: str, info: DataInfo) -> None:
    if info.has_weights and name in _WEIGHTED_COUNTERPART:
        raise InputError(
            f"loss={name} takes no data.weight, since its proofs need examples that count alike. Set "
            f"loss={_WEIGHTED_COUNTERPART[name]}. {_PREVALENCE_FOR_WEIGHTS}"
        )


def _check_prevalence(loss: OperatingPointLoss, info: DataInfo) -> None:
    """Refuse one number for two classes that each get a threshold, since it can be right for only one of them."""
    controls_both_of_two = loss.task == "multiclass" and loss.num_classes == 2 and len(loss.classes or (0, 1)) == 2
    if controls_both_of_two and isinstance(loss.prevalence, float):
        raise InputError(
            f"It is not plain which class has loss.prevalence={loss.prevalence:g}. Set data.positive to it, or list "
            f"a prevalence for each class, in this order: {some(info.class_names or (0, 1))}."
        )


def _check_other_loss(name: str, loss: Description, info: DataInfo) -> None:
    if info.task == "confidence" and not loss.ranked:
        raise InputError(_ONLY_CONFIDENCE)
    if info.task == "classification" and info.columns == 1 and loss.rule == "multiclass":
        raise InputError(f"loss={name} needs a score for each class, and this data has one. Use loss=sensitivity.")
    if loss.is_users or not info.has_many_items:
        return
    if info.columns is None:
        raise InputError(f"loss={name} is for labels, and this data has masks. Use loss=fdr, fnr, lesion, iou or dice.")
    raise InputError(
        f"loss={name} is for one label an example, and this data has {info.columns}. Use loss=sensitivity, "
        "specificity, precision or npv for each label, or loss=fdr or fnr for all of an example's together."
    )


def _operating_point_arguments(cfg: DictConfig, info: DataInfo) -> dict[str, object]:
    n_scores = info.columns or info.num_classes
    task = cfg.loss.get("task") or _operating_point_task(info, n_scores)
    num_classes = None if task == "binary" else n_scores
    return {"task": task, "num_classes": cfg.loss.get("num_classes") or num_classes}


def _operating_point_task(info: DataInfo, n_scores: int | None) -> str:
    if info.has_many_items:
        return "multilabel"
    if n_scores == 1:
        return "binary"
    if n_scores and n_scores != 2:
        return "multiclass"
    # Where it is not plain which of two named classes is the positive one, each gets a threshold.
    are_numbered = tuple(label_key(str(name)) for name in info.class_names) in ((), ("0", "1"))
    if are_numbered or info.reading.get("positive") is not None:
        return "binary"
    return "multiclass"


def make_misses(cfg: DictConfig, info: DataInfo) -> FNRLoss | None:
    """For a loss of masks or boxes, give the false negative rate on the same grid, from which recall follows."""
    loss = make_loss(cfg, info)
    if not isinstance(loss, SegmentationLoss):
        return None
    thresholds = settings.plain(cfg.loss).get("thresholds")
    if isinstance(thresholds, list):
        # Flagging nothing shows which examples have anything to find.
        flag_nothing = math.inf if loss.scale else 1.0
        thresholds = sorted({*thresholds, flag_nothing})
    given = settings.given_arguments(cfg.loss)
    if info.task == "detection":
        arguments = _box_arguments(given, info)
    else:
        if settings.target_of(cfg.loss) is not FNRLoss:
            shared = inspect.signature(SegmentationLoss).parameters
            given = {name: value for name, value in given.items() if name in shared}
        arguments = settings.arguments_from_data(info, SegmentationLoss) | given
    arguments.update(thresholds=thresholds, empty="zero")
    return FNRLoss(**arguments)


def rule_in_config(cfg: DictConfig, info: DataInfo) -> DictConfig | None:
    """Give the settings of triage's second rule, which shares all that it can with the first. None without triage."""
    rule_in_name = OmegaConf.select(cfg, "triage.loss")
    if rule_in_name is None:
        return None
    if info.task == "detection":
        raise InputError("Triage is not for a detector's boxes. Leave triage.loss out, and run once for each loss.")
    _check_triage_losses(cfg, rule_in_name)
    rule_in = settings.plain(cfg)
    for key in _RULE_OUT_ONLY_SETTINGS:
        rule_in["loss"].pop(key, None)
    rule_in["loss"]["_target_"] = f"lightning_crc.{LOSSES[rule_in_name].__name__}"
    rule_in["alpha"] = cfg.triage.alpha
    if cfg.method.name in (None, "monotone"):
        rule_in["method"] = {"name": "proved"}
    return OmegaConf.create(rule_in)


def _check_triage_losses(cfg: DictConfig, rule_in_name: str) -> None:
    rule_out_name = loss_name(cfg)
    if rule_out_name not in _RULE_OUT_LOSSES:
        raise InputError("Triage rules out with loss=sensitivity, or for masks with loss=fnr or loss=lesion. Set one.")
    is_for_masks = _is_subclass(settings.target_of(cfg.loss), SegmentationLoss)
    allowed = ["fdr"] if is_for_masks else ["specificity", "precision"]
    if rule_in_name not in allowed:
        raise InputError(
            f"With loss={rule_out_name}, triage.loss must be {' or '.join(allowed)}, but it is {rule_in_name!r}."
        )
    if rule_in_name == "precision" and cfg.data.get("weight") is not None:
        raise InputError(
            f"triage.loss=precision takes no data.weight. Set triage.loss=specificity. {_PREVALENCE_FOR_WEIGHTS}"
        )
