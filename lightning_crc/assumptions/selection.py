"""``selection``: the calibration data did not choose the model."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

from lightning.pytorch import Trainer
from lightning.pytorch.utilities.types import LRSchedulerConfig
from torch.optim.lr_scheduler import ReduceLROnPlateau

from lightning_crc.assumptions.base import Assumption, ExampleEvidence, SplitEvidence
from lightning_crc.assumptions.chance import count_repeats
from lightning_crc.calibration.checks import Check
from lightning_crc.measure.datamodules import CALIBRATION_LOADER
from lightning_crc.storage.checkpoint import KEY

NAME = "selection"

_NOT_FROM_DATA = (None, "step", "epoch")
_STEERED = "the validation set may also have steered the training of these weights"
_OWN_SPLIT = "Pass a split kept for calibration alone as `dataloader=`."


class Selection(Assumption):
    """Look for anything that monitors a metric. Lightning does not tell where a metric came from, so any counts."""

    def of_split(self, split: SplitEvidence) -> Iterator[Check]:
        if not split.is_validation_data:
            return
        if split.trainer is None:
            fix = f"Give the data module a `{CALIBRATION_LOADER}()` of examples kept for calibration alone."
            yield Check(NAME, "failed", _STEERED, fix)
            return
        uses = uses_of_validation(split.trainer)
        if uses:
            yield Check(NAME, "failed", f"the validation set may also {' and '.join(uses)}", _OWN_SPLIT)
        elif split.loaded_checkpoint_was_steered or split.earlier_run_was_steered:
            yield Check(NAME, "failed", _STEERED, _OWN_SPLIT)

    def of_examples(self, evidence: ExampleEvidence) -> Iterator[Check]:
        comparison = evidence.comparison
        if not comparison.has_history:
            yield Check(NAME, "not checked", "it was not seen how this model was chosen")
            return
        if not comparison.was_steered:
            yield Check(NAME, "passed", "no callback or scheduler monitored a metric in training")
            return
        validated = comparison.validated
        sample = evidence.examples.sample.select(validated.is_known)
        repeats = count_repeats(sample, validated.is_met[validated.is_known], compared_with=validated.among)
        if repeats.are_too_many:
            reason = f"about {repeats.share:.0%} of the calibration examples were in a validation that steered training"
            yield Check(NAME, "failed", reason, _OWN_SPLIT)
        elif repeats.could_show and comparison.validation_shows_copies:
            yield Check(NAME, "passed", "the metrics that were monitored in training came from other examples")
        else:
            yield Check(NAME, "not checked", "these examples could not be compared with those that steered training")


def uses_of_validation(trainer: Trainer) -> list[str]:
    """List what a Trainer does with the metrics that it monitors."""
    uses = []
    if any(map(_monitors, trainer.checkpoint_callbacks)):
        uses.append("pick the best checkpoint")
    if any(map(_monitors, trainer.early_stopping_callbacks)):
        uses.append("stop training")
    if any(map(_follows_a_metric, trainer.lr_scheduler_configs)):
        uses.append("steer the learning rate")
    known = (*trainer.checkpoint_callbacks, *trainer.early_stopping_callbacks)
    for callback in getattr(trainer, "callbacks", ()):
        if _monitors(callback) and not any(callback is other for other in known):
            uses.append(f"steer {type(callback).__name__}")
    return uses


def _follows_a_metric(config: LRSchedulerConfig) -> bool:
    return config.reduce_on_plateau or isinstance(config.scheduler, ReduceLROnPlateau) or _monitors(config.scheduler)


def _monitors(owner: object) -> bool:
    """Tell whether an attribute with "monitor" in its name holds a metric's, so that anyone's class counts."""
    if getattr(owner, "save_top_k", 1) == 0:
        return False
    names = [name for name in dir(owner) if "monitor" in name.lower() and not name.startswith("__")]
    for name in names:
        with suppress(Exception):  # A user's property may not be ready yet.
            if _names_a_metric(getattr(owner, name)):
                return True
    return False


def _names_a_metric(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_names_a_metric, value))
    return isinstance(value, str) and value not in (*_NOT_FROM_DATA, "")


def was_steered(checkpoint: Mapping[str, object]) -> bool:
    """Tell whether a checkpoint comes from a run in which validation data may have shaped the weights."""
    for state in _dicts_in(checkpoint.get("callbacks")):
        if state.get("monitor") not in _NOT_FROM_DATA or "wait_count" in state:
            return True
    if any("num_bad_epochs" in state for state in _dicts_in(checkpoint.get("lr_schedulers"))):
        return True
    entry = checkpoint.get(KEY)
    if not isinstance(entry, dict):
        return False
    return any(map(_may_have_failed_selection, _dicts_in(entry.get("calibrations"))))


def _may_have_failed_selection(record: dict[str, object]) -> bool:
    checks = _dicts_in(record.get("check_results"))
    if not checks:  # An older record does not say why it is approximate.
        return record.get("guarantee") == "approximate"
    return any(check.get("name") == NAME and check.get("outcome") == "failed" for check in checks)


def _dicts_in(collection: object) -> list[dict[str, object]]:
    if isinstance(collection, dict):
        collection = list(collection.values())
    if not isinstance(collection, list | tuple):
        return []
    return [item for item in collection if isinstance(item, dict)]
