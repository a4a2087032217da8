"""The plugin behind ``pytest --device second`` and ``pytest --device cuda``.

It chooses the tests, has ``placement.py`` put the ordinary ones on the device, skips what cannot run there, and says
at the end how many tests computed there.
"""

import importlib
from pathlib import Path

import pytest
import torch

from tests.devices import placement

ORDINARY_TESTS = ("tests/callbacks", "tests/measure", "tests/losses", "tests/calibration/test_deployment.py")
DEVICE_TESTS = ("tests/devices/test_cuda.py", "tests/devices/test_placement.py")
SIMULATED_TESTS = "tests/devices/second"
CHOOSE_THEIR_OWN_DEVICE = (Path(__file__).with_name("second"), Path(__file__).with_name("test_cuda.py"))
COMPUTED = ("computed on the device", True)


def _skipping(reason):
    def skip(*args, **kwargs):
        pytest.skip(reason)

    return skip


class Tier:
    def __init__(self, config):
        self.device = config.getoption("device")
        tests = [*ORDINARY_TESTS, *DEVICE_TESTS]
        if self.device == "second":
            importlib.import_module("tests.devices.second_device")
            tests.append(SIMULATED_TESTS)
        elif not torch.cuda.is_available():
            raise pytest.UsageError("PyTorch sees no CUDA device here. Use --device second for the simulated one.")
        if config.args_source != pytest.Config.ArgsSource.ARGS:
            config.args = [str(config.rootpath / path) for path in tests]
        placement.install()

    def pytest_collection_modifyitems(self, items):
        for item in items:
            if item.path.name == "test_processes.py":
                item.add_marker(pytest.mark.skip(reason="several processes need a device each"))

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        if any(item.path.is_relative_to(path) for path in CHOOSE_THEIR_OWN_DEVICE):
            return (yield)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(placement.state, "device", self.device)
            patch.setattr(torch.export, "export", _skipping("export is tested on the CPU"))
            patch.setattr(torch, "compile", _skipping("torch.compile is tested on the CPU"))
            if self.device == "second":
                patch.setattr(torch.Tensor, "to_sparse", _skipping("the simulated device has no sparse tensors"))
            return (yield)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self, item):
        before = self._results_made()
        try:
            return (yield)
        finally:
            if self._results_made() > before:
                item.user_properties.append(COMPUTED)

    def _results_made(self):
        return placement.allocations(self.device) - placement.state.transfers

    def pytest_terminal_summary(self, terminalreporter):
        passed = terminalreporter.stats.get("passed", [])
        computed = sum(COMPUTED in map(tuple, report.user_properties) for report in passed)
        terminalreporter.write_line(f"{computed} of the {len(passed)} tests that passed computed on {self.device}.")
