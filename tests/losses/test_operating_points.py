"""Sensitivity, specificity, precision and NPV, against their rules as plain loops, scikit-learn and MAPIE."""

import json
import math
import re
from fractions import Fraction

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from mapie.risk_control import BinaryClassificationController
from scipy.stats import binom
from sklearn.metrics import confusion_matrix
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MetricCollection

import lightning_crc as crc
from lightning_crc import NPVLoss, PrecisionLoss, SensitivityLoss, SpecificityLoss, calibrate
from lightning_crc.functional.gaffke import gaffke_p_value
from tests.callbacks.helpers import Model, dataset, essence, loader, trainer
from tests.losses.cases import label_sets, labels, two_classes, values
from tests.measure.helpers import heard

pytestmark = pytest.mark.usefixtures("quiet")
KINDS = [SensitivityLoss, SpecificityLoss, PrecisionLoss, NPVLoss]
every_kind = pytest.mark.parametrize("kind", KINDS)
TINY = 2.0**-126
SCALES = {
    "logits": ({}, [-math.inf, -90, -2, -0.5, -0.0, 0.0, 0.25, 1, 3, 40, 41, math.inf]),
    "probabilities": ({"from_logits": False}, [0, 1e-30, 0.125, 0.25, 0.5, 0.75, 1 - 2**-24, 1]),
    "raw": ({"scale": "raw"}, [-math.inf, -1e30, -7, 0, 0.5, 120, 1e30, math.inf]),
}


def by_definition(kind, scores, positive, alpha, delta=None):
    """Give the rule as a function of one score. Sensitivity is specificity in a mirror, and NPV precision."""
    mirrored = kind in (SensitivityLoss, NPVLoss)
    sign, alpha = -1 if mirrored else 1, Fraction(str(alpha))
    pairs = [(sign * score, label == mirrored) for score, label in zip(scores, positive, strict=True)]
    errors = sorted((score for score, wrong in pairs if wrong), reverse=True)
    cut = math.inf
    if kind in (SensitivityLoss, SpecificityLoss):
        n = len(errors)
        k = math.floor((n + 1) * alpha)
        if delta is not None:
            k = max(k for k in range(n + 1) if k == 0 or binom.cdf(k - 1, n, float(alpha)) <= delta)
        cut = errors[k - 1] if k else cut
    else:
        for candidate in [*sorted({score for score, _ in pairs}, reverse=True), None]:
            taken = [wrong for score, wrong in pairs if candidate is None or score > candidate]
            cut = candidate if sum(taken) + 1 <= alpha * (len(taken) + 1) else cut
    return lambda score: (cut is None or sign * score > cut) != mirrored


def separable(n, seed=0):
    generator = torch.Generator().manual_seed(seed)
    target = (torch.rand(n, generator=generator) < 0.4).long()
    return torch.randn(n, generator=generator) + 2.5 * target - 1.25, target


@every_kind
@pytest.mark.parametrize("scale", SCALES)
@given(data=st.data(), alpha=st.sampled_from([0.1, 0.2, 0.25, 0.5]), ltt=st.booleans())
def test_the_rules_are_those_of_the_definition_with_ties_and_extremes(kind, scale, data, alpha, ltt):
    settings, pool = SCALES[scale]
    pool = torch.tensor(pool, dtype=torch.float32)
    rows = data.draw(st.lists(st.tuples(st.sampled_from(pool.tolist()), st.booleans()), min_size=1, max_size=50))
    scores, positive = zip(*rows, strict=True)
    delta = 0.3 if ltt and kind in KINDS[:2] else None
    outcome = kind(**settings)(torch.tensor(scores), torch.tensor(positive))
    rule = calibrate(outcome, alpha, **({"method": "ltt", "delta": delta} if delta else {}))
    flags = by_definition(kind, scores, positive, alpha, delta)
    assert rule.predict(pool).tolist() == [flags(score) for score in pool.tolist()]
    assert crc.Calibration.from_json(rule.to_json()) == rule


