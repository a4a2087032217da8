"""What a Trainer's configuration means for calibration.

Callbacks and strategies are recognised by name or attribute, so that those of ``pytorch_lightning`` count too.
"""

import re
from collections.abc import Mapping
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.optim.lr_scheduler import ReduceLROnPlateau

from lightning_crc.measure.isolation import keep_random_state
from lightning_crc.measure.loaders import flatten
from lightning_crc.storage.checkpoint import KEY

_NOT_FROM_DATA = (None, "step", "epoch")


def was_spawned(trainer: Trainer) -> bool:
    """Tell whether hooks run in processes that the Trainer's own has started, as under ``ddp_spawn``."""
    return hasattr(trainer.strategy.launcher, "update_main_process_results")


def ranks_may_skip_evaluation(trainer: Trainer) -> bool:
    """Tell whether a rank may have an empty loader, for which Lightning calls no validation or test hook at all."""
    owners = (trainer.lightning_module, getattr(trainer, "datamodule", None))
    allowed = any(getattr(owner, "allow_zero_length_dataloader_with_multiple_devices", False) for owner in owners)
    return trainer.world_size > 1 and allowed


def validation_loader(trainer: Trainer, index: int) -> Any:
    loaders = flatten(trainer.val_dataloaders)
    if not loaders:  # Lightning has not asked for them yet, and offers no public way to.
        with keep_random_state():
            loaders = flatten(trainer.fit_loop.epoch_loop.val_loop._data_source.dataloader())
    if index >= len(loaders):
        raise MisconfigurationException(
            f"`dataloader_idx={index}` does not exist: there are {len(loaders)} validation loaders, counted from 0."
        )
    return loaders[index]


def watched_keys(trainer: Trainer, prefix: str) -> list[str]:
    """List the logged keys that are monitored or are part of a file name, and so needed as soon as validation ends."""
    keys = []
    for owner in (*getattr(trainer, "callbacks", ()), *trainer.lr_scheduler_configs):
        keys += [str(getattr(owner, "monitor", "")), *re.findall(r"\{([^:}]*)", str(getattr(owner, "filename", "")))]
    return [key for key in keys if key.startswith(prefix)]


def resumes_validation(trainer: Trainer) -> bool:
    """Tell whether Lightning is about to run only part of a validation, as after an error in the middle of one."""
    fitting = trainer.state.fn == "fit" and not trainer.sanity_checking
    return fitting and trainer.fit_loop.epoch_loop.val_loop.batch_progress.current.ready > 0


def validation_reuse(trainer: Trainer) -> str | None:
    """Say how validation data may also have shaped the weights. Lightning does not tell where a metric came from."""

    def monitors(callback: Any) -> bool:
        return getattr(callback, "monitor", None) not in _NOT_FROM_DATA and getattr(callback, "save_top_k", 1) != 0

    uses = {
        "pick the best checkpoint": any(map(monitors, trainer.checkpoint_callbacks)),
        "stop training": any(map(monitors, trainer.early_stopping_callbacks)),
        "steer the learning rate": any(
            config.reduce_on_plateau or isinstance(config.scheduler, ReduceLROnPlateau)
            for config in trainer.lr_scheduler_configs
        ),
    }
    found = [use for use, present in uses.items() if present]
    return f"the validation set may also {' and '.join(found)}" if found else None


def shows_reuse(checkpoint: Mapping[str, Any]) -> bool:
    """Tell whether a checkpoint comes from a run in which validation data may have shaped the weights."""
    states, entry = checkpoint.get("callbacks") or {}, checkpoint.get(KEY)
    records = entry.get("calibrations") if isinstance(entry, dict) else None
    return (
        any(isinstance(state, dict) and state.get("monitor") not in _NOT_FROM_DATA for state in states.values())
        or any("wait_count" in state for state in states.values() if isinstance(state, dict))
        or any("num_bad_epochs" in state for state in checkpoint.get("lr_schedulers") or ())
        or any(
            isinstance(record, dict) and record.get("guarantee") == "approximate"
            for record in (records.values() if isinstance(records, dict) else ())
        )
    )
