"""The seeded inputs and calls behind ``tests/fixtures/release_1``, shared by its writer and its tests.

The stored pickles name the classes and functions here, so they must keep their names and stay in this module.
"""

from collections import OrderedDict
from functools import partial

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from scipy.special import expit, softmax
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import lightning_crc as crc

CALIBRATION, HELD_OUT = 0, 1  # Seeds.
GROUPS = ("older", "younger", "female")
FAST = {"n_bootstrap": 20, "progress": False}


def examples(layout, seed=CALIBRATION, n=200, *, from_logits=True, ignore_index=None):
    """Give the outputs and labels of a fair model, for a task or for ``"classes"`` or ``"two classes"``."""
    random = np.random.default_rng(seed)
    if layout in ("classes", "multiclass"):
        target = random.integers(3, size=(n,) if layout == "classes" else (n, 4, 4))
        truth = np.moveaxis(np.eye(3)[target], -1, 1)
    else:
        shape = {"binary": (n, 4, 4), "multilabel": (n, 3, 4, 4), "two classes": (n,)}[layout]
        truth = target = (random.random(shape) < 0.4).astype(np.int64)
    preds = (random.normal(size=truth.shape) + 2.2 * truth - 1.1).round(3)
    if not from_logits:
        preds = (softmax(preds, 1) if layout in ("classes", "multiclass") else expit(preds)).round(6)
    if ignore_index is not None:
        target = np.where(random.random(target.shape) < 0.1, ignore_index, target)
        target[0] = ignore_index
        if layout == "multilabel":
            target[::5, 1] = ignore_index
    return torch.tensor(preds, dtype=torch.float32), torch.tensor(target)


def grouped(seed=CALIBRATION, n=200, *, from_logits=False):
    random = np.random.default_rng(seed)
    older, female = random.random((2, n)) < 0.5
    logits = random.normal(size=n).round(3)
    target = (random.random(n) < expit(logits + older - 0.3)).astype(float)
    groups = dict(zip(GROUPS, (older, ~older, female), strict=True))
    return torch.tensor(logits if from_logits else expit(logits).round(6)), torch.tensor(target), groups


def regression(n=200):
    random = np.random.default_rng(CALIBRATION)
    x = random.uniform(-0.7, 0.7, (n, 2))
    return torch.tensor(x), torch.tensor(x[:, 0] - 0.5 * x[:, 1] + random.normal(size=n))


def flagged_background(preds, target, thresholds):
    return ((preds[..., None] > thresholds) & (target[..., None] == 0)).flatten(1, -2).double().mean(1)


def wrong_items(preds, target, thresholds):
    return ((preds[..., None] > thresholds) != target[..., None].bool()).flatten(1, -2).double().mean(1)


class FalseAlarm(crc.CustomLoss):
    """One decision for each example: whether any item of its first row is flagged."""

    def losses(self, preds, target, thresholds):
        return (preds[:, 0].amax(1)[:, None] > thresholds) & ~target[:, 0].bool().any(1, keepdim=True)

    def decide(self, preds, threshold):
        return preds[:, 0].amax(1) > threshold


def first_within(losses, level):
    return int((losses.sum(0) <= len(losses) * level).nonzero()[0])


def soft_error(prediction, target):
    return torch.sqrt(1 + (prediction - target) ** 2)


def soft_regression_error(theta, x, y):
    return soft_error(x @ theta, y)


def ramps(seed=CALIBRATION, n=400, scale="probability", safe_end="last"):
    """Build smooth curves by hand, as the Lipschitz bound needs."""
    thresholds = np.linspace(0, 1, 101)
    heights = np.random.default_rng(seed).uniform(0.5, 1, (n, 1))
    losses = heights * (thresholds if safe_end == "first" else 1 - thresholds)
    return crc.LossCurves(8 * thresholds - 4 if scale == "raw" else thresholds, losses, scale=scale, safe_end=safe_end)


def outcomes(seed=CALIBRATION, n=200, log_odds=False):
    random = np.random.default_rng(seed)
    scores = random.uniform(0, 5, n).round(3)
    confidence = expit(scores).round(6)
    return crc.SelectiveOutcomes(confidence, random.random(n) < confidence, log_odds=scores if log_odds else None)