@every_kind
@pytest.mark.parametrize("task", ["multiclass", "multilabel"])
@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("classes", [None, [0, 2]])
def test_each_class_has_the_rule_of_its_own_labelled_examples(kind, task, scale, classes):
    preds, target = (labels if task == "multiclass" else label_sets)(200)
    truth = nn.functional.one_hot(target) if task == "multiclass" else target.clone()
    target = target.masked_fill(torch.rand(target.shape) < 0.2, 9)
    kept = (target != 9).reshape(200, -1).expand(200, 3)
    chances = preds.double().softmax(1) if task == "multiclass" else preds.double().sigmoid()
    preds = {"logits": preds, "probabilities": chances.float(), "raw": (preds * 3).round() + 100}[scale]
    scores = chances if scale == "logits" else preds
    loss = kind(task, num_classes=3, classes=classes, ignore_index=9, **SCALES[scale][0])
    rule = calibrate(loss(preds, target), 0.2)
    for index, decided in enumerate(rule.predict(preds).T.tolist()):
        seen = (part[kept[:, index], index].tolist() for part in (scores, truth))
        flags, controlled = by_definition(kind, *seen, 0.2), index in (classes or range(3))
        assert decided == [controlled and flags(score) for score in scores[:, index].tolist()]
        assert rule.risk_bound[index] == (0.2 if controlled else 1)


@every_kind
def test_the_layouts_of_two_classes_give_one_rule(kind):
    scores, target = separable(200)
    scores = (scores * 8).round() / 8
    expected = calibrate(kind()(scores, target), 0.1).predict(scores)
    shift = torch.randint(-5, 5, (200,)).float()
    pair = torch.stack([shift, shift + scores], 1)
    for settings, preds, truth in [
        ({}, scores[:, None], target[:, None]),
        ({}, pair, target),
        ({"from_logits": False}, (pair - shift[:, None]).double().softmax(1), target),
        ({"scale": "raw"}, scores * 50 + 7, target),
        ({"ignore_index": -1}, torch.cat([scores, -scores]), torch.cat([target, target * 0 - 1])),
    ]:
        assert torch.equal(calibrate(kind(**settings)(preds, truth), 0.1).predict(preds)[:200], expected)


def test_one_hot_labels_and_an_ignored_class():
    preds, target = labels(200)
    plain = calibrate(SensitivityLoss("multiclass")(preds, target), 0.1)
    assert calibrate(SensitivityLoss("multiclass")(preds, nn.functional.one_hot(target)), 0.1) == plain
    rule = calibrate(SensitivityLoss("multiclass", ignore_index=0)(preds, target), 0.1)
    assert (rule.classes, rule.cut, rule.warnings) == ((1, 2), (math.inf, *plain.cut[1:]), ())


@pytest.mark.parametrize("lowest", [0.0, -0.0, 1e-40, -1e-40, TINY])
def test_a_cut_is_never_denormal(lowest):
    scores = torch.tensor([lowest] + [2.0] * 8 + [-3.0])
    rule = calibrate(SensitivityLoss()(scores, scores > -1), 0.1)
    assert rule.cut == -TINY
    assert rule.predict(scores).tolist() == [True] * 9 + [False]


def test_an_unchecked_nan_counts_as_the_miss_that_it_is():
    scores = torch.cat([torch.full((5,), math.nan), torch.arange(94.0)])
    rule = calibrate(SensitivityLoss(validate_args=False)(scores, torch.ones(99)), 0.1)
    assert int((~(scores > rule.cut)).sum()) == 9


@every_kind
@pytest.mark.parametrize("method", ["proved", "ltt"])
def test_risks_and_costs_are_scikit_learns_counts(kind, method):
    first, second = separable(900), separable(500, 1)
    rule = calibrate(kind()(*first), 0.15, method=method)
    met = rule.evaluate(kind()(*second))
    assert rule.status == "ok"
    for (scores, target), risk, cost in [(first, rule.empirical_risk, rule.cost), (second, met.risk, met.cost)]:
        tn, fp, fn, tp = confusion_matrix(target, scores.double().sigmoid() > rule.threshold).ravel()
        rates = [fn / (tp + fn), fp / (tn + fp), fp / (tp + fp), fn / (tn + fn)]
        assert risk == pytest.approx(rates[KINDS.index(kind)])
        assert cost.flagged == pytest.approx((tp + fp) / len(target))
        for ours, theirs in zip((cost.missed, cost.false_alarms, cost.false_discoveries), rates, strict=False):
            assert ours is None or ours == pytest.approx(theirs)


