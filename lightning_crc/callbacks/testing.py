"""A ``test``: the stored rule is applied to each test loader, and the risk that it meets is logged."""

from functools import partial

from lightning.pytorch import LightningModule

from lightning_crc.calibration.record import Record
from lightning_crc.callbacks.joining import Measurement, join
from lightning_crc.callbacks.results import Missing
from lightning_crc.callbacks.run import Run
from lightning_crc.callbacks.spec import HeldOutResult
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.loaders import as_given, flatten

_OWN_BUFFERS = Missing(
    "Under FSDP each rank has buffers of its own. Pass `ckpt_path=`, which gives all of them the same."
)


class HeldOutRun(Run):
    _step_name = "test_step"

    def start_test(self) -> None:
        result = self.recall()
        if self.sharding.ranks_disagree(isinstance(result, Record)):
            result = _OWN_BUFFERS
        if isinstance(result, Missing):
            self.reporter.warn(f"No calibration of these weights is loaded, so no test risk is logged. {result.reason}")
            return
        for index, loader in enumerate(flatten(self.trainer.test_dataloaders)):
            self.sharding.refuse_uneven(loader)
            part = as_given(loader, self.trainer.num_test_batches[index])
            metric = self.spec.new_metric(result)
            self._collectors[index] = Collector(metric, self.spec.reader, part, hash_weights=False)

    def end_test(self, log_module: LightningModule | None = None) -> None:
        loader_count = max(self.ranks.gather(len(self._collectors)))
        for index in range(loader_count):
            measurement = join(self.ranks, self._collectors.pop(index, None))
            result = self.ranks.on_first(partial(self._evaluate, measurement))
            suffix = f"/dataloader_idx_{index}" if loader_count > 1 else ""
            self.reporter.log({f"test_{key}{suffix}": value for key, value in result.values.items()}, log_module)
            self.reporter.warn(*result.warnings)

    def _evaluate(self, measurement: Measurement) -> HeldOutResult:
        assert self.store.latest is not None
        result = self.spec.evaluate(self.store.latest, measurement)
        test_units = measurement.units()
        in_both = test_units & self.store.units
        if in_both:
            result.warnings.append(
                f"{len(in_both):,} of the {len(test_units):,} units in the test data are also in the "
                "calibration data, so the test risk is not that of new ones. Split the data by unit."
            )
        return result
