"""What to tell the user about labels that are not valid. ``Loss`` raises it from ``compute``.

A label outside the range is either a class in another coding, or a mark for unlabelled items. To ignore a class would
give a wrong threshold in silence, so ``ignore_index`` is never advised where the data show that the label is one.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

_MIDDLE_GREY = 127
_ENOUGH_TO_EXPECT_A_NEGATIVE = 20


def ignored_negatives_warnings(counted_as: Mapping[int, int]) -> list[str]:
    """Warn if a loss of two classes that ignores the label -1 is left with positives alone."""
    if counted_as.get(0) != 0 or counted_as[1] < _ENOUGH_TO_EXPECT_A_NEGATIVE:
        return []
    return [
        "No label is 0, so `ignore_index=-1` may have dropped every negative. If the labels are -1 and 1, recode them "
        "as `target > 0`, and leave `ignore_index` out."
    ]


@dataclass(frozen=True, kw_only=True)
class BadLabels:
    """The labels that a loss could not take.

    Attributes:
        count: How many there are.
        values: Some of their values, each once, with the first that came in front.
        classes: How many labels are valid.
        counted_as: For the lowest and the highest valid label, how many items were counted as it, where the loss knows.
            A bad label is counted as the nearest valid one.
        items: The word for what has a label, in the plural.
    """

    count: int
    values: tuple[float, ...]
    classes: int
    ignore_index: int | None
    counted_as: Mapping[int, int]
    items: str = "items"

    @property
    def value(self) -> float:
        return self.values[0]

    def error(self) -> str:
        return (
            f"`target` must hold whole numbers from 0 to {self.classes - 1}, but {self.count:,} labels do not, such as "
            f"{self.value:g}. {self.advice()}"
        )

    def advice(self) -> str:
        """Give the fix for each way in which these values may have come about."""
        if math.isnan(self.value):
            return "Replace NaN by a label, or by one that you name as `ignore_index`."
        if self.classes == 2 and 0 < self.value < 1:
            return f"For soft labels, pass {self._recoded('target > 0.5')}."
        if not self.value.is_integer():
            return "Check that `preds` comes first and `target` second."
        if len(self.values) > 1:
            return self._for_several_values()
        if self.value == -1:
            return self._for_minus_one()
        if self.value == self.classes and (self.classes > 2 or not self._never_occurs(1)):
            return self._for_one_too_high()
        if self.classes == 2 and self.value > 0:
            return self._for_another_positive()
        return f"Check the number of classes. {self._if_unlabelled()}"

    def _for_several_values(self) -> str:
        if self.classes == 2 and max(self.values) > _MIDDLE_GREY:
            return f"For masks saved as images, pass {self._recoded(f'target > {_MIDDLE_GREY}')}."
        return "Check the number of classes, and recode the labels so that they count the classes from 0."

    def _for_minus_one(self) -> str:
        if self.classes > 2:
            return f"If the classes are numbered from -1, recode them as {self._shifted(1)}. {self._if_unlabelled()}"
        recode = f"recode them as {self._recoded('target > 0')}"
        if self._never_occurs(0):
            return f"No label is 0, so the labels seem to be -1 and 1: {recode}."
        return f"If -1 means negative, {recode}. {self._if_unlabelled()}"

    def _for_one_too_high(self) -> str:
        recode = f"recode them as {self._shifted(-1)}"
        if self._never_occurs(0):
            return f"No label is 0, so they seem to run from 1 to {self.classes}: {recode}."
        if 0 in self.counted_as:
            return (
                f"0 occurs too, so check the number of classes. If they run from 1 to {self.classes} and 0 marks "
                f"unlabelled {self.items}, pass `target - 1` and set `ignore_index=-1`. {self._if_unlabelled()}"
            )
        return f"If the classes run from 1 to {self.classes}, {recode}. {self._if_unlabelled()}"

    def _for_another_positive(self) -> str:
        code = f"target > {_MIDDLE_GREY}" if self.value > _MIDDLE_GREY else f"target == {self.value:g}"
        if self._never_occurs(1):
            return f"No label is 1, so {self.value:g} seems to mean positive: recode them as {self._recoded(code)}."
        return f"If {self.value:g} means positive, recode them as {self._recoded(code)}. {self._if_unlabelled()}"

    def _if_unlabelled(self) -> str:
        return (
            f"Only if {self.value:g} is no class, and marks unlabelled {self.items}, set "
            f"`ignore_index={int(self.value)}`, which leaves them out."
        )

    def _never_occurs(self, label: int) -> bool:
        """Tell whether it is known that no item has this valid label. All bad labels have one value here."""
        if label not in self.counted_as:
            return False
        nearest_valid = min(max(self.value, 0), self.classes - 1)
        bad_among_them = self.count if nearest_valid == label else 0
        return self.counted_as[label] == bad_among_them

    def _recoded(self, code: str) -> str:
        """Write a recoding so that it leaves the ignored label as it is."""
        if self.ignore_index is None:
            return f"`{code}`"
        return f"`torch.where(target == {self.ignore_index}, target, {code})`"

    def _shifted(self, step: int) -> str:
        """Write a shift of all labels, which moves the ignored one too."""
        code = "`target + 1`" if step > 0 else "`target - 1`"
        if self.ignore_index is None:
            return code
        return f"{code}, with `ignore_index={self.ignore_index + step}`"