class Source:
    """A loss with the layout of its examples."""

    def __init__(self, kind, layout, n=200, **arguments):
        if layout in ("multiclass", "multilabel"):
            arguments |= {"task": layout, "num_classes": 3}
        self.new = partial(kind, **arguments)
        shared = {key: arguments[key] for key in ("from_logits", "ignore_index") if key in arguments}
        self.examples = partial(examples, layout, n=n, **shared)

    def __call__(self, seed=CALIBRATION):
        loss = self.new()
        loss.update(*self.examples(seed))
        return loss

    def outputs(self):
        return self.examples(HELD_OUT)[0]


class ByHand:
    """Outcomes built without a loss, with outputs that their rule can judge."""

    def __init__(self, build, layout, from_logits=True):
        self.build, self.layout, self.from_logits = build, layout, from_logits

    def __call__(self, seed=CALIBRATION):
        return self.build(seed)

    def outputs(self):
        return examples(self.layout, HELD_OUT, from_logits=self.from_logits)[0]


_custom = partial(crc.CustomLoss, flagged_background)

SOURCES = {
    "fdr": Source(crc.FDRLoss, "binary"),
    "fdr_probability": Source(crc.FDRLoss, "binary", from_logits=False),
    "fdr_coarse": Source(crc.FDRLoss, "binary", n=2000, thresholds=11),
    "fdr_listed": Source(crc.FDRLoss, "binary", thresholds=[0.1, 0.35, 0.5, 0.62, 0.7, 0.8, 0.95]),
    "fdr_ignore": Source(crc.FDRLoss, "binary", ignore_index=255),
    "fdr_few": Source(crc.FDRLoss, "binary", n=5, thresholds=11),
    "fdr_multiclass": Source(crc.FDRLoss, "multiclass", thresholds=41),
    "fdr_multiclass_probability": Source(crc.FDRLoss, "multiclass", thresholds=41, from_logits=False),
    "fdr_multiclass_ignore": Source(crc.FDRLoss, "multiclass", ignore_index=255),
    "fdr_multiclass_mean": Source(crc.FDRLoss, "multiclass", thresholds=41, per_class=False),
    "fdr_multilabel": Source(crc.FDRLoss, "multilabel", thresholds=41),
    "fdr_multilabel_ignore": Source(crc.FDRLoss, "multilabel", thresholds=41, ignore_index=-1),
    "fdr_multilabel_mean": Source(crc.FDRLoss, "multilabel", per_class=False, ignore_index=-1),
    "fnr": Source(crc.FNRLoss, "binary"),
    "fnr_probability": Source(crc.FNRLoss, "binary", thresholds=41, from_logits=False),
    "fnr_few": Source(crc.FNRLoss, "binary", n=5, thresholds=11),
    "fnr_multiclass": Source(crc.FNRLoss, "multiclass", ignore_index=255),
    "fnr_multiclass_mean": Source(crc.FNRLoss, "multiclass", per_class=False),
    "fnr_multilabel": Source(crc.FNRLoss, "multilabel", from_logits=False, ignore_index=-1),
    "iou": Source(crc.IoULoss, "binary", thresholds=41),
    "iou_multiclass": Source(crc.IoULoss, "multiclass"),
    "iou_multilabel_mean": Source(crc.IoULoss, "multilabel", from_logits=False, per_class=False),
    "dice": Source(crc.DiceLoss, "binary", ignore_index=255),
    "dice_multiclass_mean": Source(crc.DiceLoss, "multiclass", from_logits=False, per_class=False),
    "dice_multilabel": Source(crc.DiceLoss, "multilabel", thresholds=41),
    "miscoverage": Source(crc.MiscoverageLoss, "classes"),
    "miscoverage_probability": Source(crc.MiscoverageLoss, "classes", from_logits=False, ignore_index=-100),
    "selective": Source(crc.SelectiveLoss, "classes", n=600),
    "selective_probability": Source(crc.SelectiveLoss, "classes", n=600, from_logits=False),
    "selective_binary": Source(crc.SelectiveLoss, "two classes", n=600),
    "selective_ignore": Source(crc.SelectiveLoss, "classes", n=600, ignore_index=-100),
    "selective_few": Source(crc.SelectiveLoss, "classes", n=5),
    "custom": Source(_custom, "binary", thresholds=41),
    "custom_probability": Source(_custom, "binary", thresholds=41, from_logits=False),
    "custom_no_safe_end": Source(partial(crc.CustomLoss, wrong_items), "binary", thresholds=41, safe_end=None),
    "custom_small": Source(_custom, "binary", n=30, thresholds=21),
    "own_decide": Source(FalseAlarm, "binary", n=60, thresholds=11),
    "ramps": ByHand(ramps, "binary", from_logits=False),
    "ramps_log_odds": ByHand(partial(ramps, scale="log-odds"), "binary"),
    "ramps_raw": ByHand(partial(ramps, scale="raw"), "binary"),
    "ramps_rising": ByHand(partial(ramps, safe_end="first"), "binary", from_logits=False),
    "outcomes": ByHand(outcomes, "classes", from_logits=False),
    "outcomes_log_odds": ByHand(partial(outcomes, log_odds=True), "classes"),
}

