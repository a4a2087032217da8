"""``scores``: the scores are those that deployment computes, and they are compared with the intended labels."""

from collections.abc import Iterator
from string import Template

from torch.utils.data import BatchSampler, DataLoader, IterableDataset

from lightning_crc.assumptions.base import Assumption
from lightning_crc.calibration.checks import Check
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.findings import RETURN_THEM, Mismatch, Replay

NAME = "scores"

_NOT_ITS_OWN = "so the scores of `forward` that were calibrated are not its own"
_WINDOWS = "as for windows or test-time augmentation"
_PREPARED_BEFOREHAND = (
    "If the data was prepared beforehand for validation's mode, this threshold is wrong: calibrate on data as it will "
    "come in deployment, given as `dataloader=`."
)

# A `$name` stands for what was noted with the mismatch.
_REASON_AND_FIX = {
    Mismatch.STEP_FAILED: (
        "`validation_step` failed before it called the model, so `forward` was calibrated unchecked",
        "It raised $error. Mend that, or pass `extract=`.",
    ),
    Mismatch.OTHER_INPUTS: (
        f"the step calls the model on other inputs than the batch's, {_WINDOWS}, {_NOT_ITS_OWN}",
        RETURN_THEM,
    ),
    Mismatch.OTHER_NETWORK: (f"the step calls $network, which `forward` does not, {_NOT_ITS_OWN}", RETURN_THEM),
    Mismatch.MORE_CALLS: (
        f"the step calls the network more often than `forward` does, {_WINDOWS}, {_NOT_ITS_OWN}",
        RETURN_THEM,
    ),
    Mismatch.OTHER_VALUES: (
        f"the step gets other values from the network than `forward` does, {_NOT_ITS_OWN}",
        RETURN_THEM,
    ),
    Mismatch.RIVAL_LABELS: (
        "the batch's $taken was taken as the labels, though $other could be too",
        "Say which, with `target=$other` or `target=$taken`.",
    ),
    Mismatch.NOT_REPEATABLE: (
        "the model gives other scores outside of the step, as if that swapped in other weights or dropout",
        RETURN_THEM,
    ),
    Mismatch.OWN_VALIDATION_MODE: (
        "the scores were measured under `eval()`, and `on_validation_model_eval` may give others",
        _PREPARED_BEFOREHAND,
    ),
    Mismatch.PASS_DIFFERS: (
        "validation computes other scores than the module does outside of it, where they were measured",
        f"Look for dropout left on, or state set in an `on_validation_*` hook. {_PREPARED_BEFOREHAND}",
    ),
    Mismatch.RIVAL_HEAD: (
        "the model's $taken was taken as the scores, though $other could be too",
        "Say which, with `output=$other` or `output=$taken`.",
    ),
    Mismatch.FORWARD_CHANGES_SCORES: (
        "the step takes the scores of $network, which `forward` changes, so the threshold does not fit `model(x)`",
        "Return `self(x)` from the step. Or keep these scores: pass `extract=`, a function of (module, batch, outputs) "
        "that gives them with the labels, and deploy with `calibration.wrap(model, scores=...)`.",
    ),
    Mismatch.HOOKS_NOT_RUN: (
        "the data module of the model's Trainer prepares its batches in hooks that were not run",
        "Pass it as `datamodule=`.",
    ),
    Mismatch.SELECTED_ROWS: (
        "the step scores only some rows of the model's output, but all rows were calibrated",
        'End the step with `return {"preds": out[$rows], "target": labels[$rows]}`, giving the rows that it scores.',
    ),
}

_OF_REPLAY = {
    Replay.AGREED: Check(NAME, "passed", "an example got the same scores when the model was run on it alone"),
    Replay.DEPENDS_ON_BATCH: Check(
        NAME,
        "failed",
        "an example gets other scores alone than among the others of its batch",
        "Take any scaling or softmax over the batch out of the model, and let batch norm keep running statistics. Or, "
        "if you deploy on one example at a time, calibrate with `batch_size=1`.",
    ),
    Replay.NOT_RUN: Check(NAME, "not checked", "the model was not run again"),
    Replay.NEEDS_OTHER_RANKS: Check(NAME, "not checked", "the model is spread over processes, and cannot run in one"),
    Replay.NO_CALL: Check(NAME, "not checked", "no call of the model was seen that could be repeated"),
    Replay.NO_SINGLE_EXAMPLE: Check(NAME, "not checked", "the model could not be run on one example alone"),
    Replay.BOXES_NOT_COMPARED: Check(
        NAME, "not checked", "an image may get other boxes alone than when it is padded to the size of its batch"
    ),
    Replay.NOT_REPEATED: Check(NAME, "not checked", "the model gives other scores each time that it is run"),
}
_OWN_SCORES = Check(NAME, "not checked", "the scores come from the step or `extract`, and not from the model alone")


class Scores(Assumption):
    """Judge what watching the step, and replaying its first batch, have shown."""

    def of_pass(self, collector: Collector) -> Iterator[Check]:
        for mismatch, names in collector.scores.observations.mismatches:
            reason, fix = _REASON_AND_FIX[mismatch]
            yield Check(NAME, "failed", Template(reason).substitute(names), Template(fix).substitute(names))
        replayed = _check_of_replay(collector)
        if replayed.outcome == "failed" or not collector.scores.observations.mismatches:
            yield replayed


def _check_of_replay(collector: Collector) -> Check:
    replay = collector.scores.observations.replay
    if replay is Replay.DEPENDS_ON_BATCH and _gives_whole_items(collector.part.batches):
        return _OF_REPLAY[Replay.NO_SINGLE_EXAMPLE]
    if replay is Replay.AGREED and collector.scores.origin.scores_from == "step":
        return _OWN_SCORES
    return _OF_REPLAY[replay]


def _gives_whole_items(loader: object) -> bool:
    """Recognise a loader that batches nothing. Its items, such as bags or graphs, are deployed whole too."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return False
    return loader.batch_sampler is None and not isinstance(loader.sampler, BatchSampler)


# What the command finds in its files


def several_masks_for_an_image() -> Check:
    reason = "the images have several masks each, and one was taken for each image"
    return Check(NAME, "failed", reason, "Say which with data.mask_pattern.")


def several_mask_folders() -> Check:
    reason = "several folders hold masks, and the one named masks was taken"
    return Check(NAME, "failed", reason, "Say which with data.masks.")
