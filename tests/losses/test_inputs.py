import math

import pytest
import torch

from lightning_crc import (
    CalibrationWarning,
    ConformalRiskControl,
    CustomLoss,
    DiceLoss,
    FDRLoss,
    FNRLoss,
    IoULoss,
    LossCurves,
    MiscoverageLoss,
    SelectiveLoss,
    SelectiveOutcomes,
    calibrate,
)
from tests.losses.cases import label_maps, labels, masks


@pytest.mark.usefixtures("quiet")
def test_the_scale_is_never_guessed_from_a_batch():
    loss = FDRLoss(thresholds=[0.4, 0.6])
    for logit in (-1.0, 0.0, 1.0):
        loss.update(torch.tensor([[logit]]), torch.tensor([[0]]))
    assert loss.compute().losses.tolist() == [[0, 0, 0], [1, 0, 0], [1, 1, 0]]


@pytest.mark.usefixtures("quiet")
def test_saturated_confidences_keep_their_order():
    logits = torch.tensor([[97.0, 0], [98, 0], [99, 0], [100, 0], [math.inf, 0], [0, -math.inf]])
    result = calibrate(SelectiveLoss()(logits, torch.tensor([1, 1, 0, 0, 0, 0])), 0.1, method="crc")
    assert result.cut == 98
    assert result.predict(logits).tolist() == [-1, -1, 0, 0, 0, 0]


def test_a_channel_of_size_one_is_never_broadcast():
    preds, target = masks(4)
    expected = FDRLoss()(preds, target).losses
    assert torch.equal(FDRLoss()(preds, target[:, 0]).losses, expected)
    assert torch.equal(FDRLoss()(preds[:, 0], target).losses, expected)


@pytest.mark.parametrize(
    ("loss", "preds", "target", "message"),
    [
        (FDRLoss(), (2, 4, 5), (2, 5, 4), "shapes must match"),
        (FDRLoss(), (2, 2, 4, 5), (2, 1, 4, 5), "shapes must match"),
        (FDRLoss(), (2, 4), (3, 4), "same number of examples"),
        (FDRLoss(), (2, 0), (2, 0), "scores for each example"),
        (IoULoss("multiclass", num_classes=3), (2, 4, 5), (2, 5), "num_classes=3"),
        (IoULoss("multiclass", num_classes=3), (2, 3, 5), (2, 2, 5), "labels of shape"),
        (IoULoss("multilabel", num_classes=3), (2, 3, 5), (2, 5), "shapes must match"),
        (SelectiveLoss(), (2, 3), (2, 3), "one label for each example"),
        (SelectiveLoss(num_classes=4), (2, 3), (2,), "num_classes=4"),
        (MiscoverageLoss(), (2,), (2,), "2 or more classes"),
        (CustomLoss(lambda preds, target, thresholds: preds), (2, 3), (2,), "for each example and threshold"),
    ],
)
def test_shapes_are_refused_at_once(loss, preds, target, message):
    with pytest.raises(ValueError, match=message):
        loss.update(torch.randn(preds), torch.zeros(target))


def test_predicted_labels_are_not_taken_for_scores():
    with pytest.raises(ValueError, match="before any argmax"):
        SelectiveLoss().update(torch.tensor([0, 1, 1]), torch.tensor([0, 1, 0]))


@pytest.mark.parametrize(
    ("loss", "make", "bad", "message"),
    [
        (FDRLoss(), masks, 255, r"1 of its values do not, such as 255.*target > 127.*ignore_index=255"),
        (FDRLoss(), masks, 0.3, r"such as 0.3.*target > 0.5"),
        (FDRLoss(ignore_index=255), masks, -1, "such as -1"),
        (FDRLoss(), masks, math.nan, "such as nan"),
        (FDRLoss("multiclass", num_classes=3), label_maps, 3, "from 0 to 2, but 1 labels do not, such as 3"),
        (SelectiveLoss(), labels, 1.5, "such as 1.5"),
        (MiscoverageLoss(), labels, -100, "such as -100.*ignore_index"),
    ],
)
def test_bad_labels_are_named_and_counted(loss, make, bad, message):
    preds, target = make(4)
    target = target.to(torch.tensor(bad).dtype).contiguous()
    target.view(-1)[1] = bad
    loss.update(preds, target)
    with pytest.raises(ValueError, match=message):
        loss.compute()


