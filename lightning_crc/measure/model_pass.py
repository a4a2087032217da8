"""A pass over data outside Lightning's loops, for the callbacks and ``calibrate_model`` alike."""

import copy
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor
from tqdm.auto import tqdm

from lightning_crc.calibration.fingerprint import gathered_fingerprint, sharded_modules
from lightning_crc.measure import isolation
from lightning_crc.measure.batches import overrides
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.loaders import without_lasting_workers
from lightning_crc.measure.replay import NeedsOtherRanksError, alone
from lightning_crc.measure.scores import RETURN_THEM, ScoreFinder
from lightning_crc.measure.sharded import OutOfStepError, in_step, resharding
from lightning_crc.measure.watch import snapshot

TRANSFER_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
PREPARED_BEFOREHAND = (
    "If the data was prepared beforehand for validation's mode, this threshold is wrong: calibrate on data as it will "
    "come in deployment, given as `dataloader=`."
)


class StepFailedError(ValueError):
    """``validation_step`` raised outside of Lightning's loop."""


def batch_preparers(model: Any, callbacks: Iterable[Any]) -> list[Any]:
    """List the user's callbacks, and the model, that act on a batch just before the step."""
    owners = [one for one in callbacks if not any(cls.__name__ == "ProgressBar" for cls in type(one).__mro__)]
    return [owner for owner in (*owners, model) if overrides(owner, "on_validation_batch_start")]


