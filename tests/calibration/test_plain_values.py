"""What a user gives as an Enum or in NumPy's types is stored as plain values, and read back."""

import json
from enum import Enum, IntEnum

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import lightning_crc as crc
from tests.release.format_2 import UNITS, examples


class Head(IntEnum):
    MASKS = 1


class Task(str, Enum):
    BINARY = "binary"


class UnderKey(torch.nn.Module):
    def __init__(self, key):
        super().__init__()
        self.key = key

    def forward(self, scores):
        return {self.key: scores}


@pytest.mark.parametrize("key", [Head.MASKS, Task.BINARY, True], ids=repr)
def test_any_key_of_the_scores_leaves_the_checkpoint_readable(key, tmp_path):
    preds, target = examples(4, 4)
    model = UnderKey(key)
    record = crc.calibrate_model(model, DataLoader(TensorDataset(preds, target), 40), crc.FNRLoss(), 0.2)
    torch.save({"state_dict": {}}, tmp_path / "model.ckpt")
    crc.save_calibration(record, tmp_path / "model.ckpt")
    entry = torch.load(tmp_path / "model.ckpt", weights_only=True)["conformal_risk_control"]
    assert entry["calibrations"]["fnr"]["scores_at"] == [key]
    assert torch.equal(crc.load_calibration(tmp_path / "model.ckpt").predict(model(preds)), record.predict(preds))


@pytest.mark.parametrize("task", [Task.BINARY, np.str_("binary")], ids=repr)
def test_a_monitor_makes_the_loss_again_whatever_type_its_task_had(task):
    states = []
    for given in (task, "binary"):
        monitor = crc.RiskMonitor(crc.calibrate(crc.FNRLoss(given)(*examples(4, 4)), 0.2))
        monitor.update(*examples(4, 4))
        states.append(monitor.to_json())
    assert states[0] == states[1]


@pytest.mark.parametrize("tallies", [[], [[]], [[1.0, 2.0]]], ids=str)
def test_a_monitor_whose_open_unit_lacks_counts_is_refused(tallies):
    monitor = crc.RiskMonitor(crc.calibrate(crc.FNRLoss()(*examples(4, 4), unit=UNITS), 0.2))
    monitor.update(*examples(4, 4), unit=UNITS)
    state = json.loads(monitor.to_json())
    state["labelled"]["open_unit"]["tallies"] = tallies
    with pytest.raises(crc.CheckpointError, match="open unit are incomplete"):
        crc.RiskMonitor.from_json(json.dumps(state))