OPTIONS = {
    "default": {},
    **{method: {"method": method} for method in ("crc-c", "crc", "erm", "monotone", "certified", "ltt")},
    "seed": {"seed": 7},
    "user": {"method": "crc-c", "beta": 0.02},
    "erm_user": {"method": "erm", "beta": 0.02},
    "discretisation": {"method": "crc-c", "beta": "discretisation", "alpha": 0.3},
    "lipschitz": {"method": "crc-c", "beta": "lipschitz"},
    "constants": {"method": "crc", "beta": crc.Lipschitz(constant=1.0, slope=0.5, radius=0.05)},
    "selective": {"method": "crc", "beta": "selective"},
    "holm": {"method": "ltt", "procedure": "holm", "delta": 0.2},
    "fallback": {"method": "ltt", "procedure": "fallback", "p_value": "hoeffding-bentkus"},
    "algorithm": {"algorithm": first_within, "n_bootstrap": 5},
    "strict": {"alpha": 0.05},
}

# The options tried on a source. Any other source gets its default method.
_TRIED = {
    "fdr": "crc-c crc certified ltt seed user holm fallback",
    "fdr_probability": "crc-c certified",
    "fdr_coarse": "discretisation",
    "fdr_few": "certified",
    "fdr_multiclass": "crc-c crc certified ltt",
    "fdr_multilabel": "crc-c ltt",
    "fdr_multilabel_ignore": "crc-c certified",
    "fnr": "monotone crc-c crc certified ltt",
    "iou": "erm erm_user",
    "miscoverage": "monotone crc-c crc certified ltt",
    "selective": "crc-c crc ltt selective user holm",
    "selective_probability": "crc-c ltt",
    "selective_few": "ltt",
    "custom": "crc-c crc erm monotone certified ltt",
    "custom_small": "algorithm",
    "own_decide": "strict",
    "ramps": "crc-c lipschitz constants",
    "ramps_rising": "lipschitz monotone",
}
THRESHOLDS = [f"{source}-{option}" for source in SOURCES for option in _TRIED.get(source, "default").split()]


def source_of(name):
    return SOURCES[name.partition("-")[0]]


def threshold(name):
    return crc.calibrate(source_of(name)(), **{"alpha": 0.1, **FAST, **OPTIONS[name.partition("-")[2]]})


def debiasing(from_logits=False, **options):
    return crc.debias(
        *grouped(from_logits=from_logits), from_logits=from_logits, **FAST | {"n_bootstrap": 5}, **options
    )


def erm_fit(**options):
    return crc.fit_erm(soft_regression_error, regression(), 2, **FAST | {"n_bootstrap": 5}, **options)


class Model(LightningModule):
    """Scale and shift each logit. The first weights are exact in float32, so every machine gives the same outputs."""

    def __init__(self):
        super().__init__()
        self.gain, self.shift = nn.Parameter(torch.tensor(2.0)), nn.Parameter(torch.tensor(0.25))

    def forward(self, x):
        return self.gain * x + self.shift

    def training_step(self, batch, index):
        return nn.functional.binary_cross_entropy_with_logits(self(batch[0]), batch[1].float())

    def validation_step(self, batch, index):
        return self(batch[0]), batch[1]

    def test_step(self, batch, index):
        return self(batch[0]), batch[1]

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


class Notes:
    def __init__(self, text):
        self.text = text


