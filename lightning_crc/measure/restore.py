"""Making a module, for a while, what ``load_from_checkpoint`` would give.

The callbacks use this to calibrate the weights of an earlier checkpoint, and to note a module's state, which
``unsaved.py`` puts back to find out whether the scores depend on something that a checkpoint does not hold.
"""

import copy
import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lightning.pytorch import LightningModule
from torch import Tensor, nn

from lightning_crc.calibration.fingerprint import is_shard, plain_key
from lightning_crc.measure.batches import overrides
from lightning_crc.measure.isolation import keep_attributes
from lightning_crc.measure.noted import Note, NoteTaker
from lightning_crc.measure.owners import hyperparameters_of, owners_in
from lightning_crc.measure.tensor_values import same_tensors
from lightning_crc.measure.watch import copied

Numbers = dict[str, dict[str, Note]]
"""Notes of values by the name of their owner, or ``HPARAMS``, and then their own name."""

HPARAMS = "<hparams>"

_TRAINER_ENTRIES = ("state_dict", "hyper_parameters", "callbacks", "loops", "optimizer_states", "lr_schedulers")


def outside_numbers(model: nn.Module) -> Numbers:
    """Note all that a checkpoint could lack, which may be any attribute, buffer or parameter."""
    owners = owners_in(model)
    taker = NoteTaker({id(tensor) for tensor in itertools.chain(model.parameters(), model.buffers())})
    numbers = {HPARAMS: {name: taker.of_attribute(value) for name, value in hyperparameters_of(model).items()}}
    for owner_name, owner in owners.items():
        notes = {name: taker.of_attribute(value) for name, value in owner.plain_attributes().items()}
        for name, tensor in owner.tensors().items():
            notes[name] = taker.of_attribute(None) if tensor is None else taker.of_tensor(tensor)
        numbers[owner_name] = notes
    return numbers


def changed_since(earlier: Numbers, model: nn.Module) -> bool:
    """Tell whether any value that was noted is gone or different."""
    values = {name: owner.attributes() for name, owner in owners_in(model).items()}
    values[HPARAMS] = dict(hyperparameters_of(model))
    for owner_name, notes in earlier.items():
        current = values.get(owner_name, {})
        if not all(note.matches(current.get(name)) for name, note in notes.items()):
            return True
    return False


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
