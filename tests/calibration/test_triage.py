"""Yes, no or unsure, against the two rules applied by hand."""

import math
from dataclasses import replace

import pytest
import torch
from torch import nn

import lightning_crc as crc
from lightning_crc import FDRLoss, FNRLoss, PrecisionLoss, SensitivityLoss, SpecificityLoss, Triage, calibrate
from tests.losses.cases import false_alarm_share, label_maps, label_sets, labels, masks, two_classes
from tests.losses.test_operating_points import exported
from tests.measure.helpers import heard

pytestmark = pytest.mark.usefixtures("quiet")
PAIRS = {
    "binary": (SensitivityLoss, SpecificityLoss, {}, two_classes),
    "multiclass": (SensitivityLoss, PrecisionLoss, {"task": "multiclass"}, labels),
    "multilabel": (SensitivityLoss, SpecificityLoss, {"task": "multilabel"}, label_sets),
    "masks": (FNRLoss, FDRLoss, {}, masks),
    "lesions": (crc.LesionLoss, FDRLoss, {}, masks),
    "label-maps": (FNRLoss, FDRLoss, {"task": "multiclass", "num_classes": 3, "classes": [1, 2]}, label_maps),
}


def outcomes(name, batch, unit=None, **more):
    *kinds, settings, _ = PAIRS[name]
    return [kind(**settings, **more)(*batch, unit=unit) for kind in kinds]


def built(name="binary", alpha=0.04, method="proved", **settings):
    sources = outcomes(name, PAIRS[name][3](400), **settings)
    out, into = (calibrate(source, alpha, method=method) for source in sources)
    return Triage(rule_out=out, rule_in=into)


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("crossing", [False, True])
def test_answers_and_both_forms_of_evaluate(name, crossing):
    triage, (preds, target) = built(name, 0.4 if crossing else 0.02), PAIRS[name][3](200)
    maybe, yes = (rule.predict(preds) for rule in (triage.rule_out, triage.rule_in))
    answers = triage.predict(preds)
    assert torch.equal(answers == 1, yes)
    assert torch.equal(answers == 0, ~maybe & ~yes)
    assert answers.unique().tolist() == ([0, 1] if crossing else [-1, 0, 1])
    assert bool((yes & ~maybe).any()) == crossing

    met = triage.evaluate(preds, target)
    assert triage.evaluate(*outcomes(name, (preds, target))) == met
    by_class = isinstance(met.unsure, tuple)
    unsure = (answers == -1).double()
    unsure = unsure.transpose(0, 1).flatten(1).mean(1) if by_class else unsure.mean()
    assert met.unsure == pytest.approx(unsure.tolist())
    # Each risk is the loss of the answers themselves, read as scores with a threshold between them.
    *kinds, settings, _ = PAIRS[name]
    for kind, flagged, found in zip(kinds, (answers != 0, answers == 1), (met.rule_out, met.rule_in), strict=True):
        outcome = kind(**settings, scale="raw", thresholds=[0.5])(flagged.float(), target)
        cut = (0.5,) * 3 if by_class else 0.5
        expected = replace(triage.rule_in, cut=cut, threshold=cut, scale="raw").evaluate(outcome)
        assert found.risk == pytest.approx(expected.risk)


def test_evaluate_counts_misses_and_false_alarms_by_unit():
    triage, (preds, target), ids = built(), two_classes(300), torch.randint(40, (300,))
    answers, met = triage.predict(preds), triage.evaluate(preds, target, unit=ids)

    def mean_of_units(events, among):
        return torch.stack([events[among & (ids == unit)].double().mean() for unit in ids[among].unique()]).mean()

    assert met.rule_out.risk == pytest.approx(mean_of_units(answers == 0, target == 1))
    assert met.rule_in.risk == pytest.approx(mean_of_units(answers == 1, target == 0))
    assert met.unsure == pytest.approx(mean_of_units(answers == -1, target >= 0))
    assert triage.evaluate(*outcomes("binary", (preds, target), ids)) == met


def test_outputs_are_evaluated_whatever_grid_each_rule_came_from():
    batch = masks(200)
    out = calibrate(FNRLoss(thresholds=11, empty="skip")(*batch), 0.05)
    triage = Triage(rule_out=out, rule_in=calibrate(FDRLoss(thresholds=[0.83, 0.97])(*batch), 0.05, method="proved"))
    met = triage.evaluate(*batch)
    assert (met.rule_out.risk, met.rule_in.risk) == pytest.approx((out.empirical_risk, triage.rule_in.empirical_risk))
    assert met.unsure == pytest.approx((triage.predict(batch[0]) == -1).double().mean())


def test_evaluate_refuses_losses_that_are_not_the_rules_own():
    triage, batch = built(), two_classes(50)
    out, into = outcomes("binary", batch)
    for sources in [(into, out), (out, PrecisionLoss()(*batch)), (out, batch[1])]:
        with pytest.raises(ValueError, match="SensitivityLoss and then a SpecificityLoss"):
            triage.evaluate(*sources)
    with pytest.raises(ValueError, match="`unit`"):
        triage.evaluate(out, into, unit=range(50))


