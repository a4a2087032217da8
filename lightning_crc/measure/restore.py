"""Making a module, for a while, what ``load_from_checkpoint`` would give."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_crc.calibration.fingerprint import is_shard, plain_key
from lightning_crc.measure.batches import overrides
from lightning_crc.measure.isolation import keep_attributes
from lightning_crc.measure.watch import copied

_LARGEST = 2**16  # Larger tensors are caches or outputs, and would be slow to compare.
_TRAINERS = ("state_dict", "hyper_parameters", "callbacks", "loops", "optimizer_states", "lr_schedulers")
Numbers = dict[tuple[str, str], Any]


def _stores(module: nn.Module) -> dict[str, Any]:
    unsaved = {name: module._buffers[name] for name in module._non_persistent_buffers_set if name in module._buffers}
    return {**vars(module), **unsaved}


def outside_numbers(model: nn.Module) -> Numbers:
    """Give the numbers and small float tensors that modules hold outside their ``state_dict``, by module and name."""
    found: Numbers = {}
    for owner, module in model.named_modules():
        for name, value in () if isinstance(module, Metric) else _stores(module).items():
            if isinstance(value, Tensor) and value.is_floating_point() and value.numel() <= _LARGEST:
                found[owner, name] = value.detach().to("cpu", copy=True)
            elif isinstance(value, int | float) and not isinstance(value, bool):
                found[owner, name] = value
    hparams = getattr(model, "hparams", None)
    for name, value in hparams.items() if isinstance(hparams, Mapping) else ():
        if isinstance(value, int | float):
            found["hparams", name] = value
    return found


def changed_since(earlier: Numbers, model: nn.Module) -> Numbers:
    """Give the earlier values of the floats that have changed. Counters and caches that grew are left out."""
    now = outside_numbers(model)

    def changed(old: Any, new: Any) -> bool:
        if not isinstance(new, float | Tensor):
            return False
        old, new = torch.as_tensor(old).double(), torch.as_tensor(new).double()
        return old.shape == new.shape and not torch.equal(old.nan_to_num(), new.nan_to_num())

    return {key: old for key, old in earlier.items() if changed(old, now.get(key))}


@contextmanager
def as_constructed(model: Any, numbers: Numbers, checkpoint: Mapping[str, Any] | None) -> Iterator[None]:
    """Put back earlier numbers, as a new module has them, and then let it read the checkpoint just made of it."""
    with keep_attributes(model):
        for (owner, name), value in numbers.items():
            if owner != "hparams":
                module = model.get_submodule(owner)
                device = getattr(getattr(module, name), "device", "cpu")
                setattr(module, name, move_data_to_device(value, device))
        if checkpoint is not None:
            model.on_load_checkpoint({**checkpoint, "state_dict": dict(checkpoint["state_dict"])})
        yield


@contextmanager
def holding_weights(model: nn.Module, state_dict: Mapping[str, Any]) -> Iterator[None]:
    """Load other weights for a while. Those that ``state_dict`` lacks, as in an adapter's checkpoint, stay."""
    own = model.state_dict()
    keys = {plain_key(key): key for key in own}
    if unknown := [key for key in state_dict if plain_key(key) not in keys]:
        raise ValueError(f"The checkpoint has weights that the module lacks, such as {unknown[0]!r}.")
    wanted = {keys[plain_key(key)]: value for key, value in state_dict.items()}
    if all(not isinstance(value, Tensor) or _is_same(value, own[key]) for key, value in wanted.items()):
        yield
        return
    original = {key: _set_aside(own[key]) for key in wanted}
    try:
        model.load_state_dict(wanted, strict=False)
        yield
    finally:
        model.load_state_dict(original, strict=False)


def _set_aside(value: Any) -> Any:
    if is_shard(value):
        return value.clone()  # It is tied to the devices of its mesh.
    return value.to("cpu", copy=True) if isinstance(value, Tensor) else copy.deepcopy(value)


def _is_same(first: Tensor, second: Any) -> bool:
    if is_shard(second):  # Comparing would need the other ranks.
        return False
    if not isinstance(second, Tensor) or first.layout != torch.strided or first.is_quantized:
        return False
    return first.data_ptr() == second.data_ptr() or (
        first.dtype == second.dtype and torch.equal(first.cpu(), second.cpu())
    )


def module_entries(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """Give the entries that the module's own hooks may have written."""
    return {key: value for key, value in checkpoint.items() if key not in _TRAINERS and "hyper_parameters" not in key}


@contextmanager
def holding_checkpoint(model: Any, checkpoint: Mapping[str, Any]) -> Iterator[None]:
    """Restore an earlier checkpoint for a while: its hyperparameters, ``on_load_checkpoint`` and its weights."""
    hooked, now = overrides(model, "on_load_checkpoint"), {**checkpoint, "state_dict": model.state_dict()}
    if hooked:  # What the hook overwrites inside other objects can come back only through the hook.
        now |= copy.deepcopy(module_entries(now))
        model.on_save_checkpoint(now)
        now |= copy.deepcopy(module_entries(now)) | {"state_dict": copied(now["state_dict"])}
    earlier = {**checkpoint, "state_dict": dict(checkpoint["state_dict"])}
    with keep_attributes(model):
        try:
            for name, value in earlier.get("hyper_parameters", {}).items():
                if name in model.hparams and isinstance(value, int | float | str) and model.hparams[name] != value:
                    model.hparams[name] = value
            model.on_load_checkpoint(earlier)
            with holding_weights(model, earlier["state_dict"]):
                yield
        finally:
            if hooked:
                model.on_load_checkpoint(now)
