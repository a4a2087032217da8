"""What a loss says of itself. Methods, statements and plots read this, and never the loss's name."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from torch import Tensor

from lightning_crc.functional.grid import SafeEnd, Scale

Rule = Literal["threshold", "multilabel", "multiclass", "selective", "custom", "binary"]
Decide = Callable[[Tensor, Tensor], Tensor]


@dataclass(kw_only=True)  # Not frozen, since torchmetrics rebuilds the dataclasses in a result.
class Description:
    """The facts about a loss that calibration needs. The defaults are those of a user's own, of which none is known.

    Attributes:
        name: Its name in checkpoints and logs.
        risk: Its mean in words, for statements.
        promise: A plainer claim, with the places {most} or {least} for the bound, and {unit}.
        caveat: A sentence that follows the conditions of the claim.
        verb: What the rule does to an item that passes it.
        unit: What n counts.
        counted: Where not all examples count, the kind that the proof rests on, with a space after it.
        if_empty: Advice for data in which many examples count as 0.
        triage: Its possible part in a ``Triage``.
        costs: The fields of ``Cost`` that tell what a low risk is paid with.
        label: The risk's name, for an axis or a heading.
        plain_label: The same for a reader who is no statistician, where it differs.
        rule: The kind of decision that ``predict`` makes.
        scale: The scale of the model's outputs.
        safe_end: The end of the thresholds at which no possible example has a loss, if there is one.
        default_method: None stands for "crc-c", or for "erm" where there is no safe end.
        ranked: Whether it gives confidences to sort, and not curves on a grid.
        point: Whether it is a classifier's operating point, with a score and a label for each class.
        skippable: Whether examples with nothing to find may be left out.
        skips_empty: Whether they are.
        classes: Those that are controlled, or None for all.
        tested_cuts: The user's own grid for testing a ranked loss.
        zero_one: Whether the loss is always 0 or 1. None where that is not known: the examples are then checked, and
            the rest is a condition of the guarantee.
        monotone: Whether the loss never rises toward the safe end. None likewise.
        class_mean: Whether one threshold controls the mean over the classes.
        class_dim: Where the outputs have their classes, or a binary task its channel of size 1.
        settings: The call that made the loss, as text.
        decide: A user's own decision function.
        num_classes: From the data: the size of the outputs' class dimension, where they have one.
        warnings: From the data: what is suspect about it.
    """

    name: str = "custom"
    risk: str = "custom loss"
    promise: str = ""
    caveat: str = ""
    verb: str = "flag"
    unit: str = "example"
    counted: str = ""
    if_empty: str = ""
    triage: Literal["rule-out", "rule-in"] | None = None
    costs: tuple[str, ...] = ("flagged",)
    label: str = "Risk"
    plain_label: str = ""
    rule: Rule = "threshold"
    scale: Scale = "probability"
    safe_end: SafeEnd = None
    default_method: str | None = None
    ranked: bool = False
    point: bool = False
    skippable: bool = False
    skips_empty: bool = False
    classes: tuple[int, ...] | None = None
    tested_cuts: tuple[float, ...] | None = None
    zero_one: bool | None = None
    monotone: bool | None = None
    class_mean: bool = False
    class_dim: int = 1
    settings: str = ""
    decide: Decide | None = None
    num_classes: int | None = None
    warnings: tuple[str, ...] = ()

    @property
    def is_users(self) -> bool:
        """Whether the loss is a user's own."""
        return self.zero_one is None

    @property
    def error_name(self) -> str:
        """Name the risk for a reader who is no statistician."""
        return self.plain_label or self.label

    def controls(self, index: int) -> bool:
        """Tell whether a class gets a threshold and a promise. Any other is never flagged."""
        return self.classes is None or index in self.classes

    def by_unit(self) -> "Description":
        """Describe the loss of units. A mean of 0/1 losses is not 0/1, but one example drawn from each is."""
        return replace(self, unit="unit", zero_one=self.zero_one and self.ranked)


SELECTIVE = Description(
    name="selective",
    risk="error among accepted predictions",
    promise="at most {most} of the accepted predictions are wrong",
    verb="accept",
    costs=("acceptance",),
    label="Error among accepted",
    rule="selective",
    safe_end="last",
    ranked=True,
    zero_one=True,
    monotone=False,
)