@every_kind
@pytest.mark.parametrize("seed", range(3))
def test_ltt_agrees_with_mapie(kind, seed):
    scores, target = separable(1500, seed)
    if kind is SensitivityLoss:  # MAPIE rounds n (1 − recall) up, which is exact only where n is a power of two.
        keep = target.cumsum(0) <= 512
        scores, target = scores[keep], target[keep]
    chances, ranked = scores.sigmoid(), kind in KINDS[2:]
    # MAPIE flags from a threshold up, and is given the lenient end that we always test.
    grid = np.arange(1, 32) / 32
    tested = np.append(grid, 0 if kind is PrecisionLoss else 1) if ranked else np.unique(chances.double())
    risk = ["recall", "fpr", "precision", "negative_predictive_value"][KINDS.index(kind)]
    theirs = BinaryClassificationController(
        lambda p: np.stack([1 - p, p], 1),
        risk,
        0.1 if risk == "fpr" else 0.9,
        best_predict_param_choice="predicted_positive_fraction",
        list_predict_params=tested,
        fwer_method="bonferroni_holm" if ranked else "fixed_sequence",
    ).calibrate(chances.double().numpy(), target.numpy())
    edge = (max if kind in (SensitivityLoss, NPVLoss) else min)(theirs.valid_predict_params)
    outcome = kind(from_logits=False, thresholds=grid if ranked else None)(chances, target)
    ours = calibrate(outcome, 0.1, method="ltt", procedure="holm" if ranked else None)
    assert torch.equal(ours.predict(chances), chances >= edge)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_gaffkes_test_of_units_stops_where_a_scan_does(kind):
    (scores, target), ids = separable(400), torch.randint(70, (400,))
    sign = 1 if kind is SensitivityLoss else -1
    counted = target == (sign > 0)
    last = None
    for edge in (sign * scores[counted]).unique():
        wrong = sign * scores < edge
        losses = [float(wrong[counted & (ids == unit)].double().mean()) for unit in ids[counted].unique()]
        if gaffke_p_value(np.array(losses), 0.2) > 0.1:
            break
        last = wrong
    outcome = kind()(scores, target, unit=ids)
    rule = calibrate(outcome, 0.2, method="ltt", p_value="gaffke")
    assert torch.equal(rule.predict(scores), last != (sign > 0))
    assert calibrate(outcome, 0.2, method="ltt").empirical_risk < rule.empirical_risk
    assert "preprint" in rule.statement


@every_kind
def test_the_true_risk_meets_the_target_on_average_and_the_plain_rule_does_not(kind):
    scores, target = separable(20_000)
    population = kind()(scores, target)
    mirrored, ours, plain = kind in (SensitivityLoss, NPVLoss), [], []
    oriented, wrong = -scores.numpy() if mirrored else scores.numpy(), target.numpy() == mirrored

    def risk(taken, among):
        whole = taken if kind in KINDS[2:] else wrong[among]
        return (taken & wrong[among]).sum() / max(whole.sum(), 1)

    for draw in torch.randint(20_000, (300, 40)):
        flagged = calibrate(population.select(draw), 0.1).predict(scores).numpy()
        ours.append(risk(flagged != mirrored, slice(None)))
        seen = oriented[draw]
        plain.append(risk(oriented > min(cut for cut in seen if risk(seen > cut, draw) <= 0.1), slice(None)))
    assert np.mean(ours) <= 0.1 + 3 * np.std(ours) / 300**0.5
    assert np.mean(plain) > 0.1 + 3 * np.std(plain) / 300**0.5


