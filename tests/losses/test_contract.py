"""What every loss must do."""

import pickle

import pytest
import torch
from scipy import ndimage
from torchmetrics import MetricCollection

from lightning_crc import CalibrationWarning, FDRLoss, FNRLoss, IoULoss, calibrate
from tests import reference
from tests.losses.cases import CASES, masks, probabilities, values

every_loss = pytest.mark.parametrize("name", CASES)


def computed(name, *batches, **settings):
    loss = CASES[name][0](**settings)
    for batch in batches:
        loss.update(*batch)
    return loss.compute()


@every_loss
def test_batch_size_does_not_matter(name):
    preds, target = CASES[name][1](9)
    singles = zip(preds.split(1), target.split(1), strict=True)
    assert torch.equal(
        values(computed(name, (preds[:0], target[:0]), *singles)), values(computed(name, (preds, target)))
    )


@every_loss
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_any_float_type_gives_the_result_of_float32(name, dtype):
    preds, target = CASES[name][1](9)
    preds = (preds.double() / 3 * 5).to(dtype)
    assert torch.equal(values(computed(name, (preds, target))), values(computed(name, (preds.float(), target))))


@every_loss
def test_layouts_arrays_and_label_types_give_the_same_result(name):
    preds, target = CASES[name][1](9)
    expected, before = values(computed(name, (preds, target))), preds.clone()
    batches = [
        (preds.numpy(), target.numpy()),
        (preds.flip(0).numpy()[::-1], target.numpy().astype(">i4")),
        (torch.stack([preds, preds], -1)[..., 0], target.to(torch.uint8)),
        (preds.clone().requires_grad_(), target.float()),
    ]
    if preds.ndim == 4:
        batches.append((preds.contiguous(memory_format=torch.channels_last), target))
    if target.max() == 1:
        batches.append((preds, target.bool()))
    for batch in batches:
        assert torch.equal(values(computed(name, batch)), expected)
    assert torch.equal(preds, before)


@every_loss
@pytest.mark.usefixtures("quiet")
def test_reset_pickle_half_forward_and_plot(name):
    batch = CASES[name][1](9)
    expected = values(computed(name, batch))
    loss = CASES[name][0]()
    loss.update(*CASES[name][1](4))
    loss.reset()
    loss = pickle.loads(pickle.dumps(loss)).half()
    assert values(loss(batch[0][:1], batch[1][:1])).shape[0] == 1
    loss(batch[0][1:], batch[1][1:])
    assert torch.equal(values(loss.to(torch.bfloat16).compute()), expected)
    assert loss.plot()[1].lines
    assert not loss.state_dict()


@every_loss
def test_nan_is_counted_by_update_and_raised_by_compute(name):
    preds, target = CASES[name][1](9)
    preds = preds.contiguous()
    preds.view(9, -1)[[2, 5], 0] = torch.nan
    loss = CASES[name][0]()
    loss.update(preds, target)
    with pytest.raises(ValueError, match="2 NaN values, in 2 of 9 examples"):
        loss.compute()


@every_loss
def test_the_wrong_scale_names_from_logits(name):
    preds, target = CASES[name][1](30)
    with pytest.warns(CalibrationWarning, match="from_logits=False"):
        computed(name, (probabilities(name, preds), target))
    with pytest.raises(ValueError, match="from_logits=True"):
        computed(name, (preds, target), from_logits=False)
    rounded = probabilities(name, preds * 99) * (1 + 2e-6) - 1e-6
    assert len(values(computed(name, (rounded, target), from_logits=False))) == 30


@every_loss
@pytest.mark.parametrize("from_logits", [True, False])
@pytest.mark.usefixtures("quiet")
def test_predict_decides_as_the_loss_did(name, from_logits):
    preds, target = CASES[name][1](120)
    preds = preds.mul(4).round() / 4  # Many scores lie exactly on a cut.
    preds = preds if from_logits else probabilities(name, preds)
    result = calibrate(computed(name, (preds, target), from_logits=from_logits), 0.1, n_bootstrap=20)
    decided = result.predict(preds)
    if result.rule == "selective":
        assert (decided >= 0).double().mean() == result.acceptance
        risk = (decided != target)[decided >= 0].double().mean()
    elif name == "miscoverage":
        risk = 1 - decided[range(120), target].double().mean()
    elif name == "custom":
        risk = (decided & (target == 0)).double().mean()
    elif name == "lesion":
        shares = []
        for flagged, truth in zip(decided[:, 0].numpy(), target[:, 0].numpy(), strict=True):
            parts, count = ndimage.label(truth, [[1] * 3] * 3)
            shares.append(sum(flagged[parts == part + 1].mean() < 0.1 for part in range(count)) / max(count, 1))
        risk = torch.tensor(shares, dtype=torch.float64).mean()
    elif result.loss in ("sensitivity", "specificity", "precision", "npv"):
        truth = (torch.nn.functional.one_hot(target) if result.rule == "multiclass" else target).bool()
        among = {"sensitivity": truth, "specificity": ~truth, "precision": decided, "npv": ~decided}[result.loss]
        risk = ((decided != truth) & among).sum(0).double() / among.sum(0).clamp(min=1)
    else:
        assert (decided.shape, decided.dtype) == (preds.shape, torch.bool)
        truth = torch.nn.functional.one_hot(target).movedim(-1, 1) if result.rule == "multiclass" else target
        pairs = zip(decided.flatten(0, 1).flatten(1).tolist(), truth.flatten(0, 1).flatten(1).tolist(), strict=True)
        risk = torch.tensor(
            [reference.segmentation_loss(result.loss, *pair, 0.5) for pair in pairs], dtype=torch.float64
        )
        risk = risk.reshape(120, -1).mean(0) if isinstance(result.threshold, tuple) else risk.mean()
    assert risk.tolist() == pytest.approx(result.empirical_risk, abs=1e-12)


@pytest.mark.usefixtures("quiet")
def test_a_collection_keeps_apart_losses_that_agree_on_the_first_batch():
    kinds = {"fdr": FDRLoss, "iou": IoULoss, "fnr": FNRLoss, "twin": FDRLoss}
    collection = MetricCollection({name: kind(thresholds=[-torch.inf, 0.5, 1.0]) for name, kind in kinds.items()})
    batches = [(torch.full((1, 4), -torch.inf), torch.zeros(1, 4)), masks(5)]
    for batch in batches:
        collection.update(*batch)
    for name, outcome in collection.compute().items():
        assert torch.equal(outcome.losses[1:], kinds[name](thresholds=[-torch.inf, 0.5, 1.0])(*batches[1]).losses)


def test_state_does_not_grow_with_image_size():
    small, large = FDRLoss(), FDRLoss()
    small.update(torch.randn(1, 4, 4), torch.ones(1, 4, 4))
    large.update(torch.randn(1, 200, 200), torch.ones(1, 200, 200))
    assert small.rows[0].untyped_storage().nbytes() == large.rows[0].untyped_storage().nbytes()