@pytest.mark.parametrize("name", ["binary", "multiclass", "masks"])
def test_an_exported_rule_answers_alike_and_is_unsure_of_nan(name, tmp_path):
    triage, preds = built(name), PAIRS[name][3](60)[0].contiguous()
    broken = preds.clone()
    broken.view(60, -1)[:, 0] = math.nan
    expected = triage.predict(preds).masked_fill(broken.isnan() | (name == "multiclass"), -1)
    for run in exported(triage.wrap(nn.Identity()), preds, tmp_path):
        assert torch.equal(run(preds), triage.predict(preds))
        assert torch.equal(run(preds[:1]), triage.predict(preds[:1]))
        assert torch.equal(run(broken), expected)
    with pytest.raises(ValueError, match="NaN"):
        triage.predict(broken)


def test_nan_is_no_yes_even_where_everything_is_ruled_in():
    triage = built()
    triage = replace(triage, rule_in=replace(triage.rule_in, cut=-math.inf, threshold=-math.inf))
    scores = torch.tensor([math.nan, -9.0])
    assert torch.export.export(triage.wrap(nn.Identity()), (scores,)).module()(scores).tolist() == [-1, 1]


def test_the_statement_has_both_promises_and_claims_no_more():
    proved, tested = built(alpha=0.1), built(alpha=0.1, method="ltt")
    for words in ("sensitivity is at least 90%", "specificity is at least 90%", 'Nothing is promised about "unsure"'):
        assert words in proved.statement
    assert (proved.guarantee, tested.guarantee) == ("proved", "high-probability")
    assert "for at least 80% of calibration sets" in tested.statement
    for guarantee in ("proved", "estimated", "approximate"):
        mixed = replace(tested, rule_in=replace(proved.rule_in, guarantee=guarantee))
        assert (mixed.guarantee, "together" in mixed.statement) == (guarantee, False)
    assert 'always "no"' in built("label-maps").statement
    assert 'always "no"' not in proved.statement


def test_other_losses_are_refused():
    triage, batch = built("masks"), masks(100)
    namesake = type("FNRLoss", (crc.CustomLoss,), {})
    others = [
        calibrate(crc.NPVLoss()(*two_classes(100)), 0.1),
        calibrate(crc.MiscoverageLoss()(*labels(100)), 0.1),
        calibrate(crc.DiceLoss()(*batch), n_bootstrap=5),
        *(
            calibrate(kind(false_alarm_share, name=name)(*batch), 0.1, method="proved")
            for kind, name in [(crc.CustomLoss, "fnr"), (crc.CustomLoss, "fdr"), (namesake, "fnr")]
        ),
        0.5,
    ]
    for role, opposite in [("rule_out", triage.rule_in), ("rule_in", triage.rule_out)]:
        for other in [opposite, *others]:
            with pytest.raises(ValueError, match=f"`{role}` must be a calibration of"):
                replace(triage, **{role: other})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scale": "raw", "thresholds": [0, 1]}, "different scales"),
        ({"from_logits": False, "validate_args": False}, "different scales"),
        ({"classes": [1]}, "different classes"),
        ({"per_class": False}, "same `per_class`"),
        ({"task": "multilabel"}, "different tasks"),
    ],
)
def test_rules_of_other_outputs_are_refused(settings, message):
    preds, target = label_maps(60)
    loss = FDRLoss(**PAIRS["label-maps"][2] | settings)
    other = calibrate(loss(preds, nn.functional.one_hot(target).movedim(-1, 1)), 0.1, method="proved")
    with pytest.raises(ValueError, match=message):
        replace(built("label-maps"), rule_in=other)


def test_both_rules_must_be_of_the_same_weights_and_scores():
    models, (scores, target) = [nn.Linear(1, 1) for _ in range(2)], two_classes(100)
    out, into, other = (
        crc.calibrate_model(models[index], [(scores[:, None], target)], kind(), 0.1)
        for index, kind in [(0, SensitivityLoss), (0, SpecificityLoss), (1, SpecificityLoss)]
    )
    with heard() as messages:
        triage = Triage(rule_out=out, rule_in=into)
        triage.wrap(models[0])
    assert messages == []
    with pytest.raises(ValueError, match="different weights"):
        Triage(rule_out=out, rule_in=other)
    with pytest.warns(crc.CalibrationWarning, match="other weights"):
        triage.wrap(models[1])
    with pytest.warns(crc.CalibrationWarning, match="Only one"):
        Triage(rule_out=out, rule_in=replace(into, fingerprint=None))
    with pytest.raises(ValueError, match="different outputs"):
        Triage(rule_out=replace(out, scores_at=("out",)), rule_in=replace(into, scores_at=("aux",)))
    with pytest.warns(crc.CalibrationWarning, match="may not be the same scores"):
        stepped = Triage(rule_out=out, rule_in=replace(into, scores_from="step"))
    with pytest.warns(crc.CalibrationWarning, match="Pass `scores=`"):
        stepped.wrap(models[0])
