"""A new method, a new loss and a new check each take one class and one line."""

import pytest
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from lightning_crc import (
    CalibrationWarning,
    ConformalRiskControl,
    CustomLoss,
    FDRLoss,
    IoULoss,
    SelectiveLoss,
    calibrate,
    calibrate_model,
    load_calibration,
)
from lightning_crc.assumptions import registry as assumptions
from lightning_crc.assumptions.base import Assumption
from lightning_crc.calibration.checks import Check
from lightning_crc.losses.description import Description
from lightning_crc.losses.segmentation import SegmentationLoss
from lightning_crc.methods import registry
from lightning_crc.methods.base import Method
from tests.callbacks.helpers import Model, trainer
from tests.losses.cases import false_alarm_share, masks


class Halved(Method):
    name = "halved"
    guarantee = "estimated"

    def on_grid(self, sample, bootstrap):
        return sample.choice(int((sample.sums <= sample.n * self.alpha / 2).int().argmax()))


class AlarmsPerFinding(SegmentationLoss):
    _description = Description(
        name="alarms", risk="share of false alarms", label="False alarms", safe_end="last", zero_one=False
    )

    @staticmethod
    def _fraction(true_positives, false_positives, positives):
        return false_positives, false_positives + positives


class EnoughRows(Assumption):
    def of_pass(self, collector):
        if collector.row_count < 150:
            yield Check("enough", "failed", f"there are only {collector.row_count} rows", "Add some.")
        else:
            yield Check("enough", "passed", "there are 150 rows or more")


class Echo(Model):
    def validation_step(self, batch, batch_idx):
        return batch


def through_a_checkpoint(callback, tensors, folder):
    run = trainer(folder, [callback])
    run.validate(Echo(), DataLoader(TensorDataset(*tensors), 64), verbose=False)
    run.save_checkpoint(folder / "m.ckpt")
    return load_calibration(folder / "m.ckpt")


def test_a_new_method(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "METHODS", [*registry.METHODS, Halved])
    tensors = masks(200)
    stored = through_a_checkpoint(ConformalRiskControl(FDRLoss(), 0.2, method="halved"), tensors, tmp_path)
    assert stored.cut == calibrate(FDRLoss()(*tensors), 0.1, method="crc").cut
    assert (stored.method, stored.guarantee) == ("halved", "estimated")
    assert "Proved" not in stored.statement
    assert stored.plot()[1].lines
    for loss, options, message in [
        (IoULoss(), {}, "does not fit"),
        (SelectiveLoss(), {}, "does not fit"),
        (FDRLoss(), {"beta": 0.01}, "takes no `beta`"),
    ]:
        with pytest.raises(ValueError, match=message):
            ConformalRiskControl(loss, 0.2, method="halved", **options)


def test_a_method_has_no_default_guarantee(monkeypatch):
    class Silent(Method):
        name, on_grid = "silent", Halved.on_grid

    monkeypatch.setattr(registry, "METHODS", [*registry.METHODS, Silent])
    with pytest.raises(TypeError, match="guarantee"):
        ConformalRiskControl(FDRLoss(), 0.1, method="silent")


def test_a_new_loss(tmp_path):
    preds, target = masks(200)
    stored = through_a_checkpoint(ConformalRiskControl(AlarmsPerFinding(), 0.1), (preds, target), tmp_path)
    alarms = (stored.predict(preds) & (target == 0)).flatten(1).sum(1).double()
    assert stored.empirical_risk == pytest.approx(float((alarms / (alarms + target.flatten(1).sum(1))).mean()))
    assert (stored.loss, stored.method) == ("alarms", "crc-c")
    assert "share of false alarms" in stored.statement
    assert stored.plot()[1].get_ylabel() == "False alarms"


@pytest.mark.parametrize("name", ["fdr", "fnr", "selective", "miscoverage"])
def test_a_users_loss_gets_nothing_from_a_built_in_name(name):
    tensors = masks(200)
    named, plain = (calibrate(CustomLoss(false_alarm_share, name=one)(*tensors), 0.1) for one in (name, "mine"))
    assert named.statement == plain.statement.replace("mine", name)
    assert (named.cut, named.method, named.label) == (plain.cut, plain.method, "Risk")


def by_the_callback(tensors, folder):
    return through_a_checkpoint(ConformalRiskControl(FDRLoss(), 0.2, method="proved"), tensors, folder)


def after_training(tensors, folder):
    return calibrate_model(nn.Identity(), [tensors], FDRLoss(), 0.2, method="proved", progress=False)


@pytest.mark.parametrize("calibrated", [by_the_callback, after_training])
def test_a_new_check_that_passes_is_listed(calibrated, tmp_path, monkeypatch):
    monkeypatch.setattr(assumptions, "ASSUMPTIONS", [*assumptions.ASSUMPTIONS, EnoughRows()])
    record = calibrated(masks(200), tmp_path)
    assert (record.checks["enough"], record.guarantee) == ("passed", "proved")


@pytest.mark.parametrize("calibrated", [by_the_callback, after_training])
def test_a_new_check_that_fails_takes_back_the_proof(calibrated, tmp_path, monkeypatch):
    monkeypatch.setattr(assumptions, "ASSUMPTIONS", [*assumptions.ASSUMPTIONS, EnoughRows()])
    with pytest.warns(CalibrationWarning, match="because there are only 100 rows. Add some"):
        record = calibrated(masks(100), tmp_path)
    assert (record.checks["enough"], record.guarantee) == ("failed", "approximate")
    assert "(Approximate only, from 100 examples, because there are only 100 rows.)" in record.statement
    assert record.warnings == ("The guarantee is only approximate, because there are only 100 rows. Add some.",)
