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
    """The defaults are those of a user's own loss, of which nothing is known."""

    name: str = "custom"
    risk: str = "custom loss"  # Its mean in words, for statements.
    promise: str = ""  # A plainer claim, with the places {most} or {least} for the bound, and {unit}.
    caveat: str = ""  # A sentence that follows the conditions.
    verb: str = "flag"  # What the rule does to an item that passes it.
    unit: str = "example"  # What n counts.
    counted: str = ""  # The kind of example that the proof rests on, with a space after it, where not all count.
    if_empty: str = ""  # What helps where many examples count as 0.
    triage: Literal["rule-out", "rule-in"] | None = None  # Its possible part in a `Triage`.
    costs: tuple[str, ...] = ("flagged",)  # The fields of `Cost` that tell what a low risk is paid with.
    label: str = "Risk"  # The same, for an axis or a heading.
    plain_label: str = ""
    rule: Rule = "threshold"
    scale: Scale = "probability"
    safe_end: SafeEnd = None
    default_method: str | None = None  # None: "crc-c", or "erm" where there is no safe end.
    ranked: bool = False  # Whether it gives confidences to sort, and not curves on a grid.
    point: bool = False  # Whether it is a classifier's operating point, with a score and a label for each class.
    skippable: bool = False  # Whether examples with nothing to find may be left out.
    skips_empty: bool = False
    classes: tuple[int, ...] | None = None  # Those that are controlled, if not all.
    tested_cuts: tuple[float, ...] | None = None  # The user's own grid for testing a ranked loss.
    # None where that is not known. The examples are then checked, and the rest is a condition of the guarantee.
    zero_one: bool | None = None
    monotone: bool | None = None
    class_mean: bool = False
    class_dim: int = 1  # Where the outputs have their classes, or a binary task its channel of size 1.
    settings: str = ""
    decide: Decide | None = None  # A user's own decision function.
    # These two come from the data.
    num_classes: int | None = None  # The size of the outputs' class dimension, where they have one.
    warnings: tuple[str, ...] = ()

    @property
    def is_users(self) -> bool:
        return self.zero_one is None

    @property
    def error_name(self) -> str:
        """Name the risk for a reader who is no statistician."""
        return self.plain_label or self.label

    def controls(self, index: int) -> bool:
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
