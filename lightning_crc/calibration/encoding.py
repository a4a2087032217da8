"""Dataclasses to plain values and back, with each value checked against its field's type.

Records are stored as numbers, strings, lists and dicts, so that JSON and ``torch.load(weights_only=True)`` can read
them. ``record.py`` calls this, and a record's annotations are thus its stored format.
"""

import dataclasses
import math
import types
import typing
from typing import Any, Literal

from lightning_crc.exceptions import CheckpointError

FORMAT_VERSION = 3

_INFINITIES = {"inf": math.inf, "-inf": -math.inf}  # JSON has no such numbers.
_FLOAT_LIMIT = 1e308


class _TooNewError(CheckpointError):
    """A name that only a later release can know."""


def damaged(problem: str) -> CheckpointError:
    """Make the error for a record that no release could have written."""
    return CheckpointError(f"The stored calibration is damaged: {problem}. Restore the file, or calibrate again.")


def too_new(problem: str) -> CheckpointError:
    """Make the error for a record with a field or a name that this release does not know."""
    return _TooNewError(f"The stored calibration is from a later release: {problem}. Upgrade lightning-crc.")


def check_version(stored: object, source: str) -> None:
    """Refuse anything but a mapping in a format version that this release reads."""
    version = stored.get("version") if isinstance(stored, dict) else None
    if type(version) is not int or version < 1:
        raise CheckpointError(f"{source} is damaged or is not a calibration: it has no valid format version.")
    if version > FORMAT_VERSION:
        raise CheckpointError(
            f"{source} has format version {version}, newer than the {FORMAT_VERSION} that this release reads. "
            "Upgrade lightning-crc."
        )


def _stored_fields(cls: type) -> list[str]:
    """Name a dataclass's fields, but for the private ones, which may hold code."""
    return [field.name for field in dataclasses.fields(cls) if not field.name.startswith("_")]


def encode(value: object) -> Any:
    """Give a dataclass as a dict, a tuple as a list and an infinity as text, at any depth."""
    if dataclasses.is_dataclass(value):
        return {name: encode(getattr(value, name)) for name in _stored_fields(type(value))}
    if isinstance(value, tuple):
        return [encode(item) for item in value]
    # A subclass of int, float or str, such as an Enum or NumPy's, would be pickled as an object.
    if isinstance(value, int) and not isinstance(value, bool):
        return int(value)
    if isinstance(value, float):
        return _encode_float(float(value))
    if isinstance(value, str):
        return "".join(value)  # `str()` would give an Enum's name, and not its value.
    return value


def _encode_float(number: float) -> float | str:
    return str(number) if math.isinf(number) else number


def decode(value: object, kind: Any, where: str) -> Any:
    """Undo ``encode``.

    Args:
        value: What was stored, which cannot be trusted.
        kind: The annotation that the result must satisfy.
        where: The field's name, for errors.
    """
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, dict):
        return _decode_dataclass(value, kind, where)
    if origin in (typing.Union, types.UnionType):
        return _decode_union(value, arguments, where)
    if origin is tuple and isinstance(value, list):
        return tuple(decode(item, arguments[0], where) for item in value)
    if origin is Literal and isinstance(value, str):
        if value not in arguments:
            raise too_new(f"in this one, `{where}` cannot be {value!r:.60}")
        return value
    if kind is float:
        return _decode_float(value, where)
    if type(value) is kind:
        return value
    raise _wrong_value(value, where)


def _decode_dataclass(stored: dict[str, object], cls: type, where: str) -> object:
    names = _stored_fields(cls)
    unknown = set(stored) - set(names)
    if unknown:
        raise too_new(f"in this one, `{where}` should not have {sorted(map(str, unknown))}")
    absent = set(names) - set(stored)
    if absent:
        raise damaged(f"`{where}` lacks {sorted(absent)}")
    annotations = typing.get_type_hints(cls)
    return cls(**{name: decode(stored[name], annotations[name], name) for name in names})


def _decode_union(value: object, options: tuple[object, ...], where: str) -> object:
    """Read a value as the first type that it fits."""
    for option in options:
        try:
            return decode(value, option, where)
        except _TooNewError:
            raise
        except CheckpointError:
            continue
    raise _wrong_value(value, where)


def _decode_float(value: object, where: str) -> float:
    """Read a number. A bool, NaN and an integer that no float can hold are none."""
    if isinstance(value, str) and value in _INFINITIES:
        return _INFINITIES[value]
    if (type(value) is int or type(value) is float) and abs(value) < _FLOAT_LIMIT:
        return float(value)
    raise _wrong_value(value, where)


def _wrong_value(value: object, where: str) -> CheckpointError:
    return damaged(f"`{where}` cannot be {value!r:.60}")
