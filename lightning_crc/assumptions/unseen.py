"""``unseen``: no calibration example, and no unit, was in training."""

from collections.abc import Iterator

from lightning_crc.assumptions.base import Assumption, ExampleEvidence, SplitEvidence
from lightning_crc.assumptions.chance import LARGEST_SHARE, count_repeats
from lightning_crc.assumptions.comparison import Matches
from lightning_crc.calibration.checks import Check
from lightning_crc.measure import splits

NAME = "unseen"

_OWN_SPLIT = "Pass a split kept for calibration alone as `dataloader=`."
_SPLIT_ONCE = (
    "Split the data once, with a seed and before anything is copied or oversampled, and train a new model for each "
    "split."
)
_FEWEST_COMPARED = 20

_KEEP_STATISTICS = "After `train()` in the step, call `eval()` on each batch norm layer."
LEARNT_IN_VALIDATION = Check(
    NAME,
    "failed",
    "the validation step runs the model in training mode, so its batch norm learns from the calibration images",
    f"{_KEEP_STATISTICS} Or pass a split kept for calibration alone as `dataloader=`.",
)
LEARNT_IN_TEST = (
    "The test step runs the model in training mode, so its batch norm learns from the test images, and the test risk "
    f"is not that of the calibrated model. {_KEEP_STATISTICS}"
)


class Unseen(Assumption):
    """Compare the indices, the inputs and the units of calibration with those of training."""

    def of_split(self, split: SplitEvidence) -> Iterator[Check]:
        ranks = list(split.beside_training)
        if splits.differs_by_rank(ranks):
            reason = "the ranks have split the data differently"
            yield Check(NAME, "failed", reason, "Seed the split alike on all ranks.")
        elif splits.overlaps(ranks):
            yield Check(NAME, "failed", "examples of the calibration data are also in the training data", _OWN_SPLIT)
        elif any(overlap.trained for overlap in split.trained_earlier):
            reason = "an earlier `fit` trained this model on examples of the calibration data"
            yield Check(NAME, "failed", reason, _SPLIT_ONCE)
        elif any(overlap.compared for overlap in split.trained_earlier):
            yield Check(NAME, "passed", "by their indices in the data set, none of these examples was in training")

    def of_examples(self, evidence: ExampleEvidence) -> Iterator[Check]:
        if evidence.split_was_redrawn:
            reason = "this run has another calibration set than the one that it resumes, which may have trained on it"
            yield Check(NAME, "failed", reason, "Seed the split, so that a resumed run draws the same one.")
        elif evidence.comparison.has_history:
            yield from _of_units(evidence.comparison.units)
            yield _of_inputs(evidence)
        else:
            yield Check(NAME, "not checked", "the training of this model was not seen")


def _of_units(units: Matches) -> Iterator[Check]:
    compared = int(units.is_known.sum())
    if not units.among or not compared:
        return
    trained = int(units.is_met.sum())
    if trained > LARGEST_SHARE * compared:
        reason = f"{trained:,} of {compared:,} calibration units, such as patients, were also in training"
        fix = "Split the data by unit. If each split numbers its units anew, give them ids that differ between splits."
        yield Check(NAME, "failed", reason, fix)
    else:
        yield Check(NAME, "passed", f"{_few(trained)} calibration unit was in training")


def _of_inputs(evidence: ExampleEvidence) -> Check:
    trained = evidence.comparison.trained
    sample = evidence.examples.sample.select(trained.is_known)
    repeats = count_repeats(sample, trained.is_met[trained.is_known], compared_with=trained.among)
    if repeats.are_too_many:
        reason = f"about {repeats.share:.0%} of the calibration examples are also in the training data"
        return Check(NAME, "failed", reason, _SPLIT_ONCE)
    if not repeats.could_show or len(sample.digests) < _FEWEST_COMPARED:
        return Check(NAME, "not checked", "the inputs are too few or too simple to tell a copy from chance")
    if not evidence.comparison.training_shows_copies:
        return Check(NAME, "not checked", "training may have changed its inputs, which would hide a copy")
    return Check(NAME, "passed", f"{_few(repeats.share)} calibration example is a copy of one in training")


def _few(found: float) -> str:
    return "almost no" if found else "no"
