"""The seeded inputs and calls behind ``tests/fixtures/release_2``, shared by its writer and its tests.

The stored pickles name the classes and functions here, so they must keep their names and stay in this module.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, RandomSampler, TensorDataset

import lightning_crc as crc
from tests.release import cases as first
from tests.release.cases import CALIBRATION, FAST, HELD_OUT
from tests.release.format_2 import Echo

TRAINING, OWN_SPLIT = 2, 3  # Seeds.
ALPHA = 0.15


def patients(seed, n):
    """Give ids for n examples, two or three to a unit. The units of neighbouring seeds overlap in part."""
    count = max(1, 2 * n // 5)
    return [f"patient {seed * count // 2 + index % count}" for index in range(n)]


# Each of these turns outputs and labels into those of another layout.


def unchanged(preds, target):
    return preds, target


def first_pixel(preds, target):
    return preds[..., 0, 0], target[..., 0, 0]


def two_columns(preds, target):
    return torch.stack([-preds / 2, preds / 2], 1), target


def classes_last(preds, target):
    return preds.movedim(1, -1), target


def one_hot(preds, target):
    return preds, nn.functional.one_hot(target).movedim(-1, 1)


def intensities(preds, target):
    return 100 + 16 * preds, target


def volumes(preds, target):
    return preds.reshape(-1, 2, 2, 4), target.reshape(-1, 2, 2, 4)


def some_empty(preds, target):
    target = target.clone()
    target[::3] = 0
    return preds, target


def ragged(preds, target):
    return [[mask[: 2 + index % 3] for index, mask in enumerate(masks)] for masks in (preds, target)]


def half_precision(preds, target):
    return preds.bfloat16(), target


@dataclass(frozen=True)
class Source:
    """A loss with its examples: those of a layout of the first release's ``examples``, after ``arrange``."""

    kind: object
    layout: str
    arguments: dict = field(default_factory=dict)
    arrange: object = unchanged
    n: int = 200
    units: bool = False

    def new(self):
        return self.kind(**self.arguments)

    def examples(self, seed):
        shared = {key: self.arguments[key] for key in ("from_logits", "ignore_index") if key in self.arguments}
        return self.arrange(*first.examples(self.layout, seed, self.n, **shared))

    def ids(self, seed):
        return patients(seed, self.n) if self.units else None

    def update(self, loss, seed):
        loss.update(*self.examples(seed), unit=self.ids(seed))
        return loss

    def __call__(self, seed=CALIBRATION):
        return self.update(self.new(), seed)

    def outputs(self):
        return self.examples(HELD_OUT)[0]


MULTICLASS = {"task": "multiclass", "num_classes": 3}
MULTILABEL = {"task": "multilabel", "num_classes": 3}
RAW = {"scale": "raw", "thresholds": list(range(20, 200, 4))}
PROBABILITY = {"from_logits": False}
COARSE = {"thresholds": 41}


def _mask_sources(name, kind):
    return {
        name: Source(kind, "binary"),
        f"{name}_probability": Source(kind, "binary", PROBABILITY | COARSE | {"ignore_index": 255}),
        f"{name}_raw": Source(kind, "binary", RAW, intensities),
        f"{name}_classes": Source(kind, "multiclass", MULTICLASS | COARSE | {"classes": [1, 2]}),
        f"{name}_labels": Source(kind, "multilabel", MULTILABEL | COARSE | {"ignore_index": -1}),
    }


def _point_sources(name, kind):
    return {
        name: Source(kind, "two classes", n=600),
        f"{name}_probability": Source(kind, "two classes", PROBABILITY | {"ignore_index": -1}, n=600),
        f"{name}_raw": Source(kind, "two classes", {"scale": "raw"}, intensities, n=600),
        f"{name}_classes": Source(kind, "classes", MULTICLASS | {"classes": [0, 2]}, n=600),
        f"{name}_labels": Source(kind, "multilabel", MULTILABEL | {"ignore_index": -1}, first_pixel, n=600),
    }


_custom = partial(crc.CustomLoss, first.flagged_background)

