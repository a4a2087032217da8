"""A ``test``: the stored rule is applied to each test loader, and the risk that it meets is logged."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from lightning.pytorch import LightningModule

from lightning_crc.assumptions.chance import count_repeats
from lightning_crc.assumptions.unseen import LEARNT_IN_TEST
from lightning_crc.calibration.record import Record
from lightning_crc.callbacks.joining import Measurement, join
from lightning_crc.callbacks.mailbox import CalibrationData
from lightning_crc.callbacks.results import Missing
from lightning_crc.callbacks.run import Run
from lightning_crc.callbacks.spec import HeldOutResult
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.examples import SAMPLE_SIZE, PassExamples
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
        reader = replace(self.spec.reader, needs_weight=False)
        for index, loader in enumerate(flatten(self.trainer.test_dataloaders)):
            self.sharding.refuse_uneven(loader)
            part = as_given(loader, self.trainer.num_test_batches[index])
            metric = self.spec.new_metric(result)
            self._collectors[index] = Collector(metric, reader, part, hash_weights=False)

    def end_test(self, log_module: LightningModule | None = None) -> None:
        loader_count = max(self.ranks.gather(len(self._collectors)))
        if any(collector.scores.statistics.have_moved for collector in self._collectors.values()):
            self.reporter.warn(LEARNT_IN_TEST)
        for index in range(loader_count):
            measurement = join(self.ranks, self._collectors.pop(index, None))
            result = self.ranks.on_first(partial(self._evaluate, measurement))
            suffix = f"/dataloader_idx_{index}" if loader_count > 1 else ""
            self.reporter.log({f"test_{key}{suffix}": value for key, value in result.values.items()}, log_module)
            self.reporter.warn(*result.warnings)

    def _evaluate(self, measurement: Measurement) -> HeldOutResult:
        assert self.store.latest is not None
        result = self.spec.evaluate(self.store.latest, measurement)
        result.warnings.extend(_not_held_out(measurement.examples, self.store.data))
        return result


def _not_held_out(tested: PassExamples, calibrated: CalibrationData) -> Iterator[str]:
    shared_units = int(np.isin(tested.units, calibrated.units).sum())
    if shared_units:
        yield (
            f"{shared_units:,} of the {len(tested.units):,} units in the test data are also in the "
            "calibration data, so the test risk is not that of new ones. Split the data by unit."
        )
        return
    if not len(calibrated.examples):
        return
    sample = tested.sample
    if len(calibrated.examples) == SAMPLE_SIZE:  # Larger digests are not known.
        sample = sample.select(sample.digests <= calibrated.examples[-1])
    repeats = count_repeats(sample, np.isin(sample.digests, calibrated.examples), len(calibrated.examples))
    is_the_same_set = np.array_equal(sample.digests, calibrated.examples)
    if is_the_same_set or repeats.are_too_many:
        share = 1.0 if is_the_same_set else repeats.share
        yield (
            f"About {share:.0%} of the test examples are also in the calibration data, so the test risk is not a "
            "held-out one. Test on examples of their own."
        )
