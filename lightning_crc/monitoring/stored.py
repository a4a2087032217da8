"""A monitor as JSON: its state, and the records of its rules, so that it resumes from that text alone."""

import json
from collections.abc import Sequence
from dataclasses import fields

from lightning_crc.calibration.encoding import FORMAT_VERSION, check_version, decode, encode
from lightning_crc.calibration.record import from_plain, parse_json, to_plain
from lightning_crc.calibration.result import Calibration
from lightning_crc.exceptions import CheckpointError
from lightning_crc.monitoring.stream import MonitorState, Stream, Watch

_KIND = "monitor"
# Copies of one calibration, as in a checkpoint and in a run's folder, may differ in their name, checks and wording.
_IDENTITY = ("cut", "scale", "rule", "loss_settings", "alpha", "method", "n", "empirical_risk", "fingerprint")


def to_text(records: Sequence[Calibration], state: MonitorState) -> str:
    rules = [to_plain(record.without_scores()) for record in records]
    return json.dumps({"version": FORMAT_VERSION, "kind": _KIND, "rules": rules, **encode(state)}, allow_nan=False)


def from_text(text: str | bytes) -> tuple[list[Calibration], MonitorState]:
    """Undo ``to_text``, checking every field. Other keys at the top are their writer's, such as the command's."""
    stored = parse_json(text)
    if not isinstance(stored, dict) or stored.get("kind") != _KIND:
        raise CheckpointError("This is no monitor's state. For a calibration's JSON, use `Calibration.from_json`.")
    check_version(stored, "The monitor's state")
    rules = stored.get("rules")
    if not isinstance(rules, list) or len(rules) not in (1, 2):
        raise _damaged("it has no rule")
    records = [from_plain(rule, Calibration) for rule in rules]
    try:
        state = decode({field.name: stored.get(field.name) for field in fields(MonitorState)}, MonitorState, "state")
    except CheckpointError as error:
        raise _damaged("a field is missing or of the wrong type") from error
    if not all(_is_sound(watch, records) for watch in (*state.labelled.watches, *state.unlabelled.watches)):
        raise _damaged("a sum or a limit is out of range")
    if not all(_has_whole_tallies(stream, records) for stream in (state.labelled, state.unlabelled)):
        raise _damaged("the counts of its open unit are incomplete")
    return records, state


def _has_whole_tallies(stream: Stream, records: Sequence[Calibration]) -> bool:
    if stream.open_unit is None:
        return True
    tallies = stream.open_unit.tallies
    if len(tallies) != len(records):
        return False
    return all(flat and len(flat) % 3 == 0 for flat in tallies)


def _is_sound(watch: Watch, records: Sequence[Calibration]) -> bool:
    is_of_a_class = watch.rule in range(len(records)) and watch.index in range(len(records[watch.rule].profiles))
    return is_of_a_class and watch.history.stride > 0 and all(wager.is_sound() for wager in watch.wagers)


def _damaged(problem: str) -> CheckpointError:
    return CheckpointError(f"The monitor's state is damaged: {problem}. Restore the file, or start a new monitor.")


def check_same_rules(stored: Sequence[Calibration], given: Sequence[Calibration]) -> None:
    """Refuse to resume the state of one calibration for another."""
    differing = ["number of rules"] if len(stored) != len(given) else []
    for earlier, record in zip(stored, given, strict=False):
        differing += [f"`{name}`" for name in _IDENTITY if getattr(earlier, name) != getattr(record, name)]
    if differing:
        raise CheckpointError(
            f"This monitor's state is of another calibration: its {differing[0]} differs. What it has seen says "
            "nothing about this one, so start a new monitor."
        )
