"""Checkpoints that were written on the device, and are read and rewritten."""

from pathlib import Path

import pytest
import torch
from torch import nn

from lightning_crc import SelectiveLoss, calibrate, load_calibration, save_calibration
from tests.devices.second_device import DEVICE, memory
from tests.losses.cases import labels

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.mark.parametrize("extra", ["data", Path("data")])
def test_tensors_keep_their_devices_and_none_is_put_there(extra, tmp_path):
    model = nn.Linear(3, 3).to(DEVICE)
    path = tmp_path / "m.ckpt"
    torch.save({"state_dict": model.state_dict(), "step": torch.tensor(4), "extra": extra}, path)
    calibration = calibrate(SelectiveLoss()(*labels(50)), 0.4)
    before = memory.reset_peak()
    save_calibration(calibration, path, model=model)
    assert load_calibration(path).cut == calibration.cut
    assert memory.peak == before
    loaded = torch.load(path, weights_only=isinstance(extra, str), mmap=True)
    assert {tensor.device for tensor in loaded["state_dict"].values()} == {DEVICE}
    assert loaded["step"].device.type == "cpu"
