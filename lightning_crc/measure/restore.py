"""Making a module, for a while, what ``load_from_checkpoint`` would give.

The callbacks use this to calibrate the weights of an earlier checkpoint, and to find out whether a module's scores
depend on numbers that its checkpoint does not hold.
"""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_crc.calibration.fingerprint import is_shard, plain_key
from lightning_crc.measure.batches import overrides
from lightning_crc.measure.isolation import is_plain, keep_attributes, same_tensors
from lightning_crc.measure.watch import copied

Numbers = dict[tuple[str, str], Tensor | float]
"""Values by the name of their module, or ``HPARAMS``, and then their own name."""

HPARAMS = "hparams"

_MOST_ELEMENTS = 2**16  # Larger tensors are caches or outputs, and would be slow to compare.
_TRAINER_ENTRIES = ("state_dict", "hyper_parameters", "callbacks", "loops", "optimizer_states", "lr_schedulers")


def outside_numbers(model: nn.Module) -> Numbers:
    """Give the numbers and small float tensors that modules hold outside their ``state_dict``, by module and name."""
    numbers: Numbers = {}
    for module_name, module in model.named_modules():
        if isinstance(module, Metric):
            continue
        for name, value in _unsaved_attributes(module).items():
            if isinstance(value, Tensor) and _is_small_and_float(value):
                numbers[module_name, name] = value.detach().to("cpu", copy=True)
            elif isinstance(value, int | float) and not isinstance(value, bool):
                numbers[module_name, name] = value
    hparams = getattr(model, "hparams", None)
    if isinstance(hparams, Mapping):
        for name, value in hparams.items():
            if isinstance(value, int | float):
                numbers[HPARAMS, name] = value
    return numbers


def _is_small_and_float(tensor: Tensor) -> bool:
    return is_plain(tensor) and tensor.is_floating_point() and tensor.numel() <= _MOST_ELEMENTS


def _unsaved_attributes(module: nn.Module) -> dict[str, object]:
    """Give a module's plain attributes, and its buffers with ``persistent=False``."""
    buffers = {name: module._buffers[name] for name in module._non_persistent_buffers_set if name in module._buffers}
    return {**vars(module), **buffers}


def changed_since(earlier: Numbers, model: nn.Module) -> Numbers:
    """Give the earlier values of the floats that have changed. Counters and caches that grew are left out."""
    current = outside_numbers(model)
    return {key: old for key, old in earlier.items() if _is_changed_float(old, current.get(key))}


def _is_changed_float(old: Tensor | float, new: Tensor | float | None) -> bool:
    if not isinstance(new, float | Tensor):
        return False
    before = torch.as_tensor(old).double()
    after = torch.as_tensor(new).double()
    return before.shape == after.shape and not torch.equal(before.nan_to_num(), after.nan_to_num())


@contextmanager
def as_constructed(model: LightningModule, numbers: Numbers, checkpoint: Mapping[str, Any] | None) -> Iterator[None]:
    """Put back earlier numbers, as a new module has them, and then let it read the checkpoint just made of it."""
    with keep_attributes(model):
        for (module_name, name), value in numbers.items():
            if module_name == HPARAMS:
                continue
            module = model.get_submodule(module_name)
            device = getattr(getattr(module, name), "device", "cpu")
            setattr(module, name, move_data_to_device(value, device))
        if checkpoint is not None:
            model.on_load_checkpoint(_editable_copy(checkpoint))
        yield


def _editable_copy(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """Copy a checkpoint's outer dicts, since ``on_load_checkpoint`` may add, drop or rename their keys."""
    return {**checkpoint, "state_dict": dict(checkpoint["state_dict"])}


@contextmanager
def holding_weights(model: nn.Module, state_dict: Mapping[str, object]) -> Iterator[None]:
    """Load other weights for a while. Those that ``state_dict`` lacks, as in an adapter's checkpoint, stay."""
    current = model.state_dict()
    model_keys = {plain_key(key): key for key in current}
    unknown = [key for key in state_dict if plain_key(key) not in model_keys]
    if unknown:
        raise ValueError(f"The checkpoint has weights that the module lacks, such as {unknown[0]!r}.")
    wanted = {model_keys[plain_key(key)]: value for key, value in state_dict.items()}
    if all(_is_same(value, current[key]) for key, value in wanted.items() if isinstance(value, Tensor)):
        yield
        return
    original = {key: _set_aside(current[key]) for key in wanted}
    try:
        model.load_state_dict(wanted, strict=False)
        yield
    finally:
        model.load_state_dict(original, strict=False)


def _set_aside(value: object) -> object:
    """Copy one entry of a ``state_dict``, off the device where possible."""
    if not isinstance(value, Tensor):
        return copy.deepcopy(value)
    if is_shard(value):
        return value.clone()  # It is tied to the devices of its mesh.
    return value.to("cpu", copy=True)


def _is_same(wanted: Tensor, current: object) -> bool:
    """Tell whether loading ``wanted`` is known to change nothing."""
    if not isinstance(current, Tensor) or is_shard(current):  # Comparing a shard would need the other ranks.
        return False
    return same_tensors(wanted, current)


def module_entries(checkpoint: Mapping[str, object]) -> dict[str, object]:
    """Give the entries that the module's own hooks may have written."""
    return {
        key: value for key, value in checkpoint.items() if key not in _TRAINER_ENTRIES and "hyper_parameters" not in key
    }


@contextmanager
def holding_checkpoint(model: LightningModule, checkpoint: Mapping[str, object]) -> Iterator[None]:
    """Restore an earlier checkpoint for a while: its hyperparameters, ``on_load_checkpoint`` and its weights."""
    has_load_hook = overrides(model, "on_load_checkpoint")
    present = {**checkpoint, "state_dict": model.state_dict()}
    if has_load_hook:  # What the hook overwrites inside other objects can come back only through the hook.
        _save_through_hook(model, present)
    earlier = _editable_copy(checkpoint)
    with keep_attributes(model):
        try:
            _set_hyperparameters(model, earlier.get("hyper_parameters", {}))
            model.on_load_checkpoint(earlier)
            with holding_weights(model, earlier["state_dict"]):
                yield
        finally:
            if has_load_hook:
                model.on_load_checkpoint(present)


def _save_through_hook(model: LightningModule, checkpoint: dict[str, object]) -> None:
    """Let ``on_save_checkpoint`` write the module's present state into ``checkpoint``, as copies."""
    # The hook may change entries in place, and they are shared with the earlier checkpoint.
    checkpoint.update(copy.deepcopy(module_entries(checkpoint)))
    model.on_save_checkpoint(checkpoint)
    # What it wrote is shared with the module, which is about to change.
    checkpoint.update(copy.deepcopy(module_entries(checkpoint)))
    checkpoint["state_dict"] = copied(checkpoint["state_dict"])


def _set_hyperparameters(model: LightningModule, saved: Mapping[str, object]) -> None:
    for name, value in saved.items():
        if name in model.hparams and isinstance(value, int | float | str) and model.hparams[name] != value:
            model.hparams[name] = value
