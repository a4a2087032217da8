"""``state``: the file restores the model that was measured."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from torch import nn

from lightning_crc.assumptions.base import Assumption, FileEvidence
from lightning_crc.calibration.checks import Check
from lightning_crc.measure.owners import Owner
from lightning_crc.measure.unsaved import Attribute, UnsavedState

NAME = "state"

SHARDED = Check(NAME, "not checked", "the model is split over several devices, and cannot be run on one alone")
UNFINISHED = Check(NAME, "not checked", "the step could not be replayed on the restored model")
NO_BATCH = Check(NAME, "not checked", "no batch was kept on which to try the saved model")

_NO_START = Check(NAME, "not checked", "the model was not trained in this run, so what training changed is not known")
_PASSED = Check(NAME, "passed", "the checkpoint holds all that training changed and that the scores depend on")

_REGISTER_NETWORKS = "Make its networks submodules, as in an `nn.ModuleList` or `nn.ModuleDict`."
_KEEP_IN_FILE = (
    "Keep it in the checkpoint's `state_dict`. Or keep it from changing: a frozen batch norm needs `eval()` as well as "
    "`requires_grad_(False)`."
)
_SAVE_IT = (
    "Save it in `on_save_checkpoint` and restore it in `on_load_checkpoint`. If its shape is fixed, `register_buffer` "
    "does both."
)


class State(Assumption):
    """Put back what the file lacks as a new module has it, let the module read the checkpoint, and replay."""

    def of_file(self, file: FileEvidence) -> Iterator[Check]:
        if not file.numbers_at_start:
            yield _NO_START
            return
        try:
            check = _tried(file)
        except Exception as error:  # The module's own hooks may refuse in any way, and the file must keep its result.
            check = Check(NAME, "not checked", f"trying to load the checkpoint raised {error!r:.200}")
        yield check


def _tried(file: FileEvidence) -> Check:
    state = UnsavedState(file.model, file.checkpoint, file.numbers_at_start)
    replays = partial(_replays_as_loaded, file, state)
    if state.changed and not replays(state.changed, ()):
        return _failure(_first_that_matters(state.changed, lambda some: replays(some, ())))
    if state.unknown and not replays(state.changed, state.unknown):
        names = dict.fromkeys(f"`{_name_of(attribute)}`" for attribute in state.unknown)
        reason = f"the checkpoint lacks {' and '.join(names)}, which a new module may or may not build the same"
        return Check(NAME, "not checked", reason)
    return _PASSED


def _replays_as_loaded(
    file: FileEvidence, state: UnsavedState, put_back: Sequence[Attribute], zeroed: Sequence[Attribute]
) -> bool:
    # The module's hooks may do more than restore it, so they are run only where that can change the answer.
    with state.as_loaded(put_back, zeroed, read=False):
        if file.replays():
            return True
    if not state.may_be_read_back:
        return False
    with state.as_loaded(put_back, zeroed, read=True):
        return file.replays()


def _first_that_matters(changed: Sequence[Attribute], replays: Callable[[Sequence[Attribute]], bool]) -> Attribute:
    """Find by halving the attribute at which the replay begins to fail, given that it fails with all put back."""
    index = bisect_left(range(1, len(changed)), True, key=lambda count: not replays(changed[:count]))
    return changed[index]


def _name_of(attribute: Attribute) -> str:
    if attribute.owner.is_unregistered_network:
        return f"self.{attribute.owner.held_in}"
    return f"self.{attribute.path}"


def _failure(attribute: Attribute) -> Check:
    reason = (
        f"the scores depend on `{_name_of(attribute)}`, which changed in training and which `load_from_checkpoint` "
        "does not restore"
    )
    if attribute.is_plain or _is_transient_buffer(attribute.owner, attribute.name):
        return Check(NAME, "failed", reason, _SAVE_IT)
    if attribute.owner.is_unregistered_network:
        return Check(NAME, "failed", reason, _REGISTER_NETWORKS)
    return Check(NAME, "failed", reason, _KEEP_IN_FILE)


def _is_transient_buffer(owner: Owner, name: str) -> bool:
    return isinstance(owner.instance, nn.Module) and name in owner.instance._non_persistent_buffers_set
