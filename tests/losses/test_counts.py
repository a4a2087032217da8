import math

import numpy as np
import pytest
import segmentation_models_pytorch as smp
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from lightning_crc import DiceLoss, FDRLoss, FNRLoss, IoULoss, MiscoverageLoss, calibrate
from lightning_crc.functional import limits
from lightning_crc.functional.grid import make_grid
from lightning_crc.functional.scores import class_log_odds
from tests import reference

LOSSES = [FDRLoss, FNRLoss, IoULoss, DiceLoss]
pytestmark = pytest.mark.usefixtures("quiet")


@given(st.sampled_from(LOSSES), st.sampled_from([None, 11, [0.0, 0.1, 0.5, 0.73]]), st.booleans(), st.data())
def test_curves_equal_the_definition(kind, thresholds, from_logits, data):
    special = [-math.inf, -40.0, -1.0, 0.0, 1 / 32, 32.0, math.inf] if from_logits else [0.0, 0.1, 0.5, 0.7, 1.0]
    score = st.sampled_from(special) | (st.floats(-50, 50, width=32) if from_logits else st.floats(0, 1, width=32))
    images = data.draw(
        st.lists(st.lists(st.tuples(score, st.booleans()), min_size=5, max_size=5), min_size=1, max_size=3)
    )
    table = torch.tensor(images, dtype=torch.float32)
    curves = kind(thresholds=thresholds, from_logits=from_logits)(table[..., 0], table[..., 1])
    expected = [
        [reference.segmentation_loss(kind.name, *image.T.tolist(), cut) for cut in curves.cuts.tolist()]
        for image in table
    ]
    assert curves.losses.tolist() == expected


@pytest.mark.parametrize("scale", ["log-odds", "probability"])
@pytest.mark.parametrize("thresholds", [None, 2, 101, 1001, limits.MAX_THRESHOLDS])
def test_arithmetic_bins_equal_a_search_at_every_edge(thresholds, scale):
    grid = make_grid(thresholds, scale, "last")
    edges = torch.tensor(grid.lattice)
    near = [edges, edges.nextafter(torch.tensor(math.inf)), edges.nextafter(torch.tensor(-math.inf))]
    noise = torch.randn(20000) * 12
    scores = torch.cat(
        [*near, noise if scale == "log-odds" else noise.sigmoid(), torch.tensor([-1e-7, 0, 1, 1 + 1e-6])]
    )
    assert (grid.bins(scores).numpy() == np.searchsorted(grid.lattice, scores.numpy())).all()


@pytest.mark.parametrize("task", ["binary", "multilabel", "multiclass"])
def test_counts_agree_with_smp(task, monkeypatch):
    monkeypatch.setattr(limits, "CPU_CHUNK", 300)
    classes = 1 if task == "binary" else 3
    logits = torch.randn(4, classes, 20, 21) * 2
    if task == "multiclass":
        target = torch.randint(3, (4, 20, 21))
        probabilities, masks = logits.softmax(1), torch.nn.functional.one_hot(target).movedim(-1, 1)
    else:
        target = masks = torch.randint(2, logits.shape)
        probabilities = logits.sigmoid()
    for kind, score in [(FDRLoss, "precision"), (FNRLoss, "recall"), (IoULoss, "iou_score"), (DiceLoss, "f1_score")]:
        curves = kind(task, num_classes=classes, thresholds=11)(logits, target)
        for column, threshold in enumerate(curves.thresholds.tolist()):
            stats = smp.metrics.get_stats((probabilities > threshold).long(), masks.contiguous(), mode="multilabel")
            expected = 1 - getattr(smp.metrics, score)(*stats, reduction="none", zero_division=1)
            torch.testing.assert_close(curves.losses[..., column].reshape(4, -1).float(), expected)


@given(st.lists(st.floats(-900, 900, width=32) | st.sampled_from([0.0, 97.0]), min_size=2, max_size=6))
def test_class_log_odds_equal_scipy(logits):
    expected = [value - logsumexp(np.delete(logits, index)) for index, value in enumerate(logits)]
    assert class_log_odds(torch.tensor([logits]))[0].tolist() == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_class_log_odds_take_infinite_logits():
    odds = class_log_odds(torch.tensor([[math.inf, 0, 1], [math.inf, math.inf, 0], [-math.inf, 5, -math.inf]]))
    assert odds.tolist() == [[math.inf, -math.inf, -math.inf], [0, 0, -math.inf], [-math.inf, math.inf, -math.inf]]


def test_miscoverage_equals_the_definition():
    logits, labels = torch.randn(50, 4) * 3, torch.randint(4, (50,))
    curves = MiscoverageLoss(thresholds=21)(logits, labels)
    true = logits.double().softmax(1)[range(50), labels]
    assert torch.equal(curves.losses, (true[:, None] <= curves.thresholds).double())


def test_a_volume_above_two_to_the_24_is_counted_exactly():
    size = 2**24 + 3
    preds, target = torch.full((1, size), 2.0, dtype=torch.float16), torch.ones(1, size, dtype=torch.bool)
    target[0, -1] = False
    loss = FDRLoss(thresholds=[0.5])
    loss.update(preds, target)
    loss.update(preds[:, -2:], target[:, -2:])
    assert loss.compute().losses[:, 0].tolist() == [1 / size, 0.5]


def test_one_threshold_for_the_mean_over_classes():
    logits, target = torch.randn(6, 3, 9), torch.randint(3, (6, 9))
    by_class = FDRLoss("multiclass", num_classes=3)(logits, target)
    mean = FDRLoss("multiclass", num_classes=3, per_class=False)(logits, target)
    torch.testing.assert_close(mean.losses, by_class.losses.mean(1))
    assert isinstance(calibrate(mean, 0.3).threshold, float)
    assert len(calibrate(by_class, 0.3).beta) == 3


def test_a_class_ignored_in_an_image_does_not_dilute_its_risk():
    logits, target = torch.randn(40, 2, 9), torch.randint(2, (40, 2, 9))
    target[:30, 1] = 255
    both = calibrate(FDRLoss("multilabel", num_classes=2, ignore_index=255)(logits, target), 0.3)
    alone = calibrate(FDRLoss()(logits[30:, 1], target[30:, 1]), 0.3)
    assert (both.n, both.class_n) == (40, (40, 10))
    assert (both.threshold[1], both.beta[1]) == (alone.threshold, alone.beta)
    with pytest.raises(ValueError, match="Class 1 is ignored in every example"):
        calibrate(FDRLoss("multilabel", num_classes=2, ignore_index=255)(logits[:30], target[:30]), 0.3)


@pytest.mark.parametrize("thresholds", [None, 11, [0.2, 0.7]])
def test_an_unchecked_nan_is_missed_as_it_is_in_a_prediction(thresholds):
    loss = FNRLoss(thresholds=thresholds, validate_args=False)
    curves = loss(torch.tensor([[math.nan, math.inf]]), torch.ones(1, 2))
    assert curves.losses[0, curves.cuts.isfinite()].unique().tolist() == [0.5]
