"""How a result could mislead: in what it says, what it warns of, what it prints and what it stores."""

import json
import math
import re
import shutil
import struct
import warnings
from pathlib import Path

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from scipy.special import expit
from scipy.stats import binom, norm
from torch.utils.data import DataLoader

from lightning_crc import (
    Calibration,
    CalibrationWarning,
    ConformalRiskControl,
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
    calibrate,
    load_calibration,
    save_calibration,
)
from lightning_crc.calibration.excess import clearly_above
from lightning_crc.losses.outcomes import describe_outcome
from tests.callbacks.helpers import KEY, trainer

pytestmark = pytest.mark.filterwarnings("ignore::lightning_crc.CalibrationWarning")
FORMAT_2 = Path(__file__).parents[1] / "fixtures" / "release_2"
POINT_LOSSES = [SensitivityLoss, SpecificityLoss, PrecisionLoss, NPVLoss]


def lead(calibration):
    return calibration.statement.split(". (")[0]


def warnings_with(calibration, words):
    return [message for message in calibration.warnings if re.search(words, message)]


def cases(shape, seed=0, gap=2.5):
    rng = np.random.default_rng(seed)
    ill = rng.random(shape) < 0.4
    return gap * (ill - 0.5) + rng.standard_normal(shape), ill


def two_classes(logits):
    return np.stack([np.zeros_like(logits), logits], 1)


