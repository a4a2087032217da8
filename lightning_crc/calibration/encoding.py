"""Dataclasses to plain values and back, with each value checked against its field's type."""

import dataclasses
import math
import types
import typing
from typing import Any, Literal

from lightning_crc.exceptions import CheckpointError

FORMAT_VERSION = 3

_INFINITIES = {"inf": math.inf, "-inf": -math.inf}  # JSON has no such numbers.


class _TooNewError(CheckpointError):
    """A name that only a later release can know."""


def check_version(stored: Any, source: str) -> None:
    """Refuse anything but a mapping in a format version that this release reads."""
    version = stored.get("version") if isinstance(stored, dict) else None
    if type(version) is not int or version < 1:
        raise CheckpointError(f"{source} is damaged or is not a calibration: it has no valid format version.")
    if version > FORMAT_VERSION:
        raise CheckpointError(
            f"{source} has format version {version}, newer than the {FORMAT_VERSION} that this release reads. "
            "Upgrade lightning-crc."
        )


def _stored_fields(cls: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if not field.name.startswith("_")]


def encode(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {name: encode(getattr(value, name)) for name in _stored_fields(value)}
    if isinstance(value, tuple):
        return [encode(item) for item in value]
    if isinstance(value, float):
        return str(float(value)) if math.isinf(value) else float(value)
    return "".join(value) if isinstance(value, str) else value  # A subclass of str would be pickled as an object.


def damaged(problem: str) -> CheckpointError:
    return CheckpointError(f"The stored calibration is damaged: {problem}. Restore the file, or calibrate again.")


def too_new(problem: str) -> CheckpointError:
    return _TooNewError(f"The stored calibration is from a later release: {problem}. Upgrade lightning-crc.")


def decode(value: Any, kind: Any, where: str) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if dataclasses.is_dataclass(kind) and isinstance(value, dict):
        names, hints = _stored_fields(kind), typing.get_type_hints(kind)
        if unknown := set(value) - set(names):
            raise too_new(f"in this one, `{where}` should not have {sorted(map(str, unknown))}")
        if absent := set(names) - set(value):
            raise damaged(f"`{where}` lacks {sorted(absent)}")
        return kind(**{name: decode(value[name], hints[name], name) for name in names})  # type: ignore[operator]
    if origin in (typing.Union, types.UnionType):
        for option in arguments:
            try:
                return decode(value, option, where)
            except _TooNewError:
                raise
            except CheckpointError:
                continue
    elif origin is tuple and isinstance(value, list):
        return tuple(decode(item, arguments[0], where) for item in value)
    elif origin is Literal and isinstance(value, str):
        if value not in arguments:
            raise too_new(f"in this one, `{where}` cannot be {value!r:.60}")
        return value
    elif kind is float:
        if isinstance(value, str) and value in _INFINITIES:
            return _INFINITIES[value]
        if type(value) in (int, float) and abs(value) < 1e308:
            return float(value)
    elif type(value) is kind:
        return value
    raise damaged(f"`{where}` cannot be {value!r:.60}")