_BY_EXAMPLE = {
    **_mask_sources("fdr", crc.FDRLoss),
    **_mask_sources("fnr", crc.FNRLoss),
    **_mask_sources("lesion", partial(crc.LesionLoss, overlap=0.5)),
    **_mask_sources("iou", crc.IoULoss),
    **_mask_sources("dice", crc.DiceLoss),
    **_point_sources("sensitivity", crc.SensitivityLoss),
    **_point_sources("specificity", crc.SpecificityLoss),
    **_point_sources("precision", crc.PrecisionLoss),
    **_point_sources("npv", crc.NPVLoss),
    "fdr_few": Source(crc.FDRLoss, "binary", COARSE, n=4),
    "fdr_ragged": Source(crc.FDRLoss, "binary", COARSE, ragged),
    "fdr_half": Source(crc.FDRLoss, "binary", arrange=half_precision),
    "fdr_last": Source(crc.FDRLoss, "multiclass", MULTICLASS | COARSE | {"class_dim": -1}, classes_last),
    "fdr_mean": Source(crc.FDRLoss, "multiclass", MULTICLASS | {"per_class": False, "classes": [1, 2]}),
    "fnr_skip": Source(crc.FNRLoss, "binary", {"empty": "skip"}, some_empty),
    "fnr_one_hot": Source(crc.FNRLoss, "multiclass", MULTICLASS | COARSE | {"empty": "skip"}, one_hot),
    "fnr_ignored_class": Source(crc.FNRLoss, "multiclass", MULTICLASS | COARSE | {"ignore_index": 0}),
    "lesion_skip": Source(crc.LesionLoss, "binary", {"empty": "skip"}, some_empty),
    "lesion_volumes": Source(crc.LesionLoss, "binary", {"overlap": 1.0}, volumes),
    "sensitivity_few": Source(crc.SensitivityLoss, "two classes", n=6),
    "sensitivity_columns": Source(crc.SensitivityLoss, "two classes", arrange=two_columns),
    "precision_listed": Source(crc.PrecisionLoss, "two classes", {"thresholds": [0.5, 0.6, 0.7, 0.9]}, n=600),
    "selective": Source(crc.SelectiveLoss, "classes", n=600),
    "selective_probability": Source(crc.SelectiveLoss, "classes", PROBABILITY | {"ignore_index": -100}, n=600),
    "selective_binary": Source(crc.SelectiveLoss, "two classes", n=600),
    "selective_pixels": Source(crc.SelectiveLoss, "multiclass", COARSE),
    "selective_tokens": Source(crc.SelectiveLoss, "multiclass", {"class_dim": -1, "ignore_index": -100}, classes_last),
    "miscoverage": Source(crc.MiscoverageLoss, "classes"),
    "miscoverage_probability": Source(crc.MiscoverageLoss, "classes", PROBABILITY | COARSE),
    "miscoverage_raw": Source(crc.MiscoverageLoss, "classes", RAW, intensities),
    "miscoverage_tokens": Source(crc.MiscoverageLoss, "multiclass", COARSE | {"class_dim": -1}, classes_last),
    "custom": Source(_custom, "binary", COARSE),
    "custom_raw": Source(_custom, "binary", RAW, intensities),
    "own_decide": Source(first.FalseAlarm, "binary", {"thresholds": 11}, n=60),
}
_ALSO_BY_UNIT = """fdr fdr_classes fdr_mean fnr fnr_skip fnr_labels lesion lesion_skip lesion_classes iou dice_classes
sensitivity sensitivity_classes specificity specificity_labels precision precision_classes npv npv_labels selective
selective_tokens miscoverage miscoverage_tokens custom"""

SOURCES = _BY_EXAMPLE | {f"{name}_units": replace(_BY_EXAMPLE[name], units=True) for name in _ALSO_BY_UNIT.split()}

OPTIONS = first.OPTIONS | {
    "proved": {"method": "proved"},
    "gaffke": {"method": "ltt", "p_value": "gaffke"},
    "bentkus": {"method": "ltt", "p_value": "hoeffding-bentkus"},
    "sequence": {"method": "ltt", "procedure": "fixed-sequence", "delta": 0.2},
}


def source_of(name):
    return SOURCES[name.partition("-")[0]]


def threshold(name):
    """Calibrate ``<source>-<options>``."""
    return crc.calibrate(source_of(name)(), **{"alpha": ALPHA, **FAST, **OPTIONS[name.partition("-")[2]]})


def curves_by_unit(n=200):
    curves = first.ramps(n=n)
    return crc.LossCurves(curves.thresholds[::10], curves.losses[:, ::10], unit=patients(CALIBRATION, n))


def outcomes_by_unit(n=200):
    outcomes = first.outcomes(n=n)
    return crc.SelectiveOutcomes(outcomes.confidence, outcomes.correct, unit=patients(CALIBRATION, n))


# Models, callbacks and Trainers

