"""``scores``: the scores are those that deployment computes, and they are compared with the intended labels."""

from collections.abc import Iterator
from string import Template

from lightning_crc.assumptions.base import Assumption
from lightning_crc.calibration.checks import Check
from lightning_crc.measure.collector import Collector
from lightning_crc.measure.findings import RETURN_THEM, Mismatch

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
        "the step returns the scores of $network, which `forward` changes, so the threshold does not fit `model(x)`",
        "Return `self(x)` from the step. Or keep these scores: pass `extract=`, a function of (module, batch, outputs) "
        "that gives them with the labels, and deploy with `calibration.wrap(model, scores=...)`.",
    ),
    Mismatch.HOOKS_NOT_RUN: (
        "the data module of the model's Trainer prepares its batches in hooks that were not run",
        "Pass it as `datamodule=`.",
    ),
}


class Scores(Assumption):
    """Judge what watching the step, and replaying its first batch, have shown."""

    def of_pass(self, collector: Collector) -> Iterator[Check]:
        for mismatch, names in collector.scores.observations.mismatches:
            reason, fix = _REASON_AND_FIX[mismatch]
            yield Check(NAME, "failed", Template(reason).substitute(names), Template(fix).substitute(names))


# What the command finds in its files


def several_masks_for_an_image(mask: str, image: str, fix: str) -> Check:
    return Check(NAME, "failed", f"the images have several masks each, and {mask} was taken for {image}", fix)


def several_mask_folders(folder: str, fix: str) -> Check:
    return Check(NAME, "failed", f"several folders hold masks, and {folder} was taken", fix)
