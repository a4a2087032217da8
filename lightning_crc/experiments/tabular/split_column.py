"""The column that says which rows trained the model and which were held out. ``rows`` follows it."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

from lightning_crc.experiments.errors import some
from lightning_crc.experiments.tabular import cells
from lightning_crc.experiments.tabular.column_names import squeezed, words
from lightning_crc.experiments.tabular.id_columns import columns_named
from lightning_crc.experiments.tabular.prediction_file import PredictionFile

_SET = r"([ _-]?(set|data|dataset|split|cohort))?"
PART_SPELLINGS = {
    "train": re.compile(r"train.*|tr"),
    "val": re.compile(r"(val|valid|validation|validate|dev|tune|tuning)" + _SET),
    "calibration": re.compile(r"cal|calib.*"),
    "test": re.compile(r"test.*|hold[ _-]?out|held[ _-]?out"),
}
_TRAINING = re.compile(r"train(ing)?" + _SET)
_HELD_OUT_WORD = re.compile(r"val|valid|validation|dev|calibration|test|testing|holdout|held|external")
SPLIT_TITLE = re.compile(r"(data|dataset)?(split|set|subset|partition|phase)|traintest(split)?")
# What 0 and 1 stand for, by the name of their column.
FLAG_COLUMNS = {
    "istrain": {"0": "test", "1": "train"},
    "istraining": {"0": "test", "1": "train"},
    "intrain": {"0": "test", "1": "train"},
    "intraining": {"0": "test", "1": "train"},
    "train": {"0": "test", "1": "train"},
    "istest": {"0": "train", "1": "test"},
}
MAX_DISTINCT_VALUES = 20


@dataclass(frozen=True)
class SplitColumn:
    """The column's title, and each row's value in the spelling of ``cells.label_key``."""

    title: str
    values: list[str]

    @cached_property
    def counts(self) -> Counter[str]:
        return Counter(self.values)

    @cached_property
    def parts(self) -> dict[str, str | None]:
        """The part that each distinct value stands for, or None where that is not known."""
        return {value: _part_of(value) for value in self.counts}

    def values_of(self, *parts: str) -> set[str]:
        """Give the distinct values that stand for these parts."""
        return {value for value, part in self.parts.items() if part in parts}

    def describe(self, used: set[str]) -> str:
        """Count the rows of each value for the report, and say which are left out."""
        counted = []
        for value, count in self.counts.items():
            text = f"{value} {count:,}"
            if value not in used:
                text += " (left out)"
            counted.append(text)
        return f"{self.title!r}: {some(counted, 8)}"


def find_split_column(file: PredictionFile) -> SplitColumn | None:
    """Find the column by its values, or failing that by its name."""
    return _find_by_values(file) or _find_by_name(file)


def _find_by_values(file: PredictionFile) -> SplitColumn | None:
    for title in file.titles:
        texts = set(file.texts(title))
        if not 0 < len(texts) <= MAX_DISTINCT_VALUES:
            continue
        values = {cells.label_key(text) for text in texts}
        meanings = FLAG_COLUMNS.get(squeezed(title), {})
        if values <= set(meanings):
            return SplitColumn(title, [meanings[flag] for flag in file.labels(title)])
        if _are_parts(values - {""}):
            return SplitColumn(title, file.labels(title))
    return None


def _are_parts(values: set[str]) -> bool:
    """Tell the names of parts from classes, of which "train" may be one.

    >>> _are_parts({"training cohort", "external validation"}), _are_parts({"train", "bus", "test tube"})
    (True, False)
    """
    if not any(map(_TRAINING.fullmatch, values)):
        return False
    return all(map(_part_of, values)) or any(map(_names_held_out_part, values))


def _names_held_out_part(value: str) -> bool:
    """Tell a name such as "internal test set" or "test 2"."""
    without_ending = re.sub(rf"{_SET}[ _-]?[0-9]*$", "", value)
    return any(map(_HELD_OUT_WORD.fullmatch, words(without_ending)[-1:]))


def _find_by_name(file: PredictionFile) -> SplitColumn | None:
    for title in columns_named(file, SPLIT_TITLE):
        values = cells.label_keys(file.texts(title))
        # "Set" and "phase" have other meanings too, so they need a value that names a part.
        if "split" in words(title) or any(map(_part_of, set(values))):
            return SplitColumn(title, values)
    return None


def _part_of(value: str) -> str | None:
    for part, spellings in PART_SPELLINGS.items():
        if spellings.fullmatch(value):
            return part
    return None