UNIT = 3  # The place of the ids in a batch.


def loader(seed=CALIBRATION):
    """Give the first release's batches with ids, which no two seeds share."""
    ids = 1000 * seed + torch.arange(200) % 80
    return DataLoader(TensorDataset(*first.loader(seed).dataset.tensors, ids), batch_size=100)


def with_replacement():
    data = first.loader().dataset
    sampler = RandomSampler(data, replacement=True, generator=torch.Generator().manual_seed(0))
    return DataLoader(data, 100, sampler=sampler)


def by_unit(kind, **options):
    return crc.ConformalRiskControl(kind(thresholds=41), ALPHA, unit=UNIT, n_bootstrap=20, **options)


def callbacks():
    return [by_unit(crc.FDRLoss), by_unit(crc.LesionLoss, method="ltt"), first.multigroup()]


def late_callbacks():
    """Give one callback on validation data, and one whose result comes only after training."""
    return [by_unit(crc.FDRLoss), by_unit(crc.FNRLoss, name="late", dataloader=loader(OWN_SPLIT))]


def validated(callback, batches, **options):
    first.trainer(callback, **options).validate(first.Model(), batches, verbose=False)
    return callback.calibration


def of_model(model, loss, **options):
    return crc.calibrate_model(model, loader(), loss, ALPHA, **{"target": 1, **FAST, **options})


def doubled(model, images):
    return 2 * model(images)


def doubled_and_masks(model, batch, outputs):
    return doubled(model, batch[0]), batch[1]


OTHER_CALLS = {
    "curves_by_unit": lambda: crc.calibrate(curves_by_unit(), ALPHA, method="proved"),
    "outcomes_by_unit": lambda: crc.calibrate(outcomes_by_unit(), 0.1, method="proved"),
    "model_units": lambda: of_model(first.Model(), crc.FNRLoss(), unit=UNIT),
    "model_keyed": lambda: of_model(Echo(), crc.FDRLoss(**COARSE), method="proved"),
    "model_step": lambda: of_model(first.Model(), crc.FNRLoss(**COARSE), target=None, extract=doubled_and_masks),
    "callback_units": lambda: validated(by_unit(crc.FDRLoss), loader()),
    "callback_lesion": lambda: validated(by_unit(crc.LesionLoss), loader()),
    "callback_own_split": lambda: validated(by_unit(crc.FNRLoss, dataloader=loader(OWN_SPLIT)), loader()),
    "callback_half": lambda: validated(by_unit(crc.FNRLoss), loader(), precision="bf16-mixed"),
    "approximate": first.approximate,
    "approximate_multigroup": lambda: validated(first.multigroup(), with_replacement()),
    **{name: call for name, call in first.CALLS.items() if name in first.RECORDS and "-" not in name},
}


def result(name):
    return OTHER_CALLS[name]() if name in OTHER_CALLS else threshold(name)


TRIAGES = {
    "labels": ("sensitivity_units-proved", "specificity_units-proved"),
    "classes": ("sensitivity_classes-ltt", "precision_classes-ltt"),
    "masks": ("lesion_classes-proved", "fdr_classes-proved"),
    "raw": ("fnr_raw-proved", "fdr_raw-proved"),
}


def triage(name, record_of=result):
    rule_out, rule_in = TRIAGES[name]
    return crc.Triage(rule_out=record_of(rule_out), rule_in=record_of(rule_in))


RECORDS = [
    *(name for pair in TRIAGES.values() for name in pair),
    "fdr_units-crc-c",
    "fdr-crc",
    "fdr-user",
    "fdr_few-proved",
    "fdr_last-ltt",
    "fdr_mean-proved",
    "fdr_units-certified",
    "fnr_skip_units-default",
    "fnr_probability-default",
    "fnr_labels-ltt",
    "fnr_ignored_class-default",
    "iou_units-default",
    "dice_raw-default",
    "sensitivity_few-proved",
    "sensitivity_columns-proved",
    "npv_raw-proved",
    "npv_probability-ltt",
    "selective-selective",
    "selective_units-default",
    "selective_tokens-proved",
    "miscoverage_units-default",
    "miscoverage_tokens-default",
    "custom_raw-default",
    "own_decide-proved",
    "model_keyed",
    "model_step",
    "callback_half",
    "approximate",
    "approximate_multigroup",
    "debias",
    "debias_conservative",
    "debias_logistic_logits",
    "debias_custom",
    "erm_ridge",
    "erm_conservative",
]

