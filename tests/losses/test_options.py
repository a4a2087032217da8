"""Classes, empty examples, raw scores, pixels and tokens, and lesions."""

import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from torch.nn.functional import one_hot

import lightning_crc as crc
from tests.losses.cases import label_maps, masks
from tests.measure.helpers import Segmenter, batches, fit

quiet = pytest.mark.filterwarnings("ignore::lightning_crc.CalibrationWarning")


@pytest.mark.parametrize("kind", [crc.FNRLoss, crc.FDRLoss, crc.DiceLoss, crc.LesionLoss])
@pytest.mark.parametrize("thresholds", [None, [0.02, 0.05, 0.1, 0.2, 0.5, 0.7, 0.9]])
def test_only_the_chosen_classes_are_controlled_or_flagged(kind, thresholds):
    preds, target = label_maps(100)
    settings, alpha = {"num_classes": 3, "thresholds": thresholds}, None if kind is crc.DiceLoss else 0.2
    some, every = (
        crc.calibrate(kind("multiclass", classes=one, **settings)(preds, target), alpha) for one in ([2, 1], None)
    )
    assert some.cut == (math.inf, *every.cut[1:])
    assert (some.classes, some.status) == ((1, 2), "ok")
    assert not some.predict(preds)[:, 0].any()
    assert crc.Calibration.from_json(some.to_json()) == some


def test_a_mean_over_classes_leaves_out_the_ignored_one():
    preds, target = label_maps(100)
    settings = {"num_classes": 3, "ignore_index": 0}
    each, mean = (crc.FNRLoss("multiclass", per_class=one, **settings)(preds, target) for one in (True, False))
    assert torch.allclose(mean.losses, each.losses[:, 1:].mean(1))
    for rule in (crc.calibrate(each, 0.1), crc.calibrate(mean, 0.1)):
        assert (rule.status, rule.classes) == ("ok", (1, 2))
        assert not rule.predict(preds)[:, 0].any()


def sparse_maps(n):
    target = torch.rand(n, 20).argsort(1)[:, :3].gather(1, torch.randint(3, (n, 36))).view(n, 6, 6)
    return 3.0 * one_hot(target, 20).movedim(-1, 1) + torch.randn(n, 20, 6, 6), target


def test_absent_classes_are_pointed_out_and_skipping_them_helps():
    (preds, target), settings = sparse_maps(200), {"num_classes": 20, "per_class": False}
    with pytest.warns(crc.CalibrationWarning, match='85% of the classes.*`empty="skip"`'):
        crc.calibrate(crc.FNRLoss("multiclass", **settings)(preds, target), 0.1)
    rule = crc.calibrate(crc.FNRLoss("multiclass", empty="skip", **settings)(preds, target), 0.1)
    flags = rule.predict(preds)
    missed = [
        np.mean([1 - flags[i, k][mask == k].double().mean() for k in mask.unique()]) for i, mask in enumerate(target)
    ]
    assert rule.empirical_risk == pytest.approx(np.mean(missed))
    assert 0.08 < rule.empirical_risk <= 0.1


def test_skipping_counts_the_examples_with_something_to_find():
    preds, target = masks(100)
    target[60:] = 0
    rule = crc.calibrate(crc.FNRLoss(empty="skip")(preds, target), 0.1)
    assert (rule.n, rule.cut) == (60, crc.calibrate(crc.FNRLoss()(preds[:60], target[:60]), 0.1).cut)


