"""``experiment=monitor``: give new data to a finished run's ``RiskMonitor``. The ``monitor_`` modules read it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from omegaconf import DictConfig
from tqdm.auto import tqdm

from lightning_crc import RiskMonitor
from lightning_crc.calibration.own_loss import built_in_class
from lightning_crc.experiments import checkpoints
from lightning_crc.experiments.advice import in_monitor_settings
from lightning_crc.experiments.arriving.counted import Memory, Uncounted
from lightning_crc.experiments.arriving.examples import NewExamples
from lightning_crc.experiments.arriving.state_file import open_monitor, resumed_file, write_monitor
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.finished_run import MONITOR, RECORD, FinishedRun
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.experiments.reports.monitor import monitor_report
from lightning_crc.experiments.reports.report import Report, facts_as_text
from lightning_crc.experiments.tasks.apply import refuse_coco
from lightning_crc.experiments.tasks.base import Request, Task
from lightning_crc.experiments.tasks.monitor_boxes import read_new_boxes
from lightning_crc.experiments.tasks.monitor_images import read_new_files
from lightning_crc.experiments.tasks.monitor_tables import read_new_table
from lightning_crc.experiments.terminal import say
from lightning_crc.monitoring.stream import Stream

_COLUMNS = ("target", "score", "prediction", "sheet", "id")
_OF_FOLDERS = ("masks", "mask_pattern")


class Monitor(Task):
    keys = ("run", "monitor")

    def is_asked_for(self, cfg: DictConfig) -> bool:
        return "monitor" in cfg

    def continues_in(self, cfg: DictConfig, folder: Path) -> bool:
        if cfg.monitor.resume is None or (folder / RECORD).exists():
            return False
        return resumed_file(cfg.monitor.resume).resolve() == (folder / MONITOR).resolve()

    def run(self, request: Request) -> Report:
        try:
            return _watch(request)
        except ValueError as error:
            reworded = in_monitor_settings(str(error))
            if reworded == str(error):
                raise
            raise InputError(reworded) from error


def _watch(request: Request) -> Report:
    cfg = request.cfg
    run = FinishedRun.open(cfg.run)
    monitor, memory = open_monitor(run, cfg.monitor)
    source = existing(cfg.data.path)
    new = _read(cfg, run, source)
    new.check_units_come_together(run.unit_name)
    _check_labels(cfg, run, new)
    uncounted = _uncounted(new, memory, late_labels=cfg.monitor.late_labels)
    facts = {"Rule": f"That of {run.folder}", "Data": str(source), **new.log.facts}
    facts["Examples"] = (
        f"{len(new):,}, of which the shift alarm takes {len(uncounted.for_shift):,} and the risk alarm "
        f"{len(uncounted.for_risk):,}"
    )
    if cfg.monitor.resume is not None:
        facts["Resumed"] = str(cfg.monitor.resume)
    say(f"What was read\n{facts_as_text(facts)}")

    shift = _Feeder(monitor, new, uncounted.for_shift, with_labels=False)
    risk = _Feeder(monitor, new, uncounted.for_risk, with_labels=True)
    for start in tqdm(range(0, len(new), new.batch_size), desc="Watching", delay=1, leave=False, disable=None):
        batch = range(start, start + new.batch_size)
        shift.give(batch)
        risk.give(batch)
    memory = memory.with_delivery(new)
    if shift.rang_at is not None:
        memory = replace(memory, shift_rang_at=f"{shift.rang_at} {source}")
    if risk.rang_at is not None:
        memory = replace(memory, risk_rang_at=f"{risk.rang_at} {source}")
    write_monitor(request.folder / MONITOR, monitor, memory)

    report = monitor_report(monitor, memory, run)
    report.facts = facts
    report.warnings += new.log.notes
    request.warnings[:] = map(in_monitor_settings, request.warnings)
    request.write_report(report, run.class_names, run.unit_name)
    return report


def _read(cfg: DictConfig, run: FinishedRun, source: Path) -> NewExamples:
    """Read the new data, which is of the kind that the run read."""
    if run.calibration.rule == "detection":
        _refuse_settings(cfg.data, (*_COLUMNS, *_OF_FOLDERS), "COCO results")
        return read_new_boxes(run, source, cfg.data)
    refuse_coco(cfg, run, source)
    model = checkpoints.model_of_run(cfg, run)
    if model is not None or run.data.get("masks") is not None:
        _refuse_settings(cfg.data, ("score", "prediction"), "folders")
        if cfg.data.labels is None or not run.is_of_class_folders:
            _refuse_settings(cfg.data, ("target", "sheet", "labels"), "folders")
        return read_new_files(run, model, source, cfg.data)
    _refuse_settings(cfg.data, _OF_FOLDERS, "a table or arrays")
    return read_new_table(run, source, cfg.data)


def _refuse_settings(data_cfg: DictConfig, keys: Sequence[str], kind: str) -> None:
    for key in keys:
        if data_cfg[key] is not None:
            raise InputError(f"data.{key} is not for {kind}, as this run read. Leave it out.")


def _check_labels(cfg: DictConfig, run: FinishedRun, new: NewExamples) -> None:
    labelled = len(new.labelled)
    late_labels = cfg.monitor.late_labels
    if not isinstance(late_labels, bool):
        raise InputError(f"monitor.late_labels must be true or false, but it is {late_labels!r}.")
    if late_labels and not labelled:
        raise InputError(
            "monitor.late_labels=true is for labels, but none was found. Name them with data.target, data.labels or "
            "data.masks, or leave monitor.late_labels out."
        )
    if labelled and built_in_class(run.calibration) is None and not run.takes_confidences:
        raise InputError(
            "The risk alarm needs this run's own loss, and no record holds code. Give data.path without labels for "
            "the shift alarm, or use RiskMonitor in Python."
        )
    if 0 < labelled < len(new):
        new.log.notes.append(
            f"{len(new) - labelled:,} of the {len(new):,} examples have no label, and the risk alarm does not see "
            "them. Those with a label must be a random part. If only flagged or suspicious cases get one, it can miss "
            "a higher risk, or ring falsely."
        )


def _uncounted(new: NewExamples, memory: Memory, *, late_labels: bool) -> Uncounted:
    uncounted = memory.uncounted(new)
    repeated = {"risk": len(new.labelled) - len(uncounted.for_risk)}
    if late_labels:
        uncounted = replace(uncounted, for_shift=())
    else:
        repeated["shift"] = len(new) - len(uncounted.for_shift)
    counts = [f"the first {count:,} for the {alarm} alarm" for alarm, count in repeated.items() if count]
    if counts:
        new.log.notes.append(
            f"These examples were given before, and are not counted again: {' and '.join(counts)}. If they should be "
            "new, check data.path and what writes it."
        )
    return uncounted


class _Feeder:
    """Gives one alarm those examples of each batch that are for it.

    Attributes:
        rang_at: If the alarm rang on these, at which: words that the name of the file or folder completes.
    """

    def __init__(self, monitor: RiskMonitor, new: NewExamples, wanted: Sequence[int], *, with_labels: bool) -> None:
        self._monitor = monitor
        self._new = new
        self._wanted = set(wanted)
        self._with_labels = with_labels
        self._latest = "the last example before"
        self.rang_at: str | None = None

    def give(self, batch: range) -> None:
        indices = [index for index in batch if index in self._wanted]
        if not indices:
            return
        new = self._new
        outputs = new.read_outputs(indices)
        target = new.read_target(indices) if self._with_labels else None
        # A volume has a row for each slice.
        example_of_row = [index for index in indices for _ in range(len(outputs) // len(indices))]
        units = [new.units[index] for index in example_of_row] if new.units else None

        before = self._stream()
        self._monitor.update(outputs, target, units)
        count_at_alarm = self._stream().rang_at
        if before.rang_at is None and count_at_alarm is not None:
            row = count_at_alarm - before.examples - 1
            # A unit is judged when the next begins, so it may have ended before this batch.
            self.rang_at = self._latest if row < 0 else f"{new.names[example_of_row[row]]} of"
        self._latest = f"{new.names[indices[-1]]} of"

    def _stream(self) -> Stream:
        state = self._monitor._state
        return state.labelled if self._with_labels else state.unlabelled
