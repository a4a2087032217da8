"""A pass over data outside Lightning's loops, for the callbacks and ``calibrate_model`` alike."""

import copy
import inspect
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn
from tqdm.auto import tqdm

from lightning_crc.calibration.fingerprint import gathered_fingerprint
from lightning_crc.measure import isolation
from lightning_crc.measure.batch_dependence import replay_one_example
from lightning_crc.measure.batches import overrides
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.findings import Mismatch, Replay
from lightning_crc.measure.loaders import without_lasting_workers
from lightning_crc.measure.replay import NeedsOtherRanksError, alone
from lightning_crc.measure.scores import ScoreReader
from lightning_crc.measure.sharded import Gather, OutOfStepError, Sharding, gather_alone, sharding_of
from lightning_crc.measure.watch import has_weights

TRANSFER_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")

Hook = Callable[..., object]


class StepFailedError(ValueError):
    """``validation_step`` raised outside of Lightning's loop."""


def batch_preparers(model: nn.Module, callbacks: Iterable[object]) -> list[object]:
    """List the user's callbacks, and the model, that act on a batch just before the step."""
    owners = [callback for callback in callbacks if not _is_progress_bar(callback)]
    return [owner for owner in (*owners, model) if overrides(owner, "on_validation_batch_start")]


def _is_progress_bar(callback: object) -> bool:
    return any(cls.__name__ == "ProgressBar" for cls in type(callback).__mro__)


def _users_hook(name: str, *owners: object) -> Hook | None:
    """Give the hook of the first owner whose own code defines it."""
    for owner in owners:
        if overrides(owner, name):
            return getattr(owner, name)
    return None