def test_classes_with_too_few_positives_share_one_warning():
    preds, target = label_maps(100)
    stack = one_hot(target, 3).movedim(-1, 1)
    stack[5:, 1], stack[:, 2] = 0, 0
    with pytest.warns(crc.CalibrationWarning, match="Class 1, 2: There are too few.*at least 9") as caught:
        rule = crc.calibrate(
            crc.FNRLoss("multilabel", num_classes=3, empty="skip", validate_args=False)(preds, stack), 0.1
        )
    assert (rule.cut[1:], rule.class_n) == ((-math.inf, -math.inf), (100, 5, 0))
    assert sum("too few" in str(one.message) for one in caught) == 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: crc.DiceLoss(empty="skip"), "for losses of misses"),
        (lambda: crc.FNRLoss(classes=[1]), "needs several classes"),
        (lambda: crc.FNRLoss("multiclass", num_classes=3, classes=[3]), "from 0 to 2"),
        (lambda: crc.FNRLoss("multiclass", num_classes=3, classes=[0], ignore_index=0), "no class"),
        (lambda: crc.MiscoverageLoss(classes=[1]), "not for miscoverage"),
        (lambda: crc.FNRLoss(scale="raw"), "own scale"),
        (lambda: crc.FNRLoss(scale="raw", thresholds=100), "own scale"),
        (lambda: crc.LesionLoss(overlap=0), "above 0"),
        (lambda: crc.LesionLoss()(torch.ones(2, 5), torch.ones(2, 5)), "images or volumes"),
    ],
)
def test_options_that_cannot_work_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("shift", [100, -100])
@pytest.mark.parametrize("kind", [crc.FNRLoss, crc.FDRLoss])
def test_scores_beyond_the_grid_name_the_raw_scale_which_helps(kind, shift):
    preds, target = masks(100)
    scores = shift + 8 * preds
    with pytest.warns(crc.CalibrationWarning, match='ends at -?32.*scale="raw"'):
        assert crc.calibrate(kind()(scores, target), 0.1, method="proved").status == "vacuous"
    grid = shift + np.arange(-40, 40.0)
    rule = crc.calibrate(kind(scale="raw", thresholds=grid)(scores, target), 0.1, method="proved")
    plain = crc.calibrate(
        kind(thresholds=torch.tensor((grid - shift) / 8).sigmoid())(preds, target), 0.1, method="proved"
    )
    assert rule.threshold == rule.cut == pytest.approx(shift + 8 * plain.cut)
    assert torch.equal(rule.predict(scores), scores > rule.cut)


def test_raw_scores_get_no_softmax():
    preds, target = label_maps(80)
    settings = {"num_classes": 3, "scale": "raw", "thresholds": np.arange(-3, 4, 0.1)}
    rule = crc.calibrate(crc.FNRLoss("multiclass", **settings)(preds, target), 0.1)
    assert (
        rule.cut == crc.calibrate(crc.FNRLoss("multilabel", **settings)(preds, one_hot(target).movedim(-1, 1)), 0.1).cut
    )
    assert torch.equal(rule.predict(preds), preds > torch.tensor(rule.cut)[:, None, None])


def test_the_advice_about_empty_predictions_helps():
    target = (torch.rand(200, 1, 8, 8) < 0.3).long()
    weak = 0.5 * target + torch.randn(200, 1, 8, 8)
    with pytest.warns(crc.CalibrationWarning, match='empty.*Set `empty="skip"`'):
        rule = crc.calibrate(crc.FDRLoss()(weak, target), 0.2, method="proved")
    assert rule.evaluate(crc.FDRLoss(empty="skip")(weak, target)).risk > 0.3

    outcome = crc.FDRLoss(empty="skip")(weak, target)
    with pytest.warns(crc.CalibrationWarning):
        advised = crc.calibrate(outcome, 0.2)
    assert not advised.evaluate(outcome).risk > 0.2


@pytest.mark.parametrize("kind", [crc.MiscoverageLoss, crc.SelectiveLoss])
@pytest.mark.parametrize("from_logits", [True, False])
@pytest.mark.parametrize("class_dim", [1, -1])
def test_sets_and_abstention_for_each_token(kind, from_logits, class_dim):
    target = torch.randint(4, (150, 12))
    scores = 2.0 * one_hot(target) + torch.randn(150, 12, 4)
    scores = (scores if from_logits else scores.softmax(-1)).movedim(-1, class_dim)
    target[torch.rand(150, 12) < 0.2] = -100
    loss = kind(ignore_index=-100, class_dim=class_dim, from_logits=from_logits)
    rule = crc.calibrate(loss(scores, target), 0.1, method="proved")
    risks, costs = [], []
    for decided, truth in zip(rule.predict(scores), target, strict=True):
        kept = truth >= 0
        if kind is crc.SelectiveLoss:
            risks.append((decided != truth)[kept & (decided >= 0)].double().mean().nan_to_num())
            costs.append((decided >= 0)[kept].double().mean())
        else:
            sets = (decided if class_dim == -1 else decided.T)[kept]
            risks.append(1 - sets.gather(1, truth[kept, None]).double().mean())
            costs.append(sets.sum(1).double().mean())
    assert (rule.n, rule.empirical_risk) == (150, pytest.approx(np.mean(risks)))
    assert (rule.cost.acceptance or rule.cost.set_size) == pytest.approx(np.mean(costs))
    assert 0.07 < rule.evaluate(loss).risk <= 0.1
    assert crc.calibrate(loss, 0.15, method="ltt").p_value == "hoeffding-bentkus"
    exported = torch.export.export(rule.wrap(torch.nn.Identity()), (scores,)) if from_logits else None
    assert exported is None or torch.equal(exported.module()(scores), rule.predict(scores))


