"""What Lightning needs to train on the simulated device. Tests import ``trainer_arguments`` from ``second_device``."""

import functools

import lightning.pytorch as pl
import torch


@functools.cache
def _accelerator_class(package):
    class SecondAccelerator(package.accelerators.Accelerator):
        def setup_device(self, device):
            """Nothing has to be selected, since there is one device."""

        def teardown(self):
            """Nothing is cached on the device."""

        @staticmethod
        def parse_devices(devices):
            return 1

        @staticmethod
        def get_parallel_devices(devices):
            return [torch.device("second", 0)]

        @staticmethod
        def auto_device_count():
            return 1

        @staticmethod
        def is_available():
            return True

        @staticmethod
        def name():
            return "second"

    return SecondAccelerator


def trainer_arguments(package=pl, precision=None):
    """Give the arguments with which one ``Trainer`` of a Lightning package runs on the device.

    Pass a mixed precision here and not to the Trainer, which would turn on CUDA's autocast.
    """
    arguments = {
        "accelerator": _accelerator_class(package)(),
        "strategy": package.strategies.SingleDeviceStrategy(torch.device("second", 0)),
    }
    if str(precision).endswith("mixed"):
        arguments["plugins"] = [package.plugins.MixedPrecision(precision, "second")]
    elif precision is not None:
        arguments["precision"] = precision
    return arguments
