"""Each new example's loss under a stored rule, for the risk alarm.

It is measured by the loss that was calibrated, at the rule's cuts alone, so that both count alike.
"""

import numpy as np
import torch
from numpy.typing import NDArray

from lightning_crc.calibration.own_loss import built_in_class, loss_arguments
from lightning_crc.calibration.result import Calibration
from lightning_crc.functional.fallback import to_host
from lightning_crc.functional.scores import flag
from lightning_crc.losses.base import Loss, describe
from lightning_crc.losses.classification import SelectiveLoss
from lightning_crc.losses.custom import LossFunction, fresh_loss
from lightning_crc.losses.gridded import measure_only_at
from lightning_crc.losses.masks import SegmentationLoss
from lightning_crc.losses.metric import table_of
from lightning_crc.losses.table import Table
from lightning_crc.monitoring.tallies import Averaging, tallies_of


def loss_of(record: Calibration, given: Loss | LossFunction | None) -> Loss | None:
    """Give an empty loss like the record's: the user's, if it fits, or the package's own. None if there is neither."""
    loss_class = built_in_class(record)
    if given is not None:
        loss = fresh_loss(given)
        _check_same_loss(record, loss, is_built_in=loss_class is not None)
        return loss
    if loss_class is not None:
        return loss_class(**loss_arguments(record))
    if record.rule == "selective" and not record.loss_settings:  # `SelectiveOutcomes` that were built by hand.
        return SelectiveLoss(from_logits=record.scale == "log-odds")
    return None


def _check_same_loss(record: Calibration, loss: Loss, *, is_built_in: bool) -> None:
    described = describe(loss)
    if is_built_in and described.settings != record.loss_settings:
        raise ValueError(
            f"`loss` is {described.settings:.200}, but the calibration is of {record.loss_settings:.200}. Leave `loss` "
            "out: it is only for a custom one."
        )
    has_other_name = bool(record.loss_settings) and described.name != record.loss
    if has_other_name or described.scale != record.scale:
        raise ValueError(
            f"`loss` is the {described.name} loss on the {described.scale} scale, but the calibration is of the "
            f"{record.loss} loss on the {record.scale} scale. Pass the loss as it was calibrated."
        )


class RiskMeter:
    """Turn batches of outputs and labels into tallies. It takes over ``loss``, which must be empty."""

    def __init__(self, record: Calibration, loss: Loss) -> None:
        self._loss = loss
        self._description = describe(loss)
        self._cuts = torch.tensor(record.cut, dtype=torch.float32).reshape(-1)
        self._is_ranked = self._description.ranked and (self._description.point or record.acceptance is not None)
        self.averaging = self._averaging()
        measure_only_at(loss, record.cut)
        loss.sync_on_compute = False
        if isinstance(loss, SegmentationLoss):
            loss._keeps_counts = True

    def _averaging(self) -> Averaging:
        described = self._description
        if self._is_ranked:
            return Averaging("share")
        if not isinstance(self._loss, SegmentationLoss):
            return Averaging("defined")
        mean_over = None
        if described.class_mean:
            mean_over = described.classes or tuple(range(self._loss.num_classes or 1))
        return Averaging("defined" if described.skips_empty else "labelled", mean_over)

    def tallies(self, scores: object, target: object) -> NDArray:
        """Give the shape ``(N, C, 3)``, for at least one example. Raise for bad shapes and values."""
        try:
            self._loss.update(scores, target)
            table = to_host(table_of(self._loss))
        finally:
            self._loss.reset()
        if self._loss.validate_args:
            self._loss._review(table)  # Its warnings are about whole data sets, and one batch can be any way.
        if isinstance(self._loss, SegmentationLoss):
            return self._of_counts(self._loss, table)
        if self._description.point:
            return self._of_operating_point(table)
        if ("curves" in table) == self._is_ranked:
            kind = "one label for each example" if self._is_ranked else "a label for each pixel or token"
            raise ValueError(f"This rule was calibrated with {kind}. Give `outputs` and `target` in that layout.")
        is_labelled = table["labelled"][:, None] > 0
        if self._is_ranked:
            accepted = flag(table["scores"][:, None], self._cuts) & is_labelled
            return tallies_of(accepted & ~table["correct"][:, None], accepted, is_labelled)
        return self._of_losses(table["curves"][..., 0].double() * is_labelled, is_labelled)

    def _of_counts(self, loss: SegmentationLoss, table: Table) -> NDArray:
        true_positives, false_positives, positives = loss._confusion(table)
        classes = torch.arange(positives.shape[1])
        columns = torch.from_numpy(np.searchsorted(loss._grid.cuts, self._cuts.numpy()))
        at_cuts = (slice(None), classes, columns)
        part, whole = loss._fraction(true_positives[at_cuts].long(), false_positives[at_cuts].long(), positives)
        return tallies_of(part, whole, table["items"])

    def _of_operating_point(self, table: Table) -> NDArray:
        """Count as ``ClassScores`` does: an error is an example that is taken, and that it is wrong to take."""
        is_mirrored = self._description.safe_end == "first"
        is_labelled = table["labels"] >= 0
        is_taken = (flag(table["scores"], self._cuts) != is_mirrored) & is_labelled
        is_wrong = table["labels"] == int(is_mirrored)
        return tallies_of(is_taken & is_wrong, is_taken if self._is_ranked else is_wrong, is_labelled)

    def _of_losses(self, losses: torch.Tensor, is_labelled: torch.Tensor) -> NDArray:
        outside = int((~((losses >= 0) & (losses <= 1))).sum())
        if outside:
            raise ValueError(
                f"Losses must lie in [0, 1], but {outside:,} are outside it or NaN. Rescale the loss, and define it "
                "where it would divide by zero."
            )
        return tallies_of(losses, is_labelled, is_labelled)