def missed_lesions(scores, mask, cut, overlap):
    parts, count = ndimage.label(mask, np.ones([3] * mask.ndim))
    flagged = [(scores[parts == part] > cut).mean() for part in range(1, count + 1)]
    return sum(share < overlap - 1e-12 for share in flagged), count


@quiet
@given(st.integers(0, 999), st.sampled_from([(9, 8), (1, 9, 8), (4, 5, 6)]), st.sampled_from([1e-9, 0.1, 0.5, 1]))
def test_lesions_against_a_loop_over_scipys_parts(seed, shape, overlap):
    rng = np.random.default_rng(seed)
    mask = rng.random((4, *shape)) < rng.choice([0.0, 0.05, 0.3], (4, *[1] * len(shape)))
    scores = rng.integers(9, size=mask.shape).astype(np.float32) / 8
    settings = {"overlap": overlap, "thresholds": 9, "from_logits": False}
    curves = crc.LesionLoss(**settings)(scores, mask)
    counts = np.array(
        [[missed_lesions(*one, cut, overlap) for cut in curves.cuts.tolist()] for one in zip(scores, mask, strict=True)]
    )
    assert curves.losses.numpy() == pytest.approx(counts[..., 0] / counts[..., 1].clip(1))
    pooled = crc.LesionLoss(**settings)(scores, mask, unit=[5] * 4).losses[0].numpy()
    assert pooled == pytest.approx(counts[..., 0].sum(0) / counts[..., 1].sum(0).clip(1))


@pytest.mark.parametrize("class_dim", [1, -1])
def test_lesions_of_several_classes_decide_as_predict_does(class_dim):
    preds, target = label_maps(60)
    preds = preds.movedim(1, class_dim)
    rule = crc.calibrate(
        crc.LesionLoss("multiclass", num_classes=3, overlap=0.5, class_dim=class_dim)(preds, target), 0.2
    )
    flags = rule.predict(preds).movedim(class_dim, 1).numpy()
    for index in range(3):
        counts = [missed_lesions(flags[i, index], target[i].numpy() == index, 0.5, 0.5) for i in range(60)]
        assert rule.empirical_risk[index] == pytest.approx(np.mean([lost / max(1, total) for lost, total in counts]))
    assert rule.method == "proved"


def test_many_classes_over_epochs_give_one_summary(tmp_path):
    class Classes(Segmenter):
        def validation_step(self, batch, batch_idx):
            shifts = torch.arange(11, device=self.device)[:, None, None]
            return self(batch[0]).expand(-1, 11, -1, -1) + shifts, batch[1].expand(-1, 11, -1, -1)

    images, target = torch.randn(40, 1, 6, 6), (torch.rand(40, 1, 6, 6) < 0.3).float()
    callback = crc.ConformalRiskControl(crc.FDRLoss("multilabel", num_classes=11), 0.1, n_bootstrap=20)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(tmp_path, Classes(), [callback], batches(images, target), max_epochs=3)
    (summary,) = [str(one.message) for one in caught if one.category is crc.CalibrationWarning]
    assert callback.calibration.warnings
    assert all(message in summary for message in callback.calibration.warnings)


@pytest.mark.parametrize("shift", [900, -900])
def test_the_least_risk_also_names_the_grids_end(shift):
    preds, target = masks(100)
    with pytest.warns(crc.CalibrationWarning, match='ends at -?32.*scale="raw"'):
        crc.calibrate(crc.DiceLoss()(shift + preds, target), n_bootstrap=5)
