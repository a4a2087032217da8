"""What a checkpoint does not hold of a model, and the model as it would be without that.

``assumptions/state.py`` replays a batch inside ``UnsavedState.as_loaded``. Tensors are exchanged and never written to,
so training goes on with the very same ones.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from lightning_crc.calibration.fingerprint import plain_key
from lightning_crc.measure.batches import overrides
from lightning_crc.measure.isolation import keep_attributes
from lightning_crc.measure.noted import Note, emptied, entries_of, is_readable, zeros_for
from lightning_crc.measure.owners import Owner, dotted, hyperparameters_of, may_hold_state, owners_in
from lightning_crc.measure.restore import Numbers, holding_weights, module_entries
from lightning_crc.measure.saved_state import keep_state


@dataclass(frozen=True)
class Attribute:
    """One attribute that a checkpoint lacks.

    Attributes:
        path: Its name in the model.
        at_start: Its note from when ``fit`` began, or None if it has been added since.
    """

    owner: Owner
    name: str
    path: str
    at_start: Note | None

    @property
    def value(self) -> object:
        return self.owner.table_of(self.name).get(self.name) if self.is_plain else self.owner.tensors()[self.name]

    @property
    def is_plain(self) -> bool:
        """Whether it is neither a parameter nor a buffer."""
        return self.name not in self.owner.tensors()

    def has_changed(self) -> bool:
        value = self.value
        if self.at_start is not None:
            return not self.at_start.matches(value)
        return isinstance(value, int | float | list | dict) or is_readable(value) or may_hold_state(value)

    def can_be_put_back(self) -> bool:
        return self.at_start is None or self.at_start.can_stand_in_for(self.value)


class UnsavedState:
    """The attributes of a model that the ``state_dict`` and hyperparameters of one checkpoint lack.

    Attributes:
        changed: Those that differ from what they were when ``fit`` began, and can be put back.
        unknown: The tensors of which it is not known what a new module has. Those of a network that is no submodule
            may be drawn at random, or be pretrained.
    """

    def __init__(self, model: LightningModule, checkpoint: Mapping[str, Any], at_start: Numbers) -> None:
        self._model = model
        self._checkpoint = checkpoint
        self._owners = owners_in(model)
        self._saved_keys = {plain_key(key) for key in checkpoint["state_dict"]}
        self._registered = {
            plain_key(dotted(owner_name, name)): tensor
            for owner_name, owner in self._owners.items()
            if owner.held_in is None
            for name, tensor in owner.tensors().items()
        }
        self.changed: list[Attribute] = []
        self.unknown: list[Attribute] = []
        for attribute in self._unsaved_attributes(at_start):
            has_changed = attribute.has_changed()
            if has_changed and attribute.can_be_put_back():
                self.changed.append(attribute)
            is_weight = attribute.owner.is_unregistered_network and not attribute.is_plain
            is_unknown = is_weight or (has_changed and not attribute.can_be_put_back())
            if is_unknown and isinstance(attribute.value, Tensor) and is_readable(attribute.value):
                self.unknown.append(attribute)

    def _unsaved_attributes(self, at_start: Numbers) -> Iterator[Attribute]:
        saved = {id(tensor) for key, tensor in self._registered.items() if key in self._saved_keys}  # Tied ones too.
        hyperparameters = hyperparameters_of(self._model) if "hyper_parameters" in self._checkpoint else {}
        arguments = {id(leaf) for leaf in tree_leaves(list(hyperparameters.values()))}
        passed_in = {owner.held_in for owner in self._owners.values() if id(owner.instance) in arguments} - {None}
        for owner_name, owner in self._owners.items():
            notes = at_start.get(owner_name)
            if notes is None or owner.held_in in passed_in:  # A new owner goes with the attribute that holds it.
                continue
            for name, value in owner.attributes().items():
                is_hyperparameter = name in hyperparameters and hyperparameters[name] is value
                if id(value) not in saved and not is_hyperparameter:
                    yield Attribute(owner, name, dotted(owner_name, name), notes.get(name))

    @property
    def may_be_read_back(self) -> bool:
        """Whether loading runs code of the module's that could restore more than the tensors that the file names."""
        return overrides(self._model, "on_load_checkpoint") or not self._saved_keys <= self._registered.keys()

    @contextmanager
    def as_loaded(self, put_back: Sequence[Attribute], zeroed: Sequence[Attribute], *, read: bool) -> Iterator[None]:
        """Give some attributes their values from the start, and others zeros. Then, with ``read``, load the file."""
        checkpoint = self._independent_checkpoint() if read else None
        networks = [owner.instance for owner in self._owners.values() if owner.is_unregistered_network]
        touched = [attribute.owner.instance for attribute in (*put_back, *zeroed)]
        with ExitStack() as stack:
            for network in networks:
                assert isinstance(network, nn.Module)
                stack.enter_context(keep_state(network))  # `eval()` does not reach it.
            objects = [instance for instance in touched if not isinstance(instance, nn.Module)]
            stack.enter_context(keep_attributes(self._model, *networks, *objects))
            for attribute in put_back:
                stack.enter_context(_put_back(attribute, writable=read))
            for attribute in zeroed:
                tensor = attribute.value
                if isinstance(tensor, Tensor):
                    stack.enter_context(_exchanged(attribute, zeros_for(tensor, tensor.shape, writable=read)))
            if checkpoint is not None:
                stack.enter_context(_having_read(self._model, checkpoint))
            yield

    def _independent_checkpoint(self) -> dict[str, Any]:
        """Copy what the module wrote, which may be the very objects that are about to change. Tensors are shared."""
        written = module_entries(self._checkpoint) | {"state_dict": dict(self._checkpoint["state_dict"])}
        values = tree_leaves([written, *(owner.attributes() for owner in self._owners.values())])
        shared = {id(value): value for value in values if isinstance(value, Tensor)}
        return {**self._checkpoint, **copy.deepcopy(written, shared)}


@contextmanager
def _exchanged(attribute: Attribute, value: object) -> Iterator[None]:
    table = attribute.owner.table_of(attribute.name)
    original = table[attribute.name]
    table[attribute.name] = value
    try:
        yield
    finally:
        table[attribute.name] = original


@contextmanager
def _put_back(attribute: Attribute, *, writable: bool) -> Iterator[None]:
    """Within ``keep_attributes``, give an attribute the value that it had, or remove it if it had none."""
    current = attribute.value
    if attribute.at_start is not None:
        earlier = attribute.at_start.rebuilt(current, writable=writable)
    elif isinstance(current, list | dict) and entries_of(current) is not None:
        earlier = emptied(current)  # A hook that was added with it may go on writing to it.
    else:
        del attribute.owner.table_of(attribute.name)[attribute.name]
        yield
        return
    with _exchanged(attribute, earlier):
        yield


@contextmanager
def _having_read(model: LightningModule, checkpoint: dict[str, Any]) -> Iterator[None]:
    model.on_load_checkpoint(checkpoint)
    extra_state = {key: value for key, value in checkpoint["state_dict"].items() if not isinstance(value, Tensor)}
    if extra_state:
        model.load_state_dict(extra_state, strict=False)
    with holding_weights(model, checkpoint["state_dict"]):
        yield
