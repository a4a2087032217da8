"""TorchIO's patches come in nested dicts, and those of one subject count as one."""

import pytest
import torchio as tio

from lightning_crc import CalibrationWarning, ConformalRiskControl, FNRLoss
from tests.libraries.common import ALPHA, assert_same_rule, assert_same_weights, fit, stored
from tests.libraries.patches import PatchSegmenter, by_hand, grid_loader, queue_loader


def callback(**options):
    return ConformalRiskControl(FNRLoss(), ALPHA, target=lambda batch: batch["label"][tio.DATA], **options)


@pytest.fixture(scope="module", params=[grid_loader, queue_loader])
def loader(request):
    return request.param


@pytest.fixture(scope="module")
def run(loader, tmp_path_factory):
    return fit(PatchSegmenter, loader, tmp_path_factory.mktemp("patches"), [callback(unit="subject_id")])


def test_patches_without_a_unit_fail_distinct(loader, tmp_path):
    with pytest.warns(CalibrationWarning, match="unit=.subject_id."):
        run = fit(PatchSegmenter, loader, tmp_path, [callback()])
    assert (stored(run).checks["distinct"], stored(run).guarantee) == ("failed", "approximate")


def test_patches_with_a_unit_pass_distinct(run):
    assert stored(run).checks["distinct"] == "passed"


def test_subjects_are_calibrated_as_by_hand(run):
    assert_same_rule(stored(run), by_hand(run.lightning_module))


def test_a_queue_trains_as_without_the_callback(run, loader, tmp_path):
    assert_same_weights(run.lightning_module, fit(PatchSegmenter, loader, tmp_path, []).lightning_module)
