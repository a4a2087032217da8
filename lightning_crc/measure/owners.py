"""Finding all that holds a model's state: its modules, and the networks and objects in their plain attributes.

``restore.py`` notes their attributes when ``fit`` begins, and puts them back to try a checkpoint.
"""

import sys
from argparse import Namespace
from collections.abc import Mapping, MutableMapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from lightning.pytorch import LightningModule
from torch import nn
from torchmetrics import Metric

from lightning_crc.measure.noted import MOST_NESTED, entries_of

_MOST_OBJECTS = 256
_FRAMEWORKS = {"torch", "torchmetrics", "lightning", "lightning_fabric", "pytorch_lightning", "lightning_crc"}
_OF_ANY_MODULE = frozenset(vars(nn.Module()))
_OF_LIGHTNING = frozenset((*vars(LightningModule()), "_hparams", "_hparams_initial", "_hparams_name"))


@dataclass(frozen=True)
class Owner:
    """A module or another object with attributes.

    Attributes:
        instance: The object.
        held_in: The plain attribute through which it is reached, or None for the model and its registered submodules.
    """

    instance: object
    held_in: str | None = None

    @property
    def is_unregistered_network(self) -> bool:
        return self.held_in is not None and isinstance(self.instance, nn.Module)

    def tensors(self) -> dict[str, object]:
        """Give its own parameters and buffers."""
        if not isinstance(self.instance, nn.Module):
            return {}
        return dict([*self.instance._parameters.items(), *self.instance._buffers.items()])

    def plain_attributes(self) -> dict[str, object]:
        """Give its other attributes, without those of torch and Lightning."""
        internal = _OF_LIGHTNING if isinstance(self.instance, LightningModule) else _OF_ANY_MODULE
        return {name: value for name, value in list(vars(self.instance).items()) if name not in internal}

    def attributes(self) -> dict[str, object]:
        return self.plain_attributes() | self.tensors()

    def table_of(self, name: str) -> MutableMapping[str, Any]:
        """Give the dict in which an attribute is kept."""
        if isinstance(self.instance, nn.Module):
            for table in (self.instance._parameters, self.instance._buffers):
                if name in table:
                    return table
        return vars(self.instance)


def dotted(*names: str) -> str:
    return ".".join(filter(None, names))


def hyperparameters_of(model: nn.Module) -> Mapping[str, object]:
    hparams = getattr(model, "hparams", None)
    return hparams if isinstance(hparams, Mapping) else {}


def owners_in(model: nn.Module) -> dict[str, Owner]:
    """Give each owner under a name such as ``members[0].head``. Metrics are left out."""
    return _Search(model).owners


class _Search:
    def __init__(self, model: nn.Module) -> None:
        self.owners: dict[str, Owner] = {}
        self._seen: set[int] = set()
        self._unsearched: list[tuple[str, Owner, int]] = []  # Each with its name, and how deep it lies in objects.
        self._objects = 0
        self._add_module("", model, held_in=None)
        while self._unsearched:
            name, owner, depth = self._unsearched.pop(0)
            for attribute, value in owner.plain_attributes().items():
                path = dotted(name, attribute)
                self._look_into(path, value, owner.held_in or path, depth)

    def _add(self, name: str, owner: Owner, depth: int) -> None:
        self._seen.add(id(owner.instance))
        self.owners[name] = owner
        self._unsearched.append((name, owner, depth))

    def _add_module(self, name: str, module: nn.Module, held_in: str | None) -> None:
        if id(module) in self._seen or isinstance(module, Metric):
            return
        self._add(name, Owner(module, held_in), depth=0)
        for child_name, child in module.named_children():
            self._add_module(dotted(name, child_name), child, held_in)

    def _look_into(self, path: str, value: object, held_in: str, depth: int) -> None:
        if isinstance(value, nn.Module):
            self._add_module(path, value, held_in)
            return
        if isinstance(value, int | float | str | None) or depth >= MOST_NESTED or id(value) in self._seen:
            return
        entries = entries_of(value)
        if entries is not None:
            for key, entry in entries.items():
                self._look_into(f"{path}[{key!r}]", entry, held_in, depth + 1)
        elif self._objects < _MOST_OBJECTS and may_hold_state(value):
            self._objects += 1
            self._add(path, Owner(value, held_in), depth + 1)


def may_hold_state(value: object) -> bool:
    """Tell a network, or an object such as a fitted scaler, from a function, a file, a Trainer or a data set."""
    if isinstance(value, nn.Module | Namespace | SimpleNamespace):
        return True
    packages = [str(cls.__module__).partition(".")[0] for cls in type(value).__mro__]
    if packages[0] in sys.stdlib_module_names or _FRAMEWORKS.intersection(packages):
        return False
    return isinstance(getattr(value, "__dict__", None), dict)
