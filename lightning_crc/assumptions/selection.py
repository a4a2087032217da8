"""``selection``: the calibration data did not choose the model."""

from collections.abc import Iterator, Mapping

from lightning.pytorch import Trainer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from lightning_crc.assumptions.base import Assumption, SplitEvidence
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
        uses = _uses_of_validation(split.trainer)
        if uses:
            yield Check(NAME, "failed", f"the validation set may also {' and '.join(uses)}", _OWN_SPLIT)
        elif split.loaded_checkpoint_was_steered or split.earlier_results_approximate:
            yield Check(NAME, "failed", _STEERED, _OWN_SPLIT)


def _uses_of_validation(trainer: Trainer) -> list[str]:
    uses = []
    if any(map(_monitors, trainer.checkpoint_callbacks)):
        uses.append("pick the best checkpoint")
    if any(map(_monitors, trainer.early_stopping_callbacks)):
        uses.append("stop training")
    schedulers = trainer.lr_scheduler_configs
    if any(config.reduce_on_plateau or isinstance(config.scheduler, ReduceLROnPlateau) for config in schedulers):
        uses.append("steer the learning rate")
    return uses


def _monitors(callback: object) -> bool:
    """Go by attributes, so that the callbacks of ``pytorch_lightning`` count too."""
    return getattr(callback, "monitor", None) not in _NOT_FROM_DATA and getattr(callback, "save_top_k", 1) != 0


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
    return any(record.get("guarantee") == "approximate" for record in _dicts_in(entry.get("calibrations")))


def _dicts_in(collection: object) -> list[dict[str, object]]:
    if isinstance(collection, dict):
        collection = list(collection.values())
    if not isinstance(collection, list | tuple):
        return []
    return [item for item in collection if isinstance(item, dict)]


# What the command finds in its files


def in_validation_folder() -> Check:
    reason = "the examples of the val folder may have picked the model"
    fix = (
        "Add a test folder of examples that played no part in training. If these played none, set data.path "
        "to the val folder."
    )
    return Check(NAME, "failed", reason, fix)


def in_validation_rows(parts_setting: str) -> Check:
    reason = "validation rows calibrate, and they may have helped to choose the model"
    return Check(NAME, "failed", reason, f"If they did not, say so with {parts_setting}.")
