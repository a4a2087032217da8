"""Every method and bound gives, through a callback and a checkpoint, what its function gives."""

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from lightning_crc import (
    ConformalRiskControl,
    CustomLoss,
    DiceLoss,
    FDRLoss,
    FNRLoss,
    Lipschitz,
    MiscoverageLoss,
    MultigroupDebias,
    SelectiveLoss,
    calibrate,
    debias,
    load_calibration,
)
from tests.calibration.test_bounds import first_root
from tests.calibration.test_erm import people
from tests.callbacks.helpers import Model, essence, trainer
from tests.losses.cases import label_maps, labels, masks

pytestmark = pytest.mark.usefixtures("quiet")


class Echo(Model):
    def validation_step(self, batch, batch_idx):
        return batch


def ramp(preds, target, thresholds):
    return preds.flatten(1).sigmoid().mean(1, keepdim=True) * (1 - thresholds.sigmoid())


def stored(callback, tensors, folder):
    run = trainer(folder, [callback])
    run.validate(Echo(), DataLoader(TensorDataset(*tensors), 70), verbose=False)
    run.save_checkpoint(folder / "m.ckpt")
    return load_calibration(folder / "m.ckpt")


@pytest.mark.parametrize(
    ("loss", "make", "options"),
    [
        (FDRLoss(), masks, {"method": "crc", "beta": 0.01}),
        (FDRLoss(), masks, {"method": "certified"}),
        (FDRLoss(), masks, {"method": "ltt", "procedure": "holm", "delta": 0.05}),
        (FDRLoss(thresholds=21), masks, {"beta": "discretisation"}),
        (FDRLoss(thresholds=5), masks, {"algorithm": first_root, "n_bootstrap": 1}),
        (FNRLoss("multiclass", num_classes=3), label_maps, {}),
        (DiceLoss(), masks, {"n_bootstrap": 20}),
        (MiscoverageLoss(), labels, {"method": "ltt", "p_value": "binomial"}),
        (SelectiveLoss(), labels, {"method": "ltt"}),
        (SelectiveLoss(), labels, {"beta": "selective"}),
        (CustomLoss(ramp, thresholds=201), masks, {"beta": Lipschitz(constant=1.0)}),
    ],
)
def test_thresholds(loss, make, options, tmp_path):
    tensors = make(300)
    found, expected = (
        stored(ConformalRiskControl(loss, 0.2, **options), tensors, tmp_path),
        calibrate(loss(*tensors), 0.2, **options),
    )
    assert essence(found) == essence(expected)
    assert (found.statement, found.status) == (expected.statement, "ok")


@pytest.mark.parametrize(
    "options",
    [
        {"conservative": True},
        {"link": "logistic", "ridge": 0.01, "beta": "bound"},
        {"loss": lambda p, t: (p - t).cosh(), "n_bootstrap": 2},
    ],
)
def test_offsets(options, tmp_path):
    tensors = list(map(torch.tensor, people(300)))
    assert essence(stored(MultigroupDebias(**options), tensors, tmp_path)) == essence(debias(*tensors, **options))
