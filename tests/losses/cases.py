"""Every loss with a batch that suits it, for the tests that all losses must pass."""

import torch

from lightning_crc import (
    CustomLoss,
    DiceLoss,
    FDRLoss,
    FNRLoss,
    IoULoss,
    LesionLoss,
    MiscoverageLoss,
    NPVLoss,
    PrecisionLoss,
    SelectiveLoss,
    SensitivityLoss,
    SpecificityLoss,
)


def false_alarm_share(preds, target, thresholds):
    return ((preds[..., None] > thresholds) & (target[..., None] == 0)).flatten(1, -2).double().mean(1)


def masks(n):
    target = torch.randint(2, (n, 1, 4, 5))
    return torch.randn(n, 1, 4, 5) * 1.5 + 3 * target - 1.5, target


def label_maps(n):
    target = torch.randint(3, (n, 4, 5))
    return torch.randn(n, 3, 4, 5) + 2 * torch.nn.functional.one_hot(target, 3).movedim(-1, 1), target


def mask_stacks(n):
    preds, target = label_maps(n)
    return preds, torch.nn.functional.one_hot(target, 3).movedim(-1, 1)


def labels(n):
    preds, target = label_maps(n)
    return preds[:, :, 0, 0], target[:, 0, 0]


def label_sets(n):
    target = torch.randint(2, (n, 3))
    return torch.randn(n, 3) * 1.5 + 3 * target - 1.5, target


def two_classes(n):
    preds, target = masks(n)
    return preds[:, 0, 0, 0], target[:, 0, 0, 0]


CASES = {
    "fdr": (FDRLoss, masks),
    "fdr-even": (lambda **kw: FDRLoss(thresholds=101, **kw), masks),
    "fdr-listed": (lambda **kw: FDRLoss(thresholds=[0.1, 0.5, 0.7, 0.9], ignore_index=255, **kw), masks),
    "fnr": (FNRLoss, masks),
    "iou": (IoULoss, masks),
    "dice-multilabel": (lambda **kw: DiceLoss("multilabel", num_classes=3, **kw), mask_stacks),
    "fdr-multiclass": (lambda **kw: FDRLoss("multiclass", num_classes=3, ignore_index=-1, **kw), label_maps),
    "fnr-class-mean": (lambda **kw: FNRLoss("multiclass", num_classes=3, per_class=False, **kw), label_maps),
    "selective": (SelectiveLoss, labels),
    "selective-binary": (SelectiveLoss, two_classes),
    "miscoverage": (MiscoverageLoss, labels),
    "custom": (lambda **kw: CustomLoss(false_alarm_share, **kw), masks),
    "lesion": (LesionLoss, masks),
    "sensitivity": (SensitivityLoss, two_classes),
    "specificity-multilabel": (lambda **kw: SpecificityLoss("multilabel", ignore_index=255, **kw), label_sets),
    "precision-multiclass": (lambda **kw: PrecisionLoss("multiclass", ignore_index=-1, **kw), labels),
    "npv": (NPVLoss, two_classes),
}


def values(outcome):
    if hasattr(outcome, "scores"):
        return torch.cat([outcome.scores, outcome.labels], 1)
    return outcome.losses if hasattr(outcome, "losses") else torch.stack([outcome.confidence, outcome.correct], 1)


def probabilities(name, preds):
    return preds.softmax(1) if CASES[name][1] in (labels, label_maps) else preds.sigmoid()