def test_ignored_pixels_and_examples_are_left_out():
    preds, target = torch.tensor([[2.0, 1, -1, -2, 9]] * 2), torch.tensor([[0, 1, 1, 0, 255], [255] * 5])
    assert torch.equal(IoULoss(ignore_index=255)(preds, target).losses, IoULoss()(preds[:1, :4], target[:1, :4]).losses)
    assert SelectiveLoss(ignore_index=-100)(preds, torch.tensor([4, -100])).correct.tolist() == [True]
    with pytest.warns(CalibrationWarning, match=r"no foreground.*ignore_index=1"):
        FDRLoss(ignore_index=1)(preds[:, :4], target[:1, :4].expand(2, 4))
    with pytest.warns(CalibrationWarning, match="no example is left"):
        nothing = FDRLoss(ignore_index=255)(preds[1:], target[1:])
    with pytest.raises(ValueError, match="no examples"):
        calibrate(nothing, 0.1)


@pytest.mark.parametrize(
    ("kind", "expected"), [(FDRLoss, [1, 0, 0]), (FNRLoss, [0, 1, 0]), (IoULoss, [1, 1, 0]), (DiceLoss, [1, 1, 0])]
)
def test_empty_target_empty_prediction_and_both(kind, expected):
    curves = kind(thresholds=[0.5])(torch.tensor([[3.0], [-3], [-3]]), torch.tensor([[0], [1], [0]]))
    assert curves.losses[:, curves.thresholds == 0.5].flatten().tolist() == expected


def degenerate(case, n=60):
    target = torch.arange(n * 8).reshape(n, 8) % 3 == 0
    signal = (target * 2 - 1) * (3 + torch.rand(n, 8))
    return {
        "all wrong": (-signal, target),
        "all right": (signal.sign() * 5, target),
        "no positives": (torch.randn(n, 8) * 2, torch.zeros_like(target)),
        "all equal": (torch.full((n, 8), 2.0), target),
        "one example": (signal[:1] + torch.randn(1, 8) * 3, target[:1]),
        "five examples": (signal[:5] + torch.randn(5, 8) * 3, target[:5]),
    }[case]


@pytest.mark.parametrize(
    "case", ["all wrong", "all right", "no positives", "all equal", "one example", "five examples"]
)
@pytest.mark.parametrize("kind", [FDRLoss, FNRLoss, IoULoss, SelectiveLoss, MiscoverageLoss])
def test_degenerate_data_never_passes_in_silence(kind, case):
    preds, target = degenerate(case)
    loss = kind()
    if kind in (SelectiveLoss, MiscoverageLoss):
        preds, target = torch.stack([torch.zeros(len(preds)), preds[:, 0]], 1), target[:, 0]
    loss.update(preds, target)
    with pytest.warns(CalibrationWarning):
        result = calibrate(loss, None if kind is IoULoss else 0.1)
    assert result.warnings
    if case == "all wrong" and kind in (FDRLoss, SelectiveLoss):
        assert result.status == "vacuous"