PICKLED_RECORDS = [
    "fdr_units-crc-c",
    "fdr_last-ltt",
    "sensitivity_classes-ltt",
    "selective_units-default",
    "own_decide-proved",
    "model_keyed",
    "approximate",
    "debias",
    "erm_ridge",
]
PICKLED_EVALUATIONS = ["fdr_units-crc-c", "sensitivity_classes-ltt", "selective_units-default"]


def _small(name):
    source = SOURCES[name]
    if source.layout in ("classes", "two classes") or source.arrange is first_pixel:
        source = replace(source, n=40)
    else:
        source = replace(source, n=12)
    if name.startswith(("fdr", "fnr", "lesion", "iou", "dice", "miscoverage", "custom", "selective_tokens")):
        grid = [60, 80, 90, 100, 110, 120, 140] if "raw" in name else 11
        source = replace(source, arguments=source.arguments | {"thresholds": grid})
    return source


_PICKLED = """fdr_units fdr_last fdr_mean_units fnr_raw fnr_skip_units lesion_probability lesion_classes_units iou_units
dice_labels sensitivity_probability sensitivity_classes_units specificity_units precision_listed precision_units npv_raw
npv_labels_units selective selective_units selective_tokens_units miscoverage miscoverage_units custom_units
own_decide"""

PICKLED_LOSSES = {name: _small(name) for name in _PICKLED.split()}

PICKLED_OUTCOMES = {
    "curves_units": lambda: PICKLED_LOSSES["lesion_classes_units"]().compute(),
    "curves_counted": lambda: PICKLED_LOSSES["fdr_last"]().compute(),
    "curves_own_decide": lambda: PICKLED_LOSSES["own_decide"]().compute(),
    "curves_by_hand": partial(curves_by_unit, 30),
    "outcomes": lambda: PICKLED_LOSSES["selective"]().compute(),
    "outcomes_units": lambda: PICKLED_LOSSES["selective_units"]().compute(),
    "outcomes_by_hand": partial(outcomes_by_unit, 60),
    "scores": lambda: PICKLED_LOSSES["npv_raw"]().compute(),
    "scores_units": lambda: PICKLED_LOSSES["sensitivity_classes_units"]().compute(),
}


@dataclass(frozen=True)
class Deployment:
    """A calibration or a triage around a model, with the source whose outputs are that model's inputs."""

    name: str
    source: str
    model: object = nn.Identity
    scores: object = None

    def wrapped(self):
        rule = triage(self.name) if self.name in TRIAGES else result(self.name)
        return rule.wrap(self.model(), scores=self.scores)

    def inputs(self):
        return SOURCES[self.source].outputs()


WRAPPED = {
    "classes_last": Deployment("fdr_last-ltt", "fdr_last", first.Model),
    "some_classes": Deployment("fdr_mean-proved", "fdr_mean"),
    "probability": Deployment("fnr_probability-default", "fnr_probability"),
    "two_columns": Deployment("sensitivity_columns-proved", "sensitivity_columns"),
    "selective": Deployment("selective_units-default", "selective"),
    "tokens": Deployment("selective_tokens-proved", "selective_tokens"),
    "own_decide": Deployment("own_decide-proved", "own_decide"),
    "keyed": Deployment("model_keyed", "fdr", Echo),
    "own_scores": Deployment("model_step", "fnr", first.Model, doubled),
    "triage_labels": Deployment("labels", "sensitivity", Echo),
    "triage_masks": Deployment("masks", "fdr_classes"),
}


class Adapter(first.Model):
    """Leave a frozen weight out of its checkpoints, as LoRA does."""

    strict_loading = False

    def on_save_checkpoint(self, checkpoint):
        del checkpoint["state_dict"]["gain"]

    def configure_optimizers(self):
        return torch.optim.SGD([self.shift], lr=0.1)


def _tied():
    model = nn.Sequential(first.Model(), first.Model())
    model[1].gain = model[0].gain
    return model


def _with_buffers():
    model = first.Model()
    model.register_buffer("steps", torch.tensor(3))
    model.register_buffer("unsaved", torch.ones(2), persistent=False)
    return model


FINGERPRINTED = first.FINGERPRINTED | {
    "tied": _tied,
    "buffers": _with_buffers,
    "large": lambda: first.Holder(torch.arange(3_000_000, dtype=torch.int32)),
    "special_values": lambda: first.Holder(torch.tensor([-0.0, np.inf, -np.inf], dtype=torch.float64)),
}
