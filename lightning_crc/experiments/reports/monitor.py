"""The report of ``experiment=monitor``: the monitor's own words, where an alarm rang, and its plot."""

import re

from lightning_crc import RiskMonitor
from lightning_crc.experiments.advice import in_monitor_settings, with_unit_name
from lightning_crc.experiments.arriving.counted import Memory
from lightning_crc.experiments.finished_run import FinishedRun
from lightning_crc.experiments.reports.report import Report, Row
from lightning_crc.monitoring import wording
from lightning_crc.monitoring.stream import Watch

ALARM_EXIT_CODE = 3
_CLASS_NUMBER = re.compile(r"\bclass ([0-9]+)")


def monitor_report(monitor: RiskMonitor, memory: Memory, run: FinishedRun) -> Report:
    """Report on all that the monitor has seen. An alarm that has rung comes first."""
    state = monitor._state
    risk = _with_place(wording.risk_in_words(state, monitor._records, has_loss=True), memory.risk_rang_at, run)
    shift = _with_place(wording.shift_in_words(state, monitor._records), memory.shift_rang_at, run)
    has_rung = monitor.risk_alarm is not None or monitor.shift_alarm is not None
    title = "Monitor: an alarm has rung" if has_rung else "Monitor: no alarm so far, which is no proof"
    only_shift_rang = has_rung and monitor.risk_alarm is None
    opening = shift + risk if only_shift_rang else risk + shift
    rows = [_row("risk", watch, monitor, run) for watch in state.labelled.watches]
    rows += [_row("shift", watch, monitor, run) for watch in state.unlabelled.watches]
    report = Report(
        title=title,
        subject=f"The rule of {run.folder}",
        statement="",
        rows=rows or [{"alarm": "none can run"}],
        opening=opening,
        explanations=[
            "The risk alarm compares the rule's errors with a limit, and needs labels. The shift alarm compares the "
            "share that the rule flags with that in calibration. It takes every example, and leaves its label aside.",
            "An alarm stays on. Once its cause is dealt with, start a new monitor by leaving monitor.resume out.",
        ],
        exit_code=ALARM_EXIT_CODE if has_rung else 0,
    )
    figure, _ = monitor.plot()
    report.add_figure("monitor", figure, "What is watched, with its limits, over all examples since the start.")
    return report


def _with_place(lines: list[str], place: str | None, run: FinishedRun) -> list[str]:
    """Put one alarm's lines in the user's words, and say after the first where it rang."""
    worded = [_in_users_words(line.strip(), run) for line in lines]
    if place is not None:
        worded.insert(1, f"It rang at {place}.")
    return worded


def _in_users_words(text: str, run: FinishedRun) -> str:
    text = in_monitor_settings(text).replace("`ignore_index`", "data.ignore_index")
    # The command gives the shift alarm the examples that have a label too.
    text = text.replace(" without labels.", ".").replace(" without a label", "")
    text = with_unit_name(text, run.unit_name)
    if not run.class_names:
        return text
    return _CLASS_NUMBER.sub(lambda match: f"class {run.class_names[int(match[1])]}", text)


def _row(alarm: str, watch: Watch, monitor: RiskMonitor, run: FinishedRun) -> Row:
    record = monitor._records[watch.rule]
    name = record.label if alarm == "risk" else wording.share_name(record)
    whose = wording.whose(watch, monitor._records)
    if whose:
        name += f" ({_in_users_words(whose, run)})"
    lower_limits = [1 - wager.limit for wager in watch.wagers if wager.is_mirrored]
    upper_limits = [wager.limit for wager in watch.wagers if not wager.is_mirrored]
    return {
        "alarm": alarm,
        "of": name,
        "counted": watch.history.observations,
        "so far": watch.history.mean if watch.history.observations else None,
        "expected": watch.expected,
        "rings below": max(lower_limits, default=None),
        "rings above": min(upper_limits, default=None),
        "rang at example": watch.rang_at,
    }
