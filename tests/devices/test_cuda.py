"""A device against the CPU: CUDA where there is one, or the simulated device with ``pytest --device second``."""

import os

import pytest
import torch
from lightning.pytorch import Trainer

from lightning_crc import calibrate, debias, load_calibration
from tests.calibration.test_erm import people
from tests.callbacks.helpers import JOBS, dataset, loader
from tests.devices.placement import trainer_arguments
from tests.losses.cases import CASES, probabilities, values

os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
pytestmark = pytest.mark.usefixtures("quiet")


def pytest_generate_tests(metafunc):
    if "mode" in metafunc.fixturenames:
        modes = ["plain", "deterministic", "tf32", "autocast"]
        if metafunc.config.getoption("device") == "second":
            modes.remove("tf32")
        metafunc.parametrize("mode", modes, indirect=True)


@pytest.fixture
def device(request):
    if request.config.getoption("device") is None and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device, or --device second")
    return request.config.getoption("device") or "cuda"


@pytest.fixture
def mode(request, device):
    precision = torch.get_float32_matmul_precision()
    torch.use_deterministic_algorithms(request.param == "deterministic")
    torch.set_float32_matmul_precision("high" if request.param == "tf32" else "highest")
    with torch.autocast(device, enabled=request.param == "autocast"):
        yield
    torch.use_deterministic_algorithms(False)
    torch.set_float32_matmul_precision(precision)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("from_logits", [True, False])
@pytest.mark.usefixtures("mode")
def test_losses_thresholds_and_decisions(name, from_logits, device):
    preds, target = CASES[name][1](300)
    preds = preds if from_logits else probabilities(name, preds)
    on_cpu, on_gpu = (CASES[name][0](from_logits=from_logits)(preds.to(to), target.to(to)) for to in ("cpu", device))
    assert values(on_gpu).device.type == device
    torch.testing.assert_close(values(on_gpu).cpu(), values(on_cpu), rtol=0, atol=1e-14)
    expected, found = calibrate(on_cpu, 0.1), calibrate(on_gpu, 0.1)
    assert found.cut == expected.cut
    assert found.beta == pytest.approx(expected.beta, abs=1e-12)
    assert torch.equal(found.predict(preds.to(device)).cpu(), expected.predict(preds))


@pytest.mark.parametrize("name", ["fdr", "fnr", "lesion", "selective", "sensitivity", "precision-multiclass"])
@pytest.mark.parametrize("options", [{"method": "proved"}, {"method": "ltt", "p_value": "gaffke"}])
@pytest.mark.parametrize("unit", [None, torch.arange(300) // 2])
@pytest.mark.usefixtures("mode")
def test_proofs_and_units(name, options, unit, device):
    preds, target = CASES[name][1](300)
    on_cpu, on_gpu = (CASES[name][0]()(preds.to(to), target.to(to), unit=unit) for to in ("cpu", device))
    assert calibrate(on_gpu, 0.2, **options).cut == calibrate(on_cpu, 0.2, **options).cut


@pytest.mark.parametrize("link", ["identity", "logistic"])
@pytest.mark.usefixtures("mode")
def test_debiasing(link, device):
    expected, found = (
        debias(*(torch.tensor(part, device=to) for part in people(400)), link=link, n_bootstrap=5)
        for to in ("cpu", device)
    )
    assert (*found.offsets, found.beta) == pytest.approx((*expected.offsets, expected.beta), abs=1e-8)


@pytest.mark.parametrize("job", JOBS, ids=lambda job: job.name)
def test_a_pass_after_training(job, device, tmp_path):
    model, callback = job.model(), job.callback(dataloader=loader(100, 1))
    run = Trainer(default_root_dir=tmp_path, max_epochs=2, callbacks=[callback], **trainer_arguments(device))
    run.fit(model, loader(16), loader(8))
    assert model.weight.device.type == "cpu"
    assert load_calibration(run.checkpoint_callback.best_model_path) == callback.calibration
    assert callback.calibration.beta == pytest.approx(job.expected(model.state_dict(), dataset(100, 1)).beta, abs=1e-5)