@pytest.mark.parametrize(
    ("loss", "options", "message"),
    [
        (FDRLoss(), {"alpha": 10}, "strictly between 0 and 1"),
        (FDRLoss(), {"alpha": 0}, "strictly between 0 and 1"),
        (FDRLoss(), {"alpha": math.nan}, "strictly between 0 and 1"),
        (FDRLoss(), {"alpha": None}, "needs `alpha`"),
        (FDRLoss(), {"method": "best"}, "one of 'proved', 'crc-c', 'crc', 'erm', 'monotone', 'certified', 'ltt'"),
        (FDRLoss(), {"method": "monotone"}, "does not fit.*'crc-c' or 'crc' or 'certified' or 'ltt'"),
        (IoULoss(), {"method": "crc"}, "Use 'erm'"),
        (SelectiveLoss(), {"method": "certified"}, "For a proof, use 'proved' or 'ltt'"),
        (SelectiveLoss(), {"method": "ltt", "procedure": "fixed-sequence"}, "'fallback', 'holm'"),
        (SelectiveLoss(), {"beta": "lipschitz"}, "'bootstrap', 'selective' or a number"),
        (FDRLoss(), {"method": "ltt", "p_value": "binomial"}, "one of 'hoeffding-bentkus'"),
        (FDRLoss(), {"method": "certified", "beta": 0.01}, "takes no `beta`"),
        (FDRLoss(), {"procedure": "holm"}, "options of `method='ltt'`"),
        (FDRLoss(), {"beta": -0.1}, "from 0 up"),
        (FDRLoss(), {"delta": 1}, "`delta`"),
        (FDRLoss(), {"n_bootstrap": 10**9}, "1,000,000.*Lower it"),
        (FDRLoss(), {"seed": 0.5}, "`seed`"),
        (FDRLoss(), {"dataloader": iter([])}, "many times"),
        (FDRLoss, {}, "instance"),
    ],
)
def test_options_are_refused_when_constructed(loss, options, message):
    with pytest.raises(ValueError, match=message):
        ConformalRiskControl(loss, **{"alpha": 0.1, **options})


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"task": "segment"}, "'binary', 'multiclass', 'multilabel'"),
        ({"task": "multiclass"}, "`num_classes`"),
        ({"num_classes": 3}, "needs `task="),
        ({"thresholds": 1}, "2 or more"),
        ({"thresholds": 0.5}, "list of probabilities"),
        ({"thresholds": [-2, 2]}, "also for logits"),
        ({"thresholds": 10**9}, "limit of 100,001"),
        ({"from_logits": "no"}, "`from_logits`"),
    ],
)
def test_loss_arguments_are_checked(settings, message):
    with pytest.raises(ValueError, match=message):
        FDRLoss(**settings)


def test_a_table_that_cannot_fit_is_refused_before_any_work():
    loss = FDRLoss("multilabel", num_classes=100, thresholds=100_001)
    with pytest.raises(ValueError, match=r"limit of 402,653,184. To fit, set `thresholds=67106`"):
        loss.update(torch.zeros(60, 100), torch.zeros(60, 100))
    assert not loss.rows


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LossCurves([0.1, 0.9], [[1.5, 0], [math.nan, 0]]), "1 are outside it and 1 are NaN"),
        (lambda: LossCurves([0.9, 0.1], [[1, 0]]), "ascending"),
        (lambda: LossCurves([0.1], [[1, 0]]), "shape"),
        (lambda: calibrate(LossCurves([0.1, 0.9], [[1, 0.5], [0, 0]]), 0.1), "safe end.*1 of 2 examples"),
        (lambda: calibrate(LossCurves([0.1, 0.9], [[1, 0.5]], safe_end=None), 0.1, method="crc"), "Use 'erm'"),
        (lambda: calibrate(torch.zeros(3, 2), 0.1), "LossCurves"),
        (lambda: calibrate(FDRLoss(), 0.1), "no examples"),
        (lambda: SelectiveOutcomes([3.0], [1]), "`confidence` must lie"),
        (lambda: SelectiveOutcomes([0.3], [7]), "predicted == labels"),
        (
            lambda: CustomLoss(lambda p, t, cuts: (p > cuts) * 2, thresholds=[0.5])(torch.tensor([[3.0]]), [1]),
            "1 are outside",
        ),
    ],
)
def test_bad_outcomes_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
