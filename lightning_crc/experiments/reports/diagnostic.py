"""A classifier's held-out 2 x 2 table, sensitivity, specificity, PPV and NPV. ``held_out`` and ``triage`` add them."""

from collections.abc import Mapping
from dataclasses import dataclass

from lightning_crc import Calibration
from lightning_crc.experiments.inputs.module import DataInfo
from lightning_crc.experiments.measuring import SplitMeasurement
from lightning_crc.experiments.reports import cells
from lightning_crc.experiments.reports.counts import example_noun, with_noun
from lightning_crc.experiments.reports.report import Row, Section
from lightning_crc.experiments.reports.two_by_two import TwoByTwo, two_by_twos
from lightning_crc.losses.class_values import PerClass

_MOST_PRINTED = 20
_CELL_NAMES = "TP and FP are true and false positives, and FN and TN false and true negatives."


@dataclass(frozen=True)
class _Figures:
    """What is shown of a ``TwoByTwo``, whose arrays are too large to keep for every class."""

    name: str
    rule: str
    tp: int
    fp: int
    fn: int
    tn: int
    unanswered: tuple[int, int] | None
    rates: dict[str, str]

    @classmethod
    def of(cls, table: TwoByTwo, rule: str) -> "_Figures":
        rates = {
            "sensitivity": table.found(positive=True),
            "specificity": table.found(positive=False),
            "PPV": table.predictive_value(positive=True),
            "NPV": table.predictive_value(positive=False),
        }
        return cls(
            name=table.name,
            rule=rule,
            tp=table.count(flagged=True, positive=True),
            fp=table.count(flagged=True, positive=False),
            fn=table.count(flagged=False, positive=True),
            tn=table.count(flagged=False, positive=False),
            unanswered=table.unanswered,
            rates={name: cells.with_interval(*rate) for name, rate in rates.items()},
        )

    def heading_cells(self) -> Row:
        if self.rule:
            return {"class": self.name, "taken as positive": self.rule}
        return {"class": self.name}

    def count_cells(self) -> Row:
        row: Row = {"TP": self.tp, "FP": self.fp, "FN": self.fn, "TN": self.tn}
        if self.unanswered is not None:
            row["positives with no answer"] = self.unanswered[0]
        return row

    def square(self) -> list[Row]:
        lines = {"Positive": (self.tp, self.fp), "Negative": (self.fn, self.tn)}
        if self.unanswered is not None:
            lines["No answer"] = self.unanswered
        return [
            {"the rule says": answer, "truly positive": positives, "truly negative": negatives}
            for answer, (positives, negatives) in lines.items()
        ]

    def rate_rows(self, noun: str) -> list[Row]:
        behind = {
            "sensitivity": f"{self.tp:,} of {with_noun(self.tp + self.fn, 'positive')}",
            "specificity": f"{self.tn:,} of {with_noun(self.tn + self.fp, 'negative')}",
            "PPV": f"{self.tp:,} of {with_noun(self.tp + self.fp, noun, 'called positive')}",
            "NPV": f"{self.tn:,} of {with_noun(self.tn + self.fn, noun, 'called negative')}",
        }
        return [
            {"figure": name[0].upper() + name[1:], "value (95% interval)": rate, "plain count": behind[name]}
            for name, rate in self.rates.items()
        ]


def diagnostic_sections(
    rules: Mapping[str, Calibration], held_out: SplitMeasurement, info: DataInfo, prevalence: PerClass | None
) -> list[Section]:
    """Give the counts and the rates, or nothing where the data is not a classifier's.

    Args:
        rules: By the answers of triage that each flags, or by an empty name where there is one rule.
        prevalence: At which PPV and NPV are given. None is the data's own.
    """
    figures = [
        _Figures.of(table, name)
        for name, rule in rules.items()
        for table in two_by_twos(rule, held_out, info, prevalence)
    ]
    if not figures:
        return []
    noun = example_noun(info)
    first = figures[0]
    if len(figures) == 1:
        counts = first.square()
        rates = first.rate_rows(noun)
        count_note = f'Positive is "{first.name}".'
    else:
        counts = [of_class.heading_cells() | of_class.count_cells() for of_class in figures]
        rates = [{**of_class.heading_cells(), **of_class.rates} for of_class in figures]
        count_note = f"Each class is the positive one in its line. {_CELL_NAMES}"
    if any(rule.rule == "multiclass" and not isinstance(rule.cut, tuple) for rule in rules.values()):
        count_note += " The rule says positive where the class is in the set."
    if info.has_units:
        count_note += f" A {info.unit_name} may have several {noun}s."
    if info.has_weights:
        count_note += f" Each {noun} counts as one here, and is left out if its weight is 0."
    title = "Held-out sensitivity, specificity, PPV and NPV"
    if first.unanswered is not None:
        title += f", among the {noun}s with an answer"
    title += _weighing(info, prevalence)
    is_printed = len(figures) <= _MOST_PRINTED
    return [
        Section(f"Held-out 2 x 2 table (numbers of {noun}s)", counts, count_note, is_printed=is_printed),
        Section(title, rates, _rates_note(info, prevalence), is_printed=is_printed),
    ]


def _weighing(info: DataInfo, prevalence: PerClass | None) -> str:
    words = ""
    if info.has_units:
        words += f", by {info.unit_name}"
    if info.has_weights:
        words += ", weighted"
    if prevalence is not None:
        words += f", {cells.at_prevalence(prevalence)}"
    return words


def _rates_note(info: DataInfo, prevalence: PerClass | None) -> str:
    note = f"These are measured, not promised. {cells.INTERVALS}"
    if info.has_units:
        note += f" Each {info.unit_name} counts once, in the rates and their intervals."
    if info.has_units or info.has_weights or prevalence is not None:
        note += " The rates can differ from the ratios of the plain counts."
    note += " PPV and NPV, the positive and negative predictive values,"
    if prevalence is None:
        return f"{note} hold only where positives are as common as in this data."
    return f"{note} are at loss.prevalence."
