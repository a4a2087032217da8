"""Starting or resuming a monitor from the settings under ``monitor``, and writing ``monitor.json``."""

import json
from pathlib import Path
from typing import BinaryIO

from omegaconf import DictConfig

from lightning_crc import CheckpointError, RiskMonitor
from lightning_crc.calibration.encoding import decode, encode
from lightning_crc.experiments import settings
from lightning_crc.experiments.arriving.counted import Memory
from lightning_crc.experiments.errors import InputError
from lightning_crc.experiments.finished_run import MONITOR, FinishedRun
from lightning_crc.experiments.inputs.paths import existing
from lightning_crc.storage.atomic import replace_file

_KEY = "command"


def resumed_file(resume: str) -> Path:
    """Give the file that ``monitor.resume`` names, itself or by its folder."""
    path = existing(resume)
    if not path.is_dir():
        return path
    if not (path / MONITOR).is_file():
        raise InputError(f"{path} has no {MONITOR}. Correct monitor.resume, or leave it out to start a new monitor.")
    return path / MONITOR


def open_monitor(run: FinishedRun, monitor_cfg: DictConfig) -> tuple[RiskMonitor, Memory]:
    """Start a monitor, or resume one that has this run's rule and any limit and δ that are set."""
    values = settings.plain(monitor_cfg)
    given = {key: values[key] for key in ("limit", "delta") if values[key] is not None}
    fresh = RiskMonitor(run.rule, **given)
    if monitor_cfg.resume is None:
        return fresh, Memory()

    path = resumed_file(monitor_cfg.resume)
    text = path.read_bytes()
    try:
        monitor = RiskMonitor.from_json(text, calibration=run.rule)
        stored = json.loads(text)
        memory = decode(stored.get(_KEY, encode(Memory())), Memory, _KEY)
    except CheckpointError as error:
        raise InputError(
            f"{path} cannot be resumed: correct run= or monitor.resume, or leave that out. {error}"
        ) from error
    if "limit" in given and fresh.limit != monitor.limit:
        raise _changed("limit", given["limit"], monitor.limit, path)
    if "delta" in given and given["delta"] != stored["delta"]:
        raise _changed("delta", given["delta"], stored["delta"], path)
    return monitor, memory


def _changed(key: str, given: object, resumed: object, path: Path) -> InputError:
    return InputError(
        f"monitor.{key} is {given}, but {path} has {resumed}. The chance of a false alarm holds only if that is fixed "
        f"from the start. Leave monitor.{key} out, or start a new monitor without monitor.resume."
    )


def write_monitor(path: Path, monitor: RiskMonitor, memory: Memory) -> None:
    """Write the file whole or not at all."""
    content = json.dumps(json.loads(monitor.to_json()) | {_KEY: encode(memory)}).encode()

    def write(file: BinaryIO) -> None:
        file.write(content)

    replace_file(path, write)