@every_kind
@pytest.mark.parametrize("method", ["proved", "ltt"])
def test_too_few_give_the_safe_end_and_one_warning_with_the_number_that_is_enough(kind, method):
    needs_positives, safe = kind in (SensitivityLoss, PrecisionLoss), kind in (SensitivityLoss, NPVLoss)

    def calibrated(*counts):
        target = (torch.arange(300)[:, None] < torch.tensor(counts)) == needs_positives
        with heard() as messages:
            rule = calibrate(kind("multilabel")(target * 10.0 - 5, target), 0.1, method=method)
        return rule, messages

    rule, (message,) = calibrated(0, 150, 3)
    found = re.fullmatch(r"Class 0, 2: There are too few (\w+) examples.* needs at least (\d+)\..*", message)
    assert found[1] == ("positive" if needs_positives else "negative")
    assert rule.status == "vacuous"
    assert rule.predict(torch.tensor([[-math.inf] * 3, [math.inf] * 3]))[:, ::2].eq(safe).all()
    json.loads(rule.to_json(), parse_constant=pytest.fail)
    assert crc.Calibration.from_json(rule.to_json()) == rule
    assert calibrated(int(found[2]))[0].status == "ok"
    assert "too few" in calibrated(int(found[2]) - 1)[1][0]


@every_kind
def test_what_does_not_fit_is_refused(kind):
    outcome = kind()(*separable(50))
    for method in ("crc", "crc-c", "erm", "monotone", "certified"):
        with pytest.raises(ValueError, match=r"does not fit.*Use 'proved' or 'ltt'"):
            calibrate(outcome, 0.1, method=method)
        with pytest.raises(ValueError, match="does not fit"):
            crc.ConformalRiskControl(kind(), 0.1, method=method)
    with pytest.raises(ValueError, match="procedure"):
        calibrate(outcome, 0.1, method="ltt", procedure="holm" if kind in KINDS[:2] else "fixed-sequence")
    for task, preds, target, advice in [
        ("binary", *labels(5), "task='multiclass'"),
        ("binary", *label_sets(5), "task='multilabel'"),
        ("binary", torch.randn(5, 4, 4), torch.ones(5, 4, 4), "FNRLoss"),
        ("multilabel", *labels(5), "shaped like"),
        ("multiclass", labels(5)[0], torch.full((5,), 3), "from 0 to 2"),
    ]:
        with pytest.raises(ValueError, match=advice):
            kind(task)(preds, target)


def test_raw_scores_need_thresholds_to_test():
    scores, target = separable(900)
    with pytest.raises(ValueError, match="needs `thresholds`"):
        calibrate(PrecisionLoss(scale="raw")(scores * 10, target), 0.2, method="ltt")
    outcome = PrecisionLoss(scale="raw", thresholds=range(-20, 20))(scores * 10, target)
    assert calibrate(outcome, 0.2, method="ltt").cut in range(-20, 20)


@every_kind
def test_the_statement_counts_what_the_proof_rests_on(kind):
    scores, target = separable(200)
    positives, statement = int(target.sum()), calibrate(kind()(scores, target), 0.1).statement
    counted = [f"{positives} positive", f"{200 - positives} negative", "200", "200"][KINDS.index(kind)]
    assert "is at least 90%" in statement
    assert f"(Proved, from {counted} examples.)" in statement
    assert ("prevalence" in statement) == ("counts as no error" in statement) == (kind in KINDS[2:])


def exported(wrapped, inputs, folder):
    """Give the module as run by ``torch.export`` and by ONNX Runtime."""
    shapes = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(wrapped, (inputs[:4],), dynamic_shapes=shapes)
    torch.onnx.export(program, (inputs[:4],), folder / "rule.onnx", dynamo=True, verbose=False)
    session = onnxruntime.InferenceSession(folder / "rule.onnx")
    return program.module(), lambda batch: torch.from_numpy(session.run(None, {"x": batch.numpy()})[0])


