"""What a loss says of itself. Methods, statements and plots read this, and never the loss's name."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from torch import Tensor

from lightning_crc.functional.grid import SafeEnd, Scale
from lightning_crc.losses.class_values import PerClass

Rule = Literal["threshold", "multilabel", "multiclass", "selective", "custom", "binary", "detection"]
Decide = Callable[[Tensor, Tensor], Tensor]
Pooling = Literal["sum", "mean", "draw"]
"""How a unit becomes one observation: by the sum of its examples' counts, the mean of their losses, or one of them."""

BUILT_IN: dict[str, "Description"] = {}
"""The descriptions of the package's own losses, by name."""

# What a description that was pickled in format 2 lacks, or has in other words.
_NEW_IN_FORMAT_3 = ("share", "empty", "empty_by_threshold", "sums_counts", "unit_caveat", "skippable", "if_empty")


class Share(NamedTuple):
    """A loss that is a share, in words: "at most 10% of {whole} in a new example {part}".

    Attributes:
        whole: Among what it is counted.
        part: What is counted, with its verb.
        complement: The name of 1 minus the share, where users know it by that.
    """

    whole: str
    part: str
    complement: str = ""


@dataclass(kw_only=True)  # Not frozen, since torchmetrics rebuilds the dataclasses in a result.
class Description:
    """The facts about a loss that calibration needs. The defaults are those of a user's own, of which none is known.

    The fields from ``share`` to ``prevalence`` define the risk: what is counted, among what, and how examples, classes
    and units are weighed. The arithmetic reads them, and ``calibration/promise.py`` words the promise from them alone.

    Attributes:
        name: Its name in checkpoints and logs.
        risk: Its mean in words, for a loss that is no ``share``.
        share: What is counted, and among what.
        empty: Where the loss can be 0/0, the words that follow "an example with nothing".
        empty_by_threshold: Whether it depends on the threshold which examples those are.
        skips_empty: Whether they are left out. If not, they count as 0.
        class_mean: Whether one threshold controls the mean over the classes.
        unit: What n counts: "example", for a detector "image", or "unit".
        sums_counts: Whether the counts of a unit's examples are added up.
        weighted: Whether the user gave weights.
        prevalence: The share of positives in use, at which the risk is taken.
        caveat: A sentence that follows the conditions of the claim.
        unit_caveat: A clause that the claim needs where there are units.
        verb: What the rule does to an item that passes it.
        counted: Where not all examples count, the kind that the proof rests on, with a space after it.
        if_empty: Advice for data in which many examples count as 0.
        triage: Its possible part in a ``Triage``.
        costs: The fields of ``Cost`` that tell what a low risk is paid with.
        label: The risk's name, for an axis or a heading.
        plain_label: The same for a reader who is no statistician, where it differs.
        rule: The kind of decision that ``predict`` makes.
        scale: The scale of the model's outputs.
        safe_end: The end of the thresholds at which no possible example has a loss, if there is one.
        may_give_up: Whether the loss at that end can be above 0, as a detector's misses are. A method is then given
            one more place beyond it, "give up", which has no loss.
        default_method: None stands for "crc-c", or for "erm" where there is no safe end.
        ranked: Whether it gives confidences to sort, and not curves on a grid.
        point: Whether it is a classifier's operating point, with a score and a label for each class.
        skippable: Whether empty examples may be left out.
        classes: Those that are controlled, or None for all.
        tested_cuts: The user's own grid for testing a ranked loss.
        zero_one: Whether an example's loss is always 0 or 1, and not a rate over its items. None where that is not
            known: the examples are then checked, and the rest is a condition of the guarantee.
        monotone: Whether the loss never rises toward the safe end. None likewise.
        class_dim: Where the outputs have their classes, or a binary task its channel of size 1.
        ignores_labels: Whether it has an ``ignore_index``, so that not all that is scored in use was measured.
        settings: The call that made the loss, as text.
        decide: A user's own decision function.
        num_classes: From the data: the size of the outputs' class dimension, where they have one.
        warnings: From the data: what is suspect about it.
    """

    name: str = "custom"
    risk: str = "custom loss"
    share: Share | None = None
    empty: str = ""
    empty_by_threshold: bool = False
    skips_empty: bool = False
    class_mean: bool = False
    unit: str = "example"
    sums_counts: bool = False
    weighted: bool = False
    prevalence: PerClass | None = None
    caveat: str = ""
    unit_caveat: str = ""
    verb: str = "flag"
    counted: str = ""
    if_empty: str = ""
    triage: Literal["rule-out", "rule-in"] | None = None
    costs: tuple[str, ...] = ("flagged",)
    label: str = "Risk"
    plain_label: str = ""
    rule: Rule = "threshold"
    scale: Scale = "probability"
    safe_end: SafeEnd = None
    may_give_up: bool = False
    default_method: str | None = None
    ranked: bool = False
    point: bool = False
    skippable: bool = False
    classes: tuple[int, ...] | None = None
    tested_cuts: tuple[float, ...] | None = None
    zero_one: bool | None = None
    monotone: bool | None = None
    class_dim: int = 1
    ignores_labels: bool = False
    settings: str = ""
    decide: Decide | None = None
    num_classes: int | None = None
    warnings: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. Format 2 had a ready-made ``promise`` in place of the risk's parts."""
        vars(self).update(state)
        was_format_2 = vars(self).pop("promise", None) is not None
        if was_format_2 and not self.is_users and self.name in BUILT_IN:
            vars(self).update({name: getattr(BUILT_IN[self.name], name) for name in _NEW_IN_FORMAT_3})

    @property
    def has_items(self) -> bool:
        """Whether an example's loss is a rate over its own pixels, tokens or lesions."""
        return self.zero_one is False

    @property
    def pooling(self) -> Pooling | None:
        """How a unit becomes one observation, or None without units."""
        if self.unit != "unit":
            return None
        if self.ranked:
            return "draw"
        return "sum" if self.sums_counts else "mean"

    @property
    def skips_by_threshold(self) -> bool:
        """Whether the threshold decides which examples count, so that at the safe end none does."""
        return self.skips_empty and self.empty_by_threshold

    @property
    def is_plain_mean(self) -> bool:
        """Whether a method is given the losses themselves. If not, their mean at the safe end is up to α, and not 0."""
        return not self.weighted and not self.skips_by_threshold

    @property
    def is_binomial(self) -> bool | None:
        """Whether each observation that a method is given is 0 or 1. None where that is not known."""
        if not self.is_plain_mean:
            return False
        if self.zero_one and self.pooling == "mean":
            return False
        return self.zero_one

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

    def given(self, *, units: bool, weights: bool) -> "Description":
        """Describe the loss as it will be once it has been given examples with units or weights."""
        described = self
        if units:
            described = described.by_unit()
        if weights:
            described = described.with_weights()
        return described

    def by_unit(self) -> "Description":
        """Describe the loss of units."""
        return replace(self, unit="unit")

    def with_weights(self) -> "Description":
        """Describe the loss of weighted examples, or refuse one for which nothing is proved with weights."""
        if not self.ranked:
            return replace(self, weighted=True)
        fix = "Calibrate on data like that in use, or use `MiscoverageLoss` or `SensitivityLoss`, which take weights."
        if self.point:
            fix = (
                "If positives are rarer or more common in use, give the loss `prevalence=`. Otherwise use "
                "`SensitivityLoss` or `SpecificityLoss`, which take weights."
            )
        raise ValueError(
            f"The {self.name} loss takes no `weight`, since its proofs need examples that count alike. {fix}"
        )


SELECTIVE = Description(
    name="selective",
    risk="error among accepted predictions",
    share=Share("the accepted predictions", "are wrong"),
    empty="accepted",
    empty_by_threshold=True,
    verb="accept",
    costs=("acceptance",),
    label="Error among accepted",
    rule="selective",
    safe_end="last",
    ranked=True,
    zero_one=True,
    monotone=False,
)
