"""The calibration data of a run, and passes of our own over it, in which all ranks take part."""

from functools import cached_property
from typing import Any

from lightning.pytorch import Trainer

from lightning_crc.callbacks import dealing, trainer_settings
from lightning_crc.callbacks.auditor import Auditor
from lightning_crc.callbacks.job import Job
from lightning_crc.callbacks.joining import Measurement, join
from lightning_crc.callbacks.ranks import Ranks
from lightning_crc.measure import datamodules, splits
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.loaders import LoaderPart, as_given
from lightning_crc.measure.model_pass import PREPARED_BEFOREHAND
from lightning_crc.measure.replay import FirstBatch

Measured = tuple[Measurement, FirstBatch | None]


class Passes:
    """Measure the model outside of Lightning's loops.

    Attributes:
        validation: What this rank read in the last validation, where that is the calibration data.
    """

    def __init__(self, job: Job, trainer: Trainer, auditor: Auditor) -> None:
        self._job, self._trainer, self._auditor, self._ranks = job, trainer, auditor, Ranks(trainer)
        self.validation: LoaderPart | None = None

    @cached_property
    def own_loader(self) -> Any:
        """The loader given as ``dataloader=``, or None."""
        name, trainer = self._job.dataloader, self._trainer
        if not isinstance(name, str):
            return name
        owner = datamodules.owner_of(name, getattr(trainer, "datamodule", None), trainer.lightning_module)
        return datamodules.loader_from(owner, name)

    def loader(self) -> Any:
        if self._job.dataloader is not None:
            return self.own_loader
        return trainer_settings.validation_loader(self._trainer, self._job.dataloader_idx)

    def beside(self, loader: Any, others: Any) -> list[Any]:
        """Give, for every rank, the examples that ``loader`` reads and those that other loaders read."""
        return self._ranks.gather(splits.beside(loader, others))

    def _shard(self, limit: int | None) -> LoaderPart:
        if self.validation is not None:
            return self.validation
        loader, ranks = self.loader(), self._ranks
        limit = limit or int(getattr(self._trainer, "fast_dev_run", 0)) or None
        if ranks.count == 1 or not dealing.can_deal(loader):
            return as_given(loader, limit)
        if len(set(ranks.gather(len(getattr(loader, "dataset", loader))))) > 1:
            return as_given(loader, limit)  # The ranks have split the data themselves.
        return dealing.deal(loader, ranks.broadcast(dealing.plan_batches(loader)), ranks.own, ranks.count, limit)

    def measure(self, *, training: bool, limit: int | None = None) -> Measured:
        """Measure rank 0's model as it is now, or with a ``limit`` only try to. It raises on all ranks or on none."""
        job, auditor, ranks = self._job, self._auditor, self._ranks
        auditor.check_pass()
        collector = Collector(job.new_metric(), job.reader, self._shard(limit), hash_weights=limit is None)
        collector.error, buffers = auditor.pass_error, None
        if ranks.count > 1:
            own = self._trainer.lightning_module.named_buffers()
            buffers = ranks.broadcast({name: buffer.cpu() for name, buffer in own})
        model_pass = auditor.model_pass(training=training, gather=ranks.gather)
        model_pass.run(collector, buffers)
        if ranks.own == 0:  # The others have their own buffers back.
            model_pass.check_repeatable(collector.finder)
        if auditor.pass_differs:
            why = "validation computes other scores than the module does outside of it, where they were measured"
            collector.finder.findings.doubts[why] = (
                f"Look for dropout left on, or state set in an `on_validation_*` hook. {PREPARED_BEFOREHAND}"
            )
        return join(ranks, collector), collector.finder.witness
