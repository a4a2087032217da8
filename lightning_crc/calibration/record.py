"""Immutable results that are stored as plain values, and checked field by field when they are read."""

import dataclasses
import json
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

from lightning_crc.calibration.checks import Check, Verdict, checks_in_words, failures, other_warnings, verdicts
from lightning_crc.calibration.encoding import FORMAT_VERSION, check_version, damaged, decode, encode, too_new
from lightning_crc.calibration.statement import Guarantee, Statement
from lightning_crc.exceptions import CheckpointError
from lightning_crc.printing import printable

_KINDS: dict[str, type["Record"]] = {}

R = TypeVar("R", bound="Record")


@dataclass(frozen=True, kw_only=True, repr=False)
class Record:
    """What every result has. The docstring of ``Calibration`` describes the public fields.

    Attributes:
        check_results: The findings behind ``checks``, each with its reason and fix.
        statement_parts: What ``statement`` is made of. None in a record of format 1 or 2.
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
    # What these change is in the fields above, so two records of the same data are equal whatever could be checked.
    check_results: tuple[Check, ...] = field(default=(), compare=False)
    statement_parts: Statement | None = field(default=None, compare=False)

    def __init_subclass__(cls) -> None:
        if "_kind" in vars(cls):
            _KINDS[cls._kind] = cls

    @property
    def checks(self) -> dict[str, Verdict]:
        """Each assumption's name, with ``"passed"``, ``"failed"`` or ``"not checked"``.

        - ``unseen``: no calibration example was in training.
        - ``distinct``: no example counts twice.
        - ``selection``: the calibration data did not choose the model.
        - ``scores``: the scores in use are those measured.
        - ``state``: the saved model is the one measured.

        Any failure makes the guarantee ``"approximate"``. A record of format 1 or 2 has nothing checked.
        """
        return verdicts(self.check_results)

    def to_json(self) -> str:
        """Give the record as strict JSON, from which ``from_json`` restores it exactly."""
        return json.dumps(self._to_plain(), allow_nan=False)

    @classmethod
    def from_json(cls: type[R], text: str | bytes) -> R:
        """Restore a record from ``to_json``'s text. Every field is checked, and no code is run.

        Args:
            text: The JSON itself, and not a file's name.

        Raises:
            CheckpointError: If it is damaged, of another class's record, or of a later release's format.
        """
        return from_plain(parse_json(text), cls)

    def _to_plain(self) -> dict[str, Any]:
        return {"version": FORMAT_VERSION, "kind": self._kind, **encode(self)}

    @staticmethod
    def _added_in_format_2(fields: dict[str, Any]) -> dict[str, Any]:
        """Give the fields that a record of format 1 lacks."""
        return {}

    @staticmethod
    def _added_in_format_3() -> dict[str, object]:
        """Give the fields that a record of format 2 lacks."""
        return {"check_results": [], "statement_parts": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(self._added_in_format_2(state) | state)

    def _inconsistency(self) -> str | None:
        """Say how fields of the right types contradict one another."""
        raise NotImplementedError

    def _describe(self, heading: str, *details: str) -> str:
        lines = [heading, self.statement, *details, *checks_in_words(self.check_results)]
        lines += [f"Warning: {message}" for message in other_warnings(self.warnings, self.check_results)]
        return printable("\n".join(lines), sys.stdout)


def parse_json(text: str | bytes) -> Any:
    """Read a file's content as JSON, with or without a byte order mark."""
    try:
        return json.loads(text.lstrip("\ufeff") if isinstance(text, str) else text)
    except (ValueError, TypeError, RecursionError) as error:
        raise CheckpointError(
            f"This is not JSON text ({error}). Pass the file's content, such as `Path(file).read_text()`."
        ) from None


def to_plain(record: Record) -> dict[str, Any]:
    return record._to_plain()


def from_plain(stored: Any, wanted: type[R]) -> R:
    """Restore a record of any format so far, and of any kind that is a ``wanted``."""
    check_version(stored, "The record")
    fields = {key: value for key, value in stored.items() if key not in ("version", "kind")}
    if not isinstance(stored.get("kind"), str):
        raise damaged("it has no `kind`")
    if (kind := _KINDS.get(stored["kind"])) is None:
        raise too_new(f"it has the unknown kind {stored['kind']!r:.60}")
    if not issubclass(kind, wanted):
        raise CheckpointError(f"The record is of kind {stored['kind']!r}, which {wanted.__name__} cannot read.")
    record: R = decode(_migrated(fields, kind, stored["version"]), kind, "record")
    # A class without positives has the safe end.
    fewest = 0 if fields.get("status") in ("vacuous", "unreachable") else 1
    if problem := ("`n` is below 1" if record.n < fewest else record._inconsistency()):
        raise damaged(problem)
    return record


def _migrated(fields: dict[str, Any], kind: type[Record], version: int) -> dict[str, Any]:
    """Add to the stored fields those that later formats brought."""
    if version < 2:
        fields = kind._added_in_format_2(fields) | fields
    if version < 3:
        fields = kind._added_in_format_3() | fields
    return fields


def with_checks(record: R, checks: Iterable[Check]) -> R:
    """Add findings to a record. A failure makes it approximate, says so in its statement, and leads its warnings."""
    added = [check for check in dict.fromkeys(checks) if check not in record.check_results]
    record = dataclasses.replace(record, check_results=(*record.check_results, *added))
    failed = failures(added)
    if not failed:
        return record
    warnings = (*(check.warning() for check in failed), *record.warnings)
    if record.guarantee == "none":
        return dataclasses.replace(record, warnings=warnings)
    if record.statement_parts is None:
        statement = f"{record.statement} It is approximate only, because {failed[0].reason}."
    else:
        first_reason = failures(record.check_results)[0].reason
        statement = str(record.statement_parts.as_approximate(first_reason))
    return dataclasses.replace(record, guarantee="approximate", statement=statement, warnings=warnings)


def show(value: float | tuple[float, ...] | None) -> str:
    """Format a number, or a tuple of them, to four digits."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    if value is not None and 0.9999 < value < 1:
        return f"1 - {1 - value:.3g}"
    return "None" if value is None else f"{value:.4g}"
