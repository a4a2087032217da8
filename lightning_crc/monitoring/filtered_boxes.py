"""Noticing a detector's outputs that have already been through the rule, which would ring the shift alarm for nothing.

The rule's own result has the form of its input, so only the boxes can tell: none of them is ever dropped.
"""

from lightning_crc.calibration.box_rule import BoxRule, Detections
from lightning_crc.calibration.result import Calibration
from lightning_crc.exceptions import warn

_BY_CHANCE = 1e-5


class FilteredBoxesWatch:
    """Warn once if the first images of a monitor keep all their boxes for longer than chance allows."""

    def __init__(self, record: Calibration) -> None:
        self._share_kept = _highest_share_kept(record)
        self._chance_of_no_drop = 1.0
        self._is_settled = False

    def see(self, rule: BoxRule, detections: Detections) -> None:
        """Take note of a batch without labels."""
        if self._is_settled:
            return
        for image in detections:
            is_kept = rule.keeps(image)
            if not is_kept.all():
                self._is_settled = True
                return
            if len(is_kept):
                # An image keeps all its boxes at most as often as it keeps any one of them.
                self._chance_of_no_drop *= self._share_kept
        if self._chance_of_no_drop < _BY_CHANCE:
            self._is_settled = True
            warn(
                "Every box so far is above the threshold, so these outputs seem to have been filtered already, and the "
                "shift alarm would ring for nothing. Give the monitor the detector's own outputs, and not those of "
                "`predict` or `wrap`."
            )


def _highest_share_kept(record: Calibration) -> float:
    if record.cost is None or record.cost.flagged is None:
        return 1.0
    if isinstance(record.cost.flagged, tuple):
        return max(share for share in record.cost.flagged if share is not None)
    return record.cost.flagged
