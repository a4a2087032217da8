"""Immutable results that are stored as plain values, and checked field by field when they are read."""

import dataclasses
import json
import math
import types
import typing
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeVar

from lightning_crc.exceptions import CheckpointError

FORMAT_VERSION = 1

Guarantee = Literal["proved", "high-probability", "estimated", "approximate"]

_LABELS = {
    "proved": "Proved",
    "high-probability": "Proved, with high probability",
    "estimated": "Estimated, not proved",
}
_INFINITIES = {"inf": math.inf, "-inf": -math.inf}  # JSON has no such numbers.

R = TypeVar("R", bound="Record")


def state(guarantee: Guarantee, promise: str) -> str:
    """Put a promise into a sentence that begins with how far it can be trusted."""
    return f"{_LABELS[guarantee]}: {promise}."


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


@dataclass(frozen=True, kw_only=True, repr=False)
class Record:
    """What every result has.

    Attributes:
        name: Its name in checkpoints and logs.
        n: The number of calibration examples.
        guarantee: ``"proved"``, ``"high-probability"``, ``"estimated"`` or ``"approximate"``.
        statement: What is promised, and under what assumption, in one sentence.
        warnings: The warnings raised while it was made.
        fingerprint: A hash of the weights it was measured on, or None if it has seen none.
    """

    _kind: ClassVar[str]

    name: str
    n: int
    guarantee: Guarantee
    statement: str
    seed: int
    n_bootstrap: int
    warnings: tuple[str, ...] = ()
    fingerprint: str | None = None

    def to_json(self) -> str:
        """Give the record as strict JSON, from which ``from_json`` restores it exactly."""
        return json.dumps(self._to_plain(), allow_nan=False)

    @classmethod
    def from_json(cls: type[R], text: str | bytes) -> R:
        """Restore a record from ``to_json``'s text. Every field is checked, and no code is run."""
        try:
            stored = json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text)
        except (ValueError, TypeError, RecursionError) as error:
            raise CheckpointError(
                f"This is not JSON text ({error}). Pass the file's content, such as `Path(file).read_text()`."
            ) from None
        return cls._from_plain(stored)

    def _to_plain(self) -> dict[str, Any]:
        return {"version": FORMAT_VERSION, "kind": self._kind, **_encode(self)}

    @classmethod
    def _from_plain(cls: type[R], stored: Any) -> R:
        check_version(stored, "The record")
        if stored.get("kind") != cls._kind:
            raise CheckpointError(f"The record is of kind {stored.get('kind')!r}, which {cls.__name__} cannot read.")
        fields = {key: value for key, value in stored.items() if key not in ("version", "kind")}
        record: R = _decode(fields, cls, "record")
        if problem := ("`n` is below 1" if record.n < 1 else record._inconsistency()):
            raise _damaged(problem)
        return record

    def _inconsistency(self) -> str | None:
        """Say how fields of the right types contradict one another."""
        raise NotImplementedError

    def _made_approximate(self: R, reason: str) -> R:
        promise = self.statement.partition(": ")[2]
        statement = f"Approximate only, because {reason}, which breaks the assumption behind this claim: {promise}"
        return dataclasses.replace(self, guarantee="approximate", statement=statement)

    def _describe(self, heading: str) -> str:
        return "\n".join([heading, self.statement, *(f"Warning: {message}" for message in self.warnings)])


def show(value: Any) -> str:
    """Format a number, or a tuple of them, to four digits."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    if value is not None and 0.9999 < value < 1:
        return f"1 − {1 - value:.3g}"
    return "None" if value is None else f"{value:.4g}"


def _stored_fields(cls: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(cls) if field.compare]


def _encode(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {name: _encode(getattr(value, name)) for name in _stored_fields(value)}
    if isinstance(value, tuple):
        return [_encode(item) for item in value]
    if isinstance(value, float):
        return str(float(value)) if math.isinf(value) else float(value)
    return "".join(value) if isinstance(value, str) else value  # A subclass of str would be pickled as an object.


def _damaged(problem: str) -> CheckpointError:
    return CheckpointError(f"The stored calibration is damaged: {problem}. Restore the file, or calibrate again.")


def _decode(value: Any, kind: Any, where: str) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if dataclasses.is_dataclass(kind) and isinstance(value, dict):
        names, hints = _stored_fields(kind), typing.get_type_hints(kind)
        if odd := set(names) ^ set(value):
            raise _damaged(f"`{where}` lacks, or should not have, {sorted(map(str, odd))}")
        return kind(**{name: _decode(value[name], hints[name], name) for name in names})  # type: ignore[operator]
    if origin in (typing.Union, types.UnionType):
        for option in arguments:
            try:
                return _decode(value, option, where)
            except CheckpointError:
                continue
    elif origin is tuple and isinstance(value, list):
        return tuple(_decode(item, arguments[0], where) for item in value)
    elif origin is Literal and isinstance(value, str) and value in arguments:
        return value
    elif kind is float:
        if isinstance(value, str) and value in _INFINITIES:
            return _INFINITIES[value]
        if type(value) in (int, float) and abs(value) < 1e308:
            return float(value)
    elif type(value) is kind:
        return value
    raise _damaged(f"`{where}` cannot be {value!r:.60}")