@pytest.mark.parametrize("method", ["proved", "ltt"])
@pytest.mark.parametrize("loss", [*POINT_LOSSES, SelectiveLoss, MiscoverageLoss])
def test_with_units_the_lead_sentence_says_that_each_weighs_the_same(loss, method):
    logits, ill = cases(900)
    data = two_classes(logits), ill.astype(int)
    assert "each unit weighs the same" in lead(calibrate(loss()(*data, unit=np.arange(900) // 3), 0.2, method=method))
    assert "unit" not in lead(calibrate(loss()(*data), 0.2, method=method))


@pytest.mark.parametrize("loss", [MiscoverageLoss, SelectiveLoss])
def test_for_pixels_in_units_the_lead_sentence_names_the_mean_over_examples(loss):
    logits, truth = cases((200, 3, 3))
    outcome = loss(thresholds=21)(two_classes(logits), truth.astype(int), unit=np.arange(200) // 4)
    assert "as a mean over the examples of a new unit" in lead(calibrate(outcome, 0.2, method="proved"))


def volumes():
    truth = torch.zeros(60, 5, 6, 6, dtype=torch.bool)
    truth[:, 1:4, :2, :2] = True
    return 4.0 * truth - 2 + torch.randn(truth.shape), truth


@pytest.mark.parametrize("shape", [(300, 6, 6), (300, 1, 6, 6)])
def test_lesions_on_slices_are_said_to_count_once_for_each_and_a_warning_names_volumes(shape):
    loss = LesionLoss(thresholds=21)
    logits, truth = (values.view(shape) for values in volumes())
    for batch in torch.randperm(300).split(7):
        loss.update(logits[batch], truth[batch], unit=batch // 5)
    calibration = calibrate(loss, 0.2)
    assert "a lesion counts once for each example" in lead(calibration)
    assert warnings_with(calibration, "whole volumes")


def test_whole_volumes_get_no_warning_about_slices():
    calibration = calibrate(LesionLoss(thresholds=21)(*volumes(), unit=torch.arange(60) // 2), 0.2)
    assert not warnings_with(calibration, "slice")


@pytest.mark.parametrize("loss", [NPVLoss, SelectiveLoss])
@pytest.mark.parametrize(("units", "size", "is_much"), [(30, 30, True), (6000, 2, False)])
def test_the_result_says_how_much_it_hangs_on_the_draw(loss, units, size, is_much):
    logits, ill = cases(units * size, gap=2)
    outcome = loss()(logits, ill.astype(int), unit=np.arange(units * size) // size)
    calibration = calibrate(outcome, 0.1, method="proved")
    least, most = (int(share) / 100 for share in re.search(r"from (\d+)% to (\d+)%", calibration.statement).groups())
    shares = []
    for seed in range(100, 109):
        answers = calibrate(outcome, 0.1, method="proved", seed=seed).predict(logits).numpy()
        is_right = ~ill if loss is NPVLoss else (logits > 0) == ill
        shares.append(np.mean((answers == ill)[is_right]))
    assert least - 0.005 <= np.median(shares) <= most + 0.005
    assert bool(warnings_with(calibration, "drawn from each unit")) == is_much == (np.ptp(shares) > 0.125)


def test_a_mean_over_classes_says_that_those_without_flags_count_as_zero_and_names_skip():
    present = torch.rand(300, 12).argsort(1) < 2
    truth = present[..., None] & (torch.rand(300, 12, 20) < 0.3)
    logits = truth + torch.randn(truth.shape) - 9 * ~present[..., None]
    settings = {"task": "multilabel", "num_classes": 12, "per_class": False, "thresholds": 51}
    calibration = calibrate(FDRLoss(**settings)(logits, truth), 0.1, method="proved")
    assert "a class with nothing flagged counts as 0" in lead(calibration)
    assert warnings_with(calibration, "empty=.skip.")
    followed = calibrate(FDRLoss(**settings, empty="skip")(logits, truth), 0.3, n_bootstrap=10)
    assert not warnings_with(followed, "empty=.skip.")


@pytest.mark.parametrize("prevalence", [None, 0.5])
@pytest.mark.parametrize(("loss", "sign"), [(PrecisionLoss, 1), (NPVLoss, -1)])
def test_a_ratio_that_rests_on_few_examples_warns_with_their_number(loss, sign, prevalence):
    right = np.append(np.ones(7, dtype=bool), np.arange(393) % 2 == 1)
    right[7:30] = False
    logits = sign * np.linspace(4, -4, 400)
    calibration = calibrate(loss(prevalence=prevalence)(logits, right == (sign > 0)), 0.15)
    assert np.sum(calibration.predict(logits).numpy() == (sign > 0)) == 7
    assert warnings_with(calibration, r"\b7 of 400")


def flagged_background(preds, target, thresholds):
    return ((preds[..., None] > thresholds) & (target[..., None] == 0)).flatten(1, -2).double().mean(1)


def custom_loss(**settings):
    return CustomLoss(flagged_background, **settings)


MASK_LOSSES = [FDRLoss, FNRLoss, LesionLoss, IoULoss, DiceLoss, custom_loss]
EVERY_LOSS = [*POINT_LOSSES, *MASK_LOSSES, MiscoverageLoss, SelectiveLoss]
# How logits become tied scores, and whether those are still logits.
TIES = {
    "two decimals": (lambda logits: expit(logits).round(2), False),
    "k/255": (lambda logits: (255 * expit(logits)).round() / 255, False),
    "k*0.1": (lambda logits: (10 * expit(logits)).round() * 0.1, False),
    "logits of k*0.1": (lambda logits: (10 * logits).round() * 0.1, True),
    "whole logits": (lambda logits: logits.round(), True),
    "float16 logits": (lambda logits: (logits / 64 + 9).astype(np.float16).astype(float), True),
}


def tied_calibrations(loss, ties, dtype):
    """Yield calibrations at several levels, each with the scores that its rule compares and what `predict` does."""
    tie, from_logits = TIES[ties]
    logits, truth = cases((150, 2, 2) if loss in MASK_LOSSES else 300)
    scores = tie(logits).astype(dtype)
    outputs = compared = scores
    settings = {"from_logits": from_logits}
    if loss is MiscoverageLoss or (loss is SelectiveLoss and not from_logits):
        outputs = compared = np.stack([-scores if from_logits else 1 - scores, scores], 1)
    if loss is SelectiveLoss:
        compared = abs(scores) if from_logits else outputs.max(1)
    if loss is MiscoverageLoss and from_logits:
        compared = 2 * outputs  # The log-odds of a softmax over (−s, s).
    if loss in [*MASK_LOSSES, MiscoverageLoss] and not from_logits:
        settings["thresholds"] = np.unique(tie(logits)).tolist()
    outcome = loss(**settings)(outputs, truth.astype(int))
    for alpha in [None] if loss in (IoULoss, DiceLoss) else [0.07, 0.18]:
        calibration = calibrate(outcome, alpha, method="proved" if alpha else "erm", n_bootstrap=2)
        decisions = calibration.predict(outputs).numpy()
        yield calibration, compared, decisions >= 0 if loss is SelectiveLoss else decisions


def printed_rule(calibration):
    rule = re.search(r"^Rule: \w+ (.*)\.$", str(calibration), re.MULTILINE)[1]
    return {"nothing": math.inf, "everything": -math.inf}.get(rule) or float(rule.split(" > ")[1])


def printed_threshold(calibration):
    text = re.search(r"threshold=([^,]+),", str(calibration))[1]
    return 1 - float(text[4:]) if text.startswith("1 - ") else float(text)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("loss", EVERY_LOSS)
def test_the_printed_numbers_decide_tied_scores_as_predict_does(loss, ties, dtype):
    for calibration, scores, decisions in tied_calibrations(loss, ties, dtype):
        for array in (scores, torch.from_numpy(scores)):
            assert np.array_equal(array > printed_rule(calibration), decisions), calibration
        probabilities = expit(scores.astype(float)) if calibration.scale == "log-odds" else scores
        assert np.array_equal(probabilities > printed_threshold(calibration), decisions), calibration


@pytest.mark.parametrize("loss", POINT_LOSSES)
def test_the_printed_numbers_serve_scores_that_stay_in_half_precision(loss):
    logits, ill = cases(300)
    scores = torch.from_numpy(logits).round(decimals=1).half()
    calibration = calibrate(loss()(scores, ill), 0.13)
    assert torch.equal(scores.float() > printed_rule(calibration), calibration.predict(scores))


@pytest.mark.parametrize("loss", [*POINT_LOSSES, SelectiveLoss, FDRLoss, FNRLoss])
def test_probabilities_that_tie_near_one_get_a_warning_that_names_logits(loss):
    logits, ill = cases((300, 4) if loss in MASK_LOSSES else 1000, gap=4)
    if loss is SelectiveLoss:
        ill = ill | (logits > 0)
    calibration = calibrate(loss(from_logits=False)(expit(logits + 21), ill.astype(int)), 0.1, method="proved")
    assert warnings_with(calibration, "(?i)logits")


@pytest.mark.parametrize("loss", POINT_LOSSES)
def test_a_few_saturated_probabilities_far_from_the_threshold_get_no_warning(loss):
    logits, ill = cases(1000, gap=3)
    logits[abs(logits) > 3] *= 20
    assert not warnings_with(calibrate(loss(from_logits=False)(expit(logits), ill), 0.1), "(?i)logits")


@pytest.mark.parametrize(
    ("loss", "shape", "label", "cost"),
    [
        (SpecificityLoss, (200,), 0, "missed"),
        (SensitivityLoss, (200,), 1, "false_alarms"),
        (NPVLoss, (200,), 1, "false_alarms"),
        (PrecisionLoss, (200,), 0, "missed"),
        (FDRLoss, (200, 4), 0, "missed"),
        (FNRLoss, (200, 4), 1, "false_alarms"),
    ],
)
def test_a_cost_that_the_data_cannot_show_has_no_figure(loss, shape, label, cost):
    logits, ill = cases(shape)
    one_label = loss()(logits, np.full(shape, label))
    calibration = calibrate(one_label, 0.2, method="proved")
    assert getattr(calibration.cost, cost) is None
    assert getattr(calibrate(loss()(logits, ill), 0.2, method="proved").evaluate(one_label).cost, cost) is None
    assert "nan" not in str(calibration)
    assert Calibration.from_json(calibration.to_json()) == calibration


def patients(loss, seed, units, gap=2.0):
    """Give the outcome of units with 20 examples each, or of weighted or enriched examples."""
    if loss == "weights":
        logits, ill = cases(10 * units, seed, gap)
        weight = np.where(np.arange(len(ill)) % 8, 0.05, 1)
        return SensitivityLoss()(logits, ill, weight=weight)
    if loss == "prevalence":
        return PrecisionLoss(prevalence=0.1)(*cases(10 * units, seed, 1.5 * gap))
    logits, ill = cases(20 * units, seed, gap)
    return loss()(logits, ill.astype(int), unit=np.arange(20 * units) // 20)


@pytest.mark.parametrize("loss", [SelectiveLoss, SensitivityLoss, "weights", "prevalence"])
def test_unchanged_data_is_as_seldom_called_shifted_as_documented(loss):
    def is_called_shifted(calibration, outcome):
        return bool(clearly_above(calibration.evaluate(outcome), calibration, describe_outcome(outcome)).any())

    calibrations = [calibrate(patients(loss, seed, 60), 0.15) for seed in range(60)]
    alarms = [is_called_shifted(rule, patients(loss, 1000 + seed, 150)) for seed, rule in enumerate(calibrations)]
    assert sum(alarms) <= binom.isf(1e-3, 60, norm.sf(2.5))
    assert sum(is_called_shifted(rule, patients(loss, 0, 150, gap=-1.0)) for rule in calibrations[:10]) >= 5


class Scores(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.ones(()))

    def forward(self, logits):
        return self.scale * logits

    def test_step(self, batch, index):
        return self(batch[0]), batch[1]

    validation_step = test_step


@pytest.mark.parametrize(("gap", "warns"), [(2.0, False), (-1.0, True)])
def test_trainer_test_with_units_warns_only_of_a_real_shift(tmp_path, gap, warns):
    def loader(seed, gap):
        logits, ill = map(torch.from_numpy, cases(2000, seed, gap))
        return DataLoader([(logits.float(), ill.long(), 1000 * seed + torch.arange(2000) // 20)], batch_size=None)

    model = Scores()
    tester = trainer(tmp_path, [ConformalRiskControl(NPVLoss(), 0.15, unit=2)], enable_checkpointing=False)
    tester.validate(model, loader(0, 2.0), verbose=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CalibrationWarning)
        tester.test(model, loader(1, gap), verbose=False)
    assert any("clearly above" in str(warning.message) for warning in caught) == warns


def numbers_in(stored):
    if isinstance(stored, dict):
        stored = list(stored.values())
    if isinstance(stored, list | tuple):
        return [number for item in stored for number in numbers_in(item)]
    return [stored] if isinstance(stored, float) else []


def numbers_in_bytes(content):
    """Give every float that a pickle holds, used or not, and every long decimal in a text."""
    pickled = [struct.unpack(">d", found)[0] for found in re.findall(rb"(?s)(?=G(.{8}))", content)]
    return pickled + [float(found) for found in re.findall(rb"-?\d+\.\d{7,}", content)]


def scores_found(logits, numbers):
    """Count the logits of which one of the numbers is the value or the probability, to a step of float32."""
    numbers = np.array(numbers)
    numbers = numbers[np.isfinite(numbers)]
    probabilities = numbers[(numbers > 0) & (numbers < 1)]
    candidates = np.append(numbers, np.log(probabilities / (1 - probabilities)))
    return sum(abs(candidates - logit).min() <= 1.5 * np.spacing(abs(logit)) for logit in np.unique(logits))


@pytest.mark.parametrize("with_units", [False, True])
@pytest.mark.parametrize("n", [12, 240])
@pytest.mark.parametrize("loss", EVERY_LOSS)
def test_neither_a_record_nor_a_checkpoint_holds_scores_beyond_the_cut(loss, n, with_units, tmp_path):
    logits, truth = cases((n, 2, 2) if loss in MASK_LOSSES else n)
    logits = logits.astype(np.float32)
    outputs = two_classes(logits) if loss is MiscoverageLoss else logits
    settings = {} if loss in [*POINT_LOSSES, SelectiveLoss] else {"thresholds": 41}
    outcome = loss(**settings)(outputs, truth.astype(int), unit=np.arange(n) // 2 if with_units else None)
    calibration = calibrate(outcome, None if loss in (IoULoss, DiceLoss) else 0.25, n_bootstrap=5)
    model, path = Scores(), tmp_path / "model.ckpt"
    torch.save({"state_dict": model.state_dict()}, path)
    save_calibration(calibration, path, model=model)

    for numbers in (numbers_in(json.loads(calibration.to_json())), numbers_in_bytes(path.read_bytes())):
        assert calibration.empirical_risk in numbers
        assert scores_found(np.append(logits, -logits), numbers) <= 2


@pytest.mark.parametrize("name", ["sensitivity", "npv", "records/precision_classes-ltt", "records/selective-selective"])
def test_a_format_2_record_opens_with_its_curve_and_can_be_stripped_of_it(name):
    text = (FORMAT_2 / f"{name}.json").read_text("utf-8")
    calibration = Calibration.from_json(text)
    assert json.loads(calibration.to_json())["profiles"] == json.loads(text)["profiles"]
    assert calibration.statement == json.loads(text)["statement"]

    stripped = Calibration.from_json(calibration.without_scores().to_json())

    assert [profile.thresholds for profile in stripped.profiles] == [(cut,) for cut in np.ravel(stripped.threshold)]
    assert vars(stripped) | {"profiles": ()} == vars(calibration) | {"profiles": ()}


def test_saving_stripped_records_removes_their_scores_from_a_format_2_checkpoint(tmp_path):
    path = Path(shutil.copy(FORMAT_2 / "triage.ckpt", tmp_path))
    names = list(torch.load(path, weights_only=True)[KEY]["calibrations"])
    records = {name: load_calibration(path, name=name) for name in names}
    curves = {threshold for record in records.values() for threshold in record.profiles[0].thresholds}
    # One cut is a logit of 0.5, which is also the probability of another example.
    chosen = {number for record in records.values() for number in (record.threshold, record.cut)}
    scores = {score for score in curves if 0 < score < 1} - chosen
    assert len(scores & set(numbers_in_bytes(path.read_bytes()))) > 20

    for name, record in records.items():
        save_calibration(record.without_scores(), path, name=name)

    assert not scores & set(numbers_in_bytes(path.read_bytes()))
    assert [load_calibration(path, name=name).cut for name in names] == [record.cut for record in records.values()]


def test_the_ladder_clears_more_where_few_cases_may_be_missed():
    def cleared(**options):
        shares = []
        for seed in range(20):
            logits, ill = cases(1000, seed, gap=3)
            calibration = calibrate(NPVLoss()(logits, ill), 0.02, method="ltt", **options)
            shares.append(1 - calibration.predict(logits).float().mean())
        return np.mean(shares)

    assert cleared(procedure="ladder") > cleared() + 0.05


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_printed_rule_says_to_convert_16_bit_scores_and_then_decides_as_predict(dtype):
    generator = torch.Generator().manual_seed(0)
    ill = torch.rand(400, generator=generator) < 0.5
    logits = (2 * ill + torch.randn(400, generator=generator)).to(dtype)
    calibration = calibrate(SensitivityLoss()(logits, ill), 0.1)
    number = float(re.search(r"logit > (\S+)\.\nConvert 16-bit scores to float32", str(calibration))[1])
    assert not torch.equal(logits > number, calibration.predict(logits))
    assert torch.equal(logits.float() > number, calibration.predict(logits))
