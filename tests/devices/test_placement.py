"""With ``pytest --device``, a test that names no device really works on that one. Without it, on the CPU."""

import pytest
import torch
from torch import nn

from lightning_crc import CustomLoss, FNRLoss, calibrate, calibrate_model
from tests.devices import placement
from tests.losses.cases import false_alarm_share, masks
from tests.measure.helpers import Segmenter, control, fit

pytestmark = pytest.mark.usefixtures("quiet")


@pytest.fixture
def chosen(request):
    return request.config.getoption("device") or "cpu"


def watch(module):
    """Give a set that gathers the devices of a module's inputs and weights."""
    seen = set()
    module.register_forward_pre_hook(lambda _, inputs: seen.update({inputs[0].device.type, module.weight.device.type}))
    return seen


@pytest.mark.parametrize("call", ["update", "__call__"])
def test_a_loss_measures_there(call, chosen):
    seen = set()

    def spy(*tensors):
        seen.update(tensor.device.type for tensor in tensors)
        return false_alarm_share(*tensors)

    loss = CustomLoss(spy)
    getattr(loss, call)(*masks(5))
    assert seen == {chosen}
    assert loss.compute().losses.is_cpu


def test_an_outcome_is_moved_with_its_tensors(chosen):
    outcome = FNRLoss()(*masks(5))
    assert placement.moved(outcome, chosen).losses.device.type == chosen
    assert outcome.losses.is_cpu


def test_a_rule_decides_there(chosen):
    seen = set()

    class Spy(CustomLoss):
        def decide(self, preds, threshold):
            seen.add(preds.device.type)
            return preds > threshold

    preds, target = masks(50)
    rule = calibrate(Spy(false_alarm_share)(preds, target), 0.1)
    seen.clear()
    assert rule.predict(preds).is_cpu
    assert seen == {chosen}


def test_a_model_is_calibrated_and_deployed_there(chosen):
    model, batch = nn.Conv2d(1, 1, 1), masks(50)
    seen = watch(model)
    calibrate_model(model, [batch], FNRLoss(), 0.1).wrap(model)(batch[0])
    assert seen == {chosen}
    assert model.weight.is_cpu


def test_a_trainer_runs_there(chosen, tmp_path):
    model = Segmenter()
    seen = watch(model.net)
    fit(tmp_path, model, [control()])
    assert seen == {chosen}


def test_a_call_within_a_run_is_left_alone(tmp_path):
    class OnTheHost(Segmenter):
        def on_train_start(self):
            self.loss = FNRLoss()
            self.loss.update(torch.ones(2, 3), torch.ones(2, 3))
            self.was_on_the_host = self.loss.rows[0].is_cpu

    model = OnTheHost()
    fit(tmp_path, model, [])
    assert model.was_on_the_host
