"""The state behind a calibration callback: measuring weights, and keeping, logging and sharing the results."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from lightning_crc.calibration.batches import BatchReader
from lightning_crc.calibration.checkpoint import check_name, record_from_plain
from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.calibration.isolation import keep_random_state
from lightning_crc.calibration.record import Record
from lightning_crc.calibration.sampling import check_loader
from lightning_crc.callbacks.collector import Collector
from lightning_crc.callbacks.ledger import Ledger, messages_of
from lightning_crc.callbacks.loaders import Shard, shard
from lightning_crc.callbacks.mailbox import Mailbox
from lightning_crc.callbacks.own_pass import run_pass
from lightning_crc.callbacks.ranks import Measurement, combine, gather
from lightning_crc.callbacks.wiring import pick_loader, unprepared_validation_loaders, was_spawned
from lightning_crc.exceptions import warn
from lightning_crc.losses.base import ExampleMetric
from lightning_crc.losses.inputs import check_choice, check_whole_number

_NOT_VALIDATED = "These weights were saved at a step, or in a form, that validation did not see."
_AFTER_TRAINING = "The split given as `dataloader=` is run after training, and has not been run for these weights."


class Calibrator(Callback):
    """Everything about a calibration callback but its hooks. Subclasses say what is measured and how it is solved."""

    def __init__(
        self, reader: BatchReader, name: str | None, dataloader: Any, dataloader_idx: int, weights_only: bool
    ) -> None:
        if dataloader is not None:
            check_loader(dataloader)
        if isinstance(dataloader, Iterator):
            raise ValueError("`dataloader` is run many times, which an iterator cannot be. Pass the DataLoader itself.")
        check_choice("weights_only", weights_only, (True, False))
        self._reader, self._dataloader, self._weights_only = reader, dataloader, weights_only
        self._dataloader_idx = check_whole_number("dataloader_idx", dataloader_idx, 0)
        self._given_name = None if name is None else check_name(name)
        self._name = self._given_name
        self._mailbox = Mailbox()
        self._ledger = Ledger()
        self._current: Record | None = None
        self._start_run(None)

    def _new_metric(self, record: Record | None = None) -> ExampleMetric:
        """Give an empty metric for calibrating, or for evaluating ``record``."""
        raise NotImplementedError

    def _check(self, measurement: Measurement) -> None:
        """Raise on bad values, without calibrating."""
        raise NotImplementedError

    def _solve(self, measurement: Measurement, progress: bool) -> Record:
        raise NotImplementedError

    def _logged(self, record: Any) -> dict[str, Any]:
        """Give the values to log for a new record. A dict value is logged under each of its keys."""
        raise NotImplementedError

    def _default_names(self) -> list[str]:
        """Give the names to try, from the shortest to the one most likely to be unique."""
        raise NotImplementedError

    @property
    def name(self) -> str:
        """The name in checkpoints and logs. Defaults that collide get their settings appended when a run starts."""
        return self._name or self._default_names()[0]

    @property
    def calibration(self) -> Any:
        """The result for the weights that the last run ended with, or during a run for those in memory, or None."""
        self._receive()
        if self._trainer is None or self._trainer.state.finished or self._trainer.interrupted:
            return self._current
        result = self._result_for(fingerprint(self._trainer.lightning_module.state_dict()))
        return result if isinstance(result, Record) else None

    def _start_run(self, trainer: Trainer | None) -> None:
        self._trainer = trainer
        self._validation: Shard | None = None
        self._step_is_useful = True
        self._reuse: str | None = None
        self._training = False
        self._warned: set[tuple[str, bool]] = set()

    def _choose_name(self, peers: list["Calibrator"]) -> None:
        taken = [peer._given_name for peer in peers if peer._given_name]
        if self._given_name is not None:
            if taken.count(self._given_name) > 1:
                raise MisconfigurationException(
                    f"Two callbacks are named {self._given_name!r}. Give each its own `name`."
                )
            return
        others = [peer for peer in peers if peer is not self and peer._given_name is None]
        taken += [name for peer in others for name in peer._default_names()]
        numbered = f"{self._default_names()[0]}_{peers.index(self)}"
        self._name = next((name for name in self._default_names() if name not in taken), numbered)

    def _result_for(self, weights: str) -> Record | str:
        trainer = self._trainer
        progress = trainer is not None and trainer.is_global_zero and trainer.progress_bar_callback is not None

        def solve(measurement: Measurement) -> Record:
            with keep_random_state():
                return dataclasses.replace(self._solve(measurement, progress), name=self.name)

        return self._ledger.get(weights, solve) or (_NOT_VALIDATED if self._dataloader is None else _AFTER_TRAINING)

    def _own_shard(self, trainer: Trainer, limit: int | None = None) -> Shard:
        if self._dataloader is None and self._validation is not None:
            return self._validation
        loader = self._dataloader
        if loader is None:
            loader = pick_loader(unprepared_validation_loaders(trainer), self._dataloader_idx)
        return shard(trainer, loader, limit or int(getattr(trainer, "fast_dev_run", 0)) or None)

    def _measure(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        state_dict: Mapping[str, Any] | None,
        limit: int | None = None,
    ) -> Measurement:
        """Run a pass of our own on all ranks. It raises on all of them or on none."""
        collector = Collector(self._new_metric(), self._reader, self._own_shard(trainer, limit))
        collector.step_is_useful = self._step_is_useful
        run_pass(trainer, pl_module, collector, state_dict, self._dataloader_idx)
        self._step_is_useful = collector.step_is_useful
        return combine(gather(trainer, collector.part(trainer)), collector.error)

    def _ensure(
        self, trainer: Trainer, pl_module: LightningModule, weights: str, state_dict: Mapping[str, Any] | None
    ) -> Record | str:
        """Give rank 0's result for some weights on all ranks, after a pass of our own if there is none yet."""
        first = trainer.is_global_zero
        if not trainer.strategy.broadcast(first and isinstance(self._result_for(weights), Record)):
            try:
                measurement = self._measure(trainer, pl_module, trainer.strategy.broadcast(state_dict))
                if measurement.fingerprint != weights:
                    raise ValueError("The model's `state_dict` changes when it is put in eval mode.")
                self._ledger.hold(measurement, self._reuse)
            except Exception as error:
                self._ledger.fail(weights, error)
        result = self._result_for(weights) if first else ""
        stored = trainer.strategy.broadcast(result._to_plain() if isinstance(result, Record) else result)
        if not first:
            result = self._ledger.results[weights] = (
                stored if isinstance(stored, str) else self._adopt(record_from_plain(stored))
            )
        return result

    def _adopt(self, record: Record) -> Record:
        """Give a record from a file or another process whatever could not be stored with it."""
        return record

    def _publish(self, trainer: Trainer, record: Record | None) -> None:
        self._current = record
        if trainer.local_rank == 0 and was_spawned(trainer):
            try:
                self._mailbox.send({"name": self.name, "record": record and record._to_plain()})
            except OSError as error:
                self._ledger.news.append(f"The result cannot reach the parent process ({error}). Load the checkpoint.")

    def _receive(self, spawned: bool = False) -> None:
        if message := self._mailbox.peek() if spawned else self._mailbox.receive():
            self._name = message["name"]
            self._current = message["record"] and self._adopt(record_from_plain(message["record"]))
            if self._current is not None:
                self._ledger.results[str(self._current.fingerprint)] = self._current

    def _announce(self, pl_module: LightningModule | None = None) -> None:
        """Log new results and warn about them."""
        news, self._ledger.news = self._ledger.news, []
        for result in news:
            if isinstance(result, Record):
                self._log(self._logged(result), pl_module)
            for message in messages_of(result):
                self._warn(message, interim=self._training)

    def _log(
        self, values: dict[str, Any], pl_module: LightningModule | None = None, *, to_loggers: bool = True
    ) -> None:
        """Log through ``pl_module`` inside a hook that allows it, and otherwise straight to the loggers."""
        flat: dict[str, float] = {}
        for key, value in values.items():
            items = dict(enumerate(value)) if isinstance(value, tuple) else value
            parts = {f"/{part}": number for part, number in items.items()} if isinstance(items, dict) else {"": value}
            flat |= {f"crc/{self.name}/{key}{part}": number for part, number in parts.items() if number is not None}
        trainer = self._trainer
        if trainer is None or getattr(trainer, "barebones", False) or not flat:
            return
        if pl_module is not None:
            # All ranks hold the same values. This pair of flags skips both the sync and Lightning's advice to sync.
            pl_module.log_dict(flat, sync_dist=True, rank_zero_only=True, add_dataloader_idx=False)
            return
        trainer.callback_metrics.update({key: torch.tensor(number) for key, number in flat.items()})
        for logger in trainer.loggers if to_loggers else ():
            logger.log_metrics(flat | {"epoch": trainer.current_epoch}, step=trainer.global_step)

    def _warn(self, message: str, *, interim: bool = False) -> None:
        """Warn on rank 0, at most once about weights that are still being trained and once about finished ones."""
        trainer = self._trainer
        if (message, interim) not in self._warned and (trainer is None or trainer.is_global_zero):
            self._warned.add((message, interim))
            which = (
                f", for the weights of epoch {trainer.current_epoch} (training goes on)" if trainer and interim else ""
            )
            warn(f"{type(self).__name__} {self.name!r}{which}: {message}")