@dataclass(frozen=True, kw_only=True)
class ModelPass:
    """Run a model as validation would, and leave it as it was. Without a Trainer, only ``forward`` is called.

    Attributes:
        preparers: Those whose ``on_validation_batch_start`` to run.
        modes: Each submodule's ``training`` flag, in place of a call of ``eval()``.
        step_only_logs: Whether a step that fails after it has called the model has done all that is needed.
        gather: Gives every rank's value. The step may use collectives, so all ranks stop when one of them fails.
    """

    model: Any
    device: torch.device | None
    trainer: Trainer | None = None
    datamodule: Any = None
    preparers: Sequence[Any] = ()
    dataloader_idx: int = 0
    modes: Sequence[bool] | None = None
    runs_step: bool = True
    step_only_logs: bool = False
    progress: bool = False
    gather: Callable[[Any], list[Any]] = lambda value: [value]

    @contextmanager
    def isolated(self, loader: Any = None) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(isolation.keep_generators(loader))
            if self.trainer is not None:
                stack.enter_context(isolation.on_device(self.model, self.device))
            stack.enter_context(isolation.evaluating(self.model, self.modes))
            if self.trainer is not None:
                callbacks = [owner for owner in self.preparers if owner is not self.model]
                stack.enter_context(isolation.as_in_validation(self.trainer, self.model, *callbacks))
            yield

    def run(self, collector: Collector, buffers: dict[str, Tensor] | None = None) -> None:
        """Fill ``collector``, with other buffers in the model where they are given."""
        with ExitStack() as stack:
            stack.enter_context(resharding(self.model))
            with collector.keeping_errors():
                stack.enter_context(self.isolated(collector.shard.batches))
                isolation.load_buffers(self.model, buffers or {})
            if any(self.gather(collector.error is not None)):
                return
            batches: Iterator[Any] = iter(())
            with collector.keeping_errors():
                collector.fingerprint = gathered_fingerprint(self.model) if collector.hash_weights else None
                loader = without_lasting_workers(collector.shard.batches)
                bar = tqdm(loader, "Calibrating", unit="batch", leave=False, disable=not self.progress)
                batches = itertools.islice(stack.enter_context(bar), collector.shard.limit)
            self._run_batches(collector, batches)

    def _run_batches(self, collector: Collector, batches: Iterator[Any]) -> None:
        spare: list[Any] = []  # A sharded model needs every rank, so one that runs out repeats its first batch.
        for number in itertools.count():
            fetched = []
            with collector.keeping_errors():
                fetched = list(itertools.islice(batches, 1))
                if number == 0 and sharded_modules(self.model):
                    spare = snapshot(fetched)
            failed, active = zip(*self.gather((collector.error is not None, bool(fetched))), strict=True)
            if any(failed) or not any(active):
                break
            with collector.keeping_errors(), in_step(self.model, self.gather):
                for batch in fetched or snapshot(spare):
                    batch = self.prepare(self._transfer(batch), number)
                    outputs = self.step(batch, number, collector.finder)
                    if fetched:
                        collector.add(self.model, batch, outputs, self.trainer)
                    else:
                        with isolation.in_precision(self.trainer):
                            collector.finder.read(self.model, batch, outputs)  # This too may call the model.

    def holds(self, check: Callable[[], bool], *, on_error: bool = False, calls_model: bool = True) -> bool:
        """Run a check of the model in this process alone. One that needs the other ranks cannot fail."""
        if calls_model and sharded_modules(self.model):
            return True
        try:
            with self.isolated(), isolation.in_precision(self.trainer), alone(self.model):
                return check()
        except NeedsOtherRanksError:
            return True
        except Exception:
            return on_error

    def check_repeatable(self, finder: ScoreFinder) -> None:
        """After a pass, notice a step that changes the model while it calls it, as with an average swapped in."""
        witness = finder.witness
        if witness is None or not self._has_step or self.holds(partial(witness.call_replays, self.model)):
            return
        witness.call = None
        if witness.from_step:
            finder.findings.scores_from = "step"
        else:
            why = "the model gives other scores outside of the step, as if that swapped in other weights or dropout"
            finder.findings.doubts[why] = RETURN_THEM

    def check_validation_mode(self, finder: ScoreFinder) -> None:
        """Where no real validation can be compared with, notice a mode of its own that gives other scores."""
        witness = finder.witness
        if witness is None or not overrides(self.model, "on_validation_model_eval"):
            return

        def replays() -> bool:
            twin = copy.deepcopy(self.model)  # The hook may change the weights.
            twin.on_validation_model_eval()
            with torch.no_grad():
                return witness.call_replays(twin)

        if not self.holds(replays):
            why = "the scores were measured under `eval()`, and `on_validation_model_eval` may give others"
            finder.findings.doubts[why] = PREPARED_BEFOREHAND

    @property
    def _has_step(self) -> bool:
        return self.trainer is not None and self.runs_step and overrides(self.model, "validation_step")

    def _transfer(self, batch: Any) -> Any:
        def call(name: str, default: Callable[..., Any], *args: Any) -> Any:
            owner = next((owner for owner in (self.datamodule, self.model) if overrides(owner, name)), None)
            return default(*args) if owner is None else getattr(owner, name)(*args, self.dataloader_idx)

        before, transfer, after = TRANSFER_HOOKS
        try:
            batch = batch if self.trainer is None else self.trainer.precision_plugin.convert_input(batch)
            batch = call(before, lambda batch: batch, batch)
            batch = batch if self.device is None else call(transfer, move_data_to_device, batch, self.device)
            return call(after, lambda batch: batch, batch)
        except (RuntimeError, AttributeError) as error:
            raise ValueError(
                f"Preparing a batch failed ({error}). If the batch transfer hooks need a running Trainer, calibrate "
                "with `trainer.validate` and the callback."
            ) from error

    def prepare(self, batch: Any, number: int) -> Any:
        for owner in self.preparers:
            hook, first = owner.on_validation_batch_start, () if owner is self.model else (self.trainer, self.model)
            with suppress(Exception):  # Most only log or count. What matters, a replay of a real batch shows.
                hook(*first, batch, *self._position(hook, len(first), number))
        return batch

    def step(self, batch: Any, number: int, finder: ScoreFinder) -> Any:
        if not self._has_step:
            return None
        step = self.model.validation_step
        try:
            with isolation.in_precision(self.trainer), finder.watching(self.model, batch):
                return step(batch, *self._position(step, 0, number))
        except (NeedsOtherRanksError, OutOfStepError):
            raise
        except Exception as error:
            if not self.step_only_logs:
                raise StepFailedError(
                    f"`validation_step` failed on the calibration data ({error!r}). It is run there without the "
                    "module's `on_validation_*` hooks, so create what it needs in `__init__` or `setup`."
                ) from error
            finder.step_failed(error)
            return None

    def _position(self, hook: Callable[..., Any], before_batch: int, number: int) -> list[int]:
        """Give those of ``batch_idx`` and ``dataloader_idx`` that a hook takes."""
        parameters = list(inspect.signature(hook).parameters.values())
        if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
            return [number]
        names = [parameter.name for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD]
        count = 2 if "dataloader_idx" in names else min(1, len(names) - before_batch - 1)
        return [number, self.dataloader_idx][:count]