class ModelWithNotes(Model):
    def __init__(self):
        super().__init__()
        self.notes = Notes("new")

    def get_extra_state(self):
        return self.notes

    def set_extra_state(self, state):
        self.notes = state


class Holder(nn.Module):
    """Pass its input on, and hold any value in its ``state_dict``."""

    def __init__(self, value):
        super().__init__()
        self.value = value

    def forward(self, x):
        return x

    def get_extra_state(self):
        return self.value


def loader(seed=CALIBRATION):
    groups = torch.tensor(np.stack(list(grouped(seed)[2].values()), 1))
    return DataLoader(TensorDataset(*examples("binary", seed), groups), batch_size=100)


def scores_and_masks(module, batch, outputs):
    return module(batch[0]), batch[1]


def first_item(module, batch, outputs):
    return module(batch[0])[:, 0, 0], batch[1][:, 0, 0].float(), batch[2]


def risk_control(**options):
    return crc.ConformalRiskControl(crc.FDRLoss(thresholds=41), 0.1, n_bootstrap=20, **options)


def multigroup(**options):
    return crc.MultigroupDebias(group_names=GROUPS, from_logits=True, n_bootstrap=5, extract=first_item, **options)


def trainer(*callbacks, **options):
    silent = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    return Trainer(accelerator="cpu", devices=1, callbacks=list(callbacks), **silent | options)


def validated(callback, **options):
    trainer(callback, **options).validate(Model(), loader(), verbose=False)
    return callback.calibration


def of_model(model, loss=None, **options):
    loss = crc.FDRLoss(thresholds=41) if loss is None else loss
    return crc.calibrate_model(model, loader(), loss, 0.1, extract=scores_and_masks, **FAST, **options)


def approximate():
    """Calibrate on a loader that draws with replacement."""
    data = TensorDataset(*examples("binary"))
    sampler = torch.utils.data.RandomSampler(data, replacement=True, generator=torch.Generator().manual_seed(0))
    return crc.calibrate_model(Model(), DataLoader(data, 100, sampler=sampler), crc.FDRLoss(thresholds=41), 0.1, **FAST)


CALLS = {
    **{name: partial(threshold, name) for name in THRESHOLDS},
    "debias": debiasing,
    "debias_logits": partial(debiasing, from_logits=True, ridge=0.01),
    "debias_bound": partial(debiasing, beta="bound"),
    "debias_conservative": partial(debiasing, conservative=True),
    "debias_logistic": partial(debiasing, link="logistic", ridge=0.01),
    "debias_logistic_logits": partial(debiasing, link="logistic", from_logits=True),
    "debias_custom": partial(debiasing, loss=soft_error),
    "erm": erm_fit,
    "erm_ridge": partial(erm_fit, ridge=0.1, lipschitz=1.0),
    "erm_bound": partial(erm_fit, ridge=0.1, lipschitz=1.0, beta="bound"),
    "erm_conservative": partial(erm_fit, ridge=0.1, conservative=True),
    "stability": lambda: crc.bootstrap_beta(torch.mean, soft_error, regression(20)[1], **FAST),
    "stability_vector": lambda: crc.bootstrap_beta(
        lambda x: x.mean(0), soft_error, regression(20)[0], reference=lambda x: x.mean(0) / 2, **FAST
    ),
    "model": lambda: of_model(Model()),
    "model_fnr": lambda: of_model(Model(), crc.FNRLoss()),
    "model_function": lambda: of_model(Model(), flagged_background, method="certified"),
    "callback": lambda: validated(risk_control()),
    "callback_ltt": lambda: validated(risk_control(method="ltt")),
    "callback_one_batch": lambda: validated(risk_control(), limit_val_batches=1),
    "callback_multigroup": lambda: validated(multigroup()),
}

RECORDS = [
    "fdr-crc-c",
    "fdr_coarse-discretisation",
    "fdr_few-certified",
    "fdr_multiclass-crc",
    "fdr_multiclass_probability-default",
    "fdr_multiclass_mean-default",
    "fdr_multilabel-ltt",
    "fdr_multilabel_ignore-certified",
    "fnr_probability-default",
    "fnr_few-default",
    "iou-erm",
    "miscoverage-monotone",
    "selective-crc-c",
    "selective-selective",
    "selective-user",
    "selective_probability-ltt",
    "selective_binary-default",
    "selective_few-ltt",
    "custom_small-algorithm",
    "own_decide-strict",
    "ramps-constants",
    "ramps_raw-default",
    "outcomes-default",
    "debias",
    "debias_bound",
    "debias_conservative",
    "debias_logistic_logits",
    "debias_custom",
    "erm_ridge",
    "erm_bound",
    "erm_conservative",
]

