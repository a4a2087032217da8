"""Put the work of a test that was written for the CPU on another device, without a change to the test.

A test meets the package at a few entry points. There, its tensors and models go to the device and the results come
back to the host, where the test compares them. Calls within the package or within a Trainer's run are left alone, so
a tensor that the package puts on the wrong device is not rescued. ``tier.py`` turns this on for ``pytest --device``.
"""

import contextlib
import copy
import dataclasses
import functools
import inspect
import itertools

import lightning.pytorch as pl
import torch
from torch import nn
from torchmetrics import Metric

import lightning_crc
from lightning_crc.calibration.rule import CalibratedModel
from lightning_crc.losses.base import Loss
from lightning_crc.losses.table import Table
from tests.devices import second_trainer

FUNCTIONS = ("calibrate", "calibrate_model", "debias")
METHODS = {
    Loss: ("update", "forward", "compute"),
    lightning_crc.Calibration: ("predict", "evaluate"),
    lightning_crc.Triage: ("predict", "evaluate"),
    lightning_crc.Debiasing: ("predict",),
    lightning_crc.RiskMonitor: ("update",),
    CalibratedModel: ("forward",),
}


@dataclasses.dataclass
class State:
    device: str | None = None
    """Where the running test's work goes. With None, the entry points change nothing."""
    is_inside: bool = False
    """Whether an entry point or a Trainer is running."""
    transfers: int = 0
    """The allocations on the device that only brought a test's inputs there."""


state = State()


def allocations(device):
    return torch.get_device_module(device).memory_stats().get("allocation.all.allocated", 0)


def moved(value, device):
    """Give ``value`` with its host tensors on ``device``, or for "cpu" with the device's tensors on the host."""
    if isinstance(value, torch.Tensor):
        is_movable = value.layout == torch.strided and value.device.type in ("cpu", state.device)
        return value.to(device) if is_movable else value
    if type(value) in (list, tuple):
        return type(value)(moved(item, device) for item in value)
    if type(value) is dict:
        return {key: moved(item, device) for key, item in value.items()}
    if isinstance(value, Table):
        return Table(**moved(value.columns, device))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        tensors = {name: item for name, item in vars(value).items() if isinstance(item, torch.Tensor | Table)}
        if tensors:
            value = copy.copy(value)
            vars(value).update(moved(tensors, device))
    return value


def _is_host_model(value):
    if not isinstance(value, nn.Module) or isinstance(value, Metric):
        return False
    return all(tensor.is_cpu for tensor in itertools.chain(value.parameters(), value.buffers()))


def _has_weights_to_move(value):
    """Tell a loss with parameters, which its user moves. Any other must follow its inputs by itself."""
    return isinstance(value, Metric) and any(weight.is_cpu for weight in value.parameters())


@contextlib.contextmanager
def _inside():
    before = state.is_inside
    state.is_inside = True
    try:
        yield
    finally:
        state.is_inside = before


def _on_the_device(function):
    @functools.wraps(function)
    def entry_point(*args, **kwargs):
        if state.device is None or state.is_inside:
            return function(*args, **kwargs)
        with _inside(), contextlib.ExitStack() as afterwards:
            before = allocations(state.device)
            for model in filter(_is_host_model, (*args, *kwargs.values())):
                afterwards.callback(model.to(state.device).cpu)
            for loss in filter(_has_weights_to_move, args):
                loss.to(state.device)
            if torch.is_autocast_enabled("cpu"):
                afterwards.enter_context(torch.autocast(state.device, torch.get_autocast_dtype("cpu")))
            args, kwargs = moved((args, kwargs), state.device)
            state.transfers += allocations(state.device) - before
            return moved(function(*args, **kwargs), "cpu")

    return entry_point


def _loading_to_the_host(load):
    """Lightning loads a model where it was trained, but the test that asks for it works on the host."""

    def load_from_checkpoint(cls, *args, **kwargs):
        model = load(cls, *args, **kwargs)
        return model if state.device is None or state.is_inside else model.cpu()

    return classmethod(load_from_checkpoint)


def install():
    """Wrap the entry points. Call it before the tests import them."""
    for name in FUNCTIONS:
        setattr(lightning_crc, name, _on_the_device(getattr(lightning_crc, name)))
    for owner, names in METHODS.items():
        for name in names:
            setattr(owner, name, _on_the_device(getattr(owner, name)))
    load = inspect.unwrap(pl.LightningModule.load_from_checkpoint)
    pl.LightningModule.load_from_checkpoint = _loading_to_the_host(load)


def trainer_arguments(device, package=pl, precision=None):
    """Give the arguments that put a Trainer of either Lightning package on a device."""
    if device != "second":
        return {"accelerator": device, "precision": precision} | ({"devices": 1} if device == "cuda" else {})
    return second_trainer.trainer_arguments(package, precision)


def trainer(package, **settings):
    """Make a Trainer on the running test's device, unless the settings choose where it runs."""
    if "accelerator" in settings or "strategy" in settings:
        return package.Trainer(**({"accelerator": "cpu"} | settings))
    arguments = trainer_arguments(state.device or "cpu", package, settings.pop("precision", None))
    plugins = [*arguments.pop("plugins", []), *_listed(settings.pop("plugins", None) or [])]
    made = package.Trainer(plugins=plugins, **(arguments | settings))
    if state.device is not None:
        assert made.strategy.root_device.type == state.device
        for name in ("fit", "validate", "test", "predict"):
            setattr(made, name, _inside()(getattr(made, name)))
    return made


def _listed(plugins):
    return plugins if isinstance(plugins, list) else [plugins]
