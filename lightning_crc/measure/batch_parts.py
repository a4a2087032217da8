"""Walking through a batch of any make: dicts, tuples, dataclasses and graphs, nested in each other.

``batches.py`` names a batch's fields by it, and ``label_search.py`` looks for the labels among them.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from torch import Tensor, nn

DEEPEST = 4
"""How many levels of a batch are looked into. It also ends the walk through an object that refers to itself."""

_WITHOUT_FIELDS = (Tensor, np.ndarray, nn.Module, list, tuple, str, type)


class Field(NamedTuple):
    """What lies directly within a value, under a key or else as an attribute."""

    name: str
    value: object
    is_attribute: bool

    @property
    def code(self) -> str:
        """The code that reaches the field, when written after that of its owner."""
        return f".{self.name}" if self.is_attribute else f"[{self.name!r}]"


def direct_fields(owner: object) -> list[Field]:
    """Give the named fields that lie directly within a value. A tensor or a plain tuple has none."""
    try:
        return list(_fields(owner))
    except Exception:  # A batch's own code may raise anything, and looking at it must not end a run.
        return []


def _fields(owner: object) -> Iterator[Field]:
    if isinstance(owner, Mapping):
        yield from (Field(key, value, is_attribute=False) for key, value in owner.items() if isinstance(key, str))
        return
    for name in _attribute_names(owner):
        value = getattr(owner, name, None)
        if value is not None and not callable(value):
            yield Field(name, value, is_attribute=True)
    if hasattr(type(owner), "node_items"):  # A graph of PyTorch Geometric with several kinds of node.
        yield from _fields(dict(owner.node_items()))  # type: ignore[attr-defined]


def _attribute_names(owner: object) -> list[str]:
    if isinstance(owner, tuple) and hasattr(owner, "_fields"):
        return list(owner._fields)
    if isinstance(owner, _WITHOUT_FIELDS):
        return []
    if dataclasses.is_dataclass(owner):
        return [field.name for field in dataclasses.fields(owner)]
    names = list(getattr(type(owner), "__slots__", ()))
    for name, value in getattr(owner, "__dict__", {}).items():
        names.append(name)
        if name.startswith("_") and isinstance(value, Mapping):
            names.extend(value)  # A graph keeps its attributes in an inner store.
    return [name for name in dict.fromkeys(names) if isinstance(name, str) and not name.startswith("_")]


def lists_in(batch: object) -> dict[object, list | tuple]:
    """Give the lists that lie directly within a tuple or dict and are not empty, by position or key."""
    parts: dict[object, object] = {}
    if isinstance(batch, Mapping):
        parts = dict(batch)
    elif isinstance(batch, list | tuple):
        parts = dict(enumerate(batch))
    return {key: part for key, part in parts.items() if isinstance(part, list | tuple) and part}


def record_columns(batch: object) -> dict[str, list[object]]:
    """Give the values that all dicts of a list have, as a detector's targets do, under names such as ``"1.*.id"``."""
    columns = {}
    for place, records in lists_in(batch).items():
        if not all(isinstance(record, Mapping) for record in records):
            continue
        for key in records[0]:
            if all(key in record for record in records):
                columns[f"{place}.*.{key}"] = [record[key] for record in records]
    return columns


def dotted_fields(owner: object, levels: int = DEEPEST) -> dict[str, object]:
    """Give the innermost named fields of a value, with nested ones under names such as ``"label.data"``."""
    found: dict[str, object] = {}
    for field in direct_fields(owner):
        inner = dotted_fields(field.value, levels - 1) if levels > 1 else {}
        if not inner:
            found[field.name] = field.value
        for name, value in inner.items():
            found[f"{field.name}.{name}"] = value
    return found