@pytest.mark.parametrize(
    ("loss", "prepare"),
    [
        (SensitivityLoss(), lambda preds, target: (preds[:, 1], target == 1)),
        (NPVLoss(), lambda preds, target: (preds[:, :2], target == 1)),
        (PrecisionLoss("multiclass", num_classes=3, classes=[1, 2]), lambda *batch: batch),
        (SensitivityLoss(from_logits=False), lambda preds, target: (preds[:, 1:2].sub(2).clamp(0, 1), target == 1)),
        (SpecificityLoss("multilabel", scale="raw"), lambda preds, target: (preds, nn.functional.one_hot(target))),
    ],
)
def test_exported_rules_decide_alike(loss, prepare, tmp_path):
    preds, target = labels(150)
    preds[:2, 1] = torch.tensor([math.inf, -math.inf])
    preds, target = prepare(preds, target)
    rule, preds = calibrate(loss(preds, target), 0.1), preds.contiguous()
    for run in exported(rule.wrap(nn.Identity()), preds, tmp_path):
        for size in (1, 150):
            assert torch.equal(run(preds[:size]), rule.predict(preds)[:size])


@every_kind
def test_through_the_callback_a_checkpoint_and_a_test_without_a_warning(kind, tmp_path):
    model, callback = Model(), crc.ConformalRiskControl(kind(), 0.2, dataloader=loader(300, 1, 100))
    run = trainer(tmp_path, [callback], max_epochs=1)
    with heard() as messages:
        run.fit(model, loader(32), loader(16, 3))
        path, fresh = run.checkpoint_callback.best_model_path, crc.ConformalRiskControl(kind(), 0.2)
        (logged,) = trainer(tmp_path, [fresh]).test(Model(), loader(300, 2, 100), ckpt_path=path, verbose=False)
    assert messages == []
    stored = crc.load_calibration(path)
    first, second = (
        kind()(model.eval()(data.tensors[0]), data.tensors[1]) for data in map(dataset, (300, 300), (1, 2))
    )
    assert (essence(stored), stored.guarantee) == (essence(calibrate(first, 0.2)), "proved")
    assert logged[f"crc/{kind.name}/test_risk"] == pytest.approx(stored.evaluate(second).risk)


class Given(Model):
    def forward(self, scores):
        return scores


@pytest.mark.parametrize("kind", [SensitivityLoss, PrecisionLoss])
def test_rare_classes_raise_no_false_alarm_in_a_test_but_a_shift_does(kind, tmp_path):
    def batches(n, lead):
        target = torch.arange(n) % 60
        return DataLoader(TensorDataset(torch.randn(n, 60) + lead * nn.functional.one_hot(target), target), 600)

    run = trainer(tmp_path, [crc.ConformalRiskControl(kind("multiclass"), 0.1)])
    run.validate(Given(), batches(2400, 4), verbose=False)
    with heard() as messages:
        run.test(run.lightning_module, batches(60, 4), verbose=False)
    assert messages == []
    scores, target = batches(2400, 4).dataset.tensors
    with pytest.warns(crc.CalibrationWarning, match="clearly above"):
        run.test(run.lightning_module, DataLoader(TensorDataset(scores, target.roll(1)), 600), verbose=False)


@pytest.mark.parametrize("with_units", [False, True])
def test_a_collection_gives_each_loss_its_own_result(with_units):
    (preds, target), ids = two_classes(200), [f"p{index // 3}" for index in range(200)]
    collection = MetricCollection([kind() for kind in KINDS])
    for part in (slice(50), slice(50, 100), slice(100, None)):
        call = collection if part.start == 50 else collection.update
        call(preds[part], target[part], unit=ids[part] if with_units else None)
    for kind in KINDS:
        alone, outcome = kind()(preds, target, unit=ids if with_units else None), collection.compute()[kind.__name__]
        assert torch.equal(values(outcome), values(alone))
        assert calibrate(outcome, 0.2) == calibrate(alone, 0.2)
        assert outcome.plot()[1].lines


def test_a_long_id_is_one_unit_as_a_tensor_and_as_text():
    loss, large = SensitivityLoss(), 2**62
    for ids in (torch.tensor([large]), [large], [str(large)]):
        loss.update(torch.tensor([2.0]), torch.tensor([1]), unit=ids)
    assert calibrate(loss, 0.1).n == 1
