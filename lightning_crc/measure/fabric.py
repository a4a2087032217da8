"""Measuring a module and a loader that Fabric set up, for ``calibrate_model``.

The pass runs the user's own module and loader, alone and without collectives. Of Fabric it keeps the precision.
"""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from lightning.pytorch.plugins import DoublePrecision, HalfPrecision, MixedPrecision, Precision
from torch import nn
from torch.utils.data import BatchSampler, DistributedSampler

from lightning_crc.calibration.modules import FabricPrecision
from lightning_crc.measure.isolation import device_of, keep_attributes
from lightning_crc.measure.loaders import distributed_sampler, users_sampler
from lightning_crc.measure.watch import MethodPatch


@contextmanager
def outside_fabric(model: nn.Module, precision: FabricPrecision | None, *, converts_output: bool) -> Iterator[None]:
    """Let the user's module act as one without a Fabric, whose ``forward`` computes as Fabric's wrapper does.

    Args:
        model: The module inside the wrapper.
        precision: The wrapper's plugin, or None where the user gave the module itself.
        converts_output: Whether a call returns float32, as to code that was written for the wrapper. The module's
            own step gets the type that was computed.
    """
    members = [module for module in model.modules() if vars(module).get("_fabric") is not None]
    with ExitStack() as stack:
        stack.enter_context(keep_attributes(*members))
        for module in members:
            vars(module)["_fabric"] = None  # While it has one, its `trainer` is a stand-in and its logs go there.
        if precision is not None and type(precision).__name__ != "Precision":  # That base class does nothing.
            stack.callback(MethodPatch(model, "forward", _calling_in(precision, converts_output)).remove)
        yield


def _calling_in(precision: FabricPrecision, converts_output: bool) -> Callable[..., object]:
    def call(forward: Callable[..., object], args: tuple[object, ...], kwargs: dict[str, object]) -> object:
        args, kwargs = precision.convert_input((args, kwargs))
        with precision.forward_context():
            output = forward(*args, **kwargs)
        if converts_output:
            return precision.convert_output(output)
        return output

    return call


def trainer_precision(precision: FabricPrecision | None, model: nn.Module) -> Precision | None:
    """Give a Trainer's plugin for Fabric's precision, for a step that calls its networks and not ``forward``."""
    if precision is None:
        return None
    name: Any = precision.precision
    if name in ("16-mixed", "bf16-mixed"):
        return MixedPrecision(name, getattr(device_of(model), "type", "cpu"))
    if name in ("16-true", "bf16-true"):
        return HalfPrecision(name)
    if name == "64-true":
        return DoublePrecision()
    return None


def users_loader(loader: Iterable[object]) -> Iterable[object]:
    """Give the loader that was handed to ``fabric.setup_dataloaders``, with the examples of all processes.

    Any other loader is given as it is. One whose split cannot be undone stays split, as ``share_note`` then says.
    """
    if type(loader).__name__ != "_FabricDataLoader":
        return loader
    inner = vars(loader)["_dataloader"]
    sampler = _whole_sampler(inner)
    if sampler is None:
        return inner
    whole = copy.copy(inner)  # A copy keeps a subclass's behaviour, whose constructor we could not call.
    vars(whole).update(sampler=sampler, persistent_workers=False, _iterator=None)
    if inner.batch_sampler is not None:
        batch_sampler = BatchSampler(sampler, inner.batch_sampler.batch_size, inner.batch_sampler.drop_last)
        vars(whole)["batch_sampler"] = batch_sampler
    return whole


def _whole_sampler(loader: Any) -> Any:
    """Give a sampler of all that a loader's own splits. A user's class may have kept its share in any way."""
    sampler = distributed_sampler(loader)
    if sampler is None or type(loader.batch_sampler) not in (BatchSampler, type(None)):
        return None
    if users_sampler(loader) is not sampler:
        return users_sampler(loader)
    if type(sampler) is not DistributedSampler:
        return None
    return DistributedSampler(sampler.dataset, num_replicas=1, rank=0, shuffle=sampler.shuffle, seed=sampler.seed)


def share_note(loader: object) -> str | None:
    """Word the warning for a loader that gives only this process's share of its data."""
    sampler = distributed_sampler(loader)
    if sampler is None or sampler.num_replicas == 1:
        return None
    return (
        f"The loader is split among {sampler.num_replicas} processes, and `calibrate_model` saw only this one's share. "
        "So n counts only that, a unit may lack examples, and each process gets another threshold. Pass a loader "
        "without a distributed sampler: with Fabric, the one from before `setup_dataloaders`."
    )
