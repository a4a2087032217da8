"""What a monitor has seen, in plain words, for ``print`` and the command's report.

No sentence says that all is well: an alarm that has not rung proves nothing.
"""

from collections.abc import Sequence

from lightning_crc.calibration.per_class import is_per_class
from lightning_crc.calibration.result import Calibration
from lightning_crc.calibration.statement import percent
from lightning_crc.monitoring.stream import MonitorState, Stream, Watch

_MOST_LINES = 10
_BLIND_BELOW = 0.2  # Of the share in calibration.
_ROLES = ('answer "no"', 'answer "yes"')


def share_name(record: Calibration) -> str:
    """Name what the shift alarm watches."""
    if record.rule == "detection":
        return "Share of boxes kept"
    if record.rule == "selective":
        return "Share accepted"
    if record.loss == "miscoverage":
        return "Share of the classes in a set"
    return "Share flagged"


def whose(watch: Watch, records: Sequence[Calibration]) -> str:
    """Name the rule and the class of a watch, as far as there are several."""
    names = []
    if len(records) > 1:
        names.append(_ROLES[watch.rule])
    if is_per_class(records[watch.rule]):
        names.append(f"class {watch.index}")
    return ", ".join(names)


def limits_of(watch: Watch) -> list[float]:
    """Give the limits on the watched value itself, in ascending order."""
    return sorted(1 - wager.limit if wager.is_mirrored else wager.limit for wager in watch.wagers)


def risk_in_words(state: MonitorState, records: Sequence[Calibration], has_loss: bool) -> list[str]:
    """Give the lines about the examples with labels."""
    stream = state.labelled
    if not stream.watches:
        return ["The risk alarm does not run, since the calibration promises no risk. To watch one, give `limit=`."]
    if not stream.examples and not has_loss:
        return ["The risk alarm does not run, since no record holds a custom loss. Give that loss as `loss=`."]
    if not stream.examples:
        return ["No example with a label has come, so nothing is known of the risk."]
    if stream.rang_at is None:
        headline = f"No risk alarm so far, in {_seen(stream)} with labels."
        advice = "That is no proof that the promise holds: a small or recent rise can go unseen for long."
    else:
        headline = f"RISK ALARM, at example {stream.rang_at:,} of {_seen(stream)} with labels."
        advice = (
            "The risk has been above its limit, so do not rely on the promise. Find out what changed, and calibrate "
            "again on new labelled data. Were the risk within the limit, the chance of ever getting this alarm would "
            f"be at most {percent(state.delta)}."
        )
    lines = [_risk_line(watch, records) for watch in _alarms_first(stream)]
    return [headline, *_shortened(lines), advice, *_open_unit(stream)]


def shift_in_words(state: MonitorState, records: Sequence[Calibration]) -> list[str]:
    """Give the lines about the examples without labels."""
    stream = state.unlabelled
    if not stream.watches:
        return [
            "Only the risk alarm runs, since the record lacks the share that was flagged in calibration. That is so "
            "for some older records, with `ignore_index`, and for losses that do not tell what they flag."
        ]
    if not stream.examples:
        return ["No example without a label has come, so the shift alarm has seen nothing."]
    if stream.rang_at is None:
        headline = f"No shift alarm so far, in {_seen(stream)} without labels."
        advice = "That is no proof that the promise holds: the risk can rise while this share stays the same."
    else:
        headline = f"SHIFT ALARM, at example {stream.rang_at:,} of {_seen(stream)} without labels."
        advice = (
            "The data has changed since the calibration. That does not yet show a higher risk. Look for the cause, "
            "such as another device, software or population, and label a random sample to measure the risk. Without a "
            f"change, the chance of ever getting this alarm is about {percent(state.delta)} at most."
        )
    lines = [_share_line(watch, records) for watch in _alarms_first(stream)]
    return [headline, *_shortened(lines), advice, *_open_unit(stream)]


def _seen(stream: Stream) -> str:
    return f"{stream.examples:,} example{'s' * (stream.examples != 1)}"


def _alarms_first(stream: Stream) -> list[Watch]:
    return sorted(stream.watches, key=lambda watch: (watch.rang_at is None, watch.rang_at))


def _shortened(lines: list[str]) -> list[str]:
    if len(lines) <= _MOST_LINES:
        return lines
    return [*lines[:_MOST_LINES], f"  And {len(lines) - _MOST_LINES:,} more classes."]


def _risk_line(watch: Watch, records: Sequence[Calibration]) -> str:
    line = f"{_so_far(records[watch.rule].label, watch, records)}; the limit is {_share(watch.wagers[0].limit)}."
    if watch.rang_at is None or not whose(watch, records):
        return line
    return f"{line} It rang at example {watch.rang_at:,}."


def _share_line(watch: Watch, records: Sequence[Calibration]) -> str:
    name = share_name(records[watch.rule])
    line = f"{_so_far(name, watch, records)}, against {_share(watch.expected)} in calibration."
    wager = watch.first_to_ring
    if wager is None:
        return f"{line} {_reach(watch)}"
    if wager.is_mirrored:
        return f"{line} It fell below {_share(1 - wager.limit)}, and rang at example {wager.rang_at:,}."
    return f"{line} It rose above {_share(wager.limit)}, and rang at example {wager.rang_at:,}."


def _reach(watch: Watch) -> str:
    """Say which changes are looked for, since a small share from few examples leaves limits that are far apart."""
    lower = max((1 - wager.limit for wager in watch.wagers if wager.is_mirrored), default=0.0)
    upper = min((wager.limit for wager in watch.wagers if not wager.is_mirrored), default=1.0)
    reach = f"The alarm looks for a share below {_share(lower)} or above {_share(upper)}"
    if lower < _BLIND_BELOW * watch.expected:
        return f"{reach}, so it is nearly blind to a fall."
    return f"{reach}."


def _so_far(name: str, watch: Watch, records: Sequence[Calibration]) -> str:
    if whose(watch, records):
        name += f" ({whose(watch, records)})"
    if not watch.history.observations:
        return f"  {name}: no example counts yet"
    history = watch.history
    return f"  {name}: {_share(history.recent_mean)} recently and {_share(history.mean)} since the start"


def _share(share: float) -> str:
    return f"{round(100 * share, 4):.3g}%"


def _open_unit(stream: Stream) -> list[str]:
    if stream.open_unit is None:
        return []
    return ["Each unit counts once. The latest will be judged when the next one begins."]
