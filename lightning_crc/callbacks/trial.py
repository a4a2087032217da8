"""Telling, from the trial batch before training, wrong wiring from a model that cannot score yet.

A model such as PatchCore has no scores until an epoch has filled its memory bank, and its ``fit`` must go on. Where the
failure could be either, it goes on too: if the model still fails after training, the checkpoints are kept, with the
reason in them and a warning.
"""

import traceback
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from types import FrameType

import torch
from torch import Tensor, nn

from lightning_crc.callbacks.joining import Measurement, join
from lightning_crc.callbacks.run import Run
from lightning_crc.losses.custom import CustomLoss
from lightning_crc.losses.metric import ExampleMetric, fits
from lightning_crc.measure.batches import BatchReader, overrides
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.loaders import LoaderPart
from lightning_crc.measure.model_pass import StepFailedError
from lightning_crc.measure.replay import tensors_in
from lightning_crc.measure.sharded import OutOfStepError

# What these raise is about the input that they were given, whatever the weights are.
_JUDGES_OF_INPUT = ("torch.nn.", "lightning_crc.")
_OF_ANOTHER_BATCH = ("unpack", "indices must be")  # Python's words for a batch with another form than expected.
_VALIDATION_HOOKS = ("on_validation_start", "on_validation_epoch_start")


def training_may_cure(error: Exception, run: Run) -> bool:
    """Tell whether the failure of a pass may be that of a model that cannot score yet. All ranks must call this."""
    causes = list(_causes(error))
    failed_here = bool(causes) and not any(isinstance(cause, OutOfStepError) for cause in causes)
    verdicts = run.ranks.gather(_is_from_untrained_model(causes, run.model) if failed_here else None)
    return True in verdicts and False not in verdicts


def _causes(error: BaseException) -> Iterator[BaseException]:
    while error.__cause__ is not None:
        error = error.__cause__
        yield error


def _is_from_untrained_model(causes: list[BaseException], model: nn.Module) -> bool:
    original = causes[-1]
    frames = [frame for frame, _ in traceback.walk_tb(original.__traceback__)]
    in_forward = any(map(_is_forward, frames))
    if not frames or not (in_forward or isinstance(causes[0], StepFailedError)):
        return False  # Such as the loader's or the loss's.
    if isinstance(original, AttributeError):
        return in_forward or _training_may_add(original.obj, model)
    # A layer's error may come from further down, as with a device or a tensor subclass that is written in Python.
    innermost = [frames[-1], *[frame for frame in frames if _is_forward(frame)][-1:]]
    if any(frame.f_globals.get("__name__", "").startswith(_JUDGES_OF_INPUT) for frame in innermost):
        return False
    misreads_batch = isinstance(original, LookupError) or any(words in str(original) for words in _OF_ANOTHER_BATCH)
    return in_forward or not misreads_batch


def _training_may_add(owner: object, model: nn.Module) -> bool:
    """Tell whether an attribute that the step missed on ``owner`` may come from training."""
    if not isinstance(owner, nn.Module | None):
        return False  # The batch lacks it.
    return not any(overrides(model, hook) for hook in _VALIDATION_HOOKS)  # A pass of our own leaves these out.


def _is_forward(frame: FrameType) -> bool:
    return frame.f_code.co_name == "forward"


def has_no_scores_yet(measurement: Measurement) -> bool:
    """Tell whether a model gave NaN or infinite scores for a batch of finite numbers, as an empty memory bank does."""
    first_batch = measurement.first_batch
    if first_batch is None:
        return False
    return not _is_finite(first_batch.scores.fetch()) and _is_finite(first_batch.batch.fetch())


def _is_finite(value: object) -> bool:
    return all(tensor.cpu().isfinite().all() for tensor in tensors_in(value) if tensor.layout == torch.strided)


def rehearse_labels(run: Run, part: LoaderPart) -> None:
    """Raise what is wrong with the labels and units of a batch, with constants in place of the scores.

    All ranks must call this. It does nothing where the labels may come from the user's own code.
    """
    reader = run.spec.reader
    metric = run.spec.new_metric()
    step_may_give_labels = reader.target is None and overrides(run.model, "validation_step")
    if step_may_give_labels or reader.extract is not None or isinstance(metric, CustomLoss):
        return
    constant_reader = replace(reader, extract=partial(_with_constant_scores, reader, metric), output=None)
    collector = Collector(metric, constant_reader, part, hash_weights=False)
    replace(run.replay.model_pass(training=True), runs_step=False, gather=run.ranks.gather).run(collector)
    if not any(run.ranks.gather(isinstance(collector.error, _NeedsScoresError))):
        run.ranks.on_first(partial(run.spec.rehearse, join(run.ranks, collector)))


class _NeedsScoresError(Exception):
    """The labels alone do not tell which they are, or which shape the scores have."""


def _with_constant_scores(
    reader: BatchReader, metric: ExampleMetric, model: nn.Module, batch: object, outputs: object
) -> tuple[object, ...]:
    target, *rivals = reader.targets(batch).values()
    if rivals or not isinstance(target, Tensor):
        raise _NeedsScoresError
    scores = torch.full(target.shape, 0.5, device=target.device)
    if not fits(metric, scores, target):
        raise _NeedsScoresError
    return scores, target, *reader.others(batch)
