"""Units, against the definitions as plain loops."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader

import lightning_crc as crc
from lightning_crc.losses.units import UnitDraws
from tests.callbacks.helpers import Model, essence, trainer
from tests.losses.cases import CASES, false_alarm_share, labels, masks, two_classes

pytestmark = pytest.mark.usefixtures("quiet")
POINTS = [crc.SensitivityLoss, crc.SpecificityLoss, crc.PrecisionLoss, crc.NPVLoss]
EVERY = [*CASES.values(), *((kind, two_classes) for kind in POINTS)]


def fed(loss, preds, target, ids, size=7):
    order = torch.randperm(len(preds))
    for part in order.split(size):
        loss.update(preds[part], target[part], unit=[ids[index] for index in part])
    return loss


def volumes(n, classes=None):
    target = torch.randint(classes or 2, (n, 6, 3, 4)) * (torch.rand(n, 6, 1, 1) < 0.6)
    truth = target[:, None] if classes is None else torch.nn.functional.one_hot(target, classes).movedim(-1, 1)
    return torch.randn(truth.shape) + 3 * truth - 1.5, target


def slices(preds, target):
    return preds.movedim(2, 1).flatten(0, 1), target.flatten(0, 1), [f"p{i // 6}" for i in range(6 * len(preds))]


@pytest.mark.parametrize("kind", [crc.FDRLoss, crc.FNRLoss, crc.IoULoss, crc.DiceLoss])
@pytest.mark.parametrize("settings", [{}, {"per_class": True}, {"per_class": False, "classes": [1, 2]}])
def test_shuffled_slices_give_exactly_the_result_of_whole_volumes(kind, settings):
    settings = settings and {"task": "multiclass", "num_classes": 3, **settings}
    preds, target = volumes(30, settings.get("num_classes"))
    whole, sliced = kind(**settings)(preds, target), fed(kind(**settings), *slices(preds, target))
    ours, theirs = (crc.calibrate(source, 0.2, n_bootstrap=50) for source in (sliced, whole))
    assert (ours.cut, ours.beta, ours.cost, ours.n, ours.n_examples) == (theirs.cut, theirs.beta, theirs.cost, 30, 180)
    assert "from 30 units" in ours.statement
    assert ours.evaluate(sliced).risk == pytest.approx(theirs.evaluate(whole).risk)


def test_segmentation_state_grows_with_the_units_alone():
    def size(batches):
        loss = crc.FDRLoss()
        for _ in range(batches):
            loss.update(*masks(8), unit=torch.arange(8) % 4)
        return sum(part.nbytes for part in loss.rows)

    assert size(50) == size(1)


@pytest.mark.parametrize(("build", "make"), EVERY)
def test_order_batches_and_the_ids_themselves_play_no_part(build, make):
    preds, target = make(150)
    ids = torch.randint(60, (150,)).tolist()
    first = crc.calibrate(fed(build(), preds, target, ids), 0.25, n_bootstrap=20)
    second = crc.calibrate(fed(build(), preds, target, [f"secret-{9 - i}" for i in ids], 40), 0.25, n_bootstrap=20)
    assert first == second
    assert first.n_examples == 150
    assert first.n <= len(set(ids))
    assert "secret" not in second.to_json()
    assert b"secret" not in pickle.dumps(second) or "custom" in second.loss


@pytest.mark.parametrize(
    ("build", "make"), [(crc.MiscoverageLoss, labels), (lambda: crc.CustomLoss(false_alarm_share), masks)]
)
def test_other_losses_take_the_mean_over_a_units_examples(build, make):
    batch, ids = make(40), torch.randint(9, (40,))
    each = build()(*batch)
    expected = torch.stack([each.losses[ids == unit].mean(0) for unit in ids.unique()])
    assert torch.allclose(build()(*batch, unit=ids).losses, expected, rtol=0, atol=1e-14)
    assert torch.allclose(crc.LossCurves(each.thresholds, each.losses, unit=ids).losses, expected, rtol=0, atol=1e-14)


@pytest.mark.parametrize("kind", [crc.MiscoverageLoss, crc.SensitivityLoss])
def test_a_mean_of_zeros_and_ones_is_not_tested_as_binomial(kind):
    outcome = kind()(*(labels if kind is crc.MiscoverageLoss else two_classes)(90), unit=torch.arange(90) // 3)
    assert crc.calibrate(outcome, 0.3, method="ltt").p_value == "hoeffding-bentkus"
    with pytest.raises(ValueError, match="p_value"):
        crc.ConformalRiskControl(kind(), 0.3, method="ltt", p_value="binomial", unit="patient")


@given(st.integers(0, 999), st.sampled_from([0.1, 0.25, 0.5]), st.sampled_from(POINTS[:2]))
def test_sensitivity_by_unit_takes_the_last_cut_within_the_budget(seed, alpha, kind):
    rng, sign = np.random.default_rng(seed), 1 if kind is crc.SensitivityLoss else -1
    scores, positive, ids = rng.integers(-9, 9, 60).astype(np.float32), rng.random(60) < 0.5, rng.integers(25, size=60)
    counted = positive == (sign > 0)

    def losses(flagged):
        errors = flagged != positive
        return [errors[counted & (ids == unit)].mean() for unit in set(ids[counted])]

    budget = (len(set(ids[counted])) + 1) * alpha - 1 + 1e-9
    rules = [sign * scores >= edge if sign > 0 else scores > -edge for edge in np.unique(sign * scores[counted])]
    passing = [flagged for flagged in rules if sum(losses(flagged)) <= budget] or [np.full(60, sign > 0)]
    rule = crc.calibrate(kind()(scores, positive, unit=ids), alpha)
    assert rule.predict(scores).tolist() == passing[-1].tolist()
    assert rule.evaluate(kind()(scores, positive, unit=ids)).risk == pytest.approx(np.mean(losses(passing[-1])))


def test_the_draw_is_uniform_and_depends_on_the_values():
    unit, scores, correct = np.repeat(np.arange(3), [1, 2, 4]), np.arange(7.0), np.ones(7, bool)
    for draws in (
        [UnitDraws(unit, scores, correct).draw(seed) for seed in range(2000)],
        [UnitDraws(unit, scores + shift, correct).draw(0) for shift in range(2000)],
    ):
        assert {tuple(sorted(unit[one])) for one in draws} == {(0, 1, 2)}
        shares = np.bincount(np.concatenate(draws)) / 2000
        assert shares == pytest.approx([1, 0.5, 0.5, 0.25, 0.25, 0.25, 0.25], abs=4 * math.sqrt(0.25 / 2000))


def test_evaluate_warns_where_the_rule_has_units_and_the_examples_have_none():
    preds, target = masks(60)
    patients = torch.arange(60) // 2
    rule = crc.calibrate(crc.FNRLoss()(preds, target, unit=patients), 0.3)
    with pytest.warns(crc.CalibrationWarning, match="these examples have no units"):
        assert rule.evaluate(crc.FNRLoss()(preds, target)).n == 60
    assert rule.evaluate(crc.FNRLoss()(preds, target, unit=patients)).n == 30


def test_evaluate_weights_an_example_by_its_units_size():
    rule = crc.calibrate(crc.SelectiveOutcomes(np.linspace(0.6, 1, 50), np.arange(50) > 0), 0.1, method="proved")
    met = rule.evaluate(crc.SelectiveOutcomes([0.9] * 4, [0, 1, 1, 1], unit=["a", "b", "b", "b"]))
    assert (met.risk, met.n) == (0.5, 2)


@pytest.mark.parametrize(
    "ids",
    [
        [7, "7", 7.0],
        np.array(["a", "a", "a"]),
        pd.Series([3, 3, 3], index=[5, 6, 7]),
        torch.ones(3, 1),
        (b"x", "x", "x"),
    ],
)
def test_ids_come_in_many_forms(ids):
    assert len(crc.FDRLoss()(*masks(3), unit=ids).losses) == 1


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        ([1, 2], "each of the 3 examples, but it has 2 ids"),
        ("abc", r"\[id\] \* 3"),
        (["a", None, ""], "missing for 2 of 3 examples, the first at position 1"),
        (torch.tensor([1, 2, math.nan]), "missing for 1 of 3"),
        (pd.Series([1, pd.NA, 2], dtype="Int64"), "missing for 1 of 3"),
        ([1, 2.5, 3], "whole numbers or strings"),
        (torch.zeros(3, 2, dtype=torch.long), r"shape \(3, 2\)"),
        (None, "every batch or with none, but this one lacks it"),
    ],
)
def test_bad_ids_are_named_and_lose_nothing(ids, message):
    loss = crc.FDRLoss()
    loss.update(*masks(2), unit=[1, 2])
    with pytest.raises(ValueError, match=message):
        loss.update(*masks(3), unit=ids)
    assert len(loss.compute().losses) == 2


@pytest.mark.parametrize("method", ["proved", "crc-c", "ltt"])
def test_too_few_units_is_said_however_many_slices_there_are(method):
    rule = crc.calibrate(crc.FDRLoss()(*masks(400), unit=torch.arange(400) % 4), 0.1, method=method)
    assert any("too few" in message and "units" in message for message in rule.warnings)


class ByPatient(Model):
    def forward(self, images):
        return images

    def validation_step(self, batch, batch_idx):
        self(batch["image"] if isinstance(batch, dict) else batch[0])

    test_step = validation_step


@pytest.mark.parametrize("unit", ["patient", 2, lambda batch: batch["patient"]])
def test_units_through_the_callback_and_calibrate_model(unit, tmp_path):
    preds, target, ids = slices(*volumes(40))
    rows = list(zip(preds, target, ids, strict=True))
    rows = rows if unit == 2 else [dict(zip(("image", "mask", "patient"), row, strict=True)) for row in rows]
    first, model = DataLoader(rows[:180], 16, shuffle=True), ByPatient()
    expected = crc.calibrate(crc.FNRLoss()(preds[:180], target[:180], unit=ids[:180]), 0.2)
    callback = crc.ConformalRiskControl(crc.FNRLoss(), 0.2, unit=unit)
    run = trainer(tmp_path, [callback])
    run.validate(model, first, verbose=False)
    assert essence(callback.calibration) == essence(expected)
    assert essence(crc.calibrate_model(model, first, crc.FNRLoss(), 0.2, unit=unit)) == essence(expected)
    with pytest.warns(crc.CalibrationWarning, match="2 of the 12 units in the test data are also"):
        (logged,) = run.test(model, DataLoader(rows[170:], 16), verbose=False)
    met = expected.evaluate(crc.FNRLoss()(preds[170:], target[170:], unit=ids[170:]))
    assert logged["crc/fnr/test_risk"] == pytest.approx(met.risk)


def test_ids_in_a_tuple_are_not_taken_for_a_classifiers_labels():
    preds, target = labels(90)
    data = DataLoader(list(zip(preds, torch.arange(90) // 3, target, strict=True)), 20)
    rule = crc.calibrate_model(torch.nn.Identity(), data, crc.MiscoverageLoss(), 0.2, unit=1)
    assert rule.cut == crc.calibrate(crc.MiscoverageLoss()(preds, target, unit=torch.arange(90) // 3), 0.2).cut


def test_multigroup_debiasing_refuses_units():
    with pytest.raises(ValueError, match="takes no `unit`"):
        crc.MultigroupDebias(unit="patient")