@dataclass(frozen=True, kw_only=True)
class ModelPass:
    """Run a model as validation would, and leave it as it was. Without a Trainer, only ``forward`` is called.

    Attributes:
        preparers: Those whose ``on_validation_batch_start`` to run.
        modes: Each submodule's ``training`` flag, in place of a call of ``eval()``.
        step_only_logs: Whether a step that fails after it has called the model has done all that is needed.
        gather: The step may use collectives, so all ranks stop when one of them fails.
    """

    model: nn.Module
    device: torch.device | None
    trainer: Trainer | None = None
    datamodule: object = None
    preparers: Sequence[object] = ()
    dataloader_idx: int = 0
    modes: Sequence[bool] | None = None
    runs_step: bool = True
    step_only_logs: bool = False
    progress: bool = False
    gather: Gather = gather_alone

    @property
    def _sharding(self) -> Sharding:
        return sharding_of(self.model, self.gather)

    @contextmanager
    def isolated(self, loader: object = None) -> Iterator[None]:
        """Set the model up as for validation, and afterwards undo all that was done to it."""
        with ExitStack() as stack:
            stack.enter_context(isolation.keep_generators(loader, self.device))
            if self.trainer is not None:
                stack.enter_context(isolation.on_device(self.model, self.device))
            stack.enter_context(isolation.evaluating(self.model, self.modes))
            if self.trainer is not None:
                callbacks = [owner for owner in self.preparers if owner is not self.model]
                stack.enter_context(isolation.as_in_validation(self.trainer, self.model, *callbacks))
            yield

    # A whole pass

    def run(self, collector: Collector, buffers: dict[str, Tensor] | None = None) -> None:
        """Fill ``collector``, with other buffers in the model where they are given."""
        with ExitStack() as stack:
            stack.callback(self._sharding.reshard)
            with collector.keeping_errors():
                stack.enter_context(self.isolated(collector.part.batches))
                isolation.load_buffers(self.model, buffers or {})
            if any(self.gather(collector.error is not None)):
                return
            batches: Iterator[object] = iter(())
            with collector.keeping_errors():
                if collector.hash_weights:
                    collector.fingerprint = gathered_fingerprint(self.model)
                loader = without_lasting_workers(collector.part.batches)
                bar = tqdm(loader, "Calibrating", unit="batch", leave=False, disable=not self.progress)
                batches = itertools.islice(stack.enter_context(bar), collector.part.limit)
            self._run_batches(collector, batches)

    def _run_batches(self, collector: Collector, batches: Iterator[object]) -> None:
        """Go on until no rank has a batch left, or one has failed."""
        sharding = self._sharding
        spares: list[object] = []
        for number in itertools.count():
            fetched: list[object] = []
            with collector.keeping_errors():
                fetched = list(itertools.islice(batches, 1))
                if number == 0:
                    spares = sharding.spare_copies(fetched)
            has_failed, has_a_batch = zip(*self.gather((collector.error is not None, bool(fetched))), strict=True)
            if any(has_failed) or not any(has_a_batch):
                break
            with collector.keeping_errors(), sharding.in_step():
                if fetched:
                    self._count_batch(collector, fetched[0], number)
                elif spares:
                    self._run_uncounted(collector.scores, sharding.spare_copies(spares)[0], number)

    def _count_batch(self, collector: Collector, batch: object, number: int) -> None:
        batch = self.prepare(self._transfer(batch), number)
        outputs = self.step(batch, number, collector.scores)
        collector.add(self.model, batch, outputs, self.trainer)

    def _run_uncounted(self, scores: ScoreReader, batch: object, number: int) -> None:
        batch = self.prepare(self._transfer(batch), number)
        outputs = self.step(batch, number, scores)
        with isolation.in_precision(self.trainer):
            scores.read(self.model, batch, outputs)  # This too may call the model.

    # One batch

    def _transfer(self, batch: object) -> object:
        before, transfer, after = (_users_hook(name, self.datamodule, self.model) for name in TRANSFER_HOOKS)
        try:
            if self.trainer is not None:
                batch = self.trainer.precision_plugin.convert_input(batch)
            if before is not None:
                batch = before(batch, self.dataloader_idx)
            if self.device is not None and transfer is not None:
                batch = transfer(batch, self.device, self.dataloader_idx)
            elif self.device is not None:
                batch = move_data_to_device(batch, self.device)
            if after is not None:
                batch = after(batch, self.dataloader_idx)
        except (RuntimeError, AttributeError) as error:
            raise ValueError(
                f"Preparing a batch failed ({error}). If the batch transfer hooks need a running Trainer, calibrate "
                "with `trainer.validate` and the callback."
            ) from error
        return batch

    def prepare(self, batch: object, number: int) -> object:
        """Run the hooks that come just before the step, which may change the batch in place."""
        for owner in self.preparers:
            hook = _users_hook("on_validation_batch_start", owner)
            if hook is None:
                continue
            leading = () if owner is self.model else (self.trainer, self.model)
            with suppress(Exception):  # Most only log or count. What matters, a replay of a real batch shows.
                hook(*leading, batch, *self._indices_for(hook, len(leading), number))
        return batch

    @property
    def _validation_step(self) -> Hook | None:
        if self.trainer is None or not self.runs_step:
            return None
        return _users_hook("validation_step", self.model)

    def step(self, batch: object, number: int, scores: ScoreReader) -> object:
        """Run and watch ``validation_step``, if there is one, and give what it returns."""
        step = self._validation_step
        if step is None:
            return None
        try:
            with ExitStack() as stack:
                if scores.finds_boxes:  # The step may switch to training mode for a loss.
                    stack.enter_context(isolation.fixed_statistics(self.model))
                stack.enter_context(isolation.in_precision(self.trainer))
                stack.enter_context(scores.watching(self.model, batch))
                return step(batch, *self._indices_for(step, 0, number))
        except (NeedsOtherRanksError, OutOfStepError):
            raise
        except Exception as error:
            if not self.step_only_logs:
                raise StepFailedError(
                    f"`validation_step` failed on the calibration data ({error!r}). It is run there without the "
                    "module's `on_validation_*` hooks, so create what it needs in `__init__` or `setup`."
                ) from error
            scores.step_failed(error)
            return None

    def _indices_for(self, hook: Hook, before_batch: int, number: int) -> list[int]:
        """Give those of ``batch_idx`` and ``dataloader_idx`` that a hook takes."""
        parameters = list(inspect.signature(hook).parameters.values())
        if any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
            return [number]
        names = [parameter.name for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD]
        if "dataloader_idx" in names:
            return [number, self.dataloader_idx]
        takes_batch_idx = len(names) > before_batch + 1
        return [number] if takes_batch_idx else []

    # Replays

    @contextmanager
    def _replaying(self) -> Iterator[None]:
        with self.isolated(), isolation.in_precision(self.trainer), alone(self.model):
            yield

    def holds(self, replay: Callable[[], bool], *, on_error: bool = False, calls_model: bool = True) -> bool:
        """Run a replay in this process alone. One that needs the other ranks cannot fail."""
        if calls_model and not self._sharding.is_whole:
            return True
        try:
            with self._replaying():
                return replay()
        except NeedsOtherRanksError:
            return True
        except Exception:
            return on_error

    def replay_outside_step(self, scores: ScoreReader) -> None:
        """After a pass, notice a step that changes the model while it calls it, and scores that depend on the batch."""
        if scores.first_batch is None:
            return
        replay = partial(scores.first_batch.call_replays, self.model)
        if self._validation_step is not None and not self.holds(replay):
            scores.call_is_not_repeatable()
        scores.observations.replay = self.one_example_alone(scores)

    def one_example_alone(self, scores: ScoreReader) -> Replay:
        """Find out whether an example of a finished pass gets the same scores without the rest of its batch."""
        if scores.first_batch is None:
            return Replay.NOT_RUN
        if not self._sharding.is_whole:
            return Replay.NEEDS_OTHER_RANKS
        try:
            with self._replaying():
                return replay_one_example(scores.first_batch, self.model, scores.origin.scores_at)
        except NeedsOtherRanksError:
            return Replay.NEEDS_OTHER_RANKS
        except Exception:  # A model may refuse a batch of one in any way.
            return Replay.NO_SINGLE_EXAMPLE

    def replay_in_validation_mode(self, scores: ScoreReader) -> None:
        """Where no real validation can be compared with, notice a mode of the module's own that gives other scores."""
        first_batch = scores.first_batch
        if first_batch is None or not overrides(self.model, "on_validation_model_eval"):
            return

        def replays() -> bool:
            twin = copy.deepcopy(self.model)  # The hook may change the weights.
            enter_mode = _users_hook("on_validation_model_eval", twin)
            assert enter_mode is not None
            enter_mode()
            if scores.finds_boxes and all(network.training for network in twin.children() if has_weights(network)):
                return True  # That mode is for the losses, and gives no boxes to differ.
            with torch.no_grad():
                return first_batch.call_replays(twin)

        if not self.holds(replays):
            scores.observations.mismatch(Mismatch.OWN_VALIDATION_MODE)
