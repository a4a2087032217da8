"""``state``: the file restores the model that was measured."""

from collections.abc import Iterator

from lightning_crc.assumptions.base import Assumption, FileEvidence
from lightning_crc.calibration.checks import Check
from lightning_crc.measure.batches import overrides
from lightning_crc.measure.restore import HPARAMS, Numbers, as_constructed, changed_since

NAME = "state"

_MOST_NAMED = 3


class State(Assumption):
    """Put back the numbers that a new module has, let it read the checkpoint, and replay."""

    def of_file(self, file: FileEvidence) -> Iterator[Check]:
        changed = changed_since(file.numbers_at_start, file.model)
        # Loading restores the hyperparameters.
        unsaved = {(owner, name): value for (owner, name), value in changed.items() if owner != HPARAMS}
        if not unsaved or _replays_as_loaded(file, unsaved):
            return
        attributes = [".".join(filter(None, ("self", owner, name))) for owner, name in unsaved]
        names = " or ".join(f"`{attribute}`" for attribute in attributes[:_MOST_NAMED])
        reason = (
            f"the scores depend on {names}, which changed in training and which `load_from_checkpoint` does not restore"
        )
        yield Check(NAME, "failed", reason, "Use `register_buffer` for it.")


def _replays_as_loaded(file: FileEvidence, unsaved: Numbers) -> bool:
    with as_constructed(file.model, unsaved, None):
        if file.replays():
            return True
    if not overrides(file.model, "on_load_checkpoint"):
        return False
    with as_constructed(file.model, unsaved, file.checkpoint):
        return file.replays()
