"""What differs about modules that Fabric, TorchScript or ``torch.export`` has had a hand in.

Fingerprints, ``wrap`` and ``calibrate_model`` ask here. Lightning is not imported, so its classes go by their names.
"""

from contextlib import AbstractContextManager
from typing import Protocol, TypeVar

import torch
from torch import nn

T = TypeVar("T")

_SCRIPTING_FLAG = "_jit_is_scripting"
_WITHOUT_FORWARD = ("torch.nn.modules.module", "lightning.pytorch.core.module", "pytorch_lightning.core.module")


class FabricPrecision(Protocol):
    """The part of Fabric's precision plugin that encloses a call of the model."""

    precision: str

    def convert_input(self, data: T) -> T: ...

    def forward_context(self) -> AbstractContextManager[object]: ...

    def convert_output(self, data: T) -> T: ...


def is_fabric_module(module: object) -> bool:
    """Recognise what ``fabric.setup`` returns."""
    return type(module).__name__ == "_FabricModule"


def _uncompiled(model: nn.Module) -> nn.Module:
    return dict(model.named_children()).get("_orig_mod", model)


def users_module(model: nn.Module) -> nn.Module:
    """Give the module that was handed to ``fabric.setup``, or any other model as it is."""
    wrapper = _uncompiled(model)
    if not is_fabric_module(wrapper):
        return model
    assert isinstance(wrapper.module, nn.Module)
    return wrapper.module


def name_of_predictor(model: nn.Module) -> str:
    """Name the only network of a module that has no ``forward``. Any other module predicts itself, and gives ""."""
    defining = [cls.__module__ for cls in type(model).__mro__ if "forward" in vars(cls)]
    if not defining[0].endswith(_WITHOUT_FORWARD):
        return ""
    networks = [name for name, child in model.named_children() if list(child.parameters())]
    return networks[0] if len(networks) == 1 else ""


def fabric_precision(model: nn.Module) -> FabricPrecision | None:
    """Give the plugin with which Fabric runs each call of a model, if it does."""
    wrapper = _uncompiled(model)
    if not is_fabric_module(wrapper):
        return None
    return vars(wrapper)["_strategy"].precision


def set_mode(module: nn.Module, training: bool) -> None:
    """Call ``train``. An exported module refuses that, and computes in the mode that it was exported in."""
    try:
        module.train(training)
    except NotImplementedError:
        module.training = training
        for child in module.children():
            set_mode(child, training)


def add_missing_modes(model: nn.Module) -> None:
    """Put frozen TorchScript modules in eval mode, which they compute in but have no flag for."""
    for module in model.modules():
        if not hasattr(module, "training"):
            module.eval()


def begin_trace(model: nn.Module) -> None:
    """If ``torch.jit.trace`` is at work, let it read every attribute of the LightningModules in a model.

    Their ``trainer`` raises where there is none, unless the flag is set that Lightning's ``to_torchscript`` sets.
    """
    if torch.jit._trace._trace_module_map is None:
        return
    for module in model.modules():
        if hasattr(type(module), _SCRIPTING_FLAG):
            vars(module)[_SCRIPTING_FLAG] = True


def end_trace(model: nn.Module) -> None:
    """Undo ``begin_trace``."""
    for module in model.modules():
        vars(module).pop(_SCRIPTING_FLAG, None)
