"""A Fabric loop has no callbacks of a Trainer, so it uses ``calibrate_model`` and ``save_calibration``."""

import pytest
import torch

from lightning_crc import FNRLoss, calibrate_model, load_calibration, save_calibration
from tests.libraries.common import ALPHA, assert_same_rule, assert_same_weights
from tests.libraries.fabric_loop import by_hand, loader, network, train

pytestmark = pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])


def calibrated(fabric, model):
    return calibrate_model(model, fabric.setup_dataloaders(loader("calibration")), FNRLoss(), ALPHA, progress=False)


def test_fabrics_module_is_calibrated_as_by_hand(precision):
    fabric, model = train(precision)
    assert_same_rule(calibrated(fabric, model), by_hand(model))


def test_the_calibration_has_fabrics_precision(precision):
    assert calibrated(*train(precision)).precision == precision


def test_calibrating_after_each_epoch_leaves_training_as_it_is(precision):
    _, model = train(precision, after_epoch=calibrated)
    _, alone = train(precision)
    assert_same_weights(model, alone)


def test_a_file_from_fabric_deploys_without_fabric(precision, tmp_path):
    fabric, model = train(precision)
    path = tmp_path / "model.ckpt"
    fabric.save(path, {"state_dict": model, "epoch": 3})
    save_calibration(calibrated(fabric, model), path)

    plain = network()
    plain.load_state_dict(torch.load(path)["state_dict"])
    images, _ = next(iter(loader("test")))
    with torch.autocast("cpu", enabled=precision == "bf16-mixed"):
        flags = load_calibration(path).wrap(plain)(images)
    assert torch.equal(flags, by_hand(model).predict(model(images)))


def test_fabric_loads_a_file_that_holds_a_calibration(precision, tmp_path):
    fabric, model = train(precision)
    path = tmp_path / "model.ckpt"
    fabric.save(path, {"state_dict": model, "epoch": 3})
    save_calibration(calibrated(fabric, model), path)

    resumed = fabric.setup(network())
    assert fabric.load(path, {"state_dict": resumed})["epoch"] == 3
    assert_same_weights(resumed, model)
