"""Warnings about a detector's threshold, which differ from those about masks. ``GridSample.choice`` asks for them.

A detector cannot be made to find an object for which it has no box. So its misses have a *floor*: their mean with every
box kept.
"""

import math
from dataclasses import dataclass

from lightning_crc.losses.description import Description
from lightning_crc.methods.choice import Choice
from lightning_crc.methods.grid_review import GridReview

_NEARLY_ALL = 0.99  # Of the boxes.
_LOWER_OWN_THRESHOLD = (
    "If the detector drops its low scores itself, as torchvision's `box_score_thresh` and `score_thresh` do, that "
    "limits what can be found: lower that setting, allow more boxes for each image, and calibrate again."
)


@dataclass(frozen=True, kw_only=True)
class BoxReview(GridReview):
    """The review of a threshold for boxes."""

    def _flags_everything(self) -> bool:
        return False  # To keep every box is a rule like any other, since the detector has chosen them.

    def _saturation_warning(self) -> str | None:
        if super()._saturation_warning() is None:
            return None
        return (
            "The threshold lies among scores so near 1 that they are tied in float32. Logits keep their order: pass "
            "those as the scores, with `scale='raw'` and `thresholds` on their scale."
        )

    def _rule_warning(self) -> str | None:
        if self.index == self.safe_index or self.landmarks is None:
            return super()._rule_warning()
        boxes = int(self.landmarks["boxes"].sum())
        kept = int(self.landmarks["kept"][:, self.index].sum())
        if not boxes:
            return f"The detector gave no box for any calibration {self.loss.unit}. {_LOWER_OWN_THRESHOLD}"
        if kept >= _NEARLY_ALL * boxes:
            return (
                f"The threshold lies at the lowest score seen, and keeps {kept:,} of the {boxes:,} boxes. "
                f"{_LOWER_OWN_THRESHOLD}"
            )
        if not self.landmarks["true_positives"][:, 0].any():
            return (
                "No box matches any object. Check that both are in the coordinates of the same size of image, with "
                "the same `box_format` and class numbers."
            )
        return super()._rule_warning()


def unreachable_warning(choice: Choice, loss: Description, alpha: float, fewest: int) -> str:
    """Say why the method gave up. ``fewest`` is the number of examples below which it always does."""
    if choice.floor is None:
        left = f"There is no {loss.counted}{loss.unit} to measure the {loss.risk} on."
    else:
        left = f"With every box kept, the {loss.risk} is {choice.floor:.3g}."
    if choice.worth < fewest:
        return (
            f"There are too few {loss.counted}{loss.unit}s ({choice.worth:.4g}), so every box is kept and nothing is "
            f"promised. At alpha = {alpha:g}, it takes at least {fewest:,}. Add some, or raise `alpha`. {left}"
        )
    return (
        f"The target of {alpha:g} could not be shown to be reachable, so every box is kept and nothing is promised. "
        f"{left} An object with no box is missed at any threshold. Raise `alpha`, or improve the detector. "
        f"{_LOWER_OWN_THRESHOLD}"
    )


def near_floor_warnings(choice: Choice, loss: Description, alpha: float) -> list[str]:
    """Warn where chance decides whether α is reached, so that the calibration sets that reach it are the lucky ones."""
    if choice.floor is None or abs(choice.floor - alpha) > 2 * math.sqrt(alpha * (1 - alpha) / choice.worth):
        return []
    return [
        f"With every box kept, the {loss.risk} is near `alpha`. A rule that seems to reach the target may then owe "
        "that to a lucky sample, and have a higher risk. Use `method='ltt'`, which bounds the chance of that, or raise "
        "`alpha`."
    ]
