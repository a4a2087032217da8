"""anomalib's steps call the network inside the module, and callbacks do the rest of what ``forward`` does."""

import pytest
import torch

from lightning_crc import CalibrationWarning, ConformalRiskControl, SensitivityLoss
from tests.libraries.anomalies import by_hand, fit, loader
from tests.libraries.common import ALPHA, assert_same_rule, assert_same_weights, stored

each_split = pytest.mark.parametrize("split", ["val", "calibration"])


def callback(split):
    own_split = loader(split) if split == "calibration" else None
    loss = SensitivityLoss(scale="raw")
    return ConformalRiskControl(loss, ALPHA, output="pred_score", target="gt_label", dataloader=own_split)


@each_split
def test_patchcore_is_calibrated_as_by_hand(split, tmp_path):
    run = fit(tmp_path, [callback(split)])
    assert_same_rule(stored(run), by_hand(run.lightning_module, split))


@each_split
def test_the_memory_bank_is_that_of_a_run_without_the_callback(split, tmp_path):
    run = fit(tmp_path / "with", [callback(split)])
    assert_same_weights(run.lightning_module, fit(tmp_path / "without", []).lightning_module)


@each_split
def test_a_post_processor_that_rescales_the_scores_fails_scores(split, tmp_path):
    with pytest.warns(CalibrationWarning):
        run = fit(tmp_path, [callback(split)], post_processor=True)
    assert (stored(run).checks["scores"], stored(run).guarantee) == ("failed", "approximate")


def test_predict_follows_the_named_output(tmp_path):
    run = fit(tmp_path, [callback("val")])
    model = run.lightning_module.eval()
    output = model(next(iter(loader("test"))).image)
    assert torch.equal(stored(run).predict(output), by_hand(model, "val").predict(output.pred_score))