PICKLED_RECORDS = [
    "fnr_probability-default",
    "fdr_multilabel_ignore-certified",
    "selective-crc-c",
    "own_decide-strict",
    "debias",
    "erm_ridge",
]

_small = partial(Source, n=12, thresholds=11)

PICKLED_LOSSES = {
    "fdr": _small(crc.FDRLoss, "binary"),
    "fdr_default_grid": Source(crc.FDRLoss, "binary", n=1),
    "fdr_multilabel": _small(crc.FDRLoss, "multilabel", ignore_index=-1),
    "fnr": _small(crc.FNRLoss, "binary", from_logits=False),
    "iou": _small(crc.IoULoss, "multiclass", per_class=False),
    "dice": Source(crc.DiceLoss, "binary", n=12, thresholds=[0.2, 0.45, 0.5, 0.9]),
    "miscoverage": _small(crc.MiscoverageLoss, "classes"),
    "selective": Source(crc.SelectiveLoss, "classes", n=60),
    "custom": _small(_custom, "binary"),
    "own_decide": _small(FalseAlarm, "binary"),
}
PERSISTENT_LOSSES = [name for name in PICKLED_LOSSES if name not in ("custom", "own_decide", "fdr_default_grid")]

PICKLED_OUTCOMES = {
    "curves": lambda: PICKLED_LOSSES["fdr_multilabel"]().compute(),
    "curves_own_decide": lambda: PICKLED_LOSSES["own_decide"]().compute(),
    "curves_by_hand": partial(ramps, n=6, scale="log-odds"),
    "outcomes": lambda: PICKLED_LOSSES["selective"]().compute(),
    "outcomes_by_hand": partial(outcomes, n=60),
}

WRAPPED = ["fdr_multilabel-ltt", "selective-crc-c", "own_decide-strict"]

_ramp = torch.arange(6.0).reshape(2, 3)

FINGERPRINTED = {
    "no_weights": nn.Identity,
    "parameters": Model,
    "nested": lambda: nn.Sequential(Model(), nn.Sequential(Model())),
    "compiled_names": lambda: nn.Sequential(OrderedDict(_orig_mod=Model())),
    "dtypes": lambda: Holder([_ramp.to(kind) for kind in (torch.half, torch.bfloat16, torch.long, torch.bool)]),
    "layouts": lambda: Holder({"transposed": _ramp.T, "sparse": _ramp.to_sparse(), "empty": _ramp[:0]}),
    "plain_values": lambda: Holder({"b": (1, 2.5, None, True), "a": ["text", b"bytes", torch.float32]}),
    "array": lambda: Holder(np.arange(3)),
    "object": ModelWithNotes,
}

COMMANDS = {
    "digits": ["trainer.max_epochs=2", "trainer.accelerator=cpu", "trainer.enable_progress_bar=false", "alpha=0.3"],
    "predictions": ["experiment=predictions", "data.path=outputs.csv"],
    "debias": ["experiment=debias", "data.path=scores.csv", "data.groups=[age,sex]"],
}


def write_tables(folder):
    """Write the files that ``COMMANDS`` read."""
    logits, labels = examples("classes", n=300)
    rows = [f"{label},{a:.3f},{b:.3f},{c:.3f}" for label, (a, b, c) in zip(labels.tolist(), logits, strict=True)]
    (folder / "outputs.csv").write_text("\n".join(["label,logit_0,logit_1,logit_2", *rows]))
    preds, target, groups = grouped()
    rows = [
        f"{pred:.6f},{outcome:g},{'older' if older else 'younger'},{'f' if female else 'm'}"
        for pred, outcome, older, female in zip(preds, target, groups["older"], groups["female"], strict=True)
    ]
    (folder / "scores.csv").write_text("\n".join(["prediction,target,age,sex", *rows]))
