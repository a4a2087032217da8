import logging
import os
import warnings
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

from lightning_crc import CalibrationWarning
from tests.devices.tier import Tier

settings.register_profile(
    "seeded", derandomize=True, max_examples=60, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")
logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)


def pytest_addoption(parser):
    parser.addoption(
        "--device",
        choices=["second", "cuda"],
        help="run the callback, measuring, loss and deployment tests on the simulated second device, or on a GPU",
    )


def pytest_configure(config):
    if config.getoption("device"):
        config.pluginmanager.register(Tier(config))


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("LIGHTNING_CRC_DATA")
    if not folder:
        pytest.skip("set LIGHTNING_CRC_DATA to the folder of real model outputs and data sets")
    return Path(folder)


@pytest.fixture
def quiet():
    """Ignore the package's warnings, in a test whose samples are too small to be free of them."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CalibrationWarning)
        yield


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
