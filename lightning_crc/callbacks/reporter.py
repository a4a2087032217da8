"""A run's logs and warnings."""

from collections.abc import Mapping, Sequence

import torch
from lightning.pytorch import LightningModule, Trainer

from lightning_crc.calibration.record import Record
from lightning_crc.exceptions import warn

_Number = float | None
LoggedValue = _Number | tuple[_Number, ...] | Mapping[int, _Number] | Mapping[str, _Number]
LoggedValues = Mapping[str, LoggedValue]
"""A tuple or a mapping is logged under each of its positions or keys, and None is left out."""


def logged_checks(record: Record) -> dict[str, float]:
    """Give 1 for each check that passed and 0 for each that failed. The others are left out."""
    return {name: float(verdict == "passed") for name, verdict in record.checks.items() if verdict != "not checked"}


class Reporter:
    """Log under ``crc/<name>/``, and give each warning once, on rank 0."""

    def __init__(self, trainer: Trainer, callback_class: str, name: str) -> None:
        self.prefix = f"crc/{name}/"
        self._trainer = trainer
        self._speaker = f"{callback_class} {name!r}"
        self._said: set[str] = set()
        self._said_in_training: set[str] = set()

    def log(self, values: LoggedValues, log_module: LightningModule | None = None, *, to_loggers: bool = True) -> None:
        """Log through ``log_module`` inside a hook that allows it, and otherwise straight to the loggers."""
        trainer = self._trainer
        numbers = self._flattened(values)
        if getattr(trainer, "barebones", False) or not numbers:
            return
        if log_module is not None:
            # All ranks hold the same values. This pair of flags skips both the sync and Lightning's advice to sync.
            log_module.log_dict(numbers, sync_dist=True, rank_zero_only=True, add_dataloader_idx=False)
            return
        trainer.callback_metrics.update({key: torch.tensor(number) for key, number in numbers.items()})
        if not to_loggers:
            return
        # Lightning's own axis counts batches, and `global_step` the steps of every optimizer.
        step = getattr(trainer.fit_loop.epoch_loop, "_batches_that_stepped", trainer.global_step)
        for logger in trainer.loggers:
            logger.log_metrics(numbers | {"epoch": trainer.current_epoch}, step=step)

    def _flattened(self, values: LoggedValues) -> dict[str, float]:
        numbers: dict[str, float | None] = {}
        for key, value in values.items():
            if isinstance(value, tuple):
                value = dict(enumerate(value))
            if isinstance(value, Mapping):
                numbers |= {f"{key}/{part}": number for part, number in value.items()}
            else:
                numbers[key] = value
        return {self.prefix + key: number for key, number in numbers.items() if number is not None}

    def warn(self, *messages: str) -> None:
        """Warn about finished weights, or about the run as a whole. Several messages make one warning."""
        self._warn_once(self._speaker, [message for message in messages if message not in self._said])
        self._said.update(messages)

    def warn_in_training(self, *messages: str) -> None:
        """Warn about weights that are still being trained. The same may be said again of the finished ones."""
        weights = f"for the weights of epoch {self._trainer.current_epoch} (training goes on)"
        said = self._said | self._said_in_training
        self._warn_once(f"{self._speaker}, {weights}", [message for message in messages if message not in said])
        self._said_in_training.update(messages)

    def _warn_once(self, speaker: str, messages: Sequence[str]) -> None:
        if messages and self._trainer.is_global_zero:
            text = "\n".join(dict.fromkeys(messages))
            warn(f"{speaker}: {text}")

    def summarise(self, messages: Sequence[str], others: Mapping[str, Sequence[str]] | None = None) -> None:
        """Give one warning with all that is new about a result, and the first new point about each of ``others``."""
        lines = [message for message in messages if message not in self._said]
        known = self._said | set(messages)
        for which, their_messages in (others or {}).items():
            new = [message for message in their_messages if message not in known]
            if len(new) == 1:
                lines.append(f"For {which}: {new[0]}")
            elif new:
                lines.append(f"For {which}: {new[0]} (Its record's `warnings` has {len(new) - 1} more.)")
        self.warn(*lines)
        self._said.update(messages)
