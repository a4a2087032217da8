"""A run's logs and warnings."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer

from lightning_crc.exceptions import warn


class Reporter:
    def __init__(self, trainer: Trainer, owner: str, name: str) -> None:
        self.trainer, self.prefix, self._speaker = trainer, f"crc/{name}/", f"{owner} {name!r}"
        self._warned: set[tuple[str, bool]] = set()

    def log(self, values: dict[str, Any], through: LightningModule | None = None, *, to_loggers: bool = True) -> None:
        """Log ``through`` the module inside a hook that allows it, and otherwise straight to the loggers."""
        trainer, flat = self.trainer, dict[str, float]()
        for key, value in values.items():
            items = dict(enumerate(value)) if isinstance(value, tuple) else value
            parts = {f"/{part}": number for part, number in items.items()} if isinstance(items, dict) else {"": value}
            flat |= {f"{self.prefix}{key}{part}": number for part, number in parts.items() if number is not None}
        if getattr(trainer, "barebones", False) or not flat:
            return
        if through is not None:
            # All ranks hold the same values. This pair of flags skips both the sync and Lightning's advice to sync.
            through.log_dict(flat, sync_dist=True, rank_zero_only=True, add_dataloader_idx=False)
            return
        trainer.callback_metrics.update({key: torch.tensor(number) for key, number in flat.items()})
        # Lightning's own axis counts batches, and `global_step` the steps of every optimizer.
        step = getattr(trainer.fit_loop.epoch_loop, "_batches_that_stepped", trainer.global_step)
        for logger in trainer.loggers if to_loggers else ():
            logger.log_metrics(flat | {"epoch": trainer.current_epoch}, step=step)

    def warn(self, *messages: str, interim: bool = False) -> None:
        """Warn on rank 0, at most once about weights that are still being trained and once about finished ones."""
        which = f", for the weights of epoch {self.trainer.current_epoch} (training goes on)" if interim else ""
        for message in messages:
            if not {(message, interim), (message, False)} & self._warned and self.trainer.is_global_zero:
                self._warned.add((message, interim))
                warn(f"{self._speaker}{which}: {message}")

    def summarise(self, messages: Sequence[str], others: Mapping[str, Sequence[str]] | None = None) -> None:
        """Give one warning with all that is new about a result, and the first new point about each of ``others``."""
        said = {message for message, interim in self._warned if not interim}
        lines = [message for message in messages if message not in said]
        for which, theirs in (others or {}).items():
            if new := [message for message in theirs if message not in said and message not in messages]:
                more = f" (Its record's `warnings` has {len(new) - 1} more.)" if new[1:] else ""
                lines.append(f"For {which}: {new[0]}{more}")
        if lines:
            self.warn("\n".join(lines))
        self._warned |= {(message, False) for message in messages}
