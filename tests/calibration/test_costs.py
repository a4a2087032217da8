"""Every result says what it costs."""

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import lightning_crc as crc
from tests.callbacks.helpers import trainer
from tests.losses.cases import false_alarm_share, label_maps, labels, masks
from tests.test_extending import Echo


def mean_share(part, whole):
    part, whole = part.flatten(1).sum(1).double(), whole.flatten(1).sum(1)
    return pytest.approx(float((part / whole)[whole > 0].mean()))


@pytest.mark.parametrize("kind", [crc.FDRLoss, crc.FNRLoss, crc.DiceLoss, lambda: crc.CustomLoss(false_alarm_share)])
def test_masks_give_the_share_flagged_and_the_opposite_error(kind):
    preds, target = masks(100)
    rule = crc.calibrate(kind()(preds, target), None if kind is crc.DiceLoss else 0.2)
    flags, truth = rule.predict(preds), target.bool()
    assert rule.cost.flagged == mean_share(flags, torch.ones_like(flags))
    if kind in (crc.FDRLoss, crc.DiceLoss):
        assert rule.cost.missed == mean_share(truth & ~flags, truth)
    if kind in (crc.FNRLoss, crc.DiceLoss):
        assert rule.cost.false_discoveries == mean_share(flags & ~truth, flags)
    assert f"{rule.cost.flagged:.1%} is flagged" in str(rule)
    assert rule.evaluate(kind()(preds, target)).cost == rule.cost
    assert crc.Calibration.from_json(rule.to_json()) == rule


@pytest.mark.parametrize("per_class", [True, False])
def test_classes_have_their_own_costs(per_class):
    preds, target = label_maps(100)
    rule = crc.calibrate(crc.FNRLoss("multiclass", num_classes=3, per_class=per_class)(preds, target), 0.1)
    shares = rule.predict(preds).double().transpose(0, 1).flatten(1).mean(1)
    assert rule.cost.flagged == pytest.approx(shares.tolist() if per_class else float(shares.mean()))


def test_classifiers_give_the_set_size_or_the_share_accepted():
    preds, target = labels(300)
    sets, selective = (crc.calibrate(kind()(preds, target), 0.1) for kind in (crc.MiscoverageLoss, crc.SelectiveLoss))
    assert sets.cost.set_size == pytest.approx(float(sets.predict(preds).sum(1).double().mean()))
    assert selective.cost.acceptance == pytest.approx(float((selective.predict(preds) >= 0).double().mean()))
    assert "a set holds" in str(sets)
    assert "is accepted" in str(selective)


def test_costs_are_logged_and_proved_runs_everywhere(tmp_path):
    class Tested(Echo):
        test_step = Echo.validation_step

    tensors, callback = masks(100), crc.ConformalRiskControl(crc.FDRLoss(), 0.2, method="proved")
    run, loader = trainer(tmp_path, [callback]), DataLoader(TensorDataset(*tensors), 32)
    model, expected = Tested(), crc.calibrate(crc.FDRLoss()(*tensors), 0.2, method="proved")
    run.validate(model, loader, verbose=False)
    assert run.callback_metrics["crc/fdr/missed"] == pytest.approx(expected.cost.missed)
    with pytest.warns(crc.CalibrationWarning, match="not a held-out one"):
        assert run.test(model, loader, verbose=False)[0]["crc/fdr/test_flagged"] == pytest.approx(expected.cost.flagged)
    after = crc.calibrate_model(torch.nn.Identity(), loader, crc.FDRLoss(), 0.2, method="proved")
    assert callback.calibration.cut == after.cut == expected.cut
