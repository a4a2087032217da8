"""The Trainer hooks that apply a stored result to test data, without ever calibrating on it."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer
from typing_extensions import override

from lightning_crc.calibration.checkpoint import Entry
from lightning_crc.calibration.fingerprint import fingerprint
from lightning_crc.calibration.record import Record
from lightning_crc.callbacks.collector import Collector
from lightning_crc.callbacks.hooks import CalibrationHooks
from lightning_crc.callbacks.loaders import as_given, flatten
from lightning_crc.callbacks.ranks import Measurement, Part, combine, gather
from lightning_crc.callbacks.wiring import ranks_may_skip_evaluation

CLEARLY = 2.5
"""Standard errors by which a held-out value must pass its bound to be warned about."""


class CalibrationCallback(CalibrationHooks):
    """Under ``test``, log what the result that belongs to the weights in memory really achieves."""

    _test_collectors: dict[int, Collector]

    def _evaluate(self, record: Any, measurement: Measurement) -> tuple[dict[str, Any], list[str]]:
        """Give the values to log for ``record`` on held-out rows, and the warnings."""
        raise NotImplementedError

    def _stored(self, trainer: Trainer, pl_module: LightningModule) -> Record | str:
        """Find the result for the weights in memory, first in the loaded checkpoint, or say why there is none."""
        weights, loaded = fingerprint(pl_module.state_dict()), self._io(trainer).loaded
        reason = "Pass `ckpt_path=` of a calibrated checkpoint, or call `fit` or `validate` first."
        if loaded is not None:
            entry = Entry.parse(loaded, "the checkpoint")
            names = [self.name] if self._given_name else [self.name, *reversed(self._default_names())]
            name = next((name for name in names if name in entry.calibrations), None)
            if name is None:
                reason = entry.missing.get(self.name, f"The checkpoint has {list(entry.calibrations)}; set `name=`.")
            elif entry.fingerprint == weights:
                return self._adopt(entry.get(name, "the checkpoint"))
            else:
                reason = (
                    "They were changed after calibration, or on loading, as by weight averaging or another precision."
                )
        known = self._ledger.results.get(weights)
        return known if isinstance(known, Record) else reason

    def _take_up_stored(self, trainer: Trainer, pl_module: LightningModule) -> Record | str:
        result = self._stored(trainer, pl_module)
        if isinstance(result, Record):
            self._ledger.results[str(result.fingerprint)] = result
        # Not sent to the parent of spawned processes, whose weights a `ckpt_path` here does not change.
        self._current = result if isinstance(result, Record) else None
        return result

    @override
    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._take_up_stored(trainer, pl_module)

    @override
    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        self._test_collectors = {}

    @override
    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        result = self._take_up_stored(trainer, pl_module)
        if not isinstance(result, Record):
            self._warn(f"No calibration of these weights is loaded, so no test risk is logged. {result}")
            return
        for index, loader in enumerate(flatten(trainer.test_dataloaders)):
            seen = as_given(loader, trainer.num_test_batches[index])
            self._test_collectors[index] = Collector(self._new_metric(result), self._reader, seen, hash_weights=False)

    @override
    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if dataloader_idx in self._test_collectors:
            self._test_collectors[dataloader_idx].add(trainer, pl_module, batch, outputs)

    @override
    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not ranks_may_skip_evaluation(trainer):
            self._report(trainer, pl_module)

    @override
    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().teardown(trainer, pl_module, stage)
        if stage == "test" and ranks_may_skip_evaluation(trainer):
            self._take_up_stored(trainer, pl_module)
            self._report(trainer, None)

    def _report(self, trainer: Trainer, log_through: LightningModule | None) -> None:
        collectors, self._test_collectors = self._test_collectors, {}
        ranks = gather(trainer, {index: one.part(trainer) for index, one in collectors.items()})
        loaders = max(map(len, ranks)) if self._current is not None else 0
        for index in range(loaders):
            cause = collectors[index].error if index in collectors else None
            values, messages = self._evaluate(
                self._current, combine([parts.get(index, Part()) for parts in ranks], cause)
            )
            suffix = f"/dataloader_idx_{index}" if loaders > 1 else ""
            self._log({f"test_{key}{suffix}": value for key, value in values.items()}, log_through)
            for message in messages:
                self._warn(message)
