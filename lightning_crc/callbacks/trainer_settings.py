"""What a Trainer's configuration means for calibration.

Callbacks and strategies are recognised by name or attribute, so that those of ``pytorch_lightning`` count too.
"""

import re
from collections.abc import Iterable

from lightning.pytorch import Trainer
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_crc.measure.isolation import keep_random_state
from lightning_crc.measure.loaders import flatten


def was_spawned(trainer: Trainer) -> bool:
    """Tell whether hooks run in processes that the Trainer's own has started, as under ``ddp_spawn``."""
    return hasattr(trainer.strategy.launcher, "update_main_process_results")


def ranks_may_skip_evaluation(trainer: Trainer) -> bool:
    """Tell whether a rank may have an empty loader, for which Lightning calls no validation or test hook at all."""
    owners = (trainer.lightning_module, getattr(trainer, "datamodule", None))
    allowed = any(getattr(owner, "allow_zero_length_dataloader_with_multiple_devices", False) for owner in owners)
    return trainer.world_size > 1 and allowed


def validation_loader(trainer: Trainer, index: int) -> Iterable[object]:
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
        keys.append(str(getattr(owner, "monitor", "")))
        keys += re.findall(r"\{([^:}]*)", str(getattr(owner, "filename", "")))
    return [key for key in keys if key.startswith(prefix)]


def resumes_validation(trainer: Trainer) -> bool:
    """Tell whether Lightning is about to run only part of a validation, as after an error in the middle of one."""
    fitting = trainer.state.fn == "fit" and not trainer.sanity_checking
    return fitting and trainer.fit_loop.epoch_loop.val_loop.batch_progress.current.ready > 0
