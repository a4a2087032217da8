"""A file with only peft's trained weights holds the calibration of the model that is rebuilt from it."""

import pytest
import torch

from lightning_crc import CalibrationWarning, ConformalRiskControl, MiscoverageLoss
from tests.libraries.adapters import LoraBert, LoraResNet, by_hand, picture_loader
from tests.libraries.common import ALPHA, assert_same_rule, assert_same_weights, fit, sequence_loader, stored


def callback():
    return ConformalRiskControl(MiscoverageLoss(), ALPHA)


def rebuilt(run):
    return type(run.lightning_module).load_from_checkpoint(run.checkpoint_callback.best_model_path).eval()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return fit(LoraBert, sequence_loader, tmp_path_factory.mktemp("lora"), [callback()])


def test_the_file_holds_only_the_trained_weights(run):
    names = list(torch.load(run.checkpoint_callback.best_model_path)["state_dict"])
    assert names
    assert [name for name in names if "lora_" not in name and "classifier" not in name] == []


def test_the_rebuilt_model_is_calibrated_as_by_hand(run):
    assert_same_rule(stored(run), by_hand(rebuilt(run), sequence_loader))


def test_the_adapters_train_as_without_the_callback(run, tmp_path):
    assert_same_weights(run.lightning_module, fit(LoraBert, sequence_loader, tmp_path, []).lightning_module)


def test_wrap_warns_of_the_same_adapters_on_another_base(run):
    model = rebuilt(run)
    torch.nn.init.normal_(model.model.get_input_embeddings().weight)
    with pytest.warns(CalibrationWarning, match="weights"):
        stored(run).wrap(model)


def test_batch_norms_that_move_and_are_not_saved_fail_state(tmp_path):
    with pytest.warns(CalibrationWarning):
        run = fit(LoraResNet, picture_loader, tmp_path, [callback()])
    assert (stored(run).checks["state"], stored(run).guarantee) == ("failed", "approximate")


class SavesItsBuffers(LoraResNet):
    def saved_names(self):
        return super().saved_names() + [name for name, _ in self.named_buffers()]


def test_batch_norms_that_are_saved_are_calibrated_as_by_hand(tmp_path):
    run = fit(SavesItsBuffers, picture_loader, tmp_path, [callback()])
    assert_same_rule(stored(run), by_hand(rebuilt(run), picture_loader))
